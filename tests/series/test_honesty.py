"""Where the backtests vouch for nothing, the band holds or a warning says why; and a good forecast gets no warning."""

import numpy as np
import pytest
import xarray as xr
from helpers import NEW_INPUTS, NO_SKILL, OUT_OF_RANGE, allow_warnings, assert_calibrated, band
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import gpopinf
from gpopinf import InputError, ModelWarning
from gpopinf.basis.outliers import find_outliers


def noisy(values, sd, seed=0):
    return values + sd * np.random.default_rng(seed).standard_normal(values.shape)


def test_a_start_off_the_one_orbit_that_was_seen():
    def swing(start, times):
        return solve_ivp(lambda _, y: [y[1], -np.sin(y[0])], times[[0, -1]], start, t_eval=times, rtol=1e-8).y

    times, ahead = np.linspace(0, 30, 120), np.linspace(0, 12, 40)
    angle, speed = noisy(swing([2.2, 0], times), 0.07)
    model = gpopinf.fit({"t": times, "angle": angle, "speed": speed}, families="oscillators")
    with pytest.warns(ModelWarning, match="far from every state in the data"):
        forecast = gpopinf.predict(model, ahead, start={"t": [0.0], "angle": [0.5], "speed": [0.7]})
    assert_calibrated(band(forecast, "angle", swing([0.5, 0.7], ahead)[0]), coverage=0.85, width=1.5)
    on_it = gpopinf.predict(model, ahead, start={"t": [0.0], "angle": [-2.2], "speed": [0.0]})
    assert "far from every state" not in on_it.attrs["warnings"]


@allow_warnings(OUT_OF_RANGE)
def test_inputs_that_only_repeated_one_pattern():
    t = np.arange(420.0)
    old, new = (1 + 0.6 * np.sign(np.sin(2 * np.pi * (t + 0.5) / period)) for period in (30, 110))
    pump = np.where(t <= 300, old, new)
    level = lfilter([0, 0.1], [1, -0.9], np.sqrt(lfilter([0.15], [1, -0.85], pump**2)))
    model = gpopinf.fit({"t": t[60:301], "level": noisy(level, 0.005)[60:301]}, inputs={"t": t, "pump": pump})
    with pytest.warns(ModelWarning, match="the inputs drive the system as none in the data did"):
        forecast = gpopinf.predict(model, t[301:])
    assert_calibrated(band(forecast, "level", level[301:]), coverage=0.85, width=2)
    assert not gpopinf.summary(gpopinf.predict(model, t[301:], inputs={"t": t, "pump": old}))["warnings"]


def test_a_tide_with_a_surge_is_not_said_to_have_no_skill():
    hours = np.arange(500.0)
    surge = lfilter([1], [1, -0.95], noisy(0 * hours, 1))
    model = gpopinf.fit({"t": hours, "level": 1.1 * np.cos(hours / 1.977) + 0.38 * surge / surge.std()})
    assert not gpopinf.summary(gpopinf.predict(model, np.arange(500.0, 650)))["warnings"]


def test_even_noise_gives_a_nearly_even_band():
    t, x = np.linspace(0, 20, 60)[:, None], np.linspace(0, 2 * np.pi, 64, endpoint=False)
    field = noisy(np.sin(x - t) + 0.5 * np.sin(2 * x + 1.7 * t), 0.1)
    forecast = gpopinf.predict(gpopinf.fit({"t": t[:, 0], "x": x, "u": field}, until=30), "21:30:20")
    width = (forecast["u_upper"] - forecast["u_lower"]).mean("time").values
    assert width.mean() < 0.175  # the errors need 0.125, and it is 0.19 if the basis's noise is counted twice
    assert np.max(width / np.roll(width, 1)) < 1.2  # 1.75 if each point's variance is taken as it comes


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


@allow_warnings(NO_SKILL, "contradict the model")  # the amplitude grows by a quarter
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


def response(t, u):
    return solve_ivp(lambda s, y: np.interp(s, t, u) - y, t[[0, -1]], [0.0], t_eval=t, max_step=0.1, rtol=1e-8).y[0]


@pytest.mark.parametrize("kind", ["reduced", "ode"])
@allow_warnings(NEW_INPUTS, "the input 'u' has no values")
def test_the_band_holds_across_a_gap_in_an_input(kind):
    t = np.linspace(0, 30, 301)
    u = np.sin(1.1 * t) + 0.5 * np.sin(2.7 * t)
    y, bands = response(t, u), []
    data, whole = {"t": t[:201:4], "y": noisy(y, 0.02)[:201:4]}, {"t": t, "u": u}
    if kind == "ode":
        model = gpopinf.estimate(data, {"equations": {"y": "b * u - a * y"}, "parameters": ["a", "b"]}, inputs=whole)
    else:
        model = gpopinf.fit(data, inputs=whole, families="polynomial")
    for first in (21, 22, 23):
        blank = {"t": t, "u": np.where((t > first) & (t < first + 6), np.nan, u)}
        with pytest.warns(ModelWarning, match="widened for a gap in the input 'u'"):
            forecast = gpopinf.predict(model, t[202::2], inputs=blank)
        width = (forecast["y_upper"] - forecast["y_lower"]).sel
        assert width(time=slice(20, first - 0.1)).max() < 0.2 < 1 < width(time=slice(first + 2, first + 5)).min()
        bands.append(band(forecast.isel(time=(late := t[202::2] > first)), "y", y[202::2][late]))
    assert_calibrated(*bands, coverage=0.85, width=1.5)


