"""A new initial state in a reduced model's coordinates, and whether it is like the training data."""

from dataclasses import replace

import numpy as np

from gpopinf.core.basis import Basis
from gpopinf.core.findings import Finding
from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array

# A start's distance from the basis, relative to the data's RMS. At this distance, a forecast begins with half the
# error of the time mean.
_MOST_DISTANCE_FROM_BASIS = 0.5
_MOST_RELATIVE_NORM = 2.0  # times the largest training state, where a quadratic term is four times any that was seen
_DETERMINED_MODES = 2  # the leading modes, which the first snapshot must determine by itself
_LEAST_OBSERVED_SHARE = 0.5  # of a later snapshot, for it to be used
_KNOWN_VALUE_NOISE = 1e-4  # the variance given to the known values of a snapshot with gaps, relative to the data's


def unusual_start(basis: Basis, series: Array, start: Array, outside: Array) -> list[Finding]:
    """A warning if a start lies far outside the basis, or far outside the range of the training data.

    `series`, (m, K), holds the training data's coordinates. `start`, (r,), holds the start's, and `outside`, (n,), is
    the part of it that they leave out.
    """
    mean_square = np.sum(basis.singular_values**2) / len(series)
    usual_outside = mean_square - np.sum(series[:, : len(start)] ** 2) / len(series)
    if np.sum(outside**2) - usual_outside > _MOST_DISTANCE_FROM_BASIS**2 * mean_square:
        return [Finding("foreign_start")]
    if np.linalg.norm(start) > _MOST_RELATIVE_NORM * np.linalg.norm(series, axis=1).max():
        return [Finding("far_start")]
    return []


def reduced_start(basis: Basis, series: Array, start: Trajectory) -> tuple[Trajectory, Array, list[Finding]]:
    """`start` in the coordinates; the part of its first snapshot that they leave out, (n,); and any warning.

    Gaps are filled as the covariance of the training coordinates `series` suggests. The result ends before the first
    later snapshot that is mostly missing.
    """
    # This raises an InputError if too little of the first snapshot is observed.
    replace(basis, modes=basis.modes[:_DETERMINED_MODES]).project(start.values[0])

    usable_points = np.isfinite(basis.mean)
    observed_share = np.isfinite(start.values[:, usable_points]).mean(axis=1)
    first_sparse = int(np.argmax(np.append(observed_share < _LEAST_OBSERVED_SHARE, True)))
    count = max(1, first_sparse)

    prior_variances = np.mean(series**2, axis=0)
    noise = _KNOWN_VALUE_NOISE * prior_variances.sum() / usable_points.sum()
    coordinates = [basis.infer(state, prior_variances, noise) for state in start.values[:count]]
    outside = np.nan_to_num(start.values[0] - coordinates[0] @ basis.modes)

    reduced = Trajectory(
        times=start.times[:count], values=np.array(coordinates), inputs=start.inputs, seen=observed_share[:count, None]
    )
    return reduced, outside, unusual_start(basis, series, coordinates[0], outside)
