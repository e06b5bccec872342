"""The filter and smoother against the dense Gaussian that they stand for."""

import numpy as np
import pytest
from helpers import relative
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.series.families.polynomial.starts import extended_start
from gpopinf.statespace import fit as statespace
from gpopinf.statespace.filter import Filter
from gpopinf.statespace.fit import fit_trajectories
from gpopinf.statespace.nested import padded_if_sufficient
from gpopinf.statespace.problem import Problem, Units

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
    assert fit.converged
    assert np.abs((fit.model.operators - A).ravel() / np.linalg.norm(fit.factor, axis=1)).max() < 3
    assert fit.model.measurement_noise == pytest.approx(NOISE, rel=0.2) and fit.model.process_noise == pytest.approx(
        PROCESS_NOISE, rel=0.4
    )


def test_keeps_its_start_if_every_step_makes_it_worse(monkeypatch):
    monkeypatch.setattr(
        statespace, "within_limits", lambda model, _: StateSpaceModel(model.dynamics, -A, NOISE, PROCESS_NOISE)
    )
    fit = fit_trajectories(simulated(100), MODEL, {})
    assert fit.model is MODEL


def test_the_factored_jacobian_tends_to_the_integrated_one_at_fourth_order(monkeypatch):
    dynamics, generator = Polynomial(2, "cAHBN", 1), np.random.default_rng(0)
    operators = 0.1 * generator.standard_normal((2, dynamics.width))
    operators[:, 1:3] = A
    model = StateSpaceModel(dynamics, operators, NOISE, PROCESS_NOISE)
    ramp, directions = Signal(np.array([0.0, 4]), np.array([[0.0], [1]])), generator.standard_normal((18, 3))

    def parts(count, factored):
        monkeypatch.setattr(Problem, "suits_quadrature", lambda *_: factored)
        times = np.linspace(0, 4, count)
        runs = [Trajectory(times, np.column_stack([np.cos(times + k), -np.sin(times + k)]), ramp) for k in (0, 1)]
        filtered = Filter(Problem(runs, Units(1.0, 1.0, np.ones(1))), model)
        jacobian = filtered.jacobian
        return (
            jacobian.gram(),
            jacobian.transpose_times(filtered.innovations),
            jacobian.times(directions),
            jacobian.end(1),
        )

    coarse, fine = (np.array(list(map(relative, parts(count, True), parts(count, False)))) for count in (6, 11))
    assert fine.max() < 1e-3 and (coarse > 10 * fine).all()


@pytest.mark.parametrize("strength", [0.0, 0.02])
def test_further_operators_are_found_needless_only_where_they_are(strength):
    times = np.linspace(0, 30, 300)
    path = solve_ivp(lambda _, q: [q[1], -q[0] + strength * q[0] * q[1]], (0, 30), [1, 0], t_eval=times, rtol=1e-9)
    problem = problem_of(times, path.y.T + 0.005 * np.random.default_rng(0).standard_normal((300, 2)))
    linear = fit_trajectories(problem, StateSpaceModel(MODEL.dynamics, A, NOISE, PROCESS_NOISE), {})
    richer = Polynomial(2, "AH")
    same, full = (
        padded_if_sufficient(problem, linear, richer, np.full(2, 0.005**2)),
        fit_trajectories(problem, *extended_start(linear, richer, NOISE / 400)),
    )
    assert (same is None) == (full.evidence > linear.evidence + 5) == (strength > 0)
    if same:
        assert not same.model.operators[:, 2:].any() and same.evidence == linear.evidence
