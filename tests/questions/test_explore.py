import numpy as np
import pytest
import xarray as xr
from heated_rod import RANGES, TIMES, design, error, inner, runs, temperatures
from helpers import DECAY, allow_warnings, relative
from scipy import optimize, stats
from scipy.spatial import Delaunay

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.cli.main import main
from gpopinf.questions.sobol import saltelli_samples, sobol_indices
from gpopinf.reading.arrays.meshes import mesh_grid


def ishigami(x):
    return np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])


def test_the_estimator_agrees_with_scipy_on_the_ishigami_function():
    peer = stats.sobol_indices(func=ishigami, n=2**15, dists=[stats.uniform(-np.pi, 2 * np.pi)] * 3, rng=0)
    points = saltelli_samples(*np.split(2 * np.pi * stats.qmc.Sobol(6, rng=1).random(2**15) - np.pi, 2, axis=1))
    first, total = sobol_indices(ishigami(np.moveaxis(points, 2, 0)))
    assert first == pytest.approx(peer.first_order, abs=0.01) and total == pytest.approx(peer.total_order, abs=0.01)


def test_the_surrogate(rod_model):
    function, cases = gpopinf.surrogate(rod_model, {"peak": "max(T)", "end": "final(space_mean(T))"}), inner(30)
    truth = np.column_stack([temperatures(cases).max(axis=(1, 2)), temperatures(cases)[:, -1].mean(axis=1)])
    assert (function.parameters, function.quantities) == (list(RANGES), ["peak", "end"])
    assert max(map(error, function(cases).T, truth.T)) < 0.02
    assert relative(function(cases[["h", "k", "power"]]), function(cases.to_numpy())) == 0
    best = optimize.minimize(lambda point: function(point)[0], np.mean(function.bounds, axis=1), bounds=function.bounds)
    assert best.x[1:] == pytest.approx([function.bounds[1][1], function.bounds[2][1]])

    line = np.linspace(cases.iloc[0], cases.iloc[1], 400)
    errors = function.sample(line, 50, 3) - function(line)
    assert np.abs(np.diff(errors, axis=1)).max() < 0.1 * np.abs(errors).max()
    assert relative(function.sample(line[7:9], 50, 3), function.sample(line, 50, 3)[:, 7:9]) < 1e-10
    with pytest.raises(InputError, match="a column for each of power, k, h"):
        function([[1, 2]])


def test_a_surrogate_of_noisy_runs_goes_through_the_models_paths():
    rates, generator, times = np.linspace(0.3, 0.9, 6), np.random.default_rng(0), np.linspace(0, 4, 30)
    noisy = [{"time": times, "y": np.exp(-rate * times) + 0.01 * generator.standard_normal(30)} for rate in rates]
    model = gpopinf.fit(noisy, parameters={"rate": rates}, families="polynomial", quantities={"area": "integral(y)"})
    wanted, function = np.linspace(0.35, 0.85, 7)[:, None], gpopinf.surrogate(model, times="0:6:61")
    truth, sample = -np.expm1(-6 * wanted) / wanted, function.sample(wanted, 200)
    assert relative(function(wanted), truth) < 0.02
    assert (np.abs(function(wanted) - truth) < 3 * sample.std(axis=0)).all() and sample.std(axis=0).max() < 0.1


def test_answers_against_brute_force(rod_model, tmp_path, capsys):
    laws = [stats.uniform(130, 140), stats.norm(0.05, 0.006), stats.lognorm(0.1, scale=0.8)]
    vary = {"power": "uniform(130, 270)", "k": "normal(0.05, 0.006)", "h": "lognormal(0.8, 0.1)"}

    def peak(points):
        return temperatures(dict(zip(RANGES, points, strict=True))).max(axis=(1, 2))

    peaks = peak(
        [each.ppf(shares) for each, shares in zip(laws, stats.qmc.Sobol(3, rng=0).random(8192).T, strict=True)]
    )
    level, peer = round(np.quantile(peaks, 0.9), 3), stats.sobol_indices(func=peak, n=2048, dists=laws, rng=0)
    limits = [f"peak<{level}", f"{level} <= max(T)", "peak - 300 > 10 * power"]
    explored = gpopinf.explore(rod_model, vary=vary, limits=limits)
    found = gpopinf.summary(explored)
    expected = [peaks.mean(), peaks.std(), *np.quantile(peaks, [0.025, 0.975])]
    assert list(found["quantities"]["peak"].values()) == pytest.approx(expected, abs=0.2)
    for text, chance in zip(limits, (0.9, 0.1, 0), strict=True):
        assert found["limits"][text]["lower"] <= chance <= found["limits"][text]["upper"] < chance + 0.05
    for order, truth in (("first", peer.first_order), ("total", peer.total_order)):
        assert [each[order]["estimate"] for each in found["sobol"]["peak"].values()] == pytest.approx(truth, abs=0.02)

    def there(points):
        return temperatures(dict(zip(RANGES, points, strict=True)))[:, 10, 18]

    mapped = explored["T_sobol"].isel(time=10, x=18).values
    assert mapped == pytest.approx(stats.sobol_indices(func=there, n=2048, dists=laws, rng=0).total_order, abs=0.04)
    gpopinf.save(explored, path := tmp_path / "explored.nc")
    assert main(["show", str(path)]) == 0 and "What matters to peak: power" in capsys.readouterr().out
    assert len(gpopinf.plot(gpopinf.load(path)).axes) == 6


