import numpy as np
import pytest
import xarray as xr
from layouts import WRITERS, Field
from scipy.io import loadmat

import gpopinf
from gpopinf.io.formats.viewed import grid_mesh
from gpopinf.io.observations.reading import read_source
from gpopinf.settings import ReadSettings

QUICK = {"method": "paper", "rank": 2, "operators": "cA", "regularization": 0.0}


@pytest.fixture(scope="module", params=["mesh", "grid"])
def forecast(request, tmp_path_factory):
    field = Field(tmp_path_factory.mktemp("data"), name='a<"b"&c' if request.param == "grid" else "u")
    if request.param == "mesh":
        data = WRITERS["pvd"](field)[0]
    else:
        y = xr.DataArray([1.0, 2.0, 3.0], {"y": [0.0, 1.0, 3.0]})
        data = field.dataset() * y
    return gpopinf.predict(gpopinf.fit(data, **QUICK), [8.0, 8.25, 9.0], draws=40)


def first_field(forecast):
    name = next(iter(gpopinf.summary(forecast)["variables"])) + "_upper"
    return name, forecast[name].transpose("time", ...).values.reshape(3, -1)


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_a_viewers_file_reads_back(tmp_path, forecast, suffix):
    gpopinf.save(forecast, tmp_path / f"f{suffix}")
    name, values = first_field(forecast)
    again = read_source(tmp_path / f"f{suffix}", ReadSettings(), "")
    assert again["time"].values.tolist() == [8, 8.25, 9] and np.array_equal(again[name], values)
    assert again["mesh_points"].values[:, 0].max() == 4.5 and again.sizes["cell"] in (6, 12)


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_vtk_reads_what_is_written(tmp_path, forecast, suffix):
    vtk = pytest.importorskip("vtk", reason="VTK is only for checking, and is not installed")
    from vtk.util.numpy_support import vtk_to_numpy

    gpopinf.save(forecast, tmp_path / f"f{suffix}")
    reader = vtk.vtkXdmfReader() if suffix == ".xdmf" else vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / ("f.xdmf" if suffix == ".xdmf" else "f.steps/step_000002.vtu")))
    reader.UpdateInformation()
    reader.UpdateTimeStep(9.0)
    (name, values), mesh = first_field(forecast), reader.GetOutputDataObject(0)
    assert np.array_equal(vtk_to_numpy(mesh.GetPointData().GetArray(name)), values[2])
    assert (mesh.GetNumberOfCells(), mesh.GetCellType(0)) in [
        (6, vtk.VTK_LINE),
        (6, vtk.VTK_POLY_LINE),
        (12, vtk.VTK_QUAD),
    ]


def test_arrays_for_numpy_and_matlab(tmp_path, forecast):
    name, values = first_field(forecast)
    for suffix, load in {".npz": np.load, ".mat": loadmat}.items():
        gpopinf.save(forecast, tmp_path / f"f{suffix}")
        stored = load(tmp_path / f"f{suffix}")
        key = name if name in stored else "a__b__c_upper"
        assert np.array_equal(stored[key].reshape(3, -1), values) and stored["time"].ravel().tolist() == [8, 8.25, 9]


def test_an_extension_that_is_not_written_is_warned_of(tmp_path, forecast):
    with pytest.warns(gpopinf.ModelWarning, match="written as NetCDF"):
        gpopinf.save(forecast, tmp_path / "f.vtu")
    assert gpopinf.load(tmp_path / "f.vtu").equals(forecast)


@pytest.fixture
def dated_forecast(tmp_path):
    data = Field(None).dataset().assign_coords(time=np.datetime64("2020-01-01", "ns") + np.arange(16).astype("m8[D]"))
    data["u"].attrs = {"units": "K", "cell_measures": "area: area", "grid_mapping": "absent"}
    data["area"] = ("x", np.ones(7), {"units": "m2", "standard_name": "cell_area"})
    gpopinf.save(gpopinf.predict(gpopinf.fit(data, **QUICK), draws=40), tmp_path / "f.nc")
    return tmp_path / "f.nc"


def test_netcdf_has_cfs_metadata(dated_forecast):
    with xr.open_dataset(dated_forecast, decode_cf=False) as raw:
        assert raw.attrs["Conventions"].startswith("CF-") and "_FillValue" not in raw["x"].attrs
        assert (
            raw["u"].attrs["cell_measures"] == "area: area" and "area" in raw and "grid_mapping" not in raw["u"].attrs
        )


def test_a_cf_checker_finds_no_error(dated_forecast):
    runner = pytest.importorskip("compliance_checker.runner", reason="the CF checker is not installed")
    runner.CheckSuite.load_all_available_checkers()
    assert runner.ComplianceChecker.run_checker(str(dated_forecast), ["cf:1.11"], 0, "lenient")[0]


def test_an_undated_forecast_keeps_its_times_and_labels_within_cf(tmp_path, sir_model):
    forecast = gpopinf.predict(sir_model, [0.0, 2.5], draws=40)
    gpopinf.save(forecast, tmp_path / "f.nc")
    with xr.open_dataset(tmp_path / "f.nc", decode_cf=False) as raw:
        assert raw.attrs["Conventions"] == "CF-1.8"
        assert all(raw[dim].dtype.kind == "f" for dim in raw.dims if dim in raw.variables and raw[dim].ndim == 1)
    with xr.open_dataset(tmp_path / "f.nc") as again:
        assert again.equals(forecast) and again["reduced_draws"].sel(state="I", time=2.5).size == 40


@pytest.mark.parametrize("space", ["xyz", "zyx"])
def test_the_cells_of_a_volume_are_not_inside_out(space):
    points, ((_, cells),) = grid_mesh(xr.Dataset(coords={name: [0.0, 1, 2] for name in space}), list(space))
    assert np.allclose(np.linalg.det(points[cells[:, [1, 3, 4]]] - points[cells[:, :1]]), 1)
