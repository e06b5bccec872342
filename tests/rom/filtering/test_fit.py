"""The filter and smoother against the dense Gaussian that they stand for."""

import numpy as np
import pytest
from helpers import relative
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.rom.filtering import fit as statespace
from gpopinf.rom.filtering.filter import Filter
from gpopinf.rom.filtering.fit import fit_trajectories
from gpopinf.rom.filtering.problem import Problem
from gpopinf.rom.units import Units

A = np.array([[-0.2, 1.0], [-1.5, -0.3]])
NOISE, PROCESS_NOISE = np.array([0.01, 0.04]), np.array([0.05, 0.02])
MODEL = StateSpaceModel(Polynomial(2, "A"), A, NOISE, PROCESS_NOISE)


def problem_of(times, y):
    return Problem([Trajectory(times, y, Signal.none())], Units(1.0, 1.0, np.zeros(0)))


def step(span):
    """The transition, and the covariance that a constant random forcing adds."""
    transition = expm(A * span)
    response = np.linalg.solve(A, transition - np.eye(2))
    return transition, response @ np.diag(PROCESS_NOISE / span) @ response.T


def test_likelihood_and_smoothed_states():
    times, y = np.array([0, 0.3, 0.5, 1.2, 1.6]), np.random.default_rng(0).standard_normal((5, 2))
    mean, covariance = y[0], np.diag(NOISE)  # of all the states, given the first observation
    for span in np.diff(times):
        transition, added = step(span)
        cross = transition @ covariance[-2:]
        mean = np.append(mean, transition @ mean[-2:])
        covariance = np.block([[covariance, cross.T], [cross, cross[:, -2:] @ transition.T + added]])
    observed = covariance[2:, 2:] + np.diag(np.tile(NOISE, 4))
    gain = covariance[:, 2:] @ np.linalg.inv(observed)

    filtered = Filter(problem_of(times, y), MODEL)
    likelihood = filtered.log_determinant - filtered.misfit(A) / 2 - 4 * np.log(2 * np.pi)
    assert likelihood == pytest.approx(multivariate_normal(mean[2:], observed).logpdf(y[1:].ravel()), rel=1e-4)
    ratios, variances = filtered.smooth(np.zeros(4), np.zeros((4, 4)))
    assert relative((y - NOISE * ratios[0]).ravel(), mean + gain @ (y[1:].ravel() - mean[2:])) < 1e-4
    assert relative((NOISE - NOISE**2 * variances[0]).ravel(), (covariance - gain @ covariance[2:]).diagonal()) < 1e-4


def simulated(count):
    generator, (transition, added), states = np.random.default_rng(0), step(0.3), [np.array([1.0, 0])]
    for _ in range(count - 1):
        states.append(generator.multivariate_normal(transition @ states[-1], added))
    return problem_of(0.3 * np.arange(count), states + np.sqrt(NOISE) * generator.standard_normal((count, 2)))


def test_recovers_the_operators_and_both_variances_from_a_poor_start():
    fit = fit_trajectories(simulated(3000), StateSpaceModel(MODEL.dynamics, 0 * A, np.ones(2), np.ones(2)), {})
    assert fit.improved
    assert np.abs((fit.model.operators - A).ravel() / np.linalg.norm(fit.factor, axis=1)).max() < 3
    assert fit.model.measurement_noise == pytest.approx(NOISE, rel=0.2) and fit.model.process_noise == pytest.approx(
        PROCESS_NOISE, rel=0.4
    )


def test_keeps_its_start_if_every_step_makes_it_worse(monkeypatch):
    monkeypatch.setattr(
        statespace, "within_limits", lambda model, _: StateSpaceModel(model.dynamics, -A, NOISE, PROCESS_NOISE)
    )
    fit = fit_trajectories(simulated(100), MODEL, {})
    assert not fit.improved and fit.model is MODEL
