"""Each run of a study has its own clock, which counts from its start."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

_TOGETHER = 0.2  # of the span: runs whose first snapshots are this close began at one time


def origins(trajectories: Sequence[Trajectory]) -> Array:
    """When each run began: all at the earliest time, unless they are far apart."""
    first = np.array([each.times[0] for each in trajectories])
    together = np.ptp(first) <= _TOGETHER * min(np.ptp(each.times) for each in trajectories)
    return np.full(len(first), first.min()) if together else first


def since(inputs: Signal, origin: float) -> Signal:
    """`inputs`, against the time since `origin`."""
    return Signal(inputs.times - origin, inputs.values)


def same_inputs(one: Signal, other: Signal, end: float) -> bool:
    """Whether they agree up to `end`, to a thousandth of their size."""
    times = np.clip(np.union1d(one.times, other.times), 0, end)
    return bool((np.abs(one(times) - other(times)) <= 1e-3 * np.abs(one(times)).max(axis=0)).all())
