"""What the members of a parametric model learn from, and what they are asked. Time counts from each run's start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.rom.space import Space
from gpopinf.runtime.arrays import Array

_TOGETHER = 0.2  # of the span: runs whose first snapshots are this close began at one time


@dataclass(frozen=True)
class Runs:
    """N trajectories in R coordinates, at `points`, (N, p). A fold keeps the `space` of all the runs."""

    space: Space
    points: Array
    trajectories: Sequence[Trajectory]
    noise: Array  # (R,), the variance of a measurement

    @cached_property
    def values(self) -> Array:
        """(m, R), end to end."""
        return np.vstack([each.values for each in self.trajectories])

    @property
    def span(self) -> float:
        """Of the longest run."""
        return float(max(each.times[-1] for each in self.trajectories))

    def only(self, kept: Array) -> "Runs":
        """Those with these numbers."""
        return replace(self, points=self.points[kept], trajectories=[self.trajectories[k] for k in kept])


@dataclass(frozen=True)
class Case:
    """One forecast. Without a `start`, (R,), that is found from the parameters."""

    point: Array  # (p,)
    times: Array  # (T,)
    inputs: Signal
    start: Array | None = None


class Member(Protocol):
    """One fitted model in the average: a frozen dataclass of arrays and plain values."""

    @property
    def family(self) -> str:
        """Its name in --families."""

    @property
    def size(self) -> int:
        """The number of its states, hidden ones included."""

    def describe(self) -> Finding:
        """What it found, for `show`."""

    def draw(self, case: Case, draws: int, seed: int, integrator: str) -> Array:
        """(draws, T, R), NaN from where a draw is unstable."""


# Learns a member of a structure that is already chosen, from part of the runs, whose numbers come second.
Learner = Callable[[Runs, Array], Member | None]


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
