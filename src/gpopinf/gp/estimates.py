"""A GP's estimates of a state and its derivative, and the weights of those estimates."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack, qr, solve_triangular

from gpopinf.gp.blocks import EXACT_UP_TO
from gpopinf.gp.kernel import Hyperparameters, correlation, lags_between
from gpopinf.runtime.arrays import Array

DENSE_POINTS = 1500  # m' up to which the weights are one dense matrix
_WINDOW_POINTS = 200
_WINDOW_LENGTHS = 40.0  # length scales that a window may span
_MARGIN_LENGTHS = 10.0  # observations this far outside a window still inform it
_FEATURES_PER_LENGTH = 2.5
_ROWS = 4000  # observations that are reduced at once


@dataclass(frozen=True)
class Estimate:
    """ỹ and z̃ at m' times. The covariance of z̃, (W^zz)⁻¹, is block diagonal: one block unless m or m' is large."""

    states: Array
    derivatives: Array
    state_sd: Array
    derivative_covariances: list[Array]

    @property
    def derivative_sd(self) -> Array:
        """The standard deviation of z̃, (m',)."""
        return np.sqrt(np.maximum(np.concatenate([block.diagonal() for block in self.derivative_covariances]), 0))

    def whiten(self, matrix: Array, jitter: float) -> Array:
        """L⁻¹ matrix, where L Lᵀ = (W^zz)⁻¹ + τI. Any square root of W gives the same posterior."""
        edges = np.cumsum([len(block) for block in self.derivative_covariances])[:-1]
        return np.vstack(
            [
                solve_triangular(cholesky(block, jitter), rows, lower=True, check_finite=False)
                for block, rows in zip(self.derivative_covariances, np.split(matrix, edges), strict=True)
            ]
        )


def cholesky(matrix: Array, jitter: float = 0.0) -> Array:
    """The lower factor of matrix + τI, with τ raised tenfold from `jitter` until rounding allows one."""
    least = 1e-16 * np.abs(matrix.diagonal()).max() or np.finfo(float).tiny
    for _ in range(400):
        shifted = matrix.copy()
        shifted.flat[:: len(matrix) + 1] += jitter
        factor, failed = lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
        if not failed:
            return factor
        jitter = max(10 * jitter, least)
    raise np.linalg.LinAlgError("a covariance matrix is not finite")


def estimate(times: Array, values: Array, gp: Hyperparameters, points: Array) -> Estimate:
    """Condition the GP on `values` at the sorted `times`, and evaluate it at the sorted `points`."""
    if len(times) <= EXACT_UP_TO and len(points) <= DENSE_POINTS:
        return exact_estimate(times, values, gp, points)
    return windowed_estimate(times, values, gp, points)


def exact_estimate(times: Array, values: Array, gp: Hyperparameters, points: Array) -> Estimate:
    """ỹ = κ(t', t) (K^yy)⁻¹ y, z̃ = K^zy (K^yy)⁻¹ y and (W^zz)⁻¹ = K^zz − K^zy (K^yy)⁻¹ K^yz."""
    length, lags = gp.length_scale, lags_between(points, points)
    derivative_prior = gp.variance * (1 - (lags / length) ** 2) / length**2 * correlation(lags, length)
    if not len(times):
        nothing = np.zeros(len(points))
        return Estimate(nothing, nothing, nothing + np.sqrt(gp.variance), [derivative_prior])
    factor = cholesky(gp.variance * correlation(lags_between(times, times), length), gp.noise)
    weights = cho_solve((factor, True), values, check_finite=False)
    lags = lags_between(points, times)
    state_cross = gp.variance * correlation(lags, length)
    derivative_cross = -lags / length**2 * state_cross
    state_root = solve_triangular(factor, state_cross.T, lower=True, check_finite=False)
    derivative_root = solve_triangular(factor, derivative_cross.T, lower=True, check_finite=False)
    state_sd = np.sqrt(np.maximum(gp.variance - (state_root**2).sum(axis=0), 0))
    return Estimate(
        state_cross @ weights,
        derivative_cross @ weights,
        state_sd,
        [derivative_prior - derivative_root.T @ derivative_root],
    )


def windowed_estimate(times: Array, values: Array, gp: Hyperparameters, points: Array) -> Estimate:
    """The same, window by window from nearby observations alone, at a cost linear in m and m'."""
    step = np.ptp(points) / max(len(points) - 1, 1)
    size = int(np.clip(_WINDOW_LENGTHS * gp.length_scale / step, 8, _WINDOW_POINTS))
    margin = _MARGIN_LENGTHS * gp.length_scale
    parts: list[Estimate] = []
    windows = np.array_split(points, -(-len(points) // size))
    together = max(1, int(2 * margin / (size * step)))  # windows that are short beside the margins share their data
    for group in (windows[first : first + together] for first in range(0, len(windows), together)):
        first, last = group[0][0], group[-1][-1]
        near = slice(*np.searchsorted(times, [first - margin, last + margin]))
        if near.stop - near.start > _FEATURES_PER_LENGTH * ((last - first + 2 * margin) / gp.length_scale + 8):
            parts += _low_rank_estimates(times[near], values[near], gp, group)
        else:
            parts += [exact_estimate(times[near], values[near], gp, window) for window in group]
    return Estimate(
        np.concatenate([part.states for part in parts]),
        np.concatenate([part.derivatives for part in parts]),
        np.concatenate([part.state_sd for part in parts]),
        [part.derivative_covariances[0] for part in parts],
    )


def _low_rank_estimates(times: Array, values: Array, gp: Hyperparameters, windows: list[Array]) -> Iterator[Estimate]:
    """Regression on Gaussian bumps. κ is the convolution of two of them, and this grid sums it to 1e-13."""
    length, spacing = gp.length_scale, gp.length_scale / _FEATURES_PER_LENGTH
    first, last = min(times[0], windows[0][0]), max(times[-1], windows[-1][-1])
    centres = np.arange(first - 4 * length, last + 4 * length, spacing)
    height = np.sqrt(gp.variance * spacing / length * np.sqrt(2 / np.pi))

    def bumps(at: Array) -> Array:
        return height * correlation(lags_between(at, centres), length / np.sqrt(2))

    triangle = np.eye(len(centres), len(centres) + 1)
    for rows in (slice(row, row + _ROWS) for row in range(0, len(times), _ROWS)):
        weighted = np.column_stack([bumps(times[rows]), values[rows]]) / np.sqrt(gp.noise)
        triangle = qr(np.vstack([weighted, triangle]), mode="r", check_finite=False)[0][: len(centres)]
    for points in windows:
        states = bumps(points)
        derivatives = -2 * lags_between(points, centres) / length**2 * states
        state_root, slope_root = (solve_triangular(triangle[:, :-1], a.T, trans="T") for a in (states, derivatives))
        weights, sd = triangle[:, -1], np.linalg.norm(state_root, axis=0)
        yield Estimate(weights @ state_root, weights @ slope_root, sd, [slope_root.T @ slope_root])
