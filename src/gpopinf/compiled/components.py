"""The Kalman filter, smoother and simulator of the structural model y(t) = loadings(t) · x(t) + v, at any times.

The first four of the n states are two pairs, a trend and a red noise. Each pair is a value and what drives it:

    level' = slope + noise,                slope' = −slope / τ + noise
    red' = (forcing − red) / T + noise,    forcing' = −forcing / T + noise

`sizes`, (6,), holds the intensity of the level's noise, the slope's variance, τ, the variances that the red noise has
from its own noise (rough) and from the forcing (smooth), and T. Every further state i is a random walk of intensity
drift[i]. `steps`, (m,), is the time since the row before, and `loadings` is (m, n).
"""

import math

import numpy as np

from gpopinf.compiled.compiler import compiled, leaf
from gpopinf.runtime.arrays import Array

MOVING = 4  # the number of states in the two pairs


@leaf
def _discretise(step: float, sizes: Array, pairs: Array) -> None:
    """Fill `pairs`, (2, 6), with each pair's discrete model over the time `step`.

    A row holds a, b and d of the transition [[a, b], [0, d]], and then Q₀₀, Q₀₁ and Q₁₁ of the noise's covariance.
    """
    level_intensity = sizes[0]
    slope_variance = sizes[1]
    slope_time = sizes[2]
    rough_variance = sizes[3]
    smooth_variance = sizes[4]
    red_time = sizes[5]

    # The trend. Q₀₀ and Q₀₁ have the form of an integrated random walk's, with the damped step in place of the step.
    damped_step = -slope_time * math.expm1(-step / slope_time)
    slope_noise = -slope_variance * math.expm1(-2.0 * step / slope_time)
    slope_decay = math.exp(-step / slope_time)
    pairs[0, 0] = 1.0
    pairs[0, 1] = damped_step
    pairs[0, 2] = slope_decay
    pairs[0, 3] = level_intensity * step + slope_noise * damped_step**2 / 3.0
    pairs[0, 4] = slope_noise * damped_step / 2.0
    pairs[0, 5] = slope_noise

    # The red noise. Q = P − F P Fᵀ, where F is the transition and P is the stationary covariance.
    scaled_step = step / red_time
    decay = math.exp(-scaled_step)
    renewed = -math.expm1(-2.0 * scaled_step)  # 1 − decay²
    pairs[1, 0] = decay
    pairs[1, 1] = decay * scaled_step
    pairs[1, 2] = decay
    rough_noise = rough_variance * renewed
    smooth_renewed = max(renewed - 2.0 * decay**2 * scaled_step * (1.0 + scaled_step), 0.0)
    pairs[1, 3] = rough_noise + smooth_variance * smooth_renewed
    pairs[1, 4] = smooth_variance * (renewed - 2.0 * decay**2 * scaled_step)
    pairs[1, 5] = 2.0 * smooth_variance * renewed


@leaf
def _apply_transition(pairs: Array, matrix: Array) -> None:
    """Multiply `matrix`, (n, k), from the left by the transition, which changes only the pairs' rows."""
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
    innovations: Array,
    gains: Array,
) -> float:
    """Run the Kalman filter on each column of `y`, (m, k), and return log det cov(y).

    `state`, (n, k), and its `covariance`, (n, n), are updated in place. `noise`, (m,), is var v, or ∞ where y is not
    observed. `innovations`, (m, k), is filled. `gains`, (m, n + 1), receives the predicted cov(x, y) and then the
    innovation's precision, whose product is the Kalman gain.
    """
    n, columns = state.shape
    log_determinant = 0.0
    step = -1.0  # for which `pairs` was last computed
    pairs = np.empty((2, 6))
    for t in range(len(steps)):
        if abs(steps[t] - step) > 1e-9 * step:
            step = steps[t]
            _discretise(step, sizes, pairs)

        # Predict: x ← F x and P ← F P Fᵀ + Q.
        _apply_transition(pairs, state)
        _apply_transition(pairs, covariance)
        for p in range(2):
            value = 2 * p
            driver = 2 * p + 1
            for i in range(n):
                covariance[i, value] = pairs[p, 0] * covariance[i, value] + pairs[p, 1] * covariance[i, driver]
                covariance[i, driver] *= pairs[p, 2]
            covariance[value, value] += pairs[p, 3]
            covariance[value, driver] += pairs[p, 4]
            covariance[driver, value] += pairs[p, 4]
            covariance[driver, driver] += pairs[p, 5]
        signal_variance = 0.0
        for i in range(n):
            covariance[i, i] += drift[i] * step
            gains[t, i] = 0.0

        # With the loadings z, cov(x, y) = P z, and the innovation y − zᵀx has the variance zᵀP z + var v.
        for j in range(n):
            loading = loadings[t, j]
            for i in range(n):
                gains[t, i] += covariance[j, i] * loading
        for i in range(n):
            signal_variance += gains[t, i] * loadings[t, i]
        precision = 1.0 / (max(signal_variance, 0.0) + noise[t])
        gains[t, n] = precision
        for k in range(columns):
            innovation = y[t, k]
            for i in range(n):
                innovation -= loadings[t, i] * state[i, k]
            innovations[t, k] = innovation

        # Update, if y is observed.
        if precision > 0.0:
            log_determinant -= math.log(precision)
            for i in range(n):
                gain = gains[t, i] * precision
                for k in range(columns):
                    state[i, k] += gain * innovations[t, k]
                for j in range(n):
                    covariance[i, j] -= gain * gains[t, j]
    return log_determinant


