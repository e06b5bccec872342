import re

import numpy as np
import pytest
from helpers import NEW_INPUTS, NO_SKILL, allow_warnings, assert_calibrated, band, relative, uneven, waves
from scipy.integrate import solve_ivp
from scipy.signal import lfilter, lsim
from scipy.stats import multivariate_normal

import gpopinf
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime import threads
from gpopinf.series.families.exponentials.oscillators import fit_oscillators
from gpopinf.series.member import Training
from gpopinf.statespace.red_noise import RedNoise


def test_one_noisy_sensor_of_a_damped_oscillator():
    times, future = uneven(100, 30), np.linspace(30, 45, 31)
    signal = np.exp(-times / 40) * np.cos(times) + 0.05 * np.random.default_rng(0).standard_normal(100)
    model = gpopinf.fit({"t": times, "y": signal})
    assert relative(gpopinf.predict(model, future)["y"], np.exp(-future / 40) * np.cos(future)) < 0.15
    assert "period 6.2" in gpopinf.summary(model)["members"][0]["found"]


def test_outliers_are_counted():
    data = waves(uneven(60, 15), 0.05)
    data["u"].values[[5, 20, 41], [3, 17, 30]] += 20
    with pytest.warns(gpopinf.ModelWarning, match="3 outliers"):
        assert gpopinf.summary(gpopinf.fit(data))["outliers"] == 3


def test_red_noise_against_the_dense_matern_process():
    times, y = uneven(12, 5), np.random.default_rng(0).standard_normal((12, 1))
    lags, process = 1.3 * np.abs(times[:, None] - times), RedNoise(1.3, 1.0, 0.1, 2.0)
    signal = 2 * (1 + lags) * np.exp(-lags)
    covariance = signal + 0.2 * np.eye(12)
    mean, _, variance = process.smooth(times, np.ones(12), y, times)
    assert relative(mean, signal @ np.linalg.solve(covariance, y)) < 1e-6
    assert relative(variance, np.diag(signal - signal @ np.linalg.solve(covariance, signal))) < 1e-6
    density = multivariate_normal(cov=covariance)
    squares = np.sum(process.whiten(times, np.ones(12), y) ** 2)
    assert squares == pytest.approx(2 * (density.logpdf(np.zeros(12)) - density.logpdf(y[:, 0])))


def test_the_band_holds_the_signal_at_the_data_s_own_times():
    times = np.arange(190.0)
    truth = np.cos(times / 2) + 0.45 * np.cos(times / 3.8 + 1)
    model = gpopinf.fit({"t": times, "y": truth + 0.2 * np.random.default_rng(1).standard_normal(190)})
    forecast = gpopinf.predict(model, times)
    assert np.std(forecast["y"] - truth) < 0.07
    assert_calibrated(band(forecast, "y", truth), coverage=0.85, width=2)


def ringing(times, phase, size=1.0):
    return size * np.exp(-times / 40) * np.cos(times + phase)


@allow_warnings(NO_SKILL)
def test_a_start_fixes_hidden_states_only_with_several_snapshots():
    times, noise = np.linspace(0, 30, 80), 0.02 * np.random.default_rng(0).standard_normal((3, 80))
    model = gpopinf.fit([{"t": times, "y": ringing(times, k) + noise[k]} for k in range(3)])
    truth = ringing(times, 4.0, 0.8)
    sharp = gpopinf.predict(model, times, start={"t": times[:12], "y": truth[:12]})
    assert relative(sharp["y"], truth) < 0.15
    with pytest.warns(gpopinf.ModelWarning, match="cannot fix the hidden states"):
        vague = gpopinf.predict(model, times, start={"t": times[:1], "y": truth[:1]})
    assert_calibrated(band(vague, "y", truth), coverage=0.9, width=2)


@allow_warnings(NEW_INPUTS)
def test_hidden_states_follow_new_inputs():
    times = np.linspace(0, 60, 200)

    def response(force):
        return lsim(([1], [1, 0.3, 1]), force, times)[1]

    seen, new = np.sin(0.02 * times**2) + (times % 20 > 10), np.cos(0.7 * times) * (times > 5)
    data = {"t": times, "y": response(seen) + 0.05 * np.random.default_rng(0).standard_normal(200)}
    model = gpopinf.fit(data, inputs={"t": times, "f": seen}, until=60)
    assert relative(gpopinf.predict(model, times, inputs={"t": times, "f": new})["y"], response(new)) < 0.1


def test_a_front_that_moves_on_is_warned_of():
    times, x = np.linspace(0, 12, 60), np.linspace(0, 30, 90)
    with pytest.warns(gpopinf.ModelWarning, match="leaving the basis"):
        model = gpopinf.fit({"t": times, "u": np.cosh((x - 3 - times[:, None]) / 2) ** -2}, until=20)
    with pytest.warns(gpopinf.ModelWarning, match="leave the basis"):
        gpopinf.predict(model, [20.0])
    assert not gpopinf.summary(gpopinf.predict(model, [3.0, 9.0]))["warnings"]


def test_families_are_chosen_and_to_opinf_says_when_its_polynomial_is_not_the_forecast():
    times = uneven(80, 30)
    data = {"t": times, "y": ringing(times, 0) + 0.05 * np.random.default_rng(0).standard_normal(80)}
    assert {each["family"] for each in gpopinf.summary(gpopinf.fit(data, families="noise"))["members"]} == {"noise"}
    with pytest.warns(gpopinf.ModelWarning, match="weight"):
        gpopinf.to_opinf(gpopinf.fit(data))


