"""The nearest maximum of a GP's marginal likelihood, by quasi-Newton steps in (log σ², log ℓ, log χ).

The Hessian starts as the average information (Gilmour, Thompson and Cullis, 1995), which comes almost free with the
gradient. A general optimiser, which has to learn it, takes three times as many factorisations.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gpopinf.gp.kernel import NOISE_FLOOR, Hyperparameters, correlation
from gpopinf.runtime.arrays import Array

_GAIN_TOLERANCE = 1e-8  # on the gain in log likelihood that a further step predicts
_GRADIENT_TOLERANCE = 1e-4  # a ridge that is flatter than this is not followed
_LARGEST_RADIUS = 2.0  # of the trust region
_SMALLEST_RADIUS = 1e-4  # below which rounding hides any further gain
_MOST_TRIALS = 60


class _Objective(NamedTuple):
    """−log p(y) and its derivatives with respect to the logarithms of the hyperparameters."""

    value: float
    gradient: Array  # (3,)
    information: Array  # (3, 3), the average information


def polish(lags: list[Array], values: list[Array], start: Hyperparameters, limits: Array) -> Hyperparameters:
    """Maximise the likelihood from `start` by BFGS in a trust region. Returns `start` if nothing better is found.

    `lags` and `values` hold one array for each independent block. `limits`, (3, 2), bound σ², ℓ and χ.
    """
    low, high = np.log(limits).T
    point = np.clip(np.log(start[:3]), low, high)
    radius = _LARGEST_RADIUS
    current = _objective(lags, values, point)
    hessian = current.information

    for _ in range(_MOST_TRIALS):
        # A hyperparameter stays fixed while the gradient presses it against a limit.
        at_low = (point <= low) & (current.gradient > 0)
        at_high = (point >= high) & (current.gradient < 0)
        free = ~(at_low | at_high)
        free_gradient = np.where(free, current.gradient, 0)
        if np.abs(free_gradient).max() < _GRADIENT_TOLERANCE:
            break

        # The damping keeps the step near the trust region in directions where the Hessian vanishes.
        damping = np.diag(np.abs(free_gradient) / radius + 1e-10)
        newton_step = -np.linalg.solve(hessian * np.outer(free, free) + damping, free_gradient)
        if -newton_step @ free_gradient < 2 * _GAIN_TOLERANCE:
            break

        shrinkage = min(1, radius / np.abs(newton_step).max())
        trial_point = np.clip(point + newton_step * shrinkage, low, high)
        trial = _objective(lags, values, trial_point)
        step = trial_point - point
        step_length = np.abs(step).max()
        if not trial.value < current.value:
            radius = step_length / 4 or radius / 4  # The limits may have cut the step to zero.
            if radius < _SMALLEST_RADIUS:
                break
            continue

        if step_length > 0.1:  # After a long step, the old Hessian is out of date.
            hessian = trial.information
        hessian = _bfgs_update(hessian, step, trial.gradient - current.gradient)
        point = trial_point
        current = trial
        radius = min(4 * radius, _LARGEST_RADIUS)

    log_likelihood = -current.value
    if not log_likelihood > start.log_likelihood:
        return start
    variance, length, noise = np.exp(point)
    return Hyperparameters(variance, length, noise + NOISE_FLOOR * variance, log_likelihood)


def _bfgs_update(hessian: Array, step: Array, gradient_change: Array) -> Array:
    """The BFGS update of `hessian`, which maps `step` to `gradient_change`. Without positive curvature it is halved."""
    predicted_change = hessian @ step
    curvature = step @ gradient_change
    predicted_curvature = step @ predicted_change
    if min(curvature, predicted_curvature) <= 1e-14:
        return hessian / 2
    added = np.outer(gradient_change, gradient_change) / curvature
    removed = np.outer(predicted_change, predicted_change) / predicted_curvature
    return hessian + added - removed


def _objective(block_lags: list[Array], block_values: list[Array], log_hyperparameters: Array) -> _Objective:
    """The sum of `_block_objective` over the blocks."""
    variance, length, noise = np.exp(log_hyperparameters)
    value = 0.0
    gradient = np.zeros(3)
    information = np.zeros((3, 3))
    for lags, values in zip(block_lags, block_values, strict=True):
        block = _block_objective(lags, values, variance, length, noise)
        value += block.value
        gradient += block.gradient
        information += block.information
    return _Objective(value, gradient, information)


def _block_objective(lags: Array, y: Array, variance: float, length: float, noise: float) -> _Objective:
    """The objective for one block of values y, (m,). It is infinite if K cannot be factorised.

    With α = K⁻¹y, and Kᵢ the derivative of K with respect to the logarithm of hyperparameter i,

        −log p(y) = ½ (yᵀα + m log 2π + log |K|)
        gradientᵢ = ½ (tr K⁻¹Kᵢ − αᵀKᵢα)
        informationᵢⱼ = ½ (Kᵢα)ᵀ K⁻¹ (Kⱼα)
    """
    count = len(y)
    covariance = variance * correlation(lags, length)
    length_derivative = covariance * (lags / length) ** 2
    covariance.flat[:: count + 1] += noise + NOISE_FLOOR * variance
    factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed:
        return _Objective(np.inf, np.zeros(3), np.zeros((3, 3)))

    alpha = lapack.dpotrs(factor, y, lower=True)[0]
    value = 0.5 * (y @ alpha + count * np.log(2 * np.pi)) + np.log(factor.diagonal()).sum()

    # The rows are Kᵢα. For σ², Kᵢ = K − χI, and for χ, Kᵢ = χI.
    products = np.array([y - noise * alpha, length_derivative @ alpha, noise * alpha])
    information = 0.5 * (products @ lapack.dpotrs(factor, products.T, lower=True)[0])

    # LAPACK gives only the lower triangle of K⁻¹. For ℓ, Kᵢ has a zero diagonal, so that triangle gives half the trace.
    lower_inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    noise_trace = noise * lower_inverse.trace()
    length_trace = 2 * np.vdot(lower_inverse.T, length_derivative)
    traces = np.array([count - noise_trace, length_trace, noise_trace])
    gradient = 0.5 * (traces - products @ alpha)
    return _Objective(value, gradient, information)