@pytest.mark.parametrize("width", [2, 48])
def test_outliers_far_above_the_noise_are_found_though_they_are_within_the_datas_range(width):
    t, x = np.linspace(0, 1, 100), np.linspace(0, 1, width)
    clean, owner = noisy(np.sin(9 * x - 25 * t[:, None]), 0.05), np.zeros(100, dtype=int)
    dirty = clean.copy()
    dirty[[10, 33, 58, 81], [0, 1, 0, 1]] += [3.0, -0.6, 0.9, 0.5]
    assert not find_outliers(clean, t, owner).any()
    np.testing.assert_array_equal(find_outliers(dirty, t, owner), dirty != clean)


def test_real_spikes_with_flanks_are_no_outliers():
    t = np.sort(np.random.default_rng(0).uniform(0, 40, 100))
    rates = lambda _, y: [-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - 5.7)]  # noqa: E731
    states = solve_ivp(rates, (0, 40), [5, 0, 0], t_eval=t, rtol=1e-8).y.T
    assert not find_outliers(states, t, np.zeros(100, dtype=int)).any()


def test_an_update_goes_on_when_a_times_only_value_is_an_outlier():
    t = np.linspace(0, 30, 90)
    y = noisy(np.sin(t), 0.03)
    model, y[75] = gpopinf.fit({"t": t[:60], "y": y[:60]}, families="oscillators", until=35), 5
    with pytest.warns(ModelWarning, match="1 outlier among the new"):
        model = gpopinf.update(model, {"t": t[60:], "y": y[60:]})
    np.testing.assert_allclose(gpopinf.predict(model, [31.0, 33.0])["y"], np.sin([31, 33]), atol=0.05)


def test_a_scanning_probe_gets_a_wide_band():
    t, ahead, x = np.linspace(0, 20, 50), np.linspace(20, 30, 21), np.linspace(0, 6, 20)
    y = np.where(np.arange(50)[:, None] % 20 == np.arange(20), noisy(np.sin(x - t[:, None]), 0.05), np.nan)
    with pytest.warns(ModelWarning, match="95% of the values are missing"):
        model = gpopinf.fit({"t": t} | {f"s{k}": each for k, each in enumerate(y.T)}, families="oscillators")
        forecast = gpopinf.predict(model, ahead)
    bands = [band(forecast, f"s{k}", np.sin(each - ahead)) for k, each in enumerate(x)]
    assert_calibrated(*bands, coverage=0.8, width=1.5)


def test_coarsely_sampled_chaos_is_followed_from_one_column():
    t = 0.05 * np.arange(300)
    rates = lambda _, q: [10 * (q[1] - q[0]), q[0] * (28 - q[2]) - q[1], q[0] * q[1] - 8 / 3 * q[2]]  # noqa: E731
    truth = solve_ivp(rates, (-25, 15), [1, 1, 1], t_eval=t, rtol=1e-9, atol=1e-9).y
    assert 0.2 < np.mean(truth[0, :150] > 0) < 0.8  # the fit sees both wings
    size = truth.std(axis=1, keepdims=True)
    x, y, z = noisy(truth, 0.05 * size)
    model = gpopinf.fit({"t": t[:150], "x": x[:150], "y": y[:150], "z": z[:150]}, until=15)
    forecast = gpopinf.predict(gpopinf.update(model, {"t": t[150:290], "x": x[150:290]}), t[290:])
    assert "contradict" not in forecast.attrs["warnings"]
    assert np.sqrt(np.mean(((forecast[[*"xyz"]].to_dataarray().values - truth[:, 290:]) / size) ** 2)) < 0.15


@allow_warnings(NEW_INPUTS)
def test_a_slow_heater_with_few_steps_is_covered():
    t, power = np.arange(0.0, 600, 2), np.random.default_rng(0).uniform(0, 100, (6, 2)).repeat(50, axis=0)

    def rates(time, y):
        heaters, sensors = y[:2], y[2:]
        loss = heaters / 140 + ((heaters + 296) ** 4 - 296**4) * 2e-11 + (heaters - heaters[::-1]) / 400
        return np.append(power[min(int(time / 2), 299)] * [0.005, 0.003] - loss, (heaters - sensors) / 18)

    y = noisy(23 + solve_ivp(rates, (0, 598), np.zeros(4), t_eval=t, max_step=2).y[2:], 0.1, seed=1)
    data, inputs = {"t": t[:210], "a": y[0, :210], "b": y[1, :210]}, {"t": t, "p": power[:, 0], "q": power[:, 1]}
    forecast = gpopinf.predict(gpopinf.fit(data, inputs=inputs), t[210:], band="measurement")
    # The band is widened for the new inputs, to seven times what these errors need.
    assert_calibrated(band(forecast, "a", y[0, 210:]), band(forecast, "b", y[1, 210:]), coverage=0.85, width=10)


def test_very_many_times_get_the_band_of_a_few():
    t = np.linspace(0, 20, 60)
    model = gpopinf.fit({"t": t, "y": noisy(np.sin(t), 0.05)}, families="oscillators,fallback", until=30)
    many = gpopinf.predict(model, np.linspace(20, 30, 6001), draws=100)
    few = gpopinf.predict(model, many["time"].values[::600], draws=100)
    for name in ("y", "y_lower", "y_upper"):
        np.testing.assert_allclose(many[name][::600], few[name], atol=1e-6)
