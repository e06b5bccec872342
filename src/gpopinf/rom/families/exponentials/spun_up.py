"""An orbit that the state reached only after a spin-up, as a member of an average."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws
from gpopinf.core.posterior import paired_normal
from gpopinf.core.trajectory import Trajectory
from gpopinf.rom.families.exponentials.member import Exponentials
from gpopinf.rom.member import Request
from gpopinf.runtime.arrays import Array


def split(run: Trajectory, spin_up: float) -> tuple[Trajectory, Trajectory]:
    """The snapshots up to that time after the run's start, and those from it on. One is in both."""
    first = int(np.searchsorted(run.times, run.times[0] + spin_up).clip(1, len(run.times) - 1))
    return run.rows(slice(first + 1)), run.rows(slice(first, None))


@dataclass(frozen=True)
class SpunUp:
    """`orbit` is learned from the times after `spin_up`. Before it, `transient` only joins up the data."""

    transient: Exponentials
    orbit: Exponentials
    spin_up: float

    @property
    def family(self) -> str:
        """The orbit's."""
        return self.orbit.family

    @property
    def rank(self) -> int:
        """R."""
        return self.orbit.rank

    @property
    def size(self) -> int:
        """The orbit's."""
        return self.orbit.size

    @property
    def noise(self) -> Array:
        """(R,)."""
        return self.orbit.noise

    @property
    def extrapolates(self) -> bool:
        """As the orbit does."""
        return self.orbit.extrapolates

    def describe(self) -> Finding:
        """The orbit, and how much of the data came before it."""
        return Finding("spun_up", {"orbit": self.orbit.describe(), "time": self.spin_up})

    def draw(self, request: Request) -> Draws:
        """Nothing is known of the way to the orbit from a start that is off it, so that gets the data's own spread."""
        if request.scenario.start is None:
            return self.spliced(request, self.orbit.draw)
        if self.orbit.passes_through(request.scenario.start):
            return self.orbit.draw(replace(request, data=split(request.data, self.spin_up)[1]))
        normal = paired_normal(np.random.default_rng([request.seed, 14]), request.draws, self.rank)
        spread = request.data.values.mean(axis=0) + request.data.values.std(axis=0) * normal
        return Draws(np.repeat(spread[:, None], len(request.scenario.times), axis=1), 0)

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
