"""The rule that runs `stages.rom.parametric`."""

import xarray as xr

from gpopinf.settings import ParametricSettings
from gpopinf.stages.rom.parametric import fit_runs
from gpopinf.study.tasks.request import Request


def fit(request: Request) -> xr.Dataset:
    """GPs and basis → model."""
    return fit_runs(request.load(0), request.open(1), request.section(ParametricSettings))
