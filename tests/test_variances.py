"""Each variance against a dense Gaussian, or by its coverage. Each test fails if its variance is wrong."""

import numpy as np
import pytest
from helpers import CORRELATED, DECAY, allow_warnings, assert_calibrated, band, relative
from scipy.linalg import block_diag, expm
from scipy.optimize import curve_fit
from scipy.stats import multivariate_normal

import gpopinf
from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.series.families.exponentials.posterior import member_of
from gpopinf.series.families.exponentials.projection import Samples
from gpopinf.series.families.exponentials.terms import Terms
from gpopinf.series.member import Training
from gpopinf.statespace.extended import Nodes, run_filter, smooth
from gpopinf.statespace.fit import Fit, smoothed_states
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.problem import Problem, Units
from gpopinf.statespace.red_noise import RedNoise
from gpopinf.studies import interpolant
from gpopinf.studies.calibration.by_run import LeftOutErrors
from gpopinf.studies.space import Space


def conditioned(mean, covariance, rows, values, noise):
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + noise)
    return mean + gain @ (values - rows @ mean), covariance - gain @ rows @ covariance


def chained(mean, covariance, steps):
    """The joint Gaussian of a state and its successors under (transition, added covariance)."""
    size = len(mean)
    for transition, added in steps:
        cross = transition @ covariance[-size:]
        mean = np.append(mean, transition @ mean[-size:])
        covariance = np.block([[covariance, cross.T], [cross, cross[:, -size:] @ transition.T + added]])
    return mean, covariance


class Linear:
    """Two states that move, driven by one unknown that does not; and two outputs."""

    transition, added = np.array([[0.8, 0.3, 0.5], [-0.4, 0.7, 0.1]]), np.array([[0.2, 0.05], [0.05, 0.1]])
    slope, rough = np.array([[1.0, 0.5, 0], [0, 1, -0.7]]), np.zeros(2)

    def prior(self):
        return np.array([1.0, -1, 0.3]), np.array([[1, 0.2, 0.1], [0.2, 0.5, 0], [0.1, 0, 2.0]])

    def advance(self, node, mean, covariance):
        return self.transition @ mean, self.transition, self.added

    def observe(self, node, mean):
        return self.slope @ mean, self.slope


def test_the_updates_smoother():
    system, generator, times = Linear(), np.random.default_rng(0), np.array([1.0, 2, 4, 5])
    rows, targets = generator.standard_normal((4, 1, 2)), generator.standard_normal((4, 1))
    nodes = Nodes.along(0.0, times, 1.0)
    data = Measurements(times, rows, targets, np.ones(4, int), np.ones(4))
    means, covariances = smooth(run_filter(system, nodes, data, 0.3, True))

    step = np.vstack([system.transition, [0, 0, 1]]), block_diag(system.added, 0)
    seen = np.vstack([np.kron(np.eye(6)[int(t)], row @ system.slope) for t, row in zip(times, rows, strict=True)])
    mean, covariance = conditioned(*chained(*system.prior(), [step] * 5), seen, targets[:, 0], 0.3 * np.eye(4))
    outputs = [np.kron(np.eye(6)[k], np.vstack([np.eye(2, 3), system.slope])) for k in range(1, 6)]
    assert relative(means, [each @ mean for each in outputs]) < 1e-10
    assert relative(covariances, [each @ covariance @ each.T for each in outputs]) < 1e-10


def test_the_smoothed_states():
    a, noise, process_noise = np.array([[-0.2, 1.0], [-1.5, -0.3]]), np.array([0.01, 0.04]), np.array([0.05, 0.02])
    times, y = 0.6 * np.arange(6), np.random.default_rng(0).standard_normal((6, 2))
    problem = Problem([Trajectory(times, y, Signal.none())], Units(1.0, 1.0, np.zeros(0)))
    model = StateSpaceModel(Polynomial(2, "A"), a, noise, process_noise)
    (found,) = smoothed_states(problem, Fit(model, {}, 0.0, np.zeros((4, 4))))

    response = np.linalg.solve(a, expm(0.6 * a) - np.eye(2))
    steps = [(expm(0.6 * a), response @ np.diag(process_noise / 0.6) @ response.T)] * 5
    prior = chained(y[0], np.diag(noise), steps)
    mean, covariance = conditioned(*prior, np.eye(12)[2:], y[1:].ravel(), np.diag(np.tile(noise, 5)))
    assert relative(found.mean.ravel(), mean) < 1e-3
    assert relative(found.sd.ravel() ** 2, covariance.diagonal()[:10]) < 1e-3
    assert relative(found.end_factor @ found.end_factor.T, covariance[10:, 10:]) < 1e-3


