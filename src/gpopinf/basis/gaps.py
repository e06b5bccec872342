"""Gappy POD: scattered missing values, filled from the modes of the values that are there."""

import numpy as np

from gpopinf.runtime.arrays import Array

_HELD_OUT = 0.05
_ITERATIONS = 30
_SETTLED = 1e-3  # change in the filled values, as a share of the columns' spread
_HIGHEST_RANK = 40


def fill_gaps(snapshots: Array, times: Array, owner: Array) -> Array:
    """Fill the NaNs of (times, points), except in points that were never observed.

    The fill starts from interpolation in time and is then projected on ever more modes. Some known values
    are held out to choose their number; none may be best, as for a few unrelated columns.
    """
    missing = np.isnan(snapshots)
    seen = ~missing.all(axis=0)
    if not missing[:, seen].any():
        return snapshots
    values, missing = snapshots[:, seen], missing[:, seen]
    spread = np.nanstd(values, axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    held_out = (np.random.default_rng(0).random(values.shape) < _HELD_OUT) & ~missing
    held_out[:, (missing | held_out).all(axis=0)] = False
    trial = interpolated(np.where(held_out, np.nan, values), times, owner) / spread
    ranks, errors = [0], [np.linalg.norm((trial - values / spread)[held_out])]
    rank = 1
    while rank < min(*values.shape, _HIGHEST_RANK) and rank <= 2 * ranks[int(np.argmin(errors))] + 4:
        trial = _projected(trial, missing | held_out, rank)
        ranks.append(rank)
        errors.append(np.linalg.norm((trial - values / spread)[held_out]))
        rank += max(1, rank // 4)
    filled, best = interpolated(values, times, owner) / spread, ranks[int(np.argmin(errors))]
    for rank in (rank for rank in ranks[1:] if rank <= best):
        filled = _projected(filled, missing, rank)
    result = snapshots.copy()
    result[:, seen] = np.where(missing, filled * spread, values)
    return result


def interpolated(values: Array, times: Array, owner: Array) -> Array:
    """(m, n), with each point's gaps bridged by straight lines within each trajectory."""
    filled = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
    for rows in (np.flatnonzero(owner == k) for k in np.unique(owner)):
        known = ~np.isnan(values[rows])
        for point in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
            have, lack = rows[known[:, point]], rows[~known[:, point]]
            filled[lack, point] = np.interp(times[lack], times[have], values[have, point])
    return filled


def _projected(values: Array, missing: Array, rank: int) -> Array:
    """Alternate between the best approximation of this rank and the known values."""
    values = values.copy()
    sketch = np.random.default_rng(0).standard_normal((values.shape[1], rank))
    for iteration in range(_ITERATIONS):
        mean = values.mean(axis=0)
        centred = values - mean
        for _ in range(4 if iteration == 0 else 1):  # subspace iteration, continued from the last fill
            patterns = np.linalg.qr(centred @ sketch)[0]
            sketch = centred.T @ patterns
        fill = (patterns @ sketch.T + mean)[missing]
        change = np.sqrt(np.mean((fill - values[missing]) ** 2))
        values[missing] = fill
        if change < _SETTLED:
            break
    return values