@allow_warnings("too few runs")
def test_the_interval_of_a_chance_holds_the_models_own_doubt(rod_model):
    def width(model):
        chance = gpopinf.summary(gpopinf.explore(model, TIMES[:8], limits="max(T)<340"))["limits"]["max(T)<340"]
        return chance["upper"] - chance["lower"]

    with pytest.warns(ModelWarning, match="too few runs"):
        few = gpopinf.fit(runs(design(4)), parameters=design(4), families="fallback")
    assert width(few) > 3 * width(rod_model)


def test_a_distribution_outside_the_runs_is_warned_of(rod_model):
    with pytest.warns(ModelWarning, match="of the values of 'k' lie outside the trained range"):
        found = gpopinf.summary(gpopinf.explore(rod_model, vary={"k": "normal(0.07, 0.02)", "h": 0.8}))
    assert found["sobol"]["peak"]["h"]["total"]["upper"] == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vary": {"kk": "1"}}, "no parameter 'kk'"),
        ({"vary": {"k": "gamma(1,2)"}}, "is not one of"),
        ({"vary": {"k": "normal(1,0)"}}, "above zero"),
        ({"vary": {"k": "lognormal(-1,1)"}}, "above zero"),
        ({"vary": {"k": "uniform(2,1)"}}, "lower limit"),
        ({"vary": {"k": "nan"}}, "finite"),
        ({"limits": ["1<peak<2"]}, "one comparison"),
        ({"limits": ["peek<2"]}, "'peek' is not defined"),
        ({"quantities": {"s": "space_max(T)"}}, "is a series"),
    ],
)
def test_mistakes(rod_model, settings, message):
    with pytest.raises(InputError, match=message):
        gpopinf.explore(rod_model, **settings)


def test_an_ode_and_a_model_without_parameters(wave_model):
    times = np.linspace(0, 3, 30)
    data = {"time": times, "y": 2 * np.exp(-0.7 * times) + 0.02 * np.random.default_rng(0).standard_normal(30)}
    model, ask = gpopinf.estimate(data, DECAY), {"quantities": {"end": "final(y)"}, "limits": ["end<0.3"]}
    chance = gpopinf.summary(gpopinf.explore(model, times, vary={"k": "uniform(0.5,1)"}, **ask))["limits"]["end<0.3"]
    assert chance["lower"] < (1 - np.log(2 / 0.3) / 3) / 0.5 < chance["upper"] < chance["lower"] + 0.15
    end = gpopinf.summary(gpopinf.explore(model, times, **ask))["quantities"]["end"]
    assert end["lower"] < 2 * np.exp(-2.1) < end["upper"] < end["lower"] + 0.05
    assert gpopinf.surrogate(model, ask["quantities"], times)([1.0]) == pytest.approx(2 * np.exp(-3), rel=0.03)

    found = gpopinf.summary(gpopinf.explore(wave_model, "0:20:41", limits=["max(u)<1.2", "max(u)<2"]))
    assert [each["estimate"] for each in found["limits"].values()] == [0, 1] and not found["sobol"]


def test_indices_on_a_mesh_are_drawn_on_it(tmp_path):
    x, y = (each.ravel() for each in np.meshgrid(np.linspace(0, 2, 9), np.linspace(0, 1, 5)))
    points = np.column_stack([x, y])
    cells = Delaunay(points).simplices
    grid, cases, (x, y) = mesh_grid(points, [("triangle", cells)]), design(10), points[cells].mean(axis=1).T
    fields = [xr.Dataset({"T": ("cell", x * k / 0.05 + (2 - x) * h + y)}, grid) for _, k, h in cases.to_numpy()]
    explored = gpopinf.explore(gpopinf.fit(fields, parameters=cases), quantities={"peak": "max(T)"})
    assert explored["T_sobol"].sel(parameter="k").values[x > 1.9] == pytest.approx(1, abs=0.1)
    gpopinf.save(explored, tmp_path / "explored.nc")
    figure = gpopinf.plot(gpopinf.load(tmp_path / "explored.nc"))
    assert [axes.get_xlim() for axes in figure.axes if axes.get_title() == "k"] == [pytest.approx((0, 2), abs=0.15)]