def test_amplitudes_and_rates_covary_as_in_least_squares():
    def wave(t, offset, cosine, sine, growth, frequency):
        return offset + np.exp(growth * t) * (cosine * np.cos(frequency * t) + sine * np.sin(frequency * t))

    times = np.linspace(0, 1, 200)
    y = wave(times, 0.2, 1, 0.7, -1, 20) + 0.05 * np.random.default_rng(0).standard_normal(200)
    best, expected = curve_fit(wave, times, y, [0.2, 1, 0.7, -1, 20])
    samples = Samples(Training([Trajectory(times, y[:, None], Signal.none())]))
    member = member_of("oscillators", samples, Terms.none().plus(*best[3:]), ())
    factor = np.block([[member.amplitude_factor[0], member.coupling[0]], [np.zeros((2, 3)), member.rate_factor]])
    sd = np.sqrt(expected.diagonal())
    assert np.abs((factor @ factor.T - expected) / np.outer(sd, sd)).max() < 0.03


def test_the_interpolant_is_the_mixture_of_its_kernels():
    points, wanted = np.array([[-1.0], [-0.6], [0.1], [0.4], [1]]), np.array([[-0.25], [0.7], [1.3]])
    values, noise = np.array([0.1, 0.5, 0.8, 1.5, 1.7]), 1e-3
    mean, sd = interpolant.Interpolant(Space(points), points, values[:, None], np.array([noise]), np.ones(5))(wanted)

    z, centred, found = np.append(points, wanted) / 2, values - values.mean(), []
    for a, length, nugget in interpolant._SHAPES:
        kernel = 1 + 4 * np.outer(z, z) + a * np.exp(-((z[:, None] - z) ** 2) / (2 * length**2)) + nugget * np.eye(8)
        for size in interpolant._SIGNAL_VARIANCES * (values.var() + noise):
            evidence = multivariate_normal(cov=size * kernel[:5, :5] + noise * np.eye(5)).pdf(centred)
            own, covariance = conditioned(np.zeros(8), size * kernel, np.eye(5, 8), centred, noise * np.eye(5))
            found.append([np.full(3, evidence), own[5:], covariance.diagonal()[5:]])
    weights, means, variances = np.transpose(found, (1, 0, 2))
    expected = np.average(means, axis=0, weights=weights)
    variance = np.average(variances + (means - expected) ** 2, axis=0, weights=weights)
    assert relative(mean[:, 0], values.mean() + expected) < 1e-3 and relative(sd[:, 0] ** 2, variance) < 0.02


@pytest.mark.parametrize("damping", [0.0, 1.0, 0.1])
def test_the_simulation_smoother(damping):
    process, times, wanted = (
        RedNoise(1.3, damping, 0.2, 2.0),
        np.array([0, 0.4, 1.5, 2]),
        np.array([0.4, 1, 2.5, 2.6, 5]),
    )
    errors = process.smoothing_errors(times, np.ones(4), wanted, np.random.default_rng(0), 40_000)

    lags = np.abs(np.subtract.outer(*[np.append(times, wanted)] * 2)) * process.rate
    drift = np.array([[0, 1], [-1, -2 * damping]])
    prior = 2 * (np.vectorize(lambda lag: expm(drift * lag)[0, 0])(lags) if damping else np.exp(-lags))
    expected = conditioned(np.zeros(9), prior, np.eye(4, 9), np.zeros(4), process.noise * np.eye(4))[1][4:, 4:]
    assert relative(np.cov(errors.T), expected) < 0.03


def test_runs_that_are_left_out_widen_a_member_that_is_too_sure(monkeypatch):
    """The rate zigzags with the parameter, which operators that are affine in it cannot follow."""
    monkeypatch.setattr(
        LeftOutErrors, "applied", lambda self, request, paths: paths
    )  # which would make up for the inflation

    def run(value):
        return np.exp(-(0.5 + 0.3 * value + 0.04 * np.sin(40 * value)) * times)

    times, values, generator = np.linspace(0, 5, 30), np.linspace(0, 1, 10), np.random.default_rng(0)
    runs = [{"time": times, "y": run(value) + 1e-3 * generator.standard_normal(30)} for value in values]
    model, cases = gpopinf.fit(runs, parameters={"a": values}, families="polynomial"), generator.random(30)
    forecast, truth = gpopinf.predict(model, times, parameters={"a": cases}, draws=100), np.array(list(map(run, cases)))
    assert_calibrated(band(forecast, "y", truth), coverage=0.88, width=1.5)


@allow_warnings(CORRELATED)
def test_an_odes_intervals_allow_for_correlated_residuals():
    times, bands = np.linspace(0, 4, 120), []
    correlation = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(*[np.arange(120)] * 2)))
    for seed in range(25):
        noise = 0.03 * correlation @ np.random.default_rng(seed).standard_normal(120)
        model = gpopinf.estimate({"time": times, "y": np.exp(-0.7 * times) + noise}, DECAY | {"noise": "constant"})
        rate = gpopinf.summary(model)["parameters"]["k"]
        bands.append(band({"k": rate["mean"], "k_lower": rate["lower"], "k_upper": rate["upper"]}, "k", 0.7))
    assert_calibrated(*bands, coverage=0.79, width=1.5)  # at least 20 of the 25
