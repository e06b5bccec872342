"""What every family of reduced models is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpopinf.core.findings import Finding, Phrase
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.red_noise import fluctuations

if TYPE_CHECKING:
    from gpopinf.statespace.measurements import Measurements
    from gpopinf.statespace.tuning import Tuning

RESOLUTION = 1e-5  # beside the data's size: a smaller residual is not worth another term


@dataclass(frozen=True)
class Training:
    """Trajectories in R coordinates, about their mean: all of the data, or the part that a backtest allows."""

    trajectories: Sequence[Trajectory]
    columns: Array | None = None  # (R, R): coordinates @ columns are the user's own columns, if there are only a few
    memo: dict[Any, Any] = field(default_factory=dict)  # for work that families share
    driven: bool = False  # by inputs other than the seasons
    levels: Array | None = None  # (R,): what the centring took from the user's own columns
    # In a fold, its coordinates are about (those of all the data − origin) @ axes.T.
    origin: Array = field(default_factory=lambda: np.zeros(0))
    axes: Array | None = None

    @cached_property
    def values(self) -> Array:
        """(m, R), end to end."""
        return np.vstack([each.values for each in self.trajectories])

    @cached_property
    def elapsed(self) -> Array:
        """(m,): each time since the start of its trajectory."""
        return np.concatenate([each.times - each.times[0] for each in self.trajectories])

    @cached_property
    def noise_scale(self) -> Array:
        """(m,): each snapshot's noise variance, beside that of one without gaps."""
        return np.concatenate([each.noise_scale for each in self.trajectories])

    @property
    def span(self) -> float:
        """Of the longest trajectory."""
        return float(self.elapsed.max())

    @property
    def end(self) -> float:
        """The last time of any trajectory."""
        return float(max(each.times[-1] for each in self.trajectories))


@dataclass(frozen=True)
class Request:
    """A forecast asked of a member. The scenario's start, if it has one, is in the R coordinates."""

    scenario: Scenario
    data: Trajectory  # the run that the scenario names, with any later measurements as the best member smoothed them
    draws: int
    seed: int
    integrator: str
    joint: bool = False  # whether draws must be whole paths; else they need only be right at each time alone

    def normal(self, stream: Stream, width: int, memory: float = np.inf) -> Array:
        """Standard normal numbers, (draws, 1 or T, width). Along a whole path they change in about `memory`."""
        generator = stream.generator(self.seed)
        if self.joint and np.isfinite(memory):
            return fluctuations(memory, self.scenario.solved_times, generator, self.draws, width)
        return paired_normal(generator, self.draws, width)[:, None]


class Member:
    """One fitted model in a mixture: a frozen dataclass of arrays and plain values, with a row in `catalogue`."""

    extrapolates = False  # whether its dynamics hold outside the range of the data, as far as they hold at all
    takes_start = False  # whether any one snapshot fixes its state
    locality = 1.0  # how far it only describes what the data visited: 1 for a generic map, and 0 for a law
    needs_history = False  # whether its state is the past of its series
    takes_inputs = True  # whether it can follow other inputs than those of training
    uses_coarse_runs = False  # in a study of several fidelities

    if TYPE_CHECKING:  # each may be a field, an attribute or a property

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
            """The variance that it takes for measurement noise in the leading `rank` coordinates."""

    @property
    def sensor_noise(self) -> Array:
        """The variance that a measurement adds to its draws, (R,)."""
        return self.noise

    def shock(self, step: float) -> float:
        """The least variance that it adds in one `step`, over all coordinates, if its draws are smoother than that."""
        return 0.0

    def describe(self) -> Phrase:
        """What it found, for `show`."""
        raise NotImplementedError

    def draw(self, request: Request) -> Draws:
        """All R coordinates, (draws, T, R), NaN from where a draw is unstable. It heeds `request.joint`."""
        raise NotImplementedError

    def update(self, data: Trajectory, later: "Measurements", noise: float | None) -> "Assimilation":
        """Take in measurements that continue its first run, `data`. `noise` is as `statespace.tuning.tune` takes it."""
        raise NotImplementedError


class Assimilation(NamedTuple):
    """What later measurements make of a member."""

    member: Member
    values: Array  # (m, R), the smoothed coordinates at their times
    tuning: "Tuning"
    findings: list[Finding]


@dataclass(frozen=True)
class Updated(Member):
    """A member that holds only what later measurements have changed in another, which is stored apart."""

    fitted: Any = field(default=None, kw_only=True)

    rank = property(lambda self: self.fitted.rank)
    extrapolates = property(lambda self: self.fitted.extrapolates)
    locality = property(lambda self: self.fitted.locality)
    sensor_noise = property(lambda self: self.fitted.sensor_noise)
