"""One run of a system, as the numerical code sees it."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class Trajectory:
    """Observations y(t) of r series, and the inputs u(t) that drove them."""

    times: Array  # (m,), sorted
    values: Array  # (m, r), NaN where not observed
    inputs: Signal
    seen: Array | None = None  # (m, c): if gaps were filled, the share observed of each of c parts of a snapshot
    parameters: Array = field(default_factory=lambda: np.zeros(0))  # (p,), in a parameter study

    @property
    def noise_scale(self) -> Array:
        """Each snapshot's noise variance, relative to that of a snapshot without gaps, (m,)."""
        if self.seen is None:
            return np.ones(len(self.times))
        return 1 / np.maximum(self.seen.mean(axis=1), 0.01)

    @property
    def step(self) -> float:
        """The median time between snapshots; infinite if there is only one."""
        steps = np.diff(np.unique(self.times))
        return float(np.median(steps)) if len(steps) else np.inf

    def rows(self, rows: slice | Array) -> Self:
        """Some of the observations."""
        seen = None if self.seen is None else self.seen[rows]
        return replace(self, times=self.times[rows], values=self.values[rows], seen=seen)
