import numpy as np
import pytest
import xarray as xr
from helpers import allow_warnings, waves

import gpopinf


def test_a_forecast_records_its_models_settings_beside_its_own(wave_data):
    model = gpopinf.fit(wave_data, method="paper", operators="cA", rank=4, seed=7, integrator="explicit")
    summary = gpopinf.summary(gpopinf.predict(model, [1.0]))
    assert (summary["seed"], summary["settings"]["integrator"]) == (0, "auto")
    assert (summary["model_settings"]["seed"], summary["model_settings"]["integrator"]) == (7, "explicit")


def test_the_limit_on_times_holds_for_a_file(wave_model):
    with pytest.raises(gpopinf.InputError, match="--times has 1,000,001 times"):
        gpopinf.predict(wave_model, xr.Dataset(coords={"time": np.linspace(0, 9, 1_000_001)}))


@allow_warnings("misses its own training data")
def test_a_period_in_the_wrong_unit_is_named():
    data = waves(np.arange(40.0)).assign_coords(time=("time", 2.6e6 * np.arange(40), {"units": "s"}))
    with pytest.raises(gpopinf.InputError, match=r"--period 12 is far shorter than the data's step, 2.6e\+06.* in s"):
        gpopinf.fit(data, period=12)
    with pytest.warns(gpopinf.ModelWarning, match="shorter than the data's step"):
        gpopinf.fit(data, period=1e6, method="paper", rank=2, operators="cAB", regularization=1e9)


def test_too_many_periods_are_refused_before_they_are_tabulated():
    model = gpopinf.fit(waves(np.linspace(0, 15, 90)), period=1, method="paper", rank=4, operators="cAB")
    with pytest.raises(gpopinf.InputError, match="--period 1 repeats 1e.05 times"):
        gpopinf.predict(model, [1e5])


def test_an_ode_that_blows_up_says_when_and_does_not_blame_until():
    t = np.linspace(0, 0.5, 20)
    y = 1 / (1 - t) + 0.01 * np.random.default_rng(0).standard_normal(20)
    model = gpopinf.estimate({"t": t, "y": y}, {"equations": {"y": "k*y^2"}, "parameters": ["k"]})
    with pytest.raises(gpopinf.FitError, match=r"blows up, in half of them by 1(\.1)?\. ") as failure:
        gpopinf.predict(model, "0:2:21")
    with pytest.warns(gpopinf.ModelWarning, match="blows up, in half of them by 1") as caught:
        gpopinf.predict(model, "0:1:11")
    assert "--until" not in str(failure.value) + str(caught[0].message)


def test_unscaled_variables_are_said_to_be(wave_data):
    model = gpopinf.fit(wave_data, scale=None, method="paper", rank=2, operators="cA")
    assert any(choice.startswith("not scaled") for choice in gpopinf.summary(model)["choices"])
