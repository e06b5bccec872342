"""What every fitted model can do: draw forecasts of a scenario."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

Unresolved = Callable[[slice, slice], Array]  # (times, points) → their variance, beyond that of the draws


@dataclass(frozen=True)
class Scenario:
    """What to forecast: at which times, under which inputs, and from where.

    `start` is in a reduced model's scaled and centred points, or in an ODE's states. Without it, the forecast
    is of the training run number `trajectory`.
    """

    times: Array  # (T,), sorted
    start_time: float
    inputs: Signal
    start: Trajectory | None = None
    continues: bool = True  # whether this is the training run itself, under its own inputs
    trajectory: int = 0
    doses: Array | None = None  # for an ODE, in place of the run's own: rows of a time, then the dose's columns

    @property
    def solved_times(self) -> Array:
        """`times`, with any that rounding has put before the start moved up to it."""
        return np.maximum(self.times, self.start_time)


@dataclass(frozen=True)
class Draws:
    """Samples of a forecast, in the model's own state."""

    paths: Array  # (draws, T, r), NaN from where a draw was dropped
    unstable: int  # how many were dropped or replaced
    findings: Sequence[Finding] = ()
    unresolved: Unresolved | None = None


class Model(Protocol):
    """A fitted model of either wing."""

    @property
    def states(self) -> int:
        """r, the width of a draw."""

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """Forecasts from the posterior. One seed gives the same numbers on any number of cores."""
