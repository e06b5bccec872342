"""The stages one after another, in memory, as the workflow's rules run them through files."""

import xarray as xr

from gpopinf.settings import (
    GPSettings,
    ParametricSettings,
    PosteriorSettings,
    RefineSettings,
    RegressionSettings,
    Section,
    TuneSettings,
)
from gpopinf.stages.gp import fit_gps
from gpopinf.stages.posterior import posterior, refine
from gpopinf.stages.regress import regress
from gpopinf.stages.tune import tune


def model_from_series(series: xr.Dataset, settings: Section) -> xr.Dataset:
    """From a basis, or an ODE's columns, to the model."""
    return model_from_gps(fit_gps(series, settings.section(GPSettings)), series, settings)


def model_from_gps(gps: xr.Dataset, series: xr.Dataset, settings: Section) -> xr.Dataset:
    """The stages after the GPs."""
    if "run_parameters" in gps.attrs:
        from gpopinf.stages.rom.parametric import fit_runs

        return fit_runs(gps, series, settings.section(ParametricSettings))
    return refine(start_from_gps(gps, series, settings), series, settings.section(RefineSettings))


def start_from_gps(gps: xr.Dataset, series: xr.Dataset, settings: Section) -> xr.Dataset:
    """The paper's model, or what the refined fit starts from."""
    tuning = tune(regress(gps, settings.section(RegressionSettings)), settings.section(TuneSettings))
    return posterior(tuning, series, settings.section(PosteriorSettings))
