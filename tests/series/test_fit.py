import numpy as np
import pytest
import xarray as xr
from helpers import assert_calibrated, band, needs_shared, relative, solution, uneven, waves

import gpopinf
from gpopinf.forecast.scores import score

FUTURE = np.linspace(0, 30, 61)


def test_bands_hold_the_truth_over_seeds():
    scores = []
    for seed in range(6):
        model = gpopinf.fit(waves(uneven(60, 15, seed), 0.2, seed), until=30)
        scores.append(score(gpopinf.predict(model, FUTURE), waves(FUTURE)))
        assert (model.attrs["rank"], model.attrs["operators"]) == (4, "cA")
    assert max(each["error"] for each in scores) < 0.2
    assert 0.9 <= np.mean([each["coverage"] for each in scores]) <= 0.995


def test_noise_free_data():
    forecast = gpopinf.predict(gpopinf.fit(waves(np.linspace(0, 15, 80))), FUTURE)
    assert score(forecast, waves(FUTURE))["error"] < 1e-3


def test_units_and_origins_do_not_matter(wave_data, wave_model):
    moved = wave_data.assign(u=273 - 1e-6 * wave_data["u"]).assign_coords(time=1e9 + 3600 * wave_data["time"])
    found = gpopinf.predict(gpopinf.fit(moved, until=1e9 + 3600 * 30), 1e9 + 3600 * FUTURE)
    expected = gpopinf.predict(wave_model, FUTURE)
    assert relative(1e6 * (273 - found["u"].values), expected["u"]) < 0.002
    assert relative(*(each["p_upper"].values - each["p_lower"].values for each in (found, expected))) < 0.02


def test_the_inputs_units_and_origin_do_not_matter():
    times, knots = np.linspace(0, 20, 80), np.linspace(0, 30, 601)
    q = solution(lambda t, q: -q * (1 + 0.5 * np.sin(t)) + np.sin(t), [1], times) + 0.01 * np.random.default_rng(
        0
    ).standard_normal((80, 1))
    forecasts = [
        gpopinf.predict(
            gpopinf.fit({"t": times, "q": q}, inputs={"t": knots, "u": offset + size * np.sin(knots)}), FUTURE
        )["q"]
        for offset, size in [(0, 1), (1e5, 300)]
    ]
    assert relative(*forecasts) < 0.002


@pytest.mark.parametrize(
    ("rate", "start", "operators"),
    [
        (lambda _, y: [y[0] * (1 - 0.5 * y[1]), y[1] * (0.3 * y[0] - 0.8)], [5, 1], "cAH"),
        (lambda _, y: [y[1], 1.5 * (1 - y[0] ** 2) * y[1] - y[0]], [0.5, 0], "cAHG"),
    ],
)
def test_finds_the_degree_of_the_dynamics(rate, start, operators):
    times, future = np.linspace(0, 25, 100), np.linspace(0, 50, 101)
    noisy = solution(rate, start, times) + 0.03 * np.random.default_rng(0).standard_normal((100, 2))
    model = gpopinf.fit({"t": times, "y": noisy}, until=50)
    assert model.attrs["operators"] == operators
    assert relative(gpopinf.predict(model, future)["y"], solution(rate, start, future)) < 0.05


def test_too_many_modes_are_named_and_do_little_harm(wave_data):
    with pytest.warns(gpopinf.ModelWarning, match="no signal in mode 5, 6"):
        forecast = gpopinf.predict(gpopinf.fit(wave_data, rank=6, until=30), FUTURE)
    truth = waves(FUTURE)
    assert score(forecast, truth)["error"] < 0.15
    assert_calibrated(*(band(forecast, name, truth[name]) for name in "up"), coverage=0.9, width=2)


def test_without_skill_it_warns_and_falls_back_to_the_mean():
    generator = np.random.default_rng(0)
    field = generator.standard_normal((120, 3)) @ generator.standard_normal((3, 30))
    data = xr.Dataset({"q": (("time", "x"), field)}, {"time": np.arange(120.0)})
    with pytest.warns(gpopinf.ModelWarning, match="no skill.*observe more often"):
        model = gpopinf.fit(data, train_until=59)
    with pytest.warns(gpopinf.ModelWarning, match="from 60 on, the forecast has little or no skill"):
        forecast = gpopinf.predict(model, np.arange(60.0, 120))
    truth = data.isel(time=slice(60, None))
    assert score(forecast, truth)["error"] < 1.1
    assert_calibrated(band(forecast, "q", truth["q"]), coverage=0.9, width=1.5)


def test_a_period_adds_seasons():
    times, generator = np.arange(0, 60.0), np.random.default_rng(0)
    seasons = np.outer(np.sin(2 * np.pi * times / 12), np.linspace(1, 2, 20))  # one mode cannot oscillate by itself
    model = gpopinf.fit({"t": times[:48], "q": seasons[:48] + 0.1 * generator.standard_normal((48, 20))}, period=12)
    assert relative(gpopinf.predict(model, times[48:])["q"], seasons[48:]) < 0.1


def test_untidy_data(wave_data):
    data = xr.concat([wave_data, waves(wave_data["time"][::7], 0.1, seed=1)], "time")  # repeated and unsorted
    data["u"] = data["u"].where(np.random.default_rng(0).random(data["u"].shape) > 0.1)
    data["level"] = ("time", np.full(data.sizes["time"], 0.1))
    forecast = gpopinf.predict(gpopinf.fit(data, until=30), FUTURE)
    assert score(forecast, waves(FUTURE))["error"] < 0.1
    assert forecast["level_lower"].values == pytest.approx(0.1) and forecast["level_upper"].values == pytest.approx(0.1)


@needs_shared
def test_the_wake():
    from benchmarks.public import wake_error

    assert np.median([wake_error(seed) for seed in range(5)]) <= 0.15


@needs_shared
def test_sea_temperature():
    from benchmarks.public import sea_temperature

    with pytest.warns(gpopinf.ModelWarning, match="little or no skill"):
        error, coverage = sea_temperature(None)
    assert error <= 1.35 and 0.85 <= coverage < 0.98
    with pytest.warns(gpopinf.ModelWarning, match="little or no skill"):  # late in the year
        assert sea_temperature(365.25)[0] <= 1.1 * 1.02
