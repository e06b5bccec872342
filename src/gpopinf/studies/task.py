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


@dataclass(frozen=True, kw_only=True)
class StudyTask:
    """The data and the settings of a parameter study."""

    trajectories: list[Trajectory]  # the runs of the highest fidelity, in the K stored modes, with their parameters
    coarser: Sequence[Sequence[Trajectory]]  # the runs of each lower fidelity, the lowest first
    spectrum: Spectrum
    modes: int  # R, the number to forecast
    rank: int  # r, of the polynomial
    initial_time: float  # the start of the first run
    until: float  # the default end of a forecast
    operators: str | None
    families: Sequence[str]
    integrator: str
    seed: int
    clean: bool  # whether the noise is too small to need smoothing
    may_reduce_budget: bool  # whether no forecast is meant to need dynamics, so that a large study may fit them briefly
    reduced_budget: bool = False  # whether they are fitted briefly, which the fallback's backtest decides

    @property
    def all_trajectories(self) -> list[Trajectory]:
        """The finest runs, and then those of each lower fidelity."""
        trajectories = list(self.trajectories)
        for level in self.coarser:
            trajectories += level
        return trajectories


@dataclass(frozen=True, kw_only=True)
class TrainingRuns(Training):
    """A study's finest runs in R coordinates, or those that a backtest allows. Time counts from each run's start."""

    space: Space  # of all the runs, in a backtest too
    noise: Array = field(default_factory=lambda: np.zeros(0))  # (R,), the variance of a measurement
    coarser: Sequence[Sequence[Trajectory]] = ()  # the runs of each lower fidelity, the lowest first

    @cached_property
    def points(self) -> Array:
        """The runs' parameters, (N, p)."""
        return np.array([run.parameters for run in self.trajectories])

    def only(self, kept: Array) -> Self:
        """The runs with these indices."""
        return replace(self, trajectories=[self.trajectories[k] for k in kept], memo={})


# Learns a member again, with the structure already chosen, from some of the runs and their indices in the study.
Relearner = Callable[[TrainingRuns, Array], Member | None]