def test_a_sparse_model_is_exported_on_the_pod_coordinates():
    def lorenz(_, q):
        return [10 * (q[1] - q[0]), q[0] * (28 - q[2]) - q[1], q[0] * q[1] - 8 / 3 * q[2]]

    times = np.linspace(0, 6, 200)
    truth = solve_ivp(lorenz, (0, 6), [-5, -7, 20], t_eval=times, rtol=1e-9).y.T
    noisy = truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)
    model = gpopinf.fit({"t": times, "q": noisy}, families="sparse", until=6.3)
    basis, scale = model["basis"].values, gpopinf.summary(model)["scales"]["q"]
    rates = [gpopinf.to_opinf(model).rhs(0, basis @ (q / scale - model["mean"].values)) @ basis for q in truth[::20]]
    assert relative(scale * np.array(rates), [lorenz(0, q) for q in truth[::20]]) < 0.02


def test_a_cycle_among_slow_noise_is_found():
    generator, times = np.random.default_rng(0), np.arange(60.0)
    slow = lfilter([0.2], [1, -0.9], generator.standard_normal((60, 6)), axis=0) @ generator.standard_normal((6, 40))
    seasons = np.cos(2 * np.pi * times[:, None] / 12 + np.linspace(0, 3, 40))
    data = {"t": times, "u": seasons + 0.4 * slow + 0.05 * generator.standard_normal((60, 40))}
    model = gpopinf.fit(data, families="periodic,fallback")
    assert re.search(r"period 1(1\.[89]|2)", gpopinf.summary(model)["members"][0]["found"])


def test_the_numbers_do_not_depend_on_the_threads(monkeypatch):
    data, models = waves(uneven(60, 15), 0.05), []
    monkeypatch.setattr(threads, "WORTH_THREADS", 0)
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        models.append(gpopinf.fit(data))
    assert models[0].identical(models[1])


def test_a_start_on_a_periodic_orbit_finds_its_phase():
    times, x = np.linspace(0, 10, 60), np.linspace(0, 2 * np.pi, 30, endpoint=False)
    wave, shifted = np.sin(x - 2 * times[:, None]), np.sin(x - 2 * times[:, None] + 1.3)
    noisy = wave + 0.05 * np.random.default_rng(0).standard_normal(wave.shape)
    model = gpopinf.fit({"t": times, "u": noisy}, families="periodic")
    assert relative(gpopinf.predict(model, times, start={"t": times[:2], "u": shifted[:2]})["u"], shifted) < 0.05


def test_a_clean_step_response_is_not_left_to_an_orbit_that_imitates_it():
    future = np.linspace(1, 1.5, 50)
    for seed in range(4):
        times = np.union1d([0, 1], np.random.default_rng(seed).choice(np.arange(1, 200), 98, replace=False) / 200)
        model = gpopinf.fit({"t": times, "y": 1 - np.exp(-2 * times) * np.cos(24 * times)})
        assert relative(1 - gpopinf.predict(model, future)["y"], np.exp(-2 * future) * np.cos(24 * future)) < 1e-3


def test_chance_seldom_makes_a_trend():
    times, trends = np.linspace(0, 1, 100), 0
    for seed in range(150):
        seen = np.exp(-times) * np.cos(40 * times) + 0.05 * np.random.default_rng(seed).standard_normal(100)
        found = fit_oscillators(Training([Trajectory(times, seen[:, None], Signal.none())], None))
        trends += not found.terms.oscillating.all()
    assert trends < 0.07 * 150  # at its price, chance gives 3%; at that of an amplitude alone, 11%


def test_a_cycle_and_a_trend_are_found_among_red_noise():
    times = np.arange(600.0)
    for seed in range(3):
        noise = lfilter([0.1], [1, -0.95], np.random.default_rng(seed).standard_normal(600))
        seen = np.sin(times / 3) + 0.4 * np.sin(2 * times / 3 + 1) + times / 200 + noise
        terms = fit_oscillators(Training([Trajectory(times, seen[:, None], Signal.none())], None)).terms
        assert np.sort(terms.rates.imag) / 599 == pytest.approx([0, 1 / 3, 2 / 3], abs=2e-3)


def test_a_mode_that_changes_sign_at_every_step_is_forecast():
    steps, shapes = np.arange(70.0), np.random.default_rng(2).normal(size=(2, 20))
    truth = np.outer((-0.98) ** steps, shapes[0]) + np.outer(0.97**steps, shapes[1])
    seen = truth[:45] + 0.01 * np.random.default_rng(3).normal(size=(45, 20))
    miss = gpopinf.predict(gpopinf.fit({"t": steps[:45], "y": seen}), steps[45:])["y"].values - truth[45:]
    assert np.linalg.norm(miss) < 0.02 * np.linalg.norm(truth[45:] - seen.mean(axis=0))


def test_times_that_differ_only_by_rounding_do_no_harm():
    times, x, ahead = np.linspace(0, 20, 50), np.linspace(0, 6, 20), np.linspace(20, 30, 21)
    seen = np.sin(x - np.repeat(times, 2)[:, None]) + 0.05 * np.random.default_rng(1).normal(size=(100, 20))
    equal, rounded = (
        gpopinf.predict(gpopinf.fit({"t": np.sort(np.append(times, again)), "y": seen}), ahead)["y"].values
        for again in (times, times.astype("float32"))
    )
    np.testing.assert_allclose(rounded, equal, atol=2e-3)
    assert np.abs(equal - np.sin(x - ahead[:, None])).max() < 0.06
