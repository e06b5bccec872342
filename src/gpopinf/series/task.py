"""All that the refined fit of a reduced model is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpopinf.core.basis import Basis
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import HARMONICS
from gpopinf.runtime.arrays import Array
from gpopinf.series.spectrum import Spectrum
from gpopinf.statespace.problem import Units, training_inputs, units_of


@dataclass(frozen=True)
class GpSummary:
    """What the GPs found in the K stored modes."""

    signal: Array  # (K,), whether each beats white noise
    noise: Array  # (trajectories, K)
    length_scale: Array  # (trajectories, K)
    derivatives: Array  # (m', r)


@dataclass(frozen=True)
class Task:
    """The data, what the stages before have found, and the settings."""

    trajectories: list[Trajectory]  # in the K stored modes, with inputs up to `until`
    basis: Basis  # of the R modes to forecast
    spectrum: Spectrum
    gps: GpSummary
    dynamics: Polynomial  # of the regression
    operators: Array  # (r, d), its mean
    families: Sequence[str]
    choose_rank: bool  # if so, r is the highest to try
    choose_operators: bool  # if so, richer ones are tried too
    prior: str | float
    until: float
    margin: float
    integrator: str
    seed: int
    period: float | None = None  # of the seasons among the inputs
    transform: str = "none"

    @property
    def own_inputs(self) -> int:
        """How many of the inputs are the user's. They come before the seasons'."""
        return self.dynamics.inputs - 2 * HARMONICS * bool(self.period)

    @cached_property
    def levels(self) -> Array | None:
        """The means of the scaled columns, (R,), if the coordinates are a rotation of a few, in the user's units."""
        if self.transform == "log" or self.spectrum.columns(len(self.basis.modes)) is None:
            return None
        return np.asarray(self.basis.mean[self.spectrum.point_variance > 0], dtype=float)

    @cached_property
    def series(self) -> Array:
        """(m, K)."""
        return np.vstack([each.values for each in self.trajectories])

    @cached_property
    def input_offset(self) -> Array:
        """The inputs' means, (p,), where c and A can absorb them. The priors then do not depend on their origins."""
        return training_inputs(self.trajectories).mean(axis=0) * ({"c", "A"} <= set(self.dynamics.operators))

    @cached_property
    def centred(self) -> list[Trajectory]:
        """The trajectories, with `input_offset` taken from their inputs."""
        return [replace(each, inputs=each.inputs.less(self.input_offset)) for each in self.trajectories]

    @cached_property
    def units(self) -> Units:
        """The natural sizes, at the regression's rank."""
        return units_of(self.centred, self.dynamics.rank, self.gps.derivatives)
