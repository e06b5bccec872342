"""A reduced model under each method."""

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.io.files.store import stamp
from gpopinf.io.stored.layout import placing_names
from gpopinf.io.stored.series import driven_trajectories, estimates_of, input_count, polynomial_of, trajectories_of
from gpopinf.io.stored.variables import with_variables
from gpopinf.runtime.arrays import Array
from gpopinf.settings import (
    PosteriorSettings,
    RefineSettings,
    RegressionSettings,
    TuneSettings,
)
from gpopinf.stages.messages import record
from gpopinf.stages.rom.structure import choose_structure
from gpopinf.stages.variant import PAPER, REFINED, Setup, Variant
from gpopinf.statespace.problem import units_of

# The refined start's γ, in natural units: strong on the terms that can blow up, and weak on the rest.
_START_GAMMA = {"c": 0.1, "A": 0.1, "B": 0.1, "N": 30.0, "H": 30.0, "G": 100.0}


class _Reduced(Variant):
    def complete(self, posterior: xr.Dataset, series: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
        rank, first = posterior.attrs["rank"], trajectories_of(posterior)[0]
        start = estimates_of(posterior, 0)[1][0] if settings.initial_state == "gp" else first.values[0, :rank]
        model = with_variables(posterior, basis=series["basis"][:rank].values, initial_state=start)
        model = model.assign(
            {name: series[name].variable for name in ["mean", "singular_values", *placing_names(series)]}
        )
        return model.assign_attrs(initial_time=first.times[0])


class _Paper(_Reduced):
    method = PAPER

    def set_up(self, gps: xr.Dataset, settings: RegressionSettings) -> Setup:
        letters = "cAHBN" if input_count(gps) else "cAH"
        setup = choose_structure(gps, settings, letters, "rank", dense=False)
        record(gps, *[Finding("paper_operators", {"letters": letters})] * (settings.operators is None))
        return setup

    def choose_gamma(self, regression: xr.Dataset, settings: TuneSettings) -> Array:
        from gpopinf.stages.gamma import search_gamma

        return search_gamma(regression, polynomial_of(regression), settings, "rom_misses_data")


class _Refined(_Reduced):
    method = REFINED

    def set_up(self, gps: xr.Dataset, settings: RegressionSettings) -> Setup:
        return choose_structure(gps, settings, "cAB" if input_count(gps) else "cA", "highest_rank", dense=True)

    def choose_gamma(self, regression: xr.Dataset, settings: TuneSettings) -> Array:
        dynamics = polynomial_of(regression)
        units = units_of(driven_trajectories(regression), dynamics.rank, regression["slope_estimate"].values)
        return np.array([_START_GAMMA[group] for group in dynamics.groups]) / units.of_operators(dynamics)

    def refine(self, start: xr.Dataset, series: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
        from gpopinf.stages.rom.refine import refine_rom

        return stamp(refine_rom(start, series, settings), "model", settings)


VARIANTS: dict[str, Variant] = {"paper": _Paper(), "refined": _Refined()}
