"""The rule that runs `stages.gp`."""

import xarray as xr

from gpopinf.settings import GPSettings
from gpopinf.stages import gp as stage
from gpopinf.study.tasks.request import Request


def fit_gps(request: Request) -> xr.Dataset:
    """Series → GPs."""
    return stage.fit_gps(request.open(0), request.section(GPSettings))
