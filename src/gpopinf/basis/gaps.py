"""Gappy POD: scattered missing values are filled from the modes of the values that are present."""

import numpy as np

from gpopinf.runtime.arrays import Array

_HELD_OUT_SHARE = 0.05
_MOST_ITERATIONS = 30
_TOLERANCE = 1e-3  # on the RMS change in the filled values, relative to the columns' standard deviations
_HIGHEST_RANK = 40


def fill_gaps(snapshots: Array, times: Array, owner: Array) -> Array:
    """Fill the NaNs of `snapshots`, (m, n), except in points that were never observed.

    The fill starts from interpolation in time and is then projected on ever more modes. Their number is chosen by
    cross-validation. It may be zero, as it is for a few unrelated columns.
    """
    missing = np.isnan(snapshots)
    is_observed = ~missing.all(axis=0)
    if not missing[:, is_observed].any():
        return snapshots
    values = snapshots[:, is_observed]
    missing = missing[:, is_observed]
    sd = np.nanstd(values, axis=0)
    sd = np.where(sd > 0, sd, 1.0)

    ranks = _cross_validated_ranks(values, missing, sd, times, owner)
    filled = interpolated(values, times, owner) / sd
    for rank in ranks:
        filled = _projected(filled, missing, rank)

    result = snapshots.copy()
    result[:, is_observed] = np.where(missing, filled * sd, values)
    return result


def _cross_validated_ranks(values: Array, missing: Array, sd: Array, times: Array, owner: Array) -> list[int]:
    """The increasing ranks to project on, up to the one that best predicts some known values that are held out."""
    held_out = (np.random.default_rng(0).random(values.shape) < _HELD_OUT_SHARE) & ~missing
    held_out[:, (missing | held_out).all(axis=0)] = False  # Every point keeps at least one value.
    targets = (values / sd)[held_out]

    trial = interpolated(np.where(held_out, np.nan, values), times, owner) / sd
    ranks = [0]
    errors = [np.linalg.norm(trial[held_out] - targets)]
    best = 0
    rank = 1
    while rank < min(*values.shape, _HIGHEST_RANK) and rank <= 2 * ranks[best] + 4:
        trial = _projected(trial, missing | held_out, rank)
        ranks.append(rank)
        errors.append(np.linalg.norm(trial[held_out] - targets))
        best = int(np.argmin(errors))
        rank += max(1, rank // 4)
    return ranks[1 : best + 1]


def interpolated(values: Array, times: Array, owner: Array) -> Array:
    """`values`, (m, n), with each point's gaps filled by linear interpolation in time within each trajectory.

    A point with no values in a trajectory takes its overall mean there.
    """
    filled = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
    for trajectory in np.unique(owner):
        rows = np.flatnonzero(owner == trajectory)
        known = ~np.isnan(values[rows])
        for point in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
            known_rows = rows[known[:, point]]
            gap_rows = rows[~known[:, point]]
            filled[gap_rows, point] = np.interp(times[gap_rows], times[known_rows], values[known_rows, point])
    return filled


def _projected(values: Array, missing: Array, rank: int) -> Array:
    """A copy of `values` whose `missing` entries are replaced, repeatedly, by the best approximation of this `rank`."""
    values = values.copy()
    right = np.random.default_rng(0).standard_normal((values.shape[1], rank))
    for iteration in range(_MOST_ITERATIONS):
        mean = values.mean(axis=0)
        centred = values - mean

        # Subspace iteration gives centred ≈ left @ right.T. It continues from the last fill's subspace.
        for _ in range(4 if iteration == 0 else 1):
            left = np.linalg.qr(centred @ right)[0]
            right = centred.T @ left

        fill = (left @ right.T + mean)[missing]
        change = np.sqrt(np.mean((fill - values[missing]) ** 2))
        values[missing] = fill
        if change < _TOLERANCE:
            break
    return values