@compiled
def smooth_components(steps: Array, loadings: Array, sizes: Array, residuals: Array, gains: Array) -> None:
    """Turn the innovations of `filter_components`, in `residuals`, (m, k), into y less its smoothed signal.

    This is the backward recursion of Durbin and Koopman, section 4.4, whose r is `adjoint`. With the loadings z,
    the predicted c = cov(x, y), and the innovation e of variance s, each time takes

        r ← r + z (e − cᵀr) / s,    residual = e − cᵀr,    r ← Fᵀr.
    """
    n = loadings.shape[1]
    columns = residuals.shape[1]
    adjoint = np.zeros((n, columns))
    corrected_innovation = np.empty(columns)
    pairs = np.empty((2, 6))
    for t in range(len(steps) - 1, -1, -1):
        for k in range(columns):
            corrected_innovation[k] = residuals[t, k]
        for i in range(n):
            for k in range(columns):
                corrected_innovation[k] -= gains[t, i] * adjoint[i, k]

        for i in range(n):
            for k in range(columns):
                adjoint[i, k] += loadings[t, i] * gains[t, n] * corrected_innovation[k]
                residuals[t, k] -= gains[t, i] * adjoint[i, k]

        _discretise(steps[t], sizes, pairs)
        for p in range(2):
            for k in range(columns):
                adjoint[2 * p + 1, k] = pairs[p, 1] * adjoint[2 * p, k] + pairs[p, 2] * adjoint[2 * p + 1, k]
                adjoint[2 * p, k] *= pairs[p, 0]


@compiled
def simulate_components(
    steps: Array, loadings: Array, sizes: Array, drift: Array, normal: Array, state: Array, signal: Array
) -> None:
    """Simulate k paths from `state`, (n, k), which is advanced in place, and add loadings · x to `signal`, (m, k).

    `normal`, (m, n, k), holds the standard normal numbers that drive them.
    """
    n, columns = state.shape
    pairs = np.empty((2, 6))
    for t in range(len(steps)):
        _discretise(steps[t], sizes, pairs)
        _apply_transition(pairs, state)

        # A pair's noise has the covariance Q = U Uᵀ, where U = [[value_sd, shared_sd], [0, driver_sd]].
        for p in range(2):
            driver_sd = math.sqrt(pairs[p, 5])
            shared_sd = pairs[p, 4] / driver_sd if driver_sd > 0.0 else 0.0
            value_sd = math.sqrt(max(pairs[p, 3] - shared_sd * shared_sd, 0.0))
            for k in range(columns):
                state[2 * p, k] += value_sd * normal[t, 2 * p, k] + shared_sd * normal[t, 2 * p + 1, k]
                state[2 * p + 1, k] += driver_sd * normal[t, 2 * p + 1, k]

        for i in range(n):
            drift_sd = math.sqrt(drift[i] * steps[t])
            for k in range(columns):
                state[i, k] += drift_sd * normal[t, i, k]
                signal[t, k] += loadings[t, i] * state[i, k]
