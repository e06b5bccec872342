"""The squared-exponential kernel, κ(t, t') = σ² exp(−(t − t')² / 2ℓ²), and its hyperparameters."""

from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array

NOISE_FLOOR = 1e-12  # χ/σ² below which K is singular in double precision
_LOWEST_EXPONENT = -70.0  # keeps subnormal numbers, which slow LAPACK severalfold, out of the factors


class Hyperparameters(NamedTuple):
    """σ², ℓ and the noise variance χ, with the log marginal likelihood that they reach."""

    variance: float
    length_scale: float
    noise: float
    log_likelihood: float = np.nan


def correlation(lags: Array, length_scale: float) -> Array:
    """κ / σ² at the lags t − t'. It works in place, since allocating arrays would take most of its time."""
    exponent = lags / length_scale
    exponent *= exponent
    exponent *= -0.5
    np.maximum(exponent, _LOWEST_EXPONENT, out=exponent)
    return np.asarray(np.exp(exponent, out=exponent))


def lags_between(first: Array, second: Array) -> Array:
    """The matrix of lags t − t', (len(first), len(second))."""
    return first[:, None] - second[None, :]
