"""Gaps filled with what the other values say of them, and with no noise that could pass for a mode."""

import numpy as np

from gpopinf.basis.gaps import interpolated
from gpopinf.basis.rank import FEW_COLUMNS
from gpopinf.gp.kernel import correlation, lags_between
from gpopinf.gp.search import Bounds, fit_hyperparameters
from gpopinf.runtime.arrays import Array

_HIGHEST_RANK = 40
_ITERATIONS = 60
_SETTLED = 1e-4  # change in the filled values, beside the data's size
_HIDDEN = 0.1
_WINDOW = 200  # snapshots that one GP sees


def impute(values: Array, times: Array, owner: Array) -> Array:
    """Fill the NaNs of (m, n), except in points that were never observed."""
    seen, filled = ~np.isnan(values).all(axis=0), values.copy()
    if np.isnan(part := values[:, seen]).any():
        filled[:, seen] = (
            fill_in_time(part, times, owner) if seen.sum() <= FEW_COLUMNS else fill_low_rank(part, times, owner)[0]
        )
    return filled


def fill_low_rank(values: Array, times: Array, owner: Array) -> tuple[Array, Array]:
    """`values` with their gaps filled, and their low-rank part, by expectation–maximisation from interpolation in time.

    Each step shrinks the singular values as is best for white noise of the size that the observed values' residual has
    (Gavish and Donoho, 2017), so the rank needs no search. The noise is let down gradually, from the data's own size.
    """
    missing, filled = np.isnan(values), interpolated(values, times, owner)
    (count, points), share = values.shape, 1 - missing.mean()
    size = noise = float(np.sqrt(np.mean(filled.var(axis=0))))
    empty, start = missing.mean(axis=1) > 0.9, filled  # such a snapshot keeps its interpolation
    for _ in range(_ITERATIONS):
        mean = filled.mean(axis=0)
        centred = filled - mean if count <= points else (filled - mean).T
        energies, vectors = (a[..., ::-1][..., :_HIGHEST_RANK] for a in np.linalg.eigh(centred @ centred.T))
        ratio, aspect = (
            np.clip(energies / (noise**2 * share * max(count, points) + 1e-100), 1, 1e30),
            min(count, points) / max(count, points),
        )
        kept = np.sqrt(np.maximum((1 - (1 + aspect) / ratio) ** 2 - 4 * aspect / ratio**2, 0)) * (
            ratio > 1.1 * (1 + aspect**0.5) ** 2
        )
        smooth = (vectors * kept) @ (vectors.T @ centred)
        smooth = mean + (smooth if count <= points else smooth.T)
        spare = max(1 - kept.sum() * (count + points - kept.sum()) / (share * values.size), 0.05)
        noise = max(
            min(
                float(np.sqrt(np.mean((values - smooth)[~missing] ** 2) / spare)),
                0.7 * noise if not kept.any() else noise,
            ),
            0.5 * noise,
        )
        change, filled = filled, np.where(missing, np.where(empty[:, None], start, smooth), values)
        if kept.any() and np.sqrt(np.mean((filled - change) ** 2)) < max(_SETTLED * size, 0.003 * noise):
            break
    return filled, smooth


def fill_in_time(values: Array, times: Array, owner: Array) -> Array:
    """Each column's gaps, from a GP of that column."""
    return np.where(np.isnan(values), leave_one_out(values, times, owner)[0], values)


def leave_one_out(values: Array, times: Array, owner: Array) -> tuple[Array, Array]:
    """Each entry of (m, n) as its column's other values predict it: the mean and the sd, noise included."""
    mean, sd = interpolated(values, times, owner), np.ones_like(values) * np.nanstd(values, axis=0) + 1e-300
    runs = (np.flatnonzero(owner == k) for k in np.unique(owner))
    for rows in (window for run in runs for window in np.array_split(run, -(-len(run) // _WINDOW))):
        for column in range(values.shape[1]):
            have, lack = rows[known := ~np.isnan(values[rows, column])], rows[~known]
            if len(np.unique(times[have])) < 4 or not np.ptp(values[have, column]):
                continue
            y = values[have, column] - (level := values[have, column].mean())
            variance, length, noise, _ = fit_hyperparameters(times[have], y[:, None], Bounds(), 0)[0]
            noise = max(noise, 1e-8 * variance)
            inverse = np.linalg.inv(
                variance * correlation(lags_between(times[have], times[have]), length) + noise * np.eye(len(y))
            )
            cross = variance * correlation(lags_between(times[lack], times[have]), length)
            mean[have, column], sd[have, column] = (
                level + y - inverse @ y / inverse.diagonal(),
                inverse.diagonal() ** -0.5,
            )
            mean[lack, column] = level + cross @ (inverse @ y)
            sd[lack, column] = np.sqrt(np.maximum(variance - np.sum(cross @ inverse * cross, axis=1), 0) + noise)
    return mean, sd


def fill_variance(values: Array, times: Array, owner: Array) -> Array:
    """Each point's mean square error over all the times, (n,), that comes of `impute`; with noise in the hidden values.

    Known values are hidden to find it. A point that is too thinly observed for that may be anywhere, beside its size.
    """
    known = ~np.isnan(values)
    counts, generator = known.sum(axis=0), np.random.default_rng(0)
    hidden = known & (generator.random(values.shape) < np.clip(20 / known.sum(), _HIDDEN, 0.5))
    hidden[:, (known & ~hidden).sum(axis=0) == 0] = False
    squares = np.where(hidden, impute(np.where(hidden, np.nan, values), times, owner) - values, 0) ** 2
    if np.sum(counts > 0) <= FEW_COLUMNS:
        error, tested = squares.sum(axis=0) / np.maximum(hidden.sum(axis=0), 1), hidden.sum(axis=0) > 2
    else:
        error, tested = np.full(len(counts), squares.sum() / max(hidden.sum(), 1)), np.full(len(counts), hidden.any())
    size = np.nanmax(np.abs(np.where(known, values, 0)), axis=0)
    return np.asarray(
        np.where(tested, error, np.where(size > 0, size, 1) ** 2) * (1 - counts / len(values)) * (counts > 0)
    )
