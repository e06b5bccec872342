"""What differs between the wings and the methods on the way to a model. The stages ask a Variant."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import xarray as xr

from gpopinf.dynamics.base import Dynamics
from gpopinf.runtime.arrays import Array
from gpopinf.settings import (
    PosteriorSettings,
    RefineSettings,
    RegressionSettings,
    TuneSettings,
)


@dataclass(frozen=True)
class Method:
    """How a method sets up the regression."""

    points_per_length: int  # estimation times in the shortest length scale
    points: tuple[int, int]  # their least and their greatest usual number
    relative_jitter: float | None  # τ beside a derivative's prior variance, in place of the setting
    posterior_kind: str  # what the posterior's file is


PAPER = Method(24, (80, 400), None, "model")
REFINED = Method(4, (40, 200), 1e-3, "posterior")  # τ stands for the model's own error, which the paper omits


@dataclass(frozen=True)
class Setup:
    """What to regress."""

    dynamics: Dynamics
    columns: list[int]  # of the series, one for each state
    linear: bool = True  # in its unknowns; if not, there are estimates but no regression


class Variant(ABC):
    """One wing under one method. Its methods come in the order of the stages."""

    method: ClassVar[Method]
    needs_regression: ClassVar[bool] = True  # or it can search for a start

    @abstractmethod
    def set_up(self, gps: xr.Dataset, settings: RegressionSettings) -> Setup | None:
        """Choose the dynamics, and note them in `gps`. None if the GPs cannot estimate every state."""

    @abstractmethod
    def choose_gamma(self, regression: xr.Dataset, settings: TuneSettings) -> Array:
        """γ for each column of the regression, (d,)."""

    @abstractmethod
    def complete(self, posterior: xr.Dataset, series: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
        """Add what a forecast needs beside the posterior. `series` is the basis, for a reduced model."""

    def refine(self, start: xr.Dataset, series: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
        """The model. For the paper's method that is `start` itself."""
        return start


def variant_of(dataset: xr.Dataset) -> Variant:
    """Of a Dataset from the regression on. Only its own wing is imported: an ODE's needs SymPy."""
    if dataset.attrs["dynamics"] == "ode":
        from gpopinf.stages.ode.variants import VARIANTS
    else:
        from gpopinf.stages.rom.variants import VARIANTS
    return VARIANTS[dataset.attrs["method"]]
