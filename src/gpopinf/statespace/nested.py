"""What the fit of a model says of further operators, before they are fitted: Rao's score test of their variance."""

from dataclasses import replace

import numpy as np

from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.filter import Filter
from gpopinf.statespace.fit import Fit
from gpopinf.statespace.problem import Problem

_PROBES = 64  # random directions, which give the score to an eighth of a standard deviation
_SIGNIFICANT = 3.0  # standard deviations, at which the further operators would gain about 5 in log evidence
_QUIET = 0.01  # the process noise of one interval, beside the measurement noise
_EXCESS = 1.5  # the measurement noise that a fit may find, beside that which smoothing found


def needless(problem: Problem, fit: Fit, dynamics: Polynomial, noise: Array) -> Fit | None:
    """`fit` as one of `dynamics`, if the evidence is highest where the further operators vanish.

    The test is local, so it is trusted only where `fit` leaves nothing but the data's `noise`, (r,), to explain.
    """
    found, drift = fit.model.measurement_noise, fit.model.process_noise * problem.spacing
    if problem.prior != "operator" or drift.sum() > _QUIET * found.sum() or found.sum() > _EXCESS * noise.sum():
        return None
    return _padded(fit, dynamics) if _score_test(problem, fit, dynamics) < _SIGNIFICANT else None


def _padded(fit: Fit, dynamics: Polynomial) -> Fit:
    old = _kept(fit, dynamics)
    factor = np.zeros((len(old), len(old)), np.float32)
    factor[np.ix_(old, old)] = fit.factor
    return replace(fit, model=fit.model.with_dynamics(dynamics), factor=factor)


def _score_test(problem: Problem, fit: Fit, dynamics: Polynomial) -> float:
    """How many standard deviations the further entries' variance v lies above zero.

    With the old entries integrated out, the new ones have a gradient g and a curvature C. E ‖g‖² = tr C + v tr C².
    """
    own, richer = Filter(problem, fit.model), Filter(problem, fit.model.with_dynamics(dynamics))
    unit = np.tile(problem.units.of_operators(dynamics), dynamics.rank) * ~_kept(fit, dynamics)
    probes = unit[:, None] * np.random.default_rng(0).choice([-1.0, 1.0], (len(unit), _PROBES))
    changes = richer.jacobian.times(probes).reshape(-1, _PROBES)
    shared = own.jacobian.times(fit.factor).reshape(len(changes), -1).T @ changes
    sampled = changes.T @ changes - shared.T @ shared  # zᵢᵀ C zⱼ
    gradient = unit * richer.jacobian.pulled_back(richer.innovations)  # the old entries' is zero at their optimum
    squares = np.mean(sampled[np.triu_indices(_PROBES, 1)] ** 2) + 1e-300
    return float((gradient @ gradient - sampled.diagonal().mean()) / np.sqrt(2 * squares))


def _kept(fit: Fit, dynamics: Polynomial) -> Array:
    return np.tile(np.isin(dynamics.groups, list(fit.model.dynamics.operators)), dynamics.rank)
