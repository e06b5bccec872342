"""Where the backtests vouch for nothing, the band holds or a warning says why; and a good forecast gets no warning."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import gpopinf
from gpopinf import InputError, ModelWarning


def noisy(values, sd, seed=0):
    return values + sd * np.random.default_rng(seed).standard_normal(values.shape)


def coverage(forecast, name, truth):
    return np.mean((forecast[f"{name}_lower"].values <= truth) & (truth <= forecast[f"{name}_upper"].values))


def quietly(function, *arguments, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ModelWarning)
        return function(*arguments, **settings)


def test_a_start_off_the_one_orbit_that_was_seen():
    def swing(start, times):
        return solve_ivp(lambda _, y: [y[1], -np.sin(y[0])], times[[0, -1]], start, t_eval=times, rtol=1e-8).y

    times, ahead = np.linspace(0, 30, 120), np.linspace(0, 12, 40)
    angle, speed = noisy(swing([2.2, 0], times), 0.07)
    model = gpopinf.fit({"t": times, "angle": angle, "speed": speed}, families="oscillators")
    with pytest.warns(ModelWarning, match="far from every state in the data"):
        forecast = gpopinf.predict(model, ahead, start={"t": [0.0], "angle": [0.5], "speed": [0.7]})
    assert coverage(forecast, "angle", swing([0.5, 0.7], ahead)[0]) > 0.85
    on_it = gpopinf.predict(model, ahead, start={"t": [0.0], "angle": [-2.2], "speed": [0.0]})
    assert "far from every state" not in on_it.attrs["warnings"]


def test_inputs_that_only_repeated_one_pattern():
    t = np.arange(420.0)
    old, new = (1 + 0.6 * np.sign(np.sin(2 * np.pi * (t + 0.5) / period)) for period in (30, 110))
    pump = np.where(t <= 300, old, new)
    level = lfilter([0, 0.1], [1, -0.9], np.sqrt(lfilter([0.15], [1, -0.85], pump**2)))
    model = gpopinf.fit({"t": t[60:301], "level": noisy(level, 0.005)[60:301]}, inputs={"t": t, "pump": pump})
    with pytest.warns(ModelWarning, match="the inputs drive the system as none in the data did"):
        assert coverage(gpopinf.predict(model, t[301:]), "level", level[301:]) > 0.85
    quietly(gpopinf.predict, model, t[301:], inputs={"t": t, "pump": old})


def test_a_tide_with_a_surge_is_not_said_to_have_no_skill():
    hours = np.arange(500.0)
    surge = lfilter([1], [1, -0.95], noisy(0 * hours, 1))
    model = gpopinf.fit({"t": hours, "level": 1.1 * np.cos(hours / 1.977) + 0.38 * surge / surge.std()})
    quietly(gpopinf.predict, model, np.arange(500.0, 650))


def test_even_noise_gives_a_nearly_even_band():
    t, x = np.linspace(0, 20, 60)[:, None], np.linspace(0, 2 * np.pi, 64, endpoint=False)
    field = noisy(np.sin(x - t) + 0.5 * np.sin(2 * x + 1.7 * t), 0.1)
    forecast = gpopinf.predict(gpopinf.fit({"t": t[:, 0], "x": x, "u": field}, until=30), "21:30:20")
    width = (forecast["u_upper"] - forecast["u_lower"]).mean("time").values
    assert np.max(width / np.roll(width, 1)) < 1.45  # 1.75 if each point's variance is taken as it comes


def test_a_column_with_one_value_gets_a_wide_band():
    t = np.linspace(0, 20, 50)
    with pytest.warns(ModelWarning, match="in a the others say too little"):
        model = gpopinf.fit({"t": t, "a": np.where(t == 0, 0.7, np.nan), "b": noisy(np.sin(t), 0.05)})
        forecast = gpopinf.predict(model, [25.0])
    assert forecast["a_lower"].item() < 0 < 1.4 < forecast["a_upper"].item()


def test_a_long_gap_in_an_input_is_named_and_a_short_one_is_not():
    t = np.linspace(0, 20, 200)
    data, u = {"t": t[::4], "y": noisy(np.sin(t - 0.5), 0.03)[::4]}, np.sin(t)
    with pytest.warns(ModelWarning, match=r"the input 'u' has no values from 7\.9"):
        gpopinf.fit(data, inputs={"t": t, "u": np.where(abs(t - 10) < 2, np.nan, u)}, families="fallback")
    short = gpopinf.fit(data, inputs={"t": t, "u": np.where(abs(t - 10) < 0.3, np.nan, u)}, families="fallback")
    assert "has no values" not in short.attrs["warnings"]


def test_one_spike_does_not_cancel_an_update():
    x = np.linspace(0, 1, 16)

    def field(times, size, seed):
        values = size * (np.outer(np.cos(times), np.sin(2.5 * x)) + np.outer(np.sin(times), np.cos(5 * x)))
        return xr.Dataset({"y": (("time", "x"), noisy(values, 0.03, seed))}, {"time": times, "x": x})

    model, later = gpopinf.fit(field(np.linspace(0, 20, 50), 1, 0), until=30), field(np.linspace(20.4, 24, 10), 1.25, 1)
    clean = gpopinf.predict(gpopinf.update(model, later), "25:30:6")
    later["y"][3, 4] += 2
    with pytest.warns(ModelWarning, match="1 outlier among the new measurements"):
        dirty = gpopinf.predict(gpopinf.update(model, later), "25:30:6")
    np.testing.assert_allclose(dirty["y"], clean["y"], atol=0.02)


def test_a_period_far_below_the_step_is_refused():
    t = 0.41 * np.arange(40)
    with pytest.raises(InputError, match="far shorter than the data's step"):
        gpopinf.fit({"t": t, "y": np.sin(t)}, period=0.01)
