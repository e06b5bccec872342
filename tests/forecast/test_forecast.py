import numpy as np
import pytest
import xarray as xr
from helpers import allow_warnings, relative, waves

import gpopinf
from gpopinf.core.basis import Part
from gpopinf.core.posterior import Posterior
from gpopinf.core.state_space import SmoothedStates
from gpopinf.dynamics.integrate import make_control
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.forecast.bands import Reconstruction
from gpopinf.forecast.scores import score
from gpopinf.models import fields as rom_forecast
from gpopinf.statespace.paths import draw_paths


@pytest.mark.parametrize(("exact", "tolerance"), [(True, 1e-6), (False, 0.03)])
@pytest.mark.parametrize("lazy", [False, True])
def test_bands_are_the_quantiles_of_the_fields(exact, tolerance, lazy):
    generator = np.random.default_rng(0)
    draws, basis, mean = (
        generator.standard_normal((4000, 3, 2)),
        generator.standard_normal((2, 5)),
        np.arange(5.0),
    )
    part = Part("u", ["x", "time"], [5], {}, 0, scale=2.0)
    found = Reconstruction(draws, basis, mean, 0.8, exact).variables(part, lazy)
    expected = np.quantile(2 * (mean + draws @ basis), [0.1, 0.9], axis=0)
    assert relative([found["u_lower"].values.T, found["u_upper"].values.T], expected) < tolerance


def test_the_drift_is_a_random_walk():
    still, start = (
        Posterior(np.zeros((1, 1)), np.zeros((1, 1, 1))),
        SmoothedStates.start(0, np.zeros(1), np.ones(1), 1),
    )
    field, times = Polynomial(1, "A").field(Signal.none()), np.array([0.0, 2, 8])
    paths = draw_paths(field, make_control(np.ones(1)), still, start, np.array([0.5]), 0.25, times, 8000, 0)
    assert paths.var(axis=0)[:, 0] == pytest.approx(1 + 0.5 * times, rel=0.07)


def test_linear_dynamics_leap_to_a_far_time():
    """dq/dt = 1e-4 (2 − q) + noise, whose mean and variance are Ornstein and Uhlenbeck's."""
    exact = Posterior(np.array([[2e-4, -1e-4]]), np.zeros((1, 2, 2)))
    start, times = SmoothedStates.start(0, np.zeros(1), np.zeros(1), 2), np.array([5e3, 1e9])
    field, control = Polynomial(1, "cA").field(Signal.none()), make_control(np.ones(1))
    paths = draw_paths(field, control, exact, start, np.array([1e-4]), 1.0, times, 4000, 0)[:, :, 0]
    assert paths.mean(axis=0) == pytest.approx(2 * (1 - np.exp(-1e-4 * times)), rel=1e-3)
    assert paths.var(axis=0) == pytest.approx(0.5 * (1 - np.exp(-2e-4 * times)), rel=0.1)


def test_scores_by_hand():
    def series(*values):
        return "time", np.array(values, dtype=float)

    forecast = xr.Dataset(
        {"u": series(0, 0), "u_lower": series(-3, -1), "u_upper": series(3, 1)}, attrs={"level": 0.95}
    )
    expected = {"error": 1, "coverage": 0.5, "interval": (6 + 2 + 40) / 2 / 2}
    assert score(forecast, xr.Dataset({"u": series(-2, 2)})) == pytest.approx(expected)


def test_a_forecast_does_not_depend_on_the_other_times_asked_for(wave_model):
    few, many = (gpopinf.predict(wave_model, times).sel(time=[5, 20]) for times in ([5, 20], "0:30:31"))
    assert relative(few["u_upper"], many["u_upper"]) < 1e-4


def test_predict_changes_nothing_and_follows_its_seed(wave_model):
    before = wave_model.copy(deep=True)
    first, again, other = (gpopinf.predict(wave_model, [20], seed=seed)["u_upper"] for seed in (1, 1, 2))
    assert wave_model.identical(before) and first.identical(again) and not first.equals(other)


@allow_warnings("far from every state in the data")  # false: the start is on the orbit
def test_a_new_start_with_a_gap(wave_model):
    start = waves([100.0])
    start["u"][0, :5] = np.nan
    assert relative(gpopinf.predict(wave_model, "100:105:6", start=start)["u"], waves(100 + np.arange(6))["u"]) < 0.1


def test_too_few_draws_for_the_level_are_noticed(wave_model):
    with pytest.warns(gpopinf.ModelWarning, match="use 40 or more"):
        gpopinf.predict(wave_model, [1.0], draws=10)


def test_a_foreign_start_is_noticed(wave_model):
    start = waves([0.0])
    start["u"] += np.cos(7 * start["x"])
    with pytest.warns(gpopinf.ModelWarning, match="unlike the training data"):
        gpopinf.predict(wave_model, [1.0], start=start)


def test_a_large_forecast_is_lazy_and_says_how_its_bands_were_made(wave_model, monkeypatch, tmp_path):
    expected = gpopinf.predict(wave_model, "0:30:7")
    monkeypatch.setattr(rom_forecast, "EXACT_VALUES", 0)
    monkeypatch.setattr(rom_forecast, "IN_MEMORY_VALUES", 0)
    lazy = gpopinf.predict(wave_model, "0:30:7")
    assert lazy["u"].chunks is not None
    gpopinf.save(lazy, tmp_path / "forecast.nc")
    found = gpopinf.load(tmp_path / "forecast.nc")
    assert "Gaussian" in found.attrs["bands"]
    assert relative(found["u_upper"] - found["u"], expected["u_upper"] - expected["u"]) < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": "-5:5:3"}, "before the forecast's start"),
        ({"times": "0:5:1e3"}, "COUNT must be"),
        ({"times": "5:0:3"}, "STOP after START"),
        ({"times": "2020-01-01:2020-02-01:3"}, "plain numbers"),
        ({"times": "0:1e12:3"}, "unit of time"),
        ({"times": "0:5:900000", "draws": 90000}, "exceed the limit"),
        ({"draws": 10**9}, "draws: should be less than"),
        ({"level": 95}, "level: should be less than 1"),
        ({"inputs": {"t": [0, 1], "u": [0, 1]}}, "fitted without --inputs"),
        ({"start": waves([0.0], points=9)}, "different grid"),
    ],
)
def test_bad_requests(wave_model, options, message):
    with pytest.raises(gpopinf.InputError, match=message):
        gpopinf.predict(wave_model, **options)
