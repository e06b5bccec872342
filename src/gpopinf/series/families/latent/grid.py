"""The equally spaced grid on which a lag map runs, and the interpolation from it to measurements at any times."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array

STENCIL_SIZE = 4  # the points of the cubic that interpolates z between the steps
_GRID_TOLERANCE = 1e-3  # in steps: times that are closer count as the same


def usual_step(trajectories: Sequence[Trajectory]) -> float:
    """The data's own time step, if they have one apart from gaps and jitter. Otherwise about their median step."""
    gaps = np.concatenate([np.diff(trajectory.times) for trajectory in trajectories])
    gaps = gaps[gaps > _GRID_TOLERANCE * np.quantile(gaps, 0.9)]
    median = float(np.median(gaps))
    shortest = float(gaps.min())

    multiples = gaps / shortest
    on_lattice = shortest > median / 2.5 and np.abs(multiples - np.round(multiples)).max() < 0.02
    rough_step = shortest if on_lattice else median
    return float(gaps.sum() / np.round(gaps / rough_step).sum())


def positions(times: Array, origin: float, step: float) -> Array:
    """`times` in steps from `origin`. Those that are nearly whole numbers are rounded."""
    exact = (times - origin) / step
    nearest = np.round(exact)
    return np.where(np.abs(exact - nearest) < _GRID_TOLERANCE, nearest, exact)


def stencils(position: Array, order: int, window: int) -> tuple[Array, Array]:
    """The filter's step at which each `position` is read, (M,), and the weights of the state's lags, (M, window).

    Step 0 holds the first `order` points. A position is read at the first step that reaches it, by Lagrange
    interpolation through the nearest lags, none of which lies before the first point.
    """
    newest_point = np.maximum(np.ceil(position).astype(np.int64), order - 1)
    lag = newest_point - position
    available_lags = np.minimum(newest_point + 1, window)
    node_count = np.minimum(available_lags, STENCIL_SIZE)
    first_lag = np.clip(np.floor(lag).astype(np.int64) - 1, 0, available_lags - node_count)

    weights = np.zeros((len(position), window))
    for node in range(min(STENCIL_SIZE, window)):
        weight = np.ones(len(position))
        for other in range(STENCIL_SIZE):
            if other != node:
                weight *= np.where(other < node_count, (lag - first_lag - other) / (node - other), 1)
        rows = np.flatnonzero(node < node_count)
        weights[rows, first_lag[rows] + node] = weight[rows]
    return newest_point - (order - 1), weights
