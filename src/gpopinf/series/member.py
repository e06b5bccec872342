"""The interface of the families of reduced model: the data that they learn from, and the members that they return.

A member is one fitted model in the mixture. Its forecasts are in the R coordinates, which are the coefficients of the
POD modes that are forecast. In shapes, m counts snapshots and T counts the times of a forecast.
"""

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

RESOLUTION = 1e-5  # relative to the data's size. A smaller residual is not worth another term.


@dataclass(frozen=True)
class Training:
    """Centred trajectories in the R coordinates: all of the data, or the part that a backtest may learn from."""

    trajectories: Sequence[Trajectory]
    columns: Array | None = None  # (R, R): coordinates @ columns are the user's own columns, if there are only a few
    memo: dict[Any, Any] = field(default_factory=dict)  # a cache of the work that families share
    driven: bool = False  # whether there are inputs other than the seasons
    levels: Array | None = None  # (R,): what the centring subtracted from the user's own columns
    # A fold's coordinates are approximately (the coordinates of all the data − origin) @ axes.T.
    origin: Array = field(default_factory=lambda: np.zeros(0))
    axes: Array | None = None

    @cached_property
    def values(self) -> Array:
        """The snapshots of all the trajectories, stacked: (m, R)."""
        return np.vstack([run.values for run in self.trajectories])

    @cached_property
    def elapsed(self) -> Array:
        """Each snapshot's time since the start of its trajectory, (m,)."""
        return np.concatenate([run.times - run.times[0] for run in self.trajectories])

    @cached_property
    def noise_scale(self) -> Array:
        """Each snapshot's noise variance, relative to that of a snapshot without gaps: (m,)."""
        return np.concatenate([run.noise_scale for run in self.trajectories])

    @property
    def span(self) -> float:
        """The duration of the longest trajectory."""
        return float(self.elapsed.max())

    @property
    def end(self) -> float:
        """The last time of any trajectory."""
        return float(max(run.times[-1] for run in self.trajectories))


@dataclass(frozen=True)
class Request:
    """A forecast that is asked of a member. The scenario's start, if it has one, is in the R coordinates."""

    scenario: Scenario
    data: Trajectory  # the run that the scenario names, with any later measurements as the best member smoothed them
    draws: int
    seed: int
    integrator: str
    joint: bool = False  # whether the draws must be whole paths. Otherwise only the marginal at each time matters.

    def normal(self, stream: Stream, width: int, memory: float = np.inf) -> Array:
        """Standard normal numbers, (draws, 1 or T, width).

        They are the same at all times, unless whole paths are asked for. Then `memory` is their correlation time.
        """
        generator = stream.generator(self.seed)
        if self.joint and np.isfinite(memory):
            return fluctuations(memory, self.scenario.solved_times, generator, self.draws, width)
        return paired_normal(generator, self.draws, width)[:, None]


class Member:
    """One fitted model in a mixture: a frozen dataclass of arrays and plain values, with a row in `catalogue.py`."""

    extrapolates = False  # whether its dynamics are as valid outside the range of the data as inside it
    takes_start = False  # whether any one snapshot determines its state
    locality = 1.0  # how far it describes only the states that the data visited: 1 for a generic map, 0 for a law
    needs_history = False  # whether its state is the past of its series
    takes_inputs = True  # whether it can follow inputs other than those of training
    uses_coarse_runs = False  # whether it learns from the low-fidelity runs of a study

    if TYPE_CHECKING:  # A subclass may define each of these as a field, an attribute or a property.

        @property
        def family(self) -> str:
            """Its name in --families."""

        @property
        def rank(self) -> int:
            """The number of leading coordinates that have dynamics of their own. The rest are decoded from those."""

        @property
        def size(self) -> int:
            """The number of its states, including hidden ones."""

        @property
        def noise(self) -> Array:
            """The variance that it attributes to measurement noise in the leading `rank` coordinates."""

    @property
    def sensor_noise(self) -> Array:
        """The variance that a measurement adds to its draws, (R,)."""
        return self.noise

    def step_variance(self, step: float) -> float:
        """The least variance that it adds in one `step`, summed over the coordinates, if its draws are smoother."""
        return 0.0

    def describe(self) -> Phrase:
        """A description of the fitted model, for `show`."""
        raise NotImplementedError

    def draw(self, request: Request) -> Draws:
        """Draw paths of all R coordinates, (draws, T, R), as whole paths if `request.joint` is set.

        A draw is NaN from the time at which it becomes unstable.
        """
        raise NotImplementedError

    def update(self, data: Trajectory, later: "Measurements", noise: float | None) -> "Assimilation":
        """Assimilate the `later` measurements, which continue its first training run, `data`.

        `noise` is the factor on the measurements' variance, if it is known already: see `statespace.tuning.tune`.
        """
        raise NotImplementedError


class Assimilation(NamedTuple):
    """The result of `Member.update`."""

    member: Member
    values: Array  # (m, R), the smoothed coordinates at the times of the measurements
    tuning: "Tuning"
    findings: list[Finding]


@dataclass(frozen=True)
class Updated(Member):
    """A member that holds only what later measurements have changed in `fitted`, which is stored separately."""

    fitted: Any = field(default=None, kw_only=True)

    # An update changes none of these.
    rank = property(lambda self: self.fitted.rank)
    extrapolates = property(lambda self: self.fitted.extrapolates)
    locality = property(lambda self: self.fitted.locality)
    sensor_noise = property(lambda self: self.fitted.sensor_noise)
