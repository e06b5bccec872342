"""What every fitted model can do: draw forecasts of a scenario, in its own state."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array


class Unresolved(Protocol):
    """What a reduced model's draws leave out at its points."""

    def variance(self, rows: slice, points: slice) -> Array:
        """The variance of the error at these times and points, (times, points)."""

    def path(self, number: int, seed: int, points: slice) -> Array:
        """The errors along one path, (T, points)."""


@dataclass(frozen=True)
class Scenario:
    """What to forecast: at which times, under which inputs and parameters, and from where.

    `start` is in a reduced model's scaled and centred points, or in an ODE's states. Without it, the forecast
    is of the training run number `trajectory`.
    """

    times: Array  # (T,), sorted
    start_time: float
    inputs: Signal
    start: Trajectory | None = None
    continues: bool = True  # whether this is the training run itself, under its own inputs
    trajectory: int = 0
    doses: Array | None = None  # for an ODE, in place of the run's own: as `Design.doses`
    parameters: Array = field(default_factory=lambda: np.zeros(0))  # (p,), or (cases, p); NaN keeps an estimate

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


class Fitted(Protocol):
    """The numbers of a fitted model, of any product. `models.base.Model` adds the user's names and units."""

    @property
    def states(self) -> int:
        """r, the width of a draw."""

    def draw(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """Draws with the right marginal distribution at each time. They do not depend on the number of cores."""

    def simulate(self, scenario: Scenario, draws: int, seed: int, integrator: str) -> Draws:
        """Whole paths: as `draw` at each time, and with the model's own dependence between the times."""
