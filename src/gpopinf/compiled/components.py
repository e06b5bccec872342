"""The Kalman filter, smoother and simulator of y(t) = loadings(t) · x(t) + v, at any times.

The first four states are two pairs, each a value and what drives it:

    level' = slope + noise,          slope' = −slope / τ + noise
    red' = (push − red) / T + noise,    push' = −push / T + noise

`sizes` holds the intensity of the level's noise, the slope's variance, τ, the variances that red has from its own
noise and from the push, and T. Every further state i is a random walk of intensity drift[i].
"""

import math

import numpy as np

from gpopinf.compiled.compiler import compiled, leaf
from gpopinf.runtime.arrays import Array

MOVING = 4


@leaf
def _moments(step: float, sizes: Array, pairs: Array) -> None:
    """Fill `pairs`, (2, 6), with a, b, d of each one's transition [[a, b], [0, d]], and its noise's Q₀₀, Q₀₁, Q₁₁."""
    level, slope, slope_time, rough, smooth, red_time = sizes[0], sizes[1], sizes[2], sizes[3], sizes[4], sizes[5]
    reach, shock = -slope_time * math.expm1(-step / slope_time), -slope * math.expm1(-2.0 * step / slope_time)
    pairs[0, 0], pairs[0, 1], pairs[0, 2] = 1.0, reach, math.exp(-step / slope_time)
    pairs[0, 3], pairs[0, 4], pairs[0, 5] = level * step + shock * reach**2 / 3.0, shock * reach / 2.0, shock
    x = step / red_time
    fade, renewed = math.exp(-x), -math.expm1(-2.0 * x)
    pairs[1, 0], pairs[1, 1], pairs[1, 2] = fade, fade * x, fade
    pairs[1, 3] = rough * renewed + smooth * max(renewed - 2.0 * fade**2 * x * (1.0 + x), 0.0)
    pairs[1, 4], pairs[1, 5] = smooth * (renewed - 2.0 * fade**2 * x), 2.0 * smooth * renewed


@leaf
def _advance(pairs: Array, matrix: Array) -> None:
    for p in range(2):
        for k in range(matrix.shape[1]):
            matrix[2 * p, k] = pairs[p, 0] * matrix[2 * p, k] + pairs[p, 1] * matrix[2 * p + 1, k]
            matrix[2 * p + 1, k] *= pairs[p, 2]


@compiled
def filter_components(
    steps: Array,
    loadings: Array,
    y: Array,
    noise: Array,
    sizes: Array,
    drift: Array,
    state: Array,
    covariance: Array,
    misses: Array,
    gains: Array,
) -> float:
    """Take `state`, (n, k), and its `covariance` through the columns of `y`, (m, k). Returns log det cov(y).

    `steps`, (m,), is the time since the row before, and `noise`, (m,), is var v, or ∞ where y is not observed.
    `misses`, (m, k), gets the innovations. `gains`, (m, n + 1), gets cov(x, y) and then the innovation's precision.
    """
    n, columns = state.shape
    log_determinant, last, pairs = 0.0, -1.0, np.empty((2, 6))
    for t in range(len(steps)):
        if abs(steps[t] - last) > 1e-9 * last:
            last = steps[t]
            _moments(last, sizes, pairs)
        _advance(pairs, state)
        _advance(pairs, covariance)
        for p in range(2):
            i, j = 2 * p, 2 * p + 1
            for a in range(n):
                covariance[a, i] = pairs[p, 0] * covariance[a, i] + pairs[p, 1] * covariance[a, j]
                covariance[a, j] *= pairs[p, 2]
            covariance[i, i] += pairs[p, 3]
            covariance[i, j] += pairs[p, 4]
            covariance[j, i] += pairs[p, 4]
            covariance[j, j] += pairs[p, 5]
        variance = 0.0
        for a in range(n):
            covariance[a, a] += drift[a] * last
            gains[t, a] = 0.0
        for b in range(n):
            loading = loadings[t, b]
            for a in range(n):
                gains[t, a] += covariance[b, a] * loading
        for a in range(n):
            variance += gains[t, a] * loadings[t, a]
        gains[t, n] = precision = 1.0 / (max(variance, 0.0) + noise[t])
        for k in range(columns):
            total = y[t, k]
            for a in range(n):
                total -= loadings[t, a] * state[a, k]
            misses[t, k] = total
        if precision > 0.0:
            log_determinant -= math.log(precision)
            for a in range(n):
                gain = gains[t, a] * precision
                for k in range(columns):
                    state[a, k] += gain * misses[t, k]
                for b in range(n):
                    covariance[a, b] -= gain * gains[t, b]
    return log_determinant


@compiled
def smooth_components(steps: Array, loadings: Array, sizes: Array, misses: Array, gains: Array) -> None:
    """Turn the innovations of `filter_components` into y less its smoothed signal (Durbin and Koopman, section 4.4)."""
    n, columns = loadings.shape[1], misses.shape[1]
    pull, surprise, pairs = np.zeros((n, columns)), np.empty(columns), np.empty((2, 6))
    for t in range(len(steps) - 1, -1, -1):
        for k in range(columns):
            surprise[k] = misses[t, k]
        for a in range(n):
            for k in range(columns):
                surprise[k] -= gains[t, a] * pull[a, k]
        for a in range(n):
            for k in range(columns):
                pull[a, k] += loadings[t, a] * gains[t, n] * surprise[k]
                misses[t, k] -= gains[t, a] * pull[a, k]
        _moments(steps[t], sizes, pairs)
        for p in range(2):
            for k in range(columns):
                pull[2 * p + 1, k] = pairs[p, 1] * pull[2 * p, k] + pairs[p, 2] * pull[2 * p + 1, k]
                pull[2 * p, k] *= pairs[p, 0]


@compiled
def run_components(
    steps: Array, loadings: Array, sizes: Array, drift: Array, normal: Array, state: Array, signal: Array
) -> None:
    """Move `state`, (n, k), on with the standard `normal` numbers, (m, n, k), and add to `signal`, (m, k)."""
    (n, columns), pairs = state.shape, np.empty((2, 6))
    for t in range(len(steps)):
        _moments(steps[t], sizes, pairs)
        _advance(pairs, state)
        for p in range(2):
            second = math.sqrt(pairs[p, 5])
            shared = pairs[p, 4] / second if second > 0.0 else 0.0
            own = math.sqrt(max(pairs[p, 3] - shared * shared, 0.0))
            for k in range(columns):
                state[2 * p, k] += own * normal[t, 2 * p, k] + shared * normal[t, 2 * p + 1, k]
                state[2 * p + 1, k] += second * normal[t, 2 * p + 1, k]
        for a in range(n):
            sd = math.sqrt(drift[a] * steps[t])
            for k in range(columns):
                state[a, k] += sd * normal[t, a, k]
                signal[t, k] += loadings[t, a] * state[a, k]
