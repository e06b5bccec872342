"""The even grid on which a lag map runs, and how measurements at any times are read off it."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array

STENCIL = 4  # points of the cubic through which z is read between the steps
_ON_GRID = 1e-3  # steps


def usual_step(trajectories: Sequence[Trajectory]) -> float:
    """The data's own step, if they have one apart from gaps and jitter. Otherwise about their median step."""
    gaps = np.concatenate([np.diff(each.times) for each in trajectories])
    gaps = gaps[gaps > _ON_GRID * np.quantile(gaps, 0.9)]
    median, shortest = float(np.median(gaps)), float(gaps.min())
    on_lattice = shortest > median / 2.5 and np.abs(gaps / shortest - np.round(gaps / shortest)).max() < 0.02
    return float(gaps.sum() / np.round(gaps / (shortest if on_lattice else median)).sum())


def positions(times: Array, origin: float, step: float) -> Array:
    """`times` in steps from `origin`, and whole where they are so but for rounding."""
    exact = (times - origin) / step
    return np.where(np.abs(exact - np.round(exact)) < _ON_GRID, np.round(exact), exact)


def stencils(position: Array, order: int, window: int) -> tuple[Array, Array]:
    """The filter's step at which each position is read, (M,), and the weights of the state's lags, (M, window).

    Step 0 holds the first `order` points. A position is read at the first step that reaches it, by Lagrange's
    polynomial through the nearest lags, none of which lies before the first point.
    """
    newest = np.maximum(np.ceil(position).astype(np.int64), order - 1)
    behind, known = newest - position, np.minimum(newest + 1, window)
    count = np.minimum(known, STENCIL)
    first = np.clip(np.floor(behind).astype(np.int64) - 1, 0, known - count)
    weights = np.zeros((len(position), window))
    for node in range(min(STENCIL, window)):
        weight, used = np.ones(len(position)), np.flatnonzero(node < count)
        for other in set(range(STENCIL)) - {node}:
            weight *= np.where(other < count, (behind - first - other) / (node - other), 1)
        weights[used, first[used] + node] = weight[used]
    return newest - (order - 1), weights
