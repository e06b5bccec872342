"""An orbit that the state reached only after a spin-up, as a member of a mixture, before and after an update."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpopinf.core.findings import Phrase
from gpopinf.core.model import Draws
from gpopinf.core.posterior import Stream
from gpopinf.core.trajectory import Trajectory
from gpopinf.series.families.exponentials.member import Exponentials
from gpopinf.series.member import Assimilation, Member, Request, Updated
from gpopinf.statespace.measurements import Measurements


def split(run: Trajectory, spin_up: float) -> tuple[Trajectory, Trajectory]:
    """Split `run` at the time `spin_up` after its start. The snapshot at the boundary is in both parts."""
    boundary = int(np.searchsorted(run.times, run.times[0] + spin_up).clip(1, len(run.times) - 1))
    return run.rows(slice(boundary + 1)), run.rows(slice(boundary, None))


@dataclass(frozen=True)
class SpunUp(Member):
    """An `orbit` that was learned from the times after `spin_up`. Before that, `transient` interpolates the data."""

    transient: Exponentials
    orbit: Exponentials
    spin_up: float

    extrapolates = True
    family = property(lambda self: self.orbit.family)
    rank = property(lambda self: self.orbit.rank)
    size = property(lambda self: self.orbit.size)
    noise = property(lambda self: self.orbit.noise)

    def describe(self) -> Phrase:
        """Describe the orbit, and how much of the data came before it."""
        values = {"orbit": self.orbit.describe(), "time": self.spin_up}
        return Phrase("{orbit}, after a spin-up of at most {time:duration}", values)

    def update(self, data: Trajectory, later: Measurements, noise: float | None) -> Assimilation:
        """Update the orbit with later measurements. The transient does not change."""
        _, late_data = split(data, self.spin_up)
        result = self.orbit.update(late_data, later, noise)
        return result._replace(member=UpdatedSpunUp(result.member, fitted=self))

    def draw(self, request: Request) -> Draws:
        """Draw paths of a training run, or from a new start."""
        if request.scenario.start is None:
            return self.spliced(request, self.orbit.draw)
        if self.orbit.passes_through(request.scenario.start):
            _, late_data = split(request.data, self.spin_up)
            return self.orbit.draw(replace(request, data=late_data))

        # Nothing is known of the way to the orbit from a start that is off it, so the draws have the data's spread.
        time_per_radian = self.orbit.span / self.orbit.terms.parameters[0]
        normal = request.normal(Stream.OFF_ORBIT, self.rank, time_per_radian)
        values = request.data.values.mean(axis=0) + request.data.values.std(axis=0) * normal
        return Draws(values * np.ones((len(request.scenario.times), 1)), 0)

    def spliced(self, request: Request, draw_orbit: Callable[[Request], Draws]) -> Draws:
        """Draw paths of a training run: from the transient during the spin-up, and then from `draw_orbit`."""
        scenario = request.scenario
        early_data, late_data = split(request.data, self.spin_up)
        early_times, late_times = np.split(scenario.times, [np.searchsorted(scenario.times, late_data.times[0])])

        paths = []
        if len(early_times):
            early_request = replace(request, data=early_data, scenario=replace(scenario, times=early_times))
            paths.append(self.transient.draw(early_request).paths)
        if len(late_times):
            late_request = replace(request, data=late_data, scenario=replace(scenario, times=late_times))
            paths.append(draw_orbit(late_request).paths)
        return Draws(np.concatenate(paths, axis=1), 0)


@dataclass(frozen=True)
class UpdatedSpunUp(Updated):
    """A `SpunUp` whose orbit has taken in later measurements."""

    orbit: Any  # the updated orbit

    def draw(self, request: Request) -> Draws:
        """Draw from the fitted transient, and then from the updated orbit."""
        spun_up: SpunUp = self.fitted
        orbit = replace(self.orbit, fitted=spun_up.orbit)
        return spun_up.spliced(request, orbit.draw)
