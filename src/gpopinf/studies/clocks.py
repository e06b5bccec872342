"""Each run of a study has its own clock, which counts from its start."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

_SHARED_START_GAP = 0.2  # of the shortest span: runs whose first snapshots are this close began at one time


def origins(trajectories: Sequence[Trajectory]) -> Array:
    """When each run began, (N,): at the earliest time of all, or at its own first time if those are far apart."""
    first_times = np.array([run.times[0] for run in trajectories])
    shortest_span = min(np.ptp(run.times) for run in trajectories)
    if np.ptp(first_times) <= _SHARED_START_GAP * shortest_span:
        return np.full(len(first_times), first_times.min())
    return first_times


def since(inputs: Signal, origin: float) -> Signal:
    """`inputs`, against the time since `origin`."""
    return Signal(inputs.times - origin, inputs.values)


def same_inputs(first: Signal, second: Signal, end: float) -> bool:
    """Whether two signals agree from time zero to `end`, to a thousandth of the size of the `first`."""
    times = np.clip(np.union1d(first.times, second.times), 0, end)
    first_values = first(times)
    tolerance = 1e-3 * np.abs(first_values).max(axis=0)
    return bool((np.abs(first_values - second(times)) <= tolerance).all())
