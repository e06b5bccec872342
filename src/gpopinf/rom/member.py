"""What every family of reduced models is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class Training:
    """Trajectories in R coordinates, about their mean: all of the data, or the part that a backtest allows."""

    trajectories: Sequence[Trajectory]
    columns: Array | None  # (R, R): coordinates @ columns are the user's own columns, if there are only a few
    memo: dict[Any, Any] = field(default_factory=dict)  # for work that families share

    @cached_property
    def values(self) -> Array:
        """(m, R), end to end."""
        return np.vstack([each.values for each in self.trajectories])

    @cached_property
    def elapsed(self) -> Array:
        """(m,): each time since the start of its trajectory."""
        return np.concatenate([each.times - each.times[0] for each in self.trajectories])

    @cached_property
    def doubt(self) -> Array:
        """(m,): each snapshot's noise variance, beside that of one without gaps."""
        return np.concatenate([each.doubt for each in self.trajectories])

    @property
    def span(self) -> float:
        """Of the longest trajectory."""
        return float(self.elapsed.max())


@dataclass(frozen=True)
class Request:
    """A forecast asked of a member. The scenario's start, if it has one, is in the R coordinates."""

    scenario: Scenario
    data: Trajectory  # the training run that the scenario names
    draws: int
    seed: int
    integrator: str


class Member(Protocol):
    """One fitted model in an average. It is a frozen dataclass of arrays and plain values, and is stored as such."""

    @property
    def family(self) -> str:
        """Its name in --families."""

    @property
    def rank(self) -> int:
        """How many of the leading coordinates have dynamics of their own; the rest are decoded from those."""

    @property
    def size(self) -> int:
        """The number of its states, hidden ones included."""

    @property
    def noise(self) -> Array:
        """The variance of the measurement noise that it found in the leading `rank` coordinates."""

    @property
    def extrapolates(self) -> bool:
        """Whether its dynamics hold outside the range of the data, as far as they hold at all."""

    def describe(self) -> Finding:
        """What it found, for `show`."""

    def draw(self, request: Request) -> Draws:
        """Paths of all R coordinates, (draws, T, R), NaN from where a draw is unstable."""
