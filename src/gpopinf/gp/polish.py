"""The nearest maximum of a GP's marginal likelihood, by quasi-Newton steps in (log σ², log ℓ, log χ).

The curvature starts as the average information (Gilmour, Thompson and Cullis, 1995), which comes almost free with the
gradient. A general optimiser, which has to learn it, takes three times as many factorisations.
"""

import numpy as np
from scipy.linalg import lapack

from gpopinf.gp.kernel import NOISE_FLOOR, Hyperparameters, correlation
from gpopinf.runtime.arrays import Array

_SETTLED = 1e-8  # gain in log likelihood that a further step promises
_FLAT = 1e-4  # a gradient under which a ridge is not followed
_LONGEST_STEP = 2.0
_MOST_TRIALS = 60


def polish(lags: list[Array], values: list[Array], start: Hyperparameters, limits: Array) -> Hyperparameters:
    """`lags` and `values` are those of independent blocks, and `limits` is (3, 2). Returns `start` if it is best."""

    def evaluate(logs: Array) -> Array:
        return sum((_terms(lag, y, *np.exp(logs)) for lag, y in zip(lags, values, strict=True)), np.zeros(13))

    low, high = np.log(limits).T
    here, reach = np.clip(np.log(start[:3]), low, high), _LONGEST_STEP
    terms = evaluate(here)
    curvature = terms[4:].reshape(3, 3)
    for _ in range(_MOST_TRIALS):
        gradient = terms[1:4]
        free = ~((here <= low) & (gradient > 0) | (here >= high) & (gradient < 0))
        pull = np.where(free, gradient, 0)
        if np.abs(pull).max() < _FLAT:
            break
        step = -np.linalg.solve(curvature * np.outer(free, free) + np.diag(np.abs(pull) / reach + 1e-10), pull)
        if -step @ pull < 2 * _SETTLED:
            break
        there = np.clip(here + step * min(1, reach / np.abs(step).max()), low, high)
        trial, step = evaluate(there), there - here
        if not trial[0] < terms[0]:
            reach = np.abs(step).max() / 4 or reach / 4
            if reach < 1e-4:  # rounding hides any further gain
                break
            continue
        curvature = _secant(
            trial[4:].reshape(3, 3) if np.abs(step).max() > 0.1 else curvature, step, trial[1:4] - gradient
        )
        here, terms, reach = there, trial, min(4 * reach, _LONGEST_STEP)
    if not -terms[0] > start.log_likelihood:
        return start
    variance, length, noise = np.exp(here)
    return Hyperparameters(variance, length, noise + NOISE_FLOOR * variance, -terms[0])


def _secant(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, by which `step` gives that `change` of the gradient."""
    image = curvature @ step
    if min(step @ change, step @ image) <= 1e-14:
        return curvature / 2
    return curvature + np.outer(change, change) / (step @ change) - np.outer(image, image) / (step @ image)


def _terms(lags: Array, y: Array, variance: float, length: float, noise: float) -> Array:
    """−log p(y), its gradient, and then the average information ½ (K'ᵢ α)ᵀ K⁻¹ (K'ⱼ α), where α = K⁻¹ y: (13,)."""
    covariance, terms = variance * correlation(lags, length), np.zeros(13)
    by_length = covariance * (lags / length) ** 2  # zero on the diagonal, so one triangle is half the trace
    covariance.flat[:: len(y) + 1] += noise + NOISE_FLOOR * variance
    factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed:
        terms[0] = np.inf
        return terms
    weights = lapack.dpotrs(factor, y, lower=True)[0]
    changes = np.array([y - noise * weights, by_length @ weights, noise * weights])
    terms[0] = 0.5 * (y @ weights + len(y) * np.log(2 * np.pi)) + np.log(factor.diagonal()).sum()
    terms[4:] = 0.5 * (changes @ lapack.dpotrs(factor, changes.T, lower=True)[0]).ravel()
    half_inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]  # the lower triangle of K⁻¹
    noisy = noise * half_inverse.trace()
    terms[1:4] = 0.5 * (np.array([len(y) - noisy, 2 * np.vdot(half_inverse.T, by_length), noisy]) - changes @ weights)
    return terms
