import numpy as np
import pytest
import xarray as xr
from helpers import SIR, allow_warnings, epidemic
from PIL import Image
from scipy.spatial import Delaunay

import gpopinf
from gpopinf.cli.main import main
from gpopinf.plots.files import draw_file
from gpopinf.plots.polygons import cut
from gpopinf.reading.arrays.meshes import mesh_grid
from gpopinf.settings import ReadSettings

QUICK = {"method": "paper", "rank": 2, "operators": "cA", "regularization": 0.0}
T = np.linspace(0, 8, 17)
CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (2, 0), (2, 1), (0, 1))], dtype=float)


def wave(x):
    return np.sin(np.subtract.outer(T, x))


def forecast_of(data):
    return gpopinf.predict(gpopinf.fit(data, **QUICK), "0:8:5", draws=40)


def titled(figure, text):
    return next(axes for axes in figure.axes if text in axes.get_title())


def drawn(axes):
    return np.ma.filled(axes.collections[0].get_array(), np.nan)


def test_a_grid_has_x_across_and_the_width_of_its_band():
    x, y = np.linspace(0, 3, 20), np.linspace(0, 2, 15)
    forecast = forecast_of(xr.Dataset({"u": (("time", "x", "y"), wave(x[:, None] + y))}, {"time": T, "x": x, "y": y}))
    figure, last = draw_file(forecast, None, ReadSettings()), forecast.isel(time=-1).transpose("y", "x", ...)
    assert titled(figure, "u: mean").get_xlabel() == "x"
    assert np.array_equal(drawn(titled(figure, "u: mean")), last["u"])
    assert np.array_equal(drawn(titled(figure, "width of the band")), last["u_upper"] - last["u_lower"])


def test_a_mesh_is_drawn_by_its_cells_and_a_vector_by_its_components():
    points = np.random.default_rng(0).uniform(0, 2, (40, 2))
    cells = Delaunay(points).simplices
    velocity = np.stack([wave(points[:, 0]), wave(points[:, 1]), 0 * wave(points[:, 0])], axis=-1)
    fields = {"U": (("time", "node", "component_3"), velocity), "p": (("time", "cell"), wave(points[cells, 0].sum(1)))}
    forecast = forecast_of(xr.Dataset(fields, {"time": T, **mesh_grid(points, [("triangle", cells)])}))
    figure = draw_file(forecast, None, ReadSettings())
    assert np.allclose(drawn(titled(figure, "U[1]: mean")), forecast["U"].values[-1, cells, 1].mean(axis=1))
    assert np.array_equal(drawn(titled(figure, "p: mean")), forecast["p"][-1])
    assert not any("U[2]" in axes.get_title() for axes in figure.axes)


@pytest.mark.parametrize("block", [("hexahedron", np.arange(8)[None]), ("tetra", Delaunay(CORNERS).simplices)])
def test_the_section_of_a_solid_covers_it_once(block):
    section = cut(CORNERS, [block], 0.3)
    areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in map(np.transpose, section.corners)]
    assert sum(areas) == pytest.approx(2) and section.averaging @ CORNERS[:, 2] == pytest.approx(0.3)


def test_a_column_is_drawn_over_what_it_observes_and_not_over_its_namesake(tmp_path):
    data = epidemic(np.arange(0, 30.0), noise=0.05)
    xr.Dataset({"I": ("time", data["I"] / 2)}, {"time": data["time"]}).to_netcdf(path := tmp_path / "cases.nc")
    with pytest.warns(gpopinf.ModelWarning, match="I_observed"):
        forecast = gpopinf.predict(gpopinf.estimate(path, SIR | {"observe": {"I": "I / 2"}}), draws=40)
    figure = draw_file(forecast, str(path), ReadSettings())
    dotted = [axes.get_ylabel() for axes in figure.axes if "observations" in axes.get_legend_handles_labels()[1]]
    assert dotted == ["I_observed"]


@allow_warnings("cannot separate V, K")  # the forecast repeats it
def test_the_legend_names_a_median(sir_model):
    t = np.arange(0, 12.0)
    y = np.exp(-0.3 * t) + 0.02 * np.random.default_rng(0).standard_normal(12)
    equations = {"equations": {"y": "-V*y/(K+y)"}, "parameters": {"V": {"min": 0}, "K": {"min": 0}}}
    with pytest.warns(gpopinf.ModelWarning, match="cannot separate V, K"):
        lopsided = gpopinf.estimate({"t": t, "y": y}, equations)
    for model, name in ((lopsided, "median"), (sir_model, "mean")):
        legend = draw_file(gpopinf.predict(model, draws=40), None, ReadSettings()).legends[0]
        assert {text.get_text() for text in legend.texts} & {"mean", "median"} == {name}


@pytest.mark.parametrize("shape", [(), (30,), (20, 15)])
def test_a_gif_has_a_frame_for_each_time(tmp_path, shape):
    x = np.linspace(0, 3, int(np.prod(shape))).reshape(shape)
    dims = ("time", "y", "x")[: 1 + len(shape)]
    gpopinf.save(
        forecast_of(xr.Dataset({"u": (dims, wave(x)), "v": (dims, wave(x + 1))}, {"time": T})), tmp_path / "f.nc"
    )
    assert main(["plot", str(tmp_path / "f.nc"), "-o", str(tmp_path / "f.gif")]) == 0
    assert Image.open(tmp_path / "f.gif").n_frames == 5  # frames that are alike would be merged


def test_a_model_is_not_animated(tmp_path, wave_model, capsys):
    gpopinf.save(wave_model, tmp_path / "m.nc")
    assert main(["plot", str(tmp_path / "m.nc"), "-o", str(tmp_path / "m.gif")]) == 2
    assert "only a forecast or data" in capsys.readouterr().err
