"""An ODE under each method."""

import numpy as np
import xarray as xr

from gpopinf.io.files.store import stamp
from gpopinf.io.stored.ode import ode_of
from gpopinf.runtime.arrays import Array
from gpopinf.settings import (
    PosteriorSettings,
    RefineSettings,
    RegressionSettings,
    TuneSettings,
)
from gpopinf.stages.ode.paper import check_regressible, complete_paper
from gpopinf.stages.variant import PAPER, REFINED, Setup, Variant

_START_GAMMA = 1e-6  # beside each column of the regression: only enough to make it regular


class _Equations(Variant):
    def set_up(self, gps: xr.Dataset, settings: RegressionSettings) -> Setup | None:
        ode = ode_of(gps)
        columns = [column for state in ode.parsed.states if (column := ode.parsed.column_of(state)) is not None]
        if len(columns) < len(ode.parsed.states) or np.isnan(gps["gp_variance"].values[:, columns]).any():
            return None
        spec = ode.parsed.spec
        if spec.doses:  # a GP cannot follow the jumps
            return None
        if ode.has_delays or ode.settles or spec.varying:
            return None
        shared = not ode.parsed.conditions and not any(parameter.each for parameter in spec.parameters.values())
        return Setup(ode, columns, linear=shared and not ode.nonlinear_parameters())


class _Paper(_Equations):
    method = PAPER

    def set_up(self, gps: xr.Dataset, settings: RegressionSettings) -> Setup | None:
        check_regressible(gps)
        return super().set_up(gps, settings)

    def choose_gamma(self, regression: xr.Dataset, settings: TuneSettings) -> Array:
        from gpopinf.stages.gamma import search_gamma

        return search_gamma(regression, ode_of(regression), settings, "ode_misses_data")

    def complete(self, posterior: xr.Dataset, series: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
        return complete_paper(posterior)


class _Refined(_Equations):
    method, needs_regression = REFINED, False

    def choose_gamma(self, regression: xr.Dataset, settings: TuneSettings) -> Array:
        columns = np.linalg.norm(regression["triangle"].values[0, :, :-1], axis=0)
        return np.where(columns > 0, _START_GAMMA * columns, 1.0)

    def complete(self, posterior: xr.Dataset, series: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
        return posterior

    def refine(self, start: xr.Dataset, series: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
        from gpopinf.stages.ode.refine import refine_ode

        return stamp(refine_ode(start, series, settings), "model", settings)


VARIANTS: dict[str, Variant] = {"paper": _Paper(), "refined": _Refined()}
