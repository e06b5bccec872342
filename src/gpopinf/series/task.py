"""The inputs of the refined fit of a reduced model."""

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
    """The results of the GPs that were fitted to the K stored modes."""

    signal: Array  # (K,), whether each mode's GP fits better than white noise
    noise: Array  # (trajectories, K), the noise variances
    length_scale: Array  # (trajectories, K)
    derivatives: Array  # (m', r), the estimated time derivatives of the regression's states


@dataclass(frozen=True)
class Task:
    """The data, the results of the earlier steps, and the settings.

    Of the K modes that are stored, the leading R are forecast, and the leading r are the states of the regression.
    """

    trajectories: list[Trajectory]  # in the K stored modes, with inputs up to `until`
    basis: Basis  # of the R modes to forecast
    spectrum: Spectrum
    gps: GpSummary
    dynamics: Polynomial  # of the regression
    operators: Array  # (r, d), the regression's posterior mean
    families: Sequence[str]
    choose_rank: bool  # if so, r is the highest rank to try
    choose_operators: bool  # if so, more operators are tried too
    prior: str | float
    until: float
    margin: float
    integrator: str
    seed: int
    period: float | None = None  # of the seasons among the inputs
    transform: str = "none"

    @property
    def user_input_count(self) -> int:
        """The number of the user's inputs. They come before the sines and cosines of the seasons."""
        seasonal_inputs = 2 * HARMONICS if self.period else 0
        return self.dynamics.inputs - seasonal_inputs

    @cached_property
    def levels(self) -> Array | None:
        """The means of the scaled columns, (R,).

        It is None unless the coordinates are a rotation of a few columns, whose logarithms have not been taken.
        """
        if self.transform == "log" or self.spectrum.columns(len(self.basis.modes)) is None:
            return None
        return np.asarray(self.basis.mean[self.spectrum.point_variance > 0], dtype=float)

    @cached_property
    def series(self) -> Array:
        """The snapshots of all the trajectories, stacked: (m, K)."""
        return np.vstack([run.values for run in self.trajectories])

    @cached_property
    def input_offset(self) -> Array:
        """The inputs' means, (p,), if the operators c and A can absorb them, and otherwise zeros.

        Once these are subtracted, the priors do not depend on the origins of the inputs' scales.
        """
        means = training_inputs(self.trajectories).mean(axis=0)
        if {"c", "A"} <= set(self.dynamics.operators):
            return means
        return 0 * means

    @cached_property
    def centred(self) -> list[Trajectory]:
        """The trajectories, with `input_offset` subtracted from their inputs."""
        return [replace(run, inputs=run.inputs.less(self.input_offset)) for run in self.trajectories]

    @cached_property
    def units(self) -> Units:
        """The natural scales of time, the states and the inputs, at the regression's rank."""
        return units_of(self.centred, self.dynamics.rank, self.gps.derivatives)
