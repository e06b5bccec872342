"""A new start in a reduced model's coordinates, and whether it is like the training data."""

from dataclasses import replace

import numpy as np

from gpopinf.core.basis import Basis
from gpopinf.core.findings import Finding
from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array

_FOREIGN = 0.5  # distance from the basis, beside the data's size: the forecast then starts half as wrong as the mean
_FAR = 2.0  # times the largest training state, where a quadratic term is four times any that was seen
_LEADING = 2  # modes that the first snapshot must determine by itself
_MOSTLY_SEEN = 0.5
_TRUSTED = 1e-4  # the variance given to a known value beside a gap, as a share of the data's


def unusual_start(basis: Basis, series: Array, start: Array, outside: Array) -> list[Finding]:
    """`series`, (m, K), is the training data's coordinates; `start`, (r,), and `outside`, (n,), are the start's."""
    size = np.sum(basis.singular_values**2) / len(series)
    usual = size - np.sum(series[:, : len(start)] ** 2) / len(series)
    if np.sum(outside**2) - usual > _FOREIGN**2 * size:
        return [Finding("foreign_start")]
    return [Finding("far_start")] if np.linalg.norm(start) > _FAR * np.linalg.norm(series, axis=1).max() else []


def reduced_start(basis: Basis, series: Array, start: Trajectory) -> tuple[Trajectory, Array, list[Finding]]:
    """`start` in the coordinates; the part of its first snapshot that they miss, (n,); and any warning.

    Gaps are filled as the training data's covariance suggests. It ends before a later snapshot that is mostly missing.
    """
    replace(basis, modes=basis.modes[:_LEADING]).project(start.values[0])  # refuses a snapshot that says too little
    usable = np.isfinite(basis.mean)
    seen = np.isfinite(start.values[:, usable]).mean(axis=1)
    count = max(1, int(np.argmax(np.append(seen < _MOSTLY_SEEN, True))))
    prior = np.mean(series**2, axis=0)
    rows = [basis.infer(state, prior, _TRUSTED * prior.sum() / usable.sum()) for state in start.values[:count]]
    missed = np.nan_to_num(start.values[0] - rows[0] @ basis.modes)
    reduced = Trajectory(start.times[:count], np.array(rows), start.inputs, seen[:count, None])
    return reduced, missed, unusual_start(basis, series, rows[0], missed)
