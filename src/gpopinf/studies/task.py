"""What the families of a parameter study are given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array
from gpopinf.series.member import Member, Training
from gpopinf.series.spectrum import Spectrum
from gpopinf.studies.space import Space


@dataclass(frozen=True)
class StudyTask:
    """The data and the settings of a parameter study."""

    trajectories: list[Trajectory]  # in the K stored modes, with their parameters
    spectrum: Spectrum
    modes: int  # R, to forecast
    rank: int  # of the polynomial
    operators: str | None
    families: Sequence[str]
    integrator: str
    seed: int
    clean: bool  # whether the noise is too small to need smoothing
    coarser: Sequence[Sequence[Trajectory]] = ()  # the runs of each lower fidelity, the lowest first
    reduced_budget: bool = (
        False  # whether a large study's dynamics may be fitted briefly, as no forecast is meant to need them
    )


@dataclass(frozen=True, kw_only=True)
class TrainingRuns(Training):
    """A study's runs, or those that a backtest allows. Time counts from each run's start."""

    space: Space  # of all the runs, in a backtest too
    noise: Array = field(default_factory=lambda: np.zeros(0))  # (R,), the variance of a measurement

    @cached_property
    def points(self) -> Array:
        """The runs' parameters, (N, p)."""
        return np.array([each.parameters for each in self.trajectories])

    def only(self, kept: Array) -> Self:
        """The trajectories with these numbers."""
        return replace(self, trajectories=[self.trajectories[k] for k in kept], memo={})


# Learns a parametric member of a structure that is already chosen, from part of the runs, whose numbers come second.
Relearner = Callable[[TrainingRuns, Array], Member | None]
