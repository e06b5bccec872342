"""Lines 3-8 of Algorithm 2 for long records, at a cost that is linear in m and m'. This is not in the paper.

The estimation times are divided into windows, and each is conditioned on nearby observations alone. The covariance
of z̃ then becomes block diagonal.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr, solve_triangular

from gpopinf.gp.blocks import EXACT_UP_TO
from gpopinf.gp.kernel import Hyperparameters, correlation, lags_between
from gpopinf.paper.gp_fit import GpEstimate, exact_estimate
from gpopinf.runtime.arrays import Array

DENSE_POINTS = 1500  # m' up to which the weights are one dense matrix
_WINDOW_POINTS = 200
_WINDOW_LENGTHS = 40.0  # length scales that a window may span
_MARGIN_LENGTHS = 10.0  # observations this far outside a window still inform it
_FEATURES_PER_LENGTH = 2.5
_ROWS = 4000  # observations that are reduced at once


def estimate(times: Array, values: Array, gp: Hyperparameters, estimation_times: Array) -> GpEstimate:
    """`exact_estimate` where that is affordable, and otherwise `windowed_estimate`. Both sets of times are sorted."""
    if len(times) <= EXACT_UP_TO and len(estimation_times) <= DENSE_POINTS:
        return exact_estimate(times, values, gp, estimation_times)
    return windowed_estimate(times, values, gp, estimation_times)


def windowed_estimate(times: Array, values: Array, gp: Hyperparameters, estimation_times: Array) -> GpEstimate:
    """As `exact_estimate`, window by window. The estimation times are equally spaced."""
    count = len(estimation_times)
    step = np.ptp(estimation_times) / max(count - 1, 1)
    window_size = int(np.clip(_WINDOW_LENGTHS * gp.length_scale / step, 8, _WINDOW_POINTS))
    windows = np.array_split(estimation_times, math.ceil(count / window_size))

    # Windows that are short relative to their margins form a group, which shares its observations.
    margin = _MARGIN_LENGTHS * gp.length_scale
    group_size = max(1, int(2 * margin / (window_size * step)))

    parts: list[GpEstimate] = []
    for index in range(0, len(windows), group_size):
        group = windows[index : index + group_size]
        first_time = group[0][0]
        last_time = group[-1][-1]
        nearby = slice(*np.searchsorted(times, [first_time - margin, last_time + margin]))
        feature_count = _FEATURES_PER_LENGTH * ((last_time - first_time + 2 * margin) / gp.length_scale + 8)
        if nearby.stop - nearby.start > feature_count:
            parts += _low_rank_estimates(times[nearby], values[nearby], gp, group)
        else:
            parts += [exact_estimate(times[nearby], values[nearby], gp, window) for window in group]
    return GpEstimate(
        states=np.concatenate([part.states for part in parts]),
        derivatives=np.concatenate([part.derivatives for part in parts]),
        state_sd=np.concatenate([part.state_sd for part in parts]),
        derivative_covariances=[part.derivative_covariances[0] for part in parts],
    )


def _low_rank_estimates(times: Array, values: Array, gp: Hyperparameters, windows: list[Array]) -> Iterator[GpEstimate]:
    """One estimate for each window, by the Bayesian linear regression y = Φ w + noise with w ~ N(0, I).

    The features Φ are Gaussian bumps. κ is the convolution of two of them, so Φ Φᵀ = κ to 1e-13 on this grid.
    """
    length = gp.length_scale
    spacing = length / _FEATURES_PER_LENGTH
    first_time = min(times[0], windows[0][0])
    last_time = max(times[-1], windows[-1][-1])
    centres = np.arange(first_time - 4 * length, last_time + 4 * length, spacing)
    height = np.sqrt(gp.variance * spacing / length * np.sqrt(2 / np.pi))

    def features(at: Array) -> Array:
        return height * correlation(lags_between(at, centres), length / np.sqrt(2))

    # Reduce the prior and the observations to [R | b], with w ~ N(R⁻¹ b, (RᵀR)⁻¹) as the posterior.
    triangle = np.eye(len(centres), len(centres) + 1)
    for first_row in range(0, len(times), _ROWS):
        rows = slice(first_row, first_row + _ROWS)
        whitened = np.column_stack([features(times[rows]), values[rows]]) / np.sqrt(gp.noise)
        reduced = qr(np.vstack([whitened, triangle]), mode="r", check_finite=False)[0]
        triangle = reduced[: len(centres)]
    precision_root = triangle[:, :-1]
    right_side = triangle[:, -1]

    for window in windows:
        state_features = features(window)
        derivative_features = -2 * lags_between(window, centres) / length**2 * state_features
        state_root = solve_triangular(precision_root, state_features.T, trans="T")
        derivative_root = solve_triangular(precision_root, derivative_features.T, trans="T")
        yield GpEstimate(
            states=right_side @ state_root,
            derivatives=right_side @ derivative_root,
            state_sd=np.linalg.norm(state_root, axis=0),
            derivative_covariances=[derivative_root.T @ derivative_root],
        )
