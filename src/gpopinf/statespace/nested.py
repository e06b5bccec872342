"""Rao's score test of whether a fitted model needs further operators. It saves fitting the larger model."""

from dataclasses import replace

import numpy as np

from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.filter import Filter
from gpopinf.statespace.fit import Fit
from gpopinf.statespace.problem import Problem

_PROBES = 64  # random directions, which give the score to an eighth of a standard deviation
_SIGNIFICANCE = 3.0  # standard deviations, at which the further operators would gain about 5 in log evidence
_MOST_PROCESS_NOISE = 0.01  # over one interval, relative to the measurement noise
_MOST_MEASUREMENT_NOISE = 1.5  # that of the fit, relative to that which smoothing found


def padded_if_sufficient(problem: Problem, fit: Fit, dynamics: Polynomial, noise: Array) -> Fit | None:
    """`fit` as a model with the richer `dynamics`, if the evidence is highest where the further operators vanish.

    Otherwise it returns None. The test is local, so it is trusted only where `fit` leaves nothing to explain but the
    data's `noise`, (r,).
    """
    if problem.prior != "operator":
        return None
    measurement_noise = fit.model.measurement_noise.sum()
    process_noise = (fit.model.process_noise * problem.spacing).sum()
    if process_noise > _MOST_PROCESS_NOISE * measurement_noise:
        return None
    if measurement_noise > _MOST_MEASUREMENT_NOISE * noise.sum():
        return None
    if _score_statistic(problem, fit, dynamics) < _SIGNIFICANCE:
        return _padded(fit, dynamics)
    return None


def _padded(fit: Fit, dynamics: Polynomial) -> Fit:
    """`fit` with zeros, of zero variance, for the operators that `dynamics` adds."""
    is_fitted = _fitted_entries(fit, dynamics)
    factor = np.zeros((len(is_fitted), len(is_fitted)), np.float32)
    factor[np.ix_(is_fitted, is_fitted)] = fit.factor
    return replace(fit, model=fit.model.with_dynamics(dynamics), factor=factor)


def _score_statistic(problem: Problem, fit: Fit, dynamics: Polynomial) -> float:
    """The number of standard deviations by which the estimated variance v of the new entries lies above zero.

    With the fitted entries integrated out, the new ones have a gradient g and a Hessian C, and E ‖g‖² = tr C + v tr C².
    The statistic is (‖g‖² − tr C) / √(2 tr C²). Both traces are estimated from random signs zᵢ, as Hutchinson does.
    """
    fitted = Filter(problem, fit.model)
    richer = Filter(problem, fit.model.with_dynamics(dynamics))

    # The natural unit of each new entry, and zero for the others.
    unit = np.tile(problem.units.of_operators(dynamics), dynamics.rank) * ~_fitted_entries(fit, dynamics)
    probes = unit[:, None] * np.random.default_rng(0).choice([-1.0, 1.0], (len(unit), _PROBES))
    changes = richer.jacobian.times(probes).reshape(-1, _PROBES)
    explained = fitted.jacobian.times(fit.factor).reshape(len(changes), -1).T @ changes
    probed_hessian = changes.T @ changes - explained.T @ explained  # zᵢᵀ C zⱼ
    trace = probed_hessian.diagonal().mean()
    trace_of_square = np.mean(probed_hessian[np.triu_indices(_PROBES, 1)] ** 2) + 1e-300

    # The fitted entries add nothing to the gradient, as they are at their optimum.
    gradient = unit * richer.jacobian.transpose_times(richer.innovations)
    return float((gradient @ gradient - trace) / np.sqrt(2 * trace_of_square))


def _fitted_entries(fit: Fit, dynamics: Polynomial) -> Array:
    """Which entries of the operator matrix of `dynamics`, (r·d,), the model of `fit` has too."""
    return np.tile(np.isin(dynamics.groups, list(fit.model.dynamics.operators)), dynamics.rank)
