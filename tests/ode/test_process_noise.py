"""The filter and smoother of an ODE with process noise, against matrix exponentials and a dense Gaussian."""

import numpy as np
import pytest
from dense_gaussians import assert_marginals, condition, markov_chain
from helpers import relative
from ode_problems import problem_of
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from gpopinf.ode.equations.solver import ode_control
from gpopinf.ode.stochastic.system import NoisyExperiment, discretised

OSCILLATOR = {
    "equations": {"x": "v", "v": "-k*x - c*v"},
    "parameters": ["k", "c"],
    "initial": {"time": 0, "x": 1, "v": -0.5},
    "noise": "constant",
    "process_noise": ["x", "v"],
}
PARAMETERS = np.array([2.0, 0.6])
JACOBIAN = np.array([[0, 1], [-2.0, -0.6]])
START = np.array([1, -0.5])
PROCESS_SD = np.array([0.2, 0.5])
NOISE_SD = np.array([0.15, 0.3])
TIMES = np.array([0.4, 1.0, 1.3, 2.9, 3.4, 4.0])
VALUES = np.array([[0.9, np.nan], [-0.3, -1.0], [np.nan, -0.2], [0.1, np.nan], [0.6, 0.7], [0.2, np.nan]])


def van_loan(jacobian, variance, step):
    """The transition matrix and the added covariance of dq = A q dt + √variance dW over one step."""
    size = len(jacobian)
    exponential = expm(step * np.block([[-jacobian, np.diag(variance)], [np.zeros((size, size)), jacobian.T]]))
    transition = exponential[size:, size:].T
    return transition, transition @ exponential[:size, size:]


@pytest.mark.parametrize("step", [0.05, 0.7, 3.0])
@pytest.mark.parametrize(
    "jacobian",
    [JACOBIAN, np.array([[-4.0, 0], [3, -0.2]]), np.array([[0.5, 1], [0, 0.1]])],
    ids=["oscillating", "decaying", "growing"],
)
def test_one_step_agrees_with_van_loans_method(jacobian, step):
    transition, added = discretised(jacobian, PROCESS_SD**2, np.array(step))
    expected_transition, expected_added = van_loan(jacobian, PROCESS_SD**2, step)
    assert relative(transition, expected_transition) < 1e-3
    assert relative(added, expected_added) < 0.01


@pytest.fixture(scope="module")
def experiment():
    problem = problem_of(OSCILLATOR, ["x", "v"], TIMES, [VALUES])
    control = ode_control(problem.state_size, problem.span, "auto")
    noisy = NoisyExperiment(problem.experiments[0], problem.solvers[0], control, problem.kinds, PARAMETERS)
    noisy.reference = noisy.reference + 0.3  # the result for linear equations does not depend on the reference path
    return noisy


def unknowns(count):
    """`count` copies of the parameters, the process noise's sizes and the measurement noise's sizes."""
    process = np.tile([PROCESS_SD, np.zeros(2)], (count, 1, 1))
    noise = np.tile([NOISE_SD, np.zeros(2)], (count, 1, 1))
    return np.tile(PARAMETERS, (count, 1)), process, noise


def dense_model():
    """The prior of the states at TIMES, and then the measurements' rows, values and noise variances."""
    steps = [van_loan(JACOBIAN, PROCESS_SD**2, step) for step in np.diff(TIMES, prepend=0)]
    mean, covariance = markov_chain(START, np.zeros((2, 2)), steps)
    measured = ~np.isnan(VALUES.ravel())
    noise_variance = np.tile(NOISE_SD**2, len(TIMES))[measured]
    return mean[2:], covariance[2:, 2:], np.eye(VALUES.size)[measured], VALUES.ravel()[measured], noise_variance


def test_the_filters_likelihood_is_that_of_a_dense_gaussian(experiment):
    parameters, process, noise = unknowns(1)
    found, _ = experiment.run_filters(experiment.linearised(parameters, process), noise)

    mean, covariance, rows, values, noise_variance = dense_model()
    marginal = multivariate_normal(rows @ mean, rows @ covariance @ rows.T + np.diag(noise_variance))
    assert found[0] == pytest.approx(marginal.logpdf(values), abs=0.01)


def test_the_smoothed_mean_is_that_of_a_dense_gaussian(experiment):
    (smoothed,) = experiment.smoothed(*unknowns(1))
    mean, _ = condition(*dense_model())
    np.testing.assert_allclose(smoothed.ravel(), np.append(START, mean), atol=1e-3)


def test_smoothed_draws_have_the_covariance_of_a_dense_gaussian(experiment):
    draws = experiment.smoothed(*unknowns(2000), np.random.default_rng(0))[:, 1:].reshape(2000, -1)
    mean, covariance = condition(*dense_model())
    assert_marginals(draws, mean, covariance, tolerance=0.13)
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(np.corrcoef(draws.T), covariance / np.outer(sd, sd), atol=0.09)
