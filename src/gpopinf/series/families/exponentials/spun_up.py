"""An orbit that the state reached only after a spin-up, as a member of a mixture."""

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
    """The snapshots up to that time after the run's start, and those from it on. One is in both."""
    first = int(np.searchsorted(run.times, run.times[0] + spin_up).clip(1, len(run.times) - 1))
    return run.rows(slice(first + 1)), run.rows(slice(first, None))


@dataclass(frozen=True)
class SpunUp(Member):
    """`orbit` is learned from the times after `spin_up`. Before it, `transient` only joins up the data."""

    transient: Exponentials
    orbit: Exponentials
    spin_up: float

    extrapolates = True
    family = property(lambda self: self.orbit.family)
    rank = property(lambda self: self.orbit.rank)
    size = property(lambda self: self.orbit.size)
    noise = property(lambda self: self.orbit.noise)

    def describe(self) -> Phrase:
        """The orbit, and how much of the data came before it."""
        values = {"orbit": self.orbit.describe(), "time": self.spin_up}
        return Phrase("{orbit}, after a spin-up of at most {time:duration}", values)

    def update(self, data: Trajectory, later: Measurements, noise: float | None) -> Assimilation:
        """Only the orbit changes."""
        found = self.orbit.update(split(data, self.spin_up)[1], later, noise)
        return found._replace(member=UpdatedSpunUp(found.member, fitted=self))

    def draw(self, request: Request) -> Draws:
        """Nothing is known of the way to the orbit from a start that is off it, so that gets the data's own spread."""
        if request.scenario.start is None:
            return self.spliced(request, self.orbit.draw)
        if self.orbit.passes_through(request.scenario.start):
            return self.orbit.draw(replace(request, data=split(request.data, self.spin_up)[1]))
        normal = request.normal(Stream.OFF_ORBIT, self.rank, self.orbit.span / self.orbit.terms.parameters[0])
        spread = request.data.values.mean(axis=0) + request.data.values.std(axis=0) * normal
        return Draws(spread * np.ones((len(request.scenario.times), 1)), 0)

    def spliced(self, request: Request, draw_orbit: Callable[[Request], Draws]) -> Draws:
        """Paths of a training run, from the transient and then from `draw_orbit`."""
        early, late = split(request.data, self.spin_up)
        times = np.split(request.scenario.times, [np.searchsorted(request.scenario.times, late.times[0])])
        paths = [
            draw(replace(request, data=data, scenario=replace(request.scenario, times=own))).paths
            for draw, data, own in zip((self.transient.draw, draw_orbit), (early, late), times, strict=True)
            if len(own)
        ]
        return Draws(np.concatenate(paths, axis=1), 0)


@dataclass(frozen=True)
class UpdatedSpunUp(Updated):
    """Later measurements of a run that has reached its orbit."""

    orbit: Any  # the updated orbit

    def draw(self, request: Request) -> Draws:
        """The transient is as it was."""
        drawn: Draws = self.fitted.spliced(request, replace(self.orbit, fitted=self.fitted.orbit).draw)
        return drawn
