"""Lag maps: the kernels against dense Gaussians and differences, and then whole fits."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import NEW_INPUTS, OUT_OF_RANGE, allow_warnings, assert_calibrated, band, relative, solution
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter, lsim

import gpopinf
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.series.families.latent import forms
from gpopinf.series.families.latent.fit import Likelihood, correlation_time, fit_map
from gpopinf.series.families.latent.grid import stencils, usual_step
from gpopinf.series.families.latent.model import LagNoise
from gpopinf.series.families.latent.paths import Forecaster
from gpopinf.series.families.latent.records import Records

LATENT = {"families": "latent,fallback"}


def steps(rows, hold, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, rows), hold)[:rows]


def noisy(values, sd, seed=1):
    return values + sd * np.random.default_rng(seed).standard_normal(np.shape(values))


def error(forecast, truth, seen, name="y"):
    return np.linalg.norm(forecast[name].values - truth) / np.linalg.norm(truth - np.mean(np.atleast_1d(seen), axis=0))


def test_the_grid_has_the_step_of_the_data_despite_gaps_months_and_repeats():
    def step(times):
        return usual_step([Trajectory(np.array(times, dtype=float), np.zeros((len(times), 1)), Signal.none())])

    assert step([0, 2, 4, 10, 12, 12, 14 - 1e-9, 14, 18]) == pytest.approx(2)
    assert step(np.cumsum([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31, 31])) == pytest.approx(365 / 12)


def test_a_cubic_is_read_exactly_between_the_steps():
    position, order, window = np.array([3.0, 3.2, 4.9, 7.5, 9.0]), 5, 5
    at, weights = stencils(position, order, window)
    points = at[:, None] + order - 1 - np.arange(window)
    np.testing.assert_allclose(np.sum(weights * points**3, axis=1), position**3)


def test_the_correlation_time_is_that_of_red_noise():
    red = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((40_000, 1)), axis=0)
    assert correlation_time(red) == pytest.approx(1.8 / 0.2, rel=0.15)


def test_paths_have_the_mean_and_covariance_of_a_dense_gaussian_among_and_past_the_data():
    random, seen = np.random.default_rng(0), np.array([0, 1, 2, 5, 6, 9, 10])
    records = Records([Trajectory(seen * 1.0, random.normal(size=(7, 1)), Signal.none())], 1.0, True)
    form = forms.linear_form(forms.bare_form(records), 2, np.zeros(0, dtype=int), 0)
    noise = LagNoise(np.array([0.2]), np.array([0.3]), np.array([0.5]), 0.6)
    model = replace(forms.linear_start(records, form)[0], theta=np.array([1.2, -0.5, 0.1]), noise=noise)
    forecaster = Forecaster(model, np.zeros((3, 3)), np.eye(2), 1e6, records.scalars[0], Signal.none())

    count, y = 15, records.runs[0].values[:, 0]
    operator = np.eye(count)
    for k in range(2, count):
        operator[k, k - 2 : k] = 0.5, -1.2
    inverse, grid = np.linalg.inv(operator), np.maximum(np.arange(count), 1)  # d is held over the first lags
    mean = inverse @ np.r_[y[0], y[0], np.full(count - 2, 0.1)]
    prior = inverse * np.r_[4, 4, np.full(count - 2, 0.3)] @ inverse.T + 0.5 * 0.6 ** np.abs(grid - grid[:, None])
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + 0.2 * np.eye(7), prior[seen]).T
    mean, covariance = mean + gain @ (y - mean[seen]), prior - gain @ prior[seen]

    paths = forecaster.paths(np.arange(count * 1.0), 20_000, 0)[:, :, 0]
    np.testing.assert_allclose(paths.mean(axis=0), mean, atol=1e-8)
    for part in (slice(11), slice(11, None)):
        assert relative(np.cov(paths[:, part].T), covariance[part, part]) < 0.06


@pytest.mark.parametrize("kind", ["monomials", "units", "hinges"])
def test_the_jacobian_agrees_with_differences(kind):
    random, times = np.random.default_rng(0), np.sort(np.random.default_rng(1).uniform(0, 80, 80))
    inputs = Signal(np.arange(81.0), random.normal(size=(81, 1)))
    records = Records([Trajectory(times, np.sin(np.outer(times, [0.3, 0.5])), inputs)], 1.0, True)
    form = forms.linear_form(forms.bare_form(records), 2, np.zeros(1, dtype=int), 2)
    fit = fit_map(Likelihood(records.gridded(form)), *forms.linear_start(records, form), 0)
    model = {
        "monomials": lambda: forms.with_monomials(records, fit, 3),
        "units": lambda: forms.with_units(records, fit, 3, 2, 0),
        "hinges": lambda: forms.with_hinges(records, fit),
    }[kind]()[0]
    model = replace(model, theta=model.theta + 0.01 * random.normal(size=len(model.theta)))
    course, direction = records.gridded(model.form)[0], random.normal(size=len(model.theta))
    filtered = model.filter(course, derivatives=True)
    ahead, behind = (
        replace(model, theta=model.theta + step * direction).filter(course, gains=filtered.trace).trace.predicted
        for step in (1e-7, -1e-7)
    )
    assert relative(filtered.jacobian @ direction[model.free], (ahead - behind) / 2e-7) < 1e-5


def swing(times, start=1.6):
    return solution(lambda _, x: [x[1], -64 * np.sin(x[0]) - 0.06 * x[1]], [start, 0], times)[:, 0]


@pytest.fixture(scope="module")
def pendulum():
    times = np.arange(500) * 0.05
    return gpopinf.fit({"time": times, "y": noisy(swing(times), 0.001)}, until=40)


def test_a_pendulum_is_forecast_from_its_angle_alone(pendulum):
    times = np.arange(500, 800) * 0.05
    for wanted in (times, times + 0.02):
        forecast, truth = gpopinf.predict(pendulum, wanted), swing(wanted)
        assert error(forecast, truth, 0) < 0.05
        assert_calibrated(band(forecast, "y", truth), coverage=0.85, width=2)
    assert gpopinf.summary(pendulum)["equations"] == {}


def test_a_start_gives_the_hidden_states_and_one_row_of_it_is_said_not_to(pendulum):
    times = np.arange(300) * 0.05
    truth = swing(times, 1.3)
    forecast = gpopinf.predict(pendulum, times[200:], start={"time": times[:200], "y": noisy(truth[:200], 0.001)})
    assert error(forecast, truth[200:], 0) < 0.1
    with pytest.warns(gpopinf.ModelWarning, match="little or no skill"):
        lone = gpopinf.predict(pendulum, times, start={"y": 1.3})
    assert_calibrated(band(lone, "y", truth), coverage=0.8, width=2)


def test_an_update_follows_a_swing_that_was_pushed(pendulum, tmp_path):
    times = np.arange(400) * 0.05
    truth = swing(times, 1.2)
    with pytest.warns(gpopinf.ModelWarning, match="contradict the model"):
        updated = gpopinf.update(pendulum, {"time": 25 + times[:200], "y": noisy(truth[:200], 0.001)})
    gpopinf.save(updated, tmp_path / "m.nc")
    with pytest.warns(gpopinf.ModelWarning, match="contradict the model"):
        forecast = gpopinf.predict(gpopinf.load(tmp_path / "m.nc"), 25 + times[200:240])
    assert error(forecast, truth[200:240], 0) < 0.1


def test_two_lags_are_not_lost_in_a_smooth_disturbance():
    random, times = np.random.default_rng(3), np.arange(1400.0)
    u, disturbance = (each / each.std() for each in gaussian_filter1d(random.normal(size=(2, 1400)), 10))
    y = noisy(lsim(([1], np.polymul([40, 1], [25, 1])), u + 0.2 * disturbance, times)[1], 0.002)
    model = gpopinf.fit({"time": times[:1000], "y": y[:1000]}, inputs={"time": times, "u": u}, until=1399)
    unavoidable = relative(lsim(([1], np.polymul([40, 1], [25, 1])), u, times)[1][1000:], y[1000:])
    assert error(gpopinf.predict(model, times[1000:]), y[1000:], 0) < 2 * unavoidable
    assert all("growth" not in each["found"] for each in gpopinf.summary(model)["members"])


PLANTS = {
    "dead time": lambda u: lfilter([0] * 12 + [0.2], [1, -0.8], u),
    "integrator": lambda u: np.cumsum(lfilter([0, 0.3], [1, -0.7], u)),
    "at once": lambda u: u**2 + lfilter([0, 0.1], [1, -0.9], u),
    "saturated input": lambda u: lfilter([0, 0.3], [1, -1.4, 0.7], np.clip(u, -0.3, 0.6)),
    "saturated output": lambda u: np.tanh(lfilter([0, 0.5], [1, -0.8], u)),
    "rectified": lambda u: np.abs(lfilter([0, 0.3], [1, -1.4, 0.7], u)),
}
# These plants' bands are widened for inputs that are taken to be new, to far more than their errors need.
WIDTHS = {"dead time": 5, "integrator": 30, "saturated output": 4}


@pytest.mark.parametrize("name", PLANTS)
@allow_warnings(NEW_INPUTS, OUT_OF_RANGE)
def test_plants_are_learned_from_records_with_gaps(name):
    times, u = np.arange(550.0), steps(550, 5)
    truth = PLANTS[name](u)
    kept = np.flatnonzero(np.random.default_rng(2).random(400) < 0.8)
    data = {"time": times[kept], "y": noisy(truth, 0.02 * truth.std())[kept]}
    model = gpopinf.fit(data, inputs={"time": times, "u": u}, until=549, **LATENT)
    forecast = gpopinf.predict(model, times[400:], band="measurement")
    assert error(forecast, truth[400:], truth[:400]) < 0.12
    assert_calibrated(
        band(forecast, "y", noisy(truth, 0.02 * truth.std())[400:]), coverage=0.85, width=WIDTHS.get(name, 3)
    )


def test_several_records_of_a_field_forecast_another_and_take_sensors():
    times, x = np.arange(150.0), np.linspace(0, 1, 20)

    def run(seed):
        u = steps(150, 6, seed)
        first, second = lfilter([0, 0.3], [1, -1.4, 0.7], u**2), lfilter([0, 0.1], [1, -0.9], u)
        return np.outer(first, np.sin(3 * x)) + np.outer(second, x**2), {"time": times, "u": u}

    fields, inputs = zip(*map(run, range(4)), strict=True)
    data = [{"time": times[:120], "y": noisy(each, 0.01, k)[:120]} for k, each in enumerate(fields)]
    model = gpopinf.fit(data[:3], inputs=list(inputs[:3]), until=149, **LATENT)
    forecast = gpopinf.predict(model, times[30:], start={"time": times[:30], "y": data[3]["y"][:30]}, inputs=inputs[3])
    assert error(forecast, fields[3][30:], fields[3]) < 0.15

    sensors = np.where(np.isin(np.arange(20), [5, 18]), noisy(fields[0], 0.01, 9)[120:141], np.nan)
    updated = gpopinf.update(model, {"time": times[120:141], "y": sensors})
    assert error(gpopinf.predict(updated, times[120:]), fields[0][120:], fields[0]) < 0.1


def test_a_plan_of_the_future_alone_continues_the_inputs_of_the_model():
    times, u = np.arange(300.0), steps(300, 12)
    y = noisy(lsim(([1], [8, 1]), u, times)[1], 0.02)
    model = gpopinf.fit({"time": times[:200], "y": y[:200]}, inputs={"time": times[:200], "u": u[:200]})
    whole = gpopinf.predict(model, times[200:], inputs={"time": times, "u": u})
    for first in (199, 200):
        planned = gpopinf.predict(model, times[200:], inputs={"time": times[first:], "u": u[first:]})
        np.testing.assert_allclose(planned["y"], whole["y"], atol=1e-4)
    with pytest.raises(gpopinf.InputError, match="the inputs cover 220"):
        gpopinf.predict(model, times[250:], inputs={"time": times[220:], "u": u[220:]})
