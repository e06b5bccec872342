"""The rule that runs `stages.regress`."""

import xarray as xr

from gpopinf.settings import RegressionSettings
from gpopinf.stages import regress as stage
from gpopinf.study.tasks.request import Request


def regress(request: Request) -> xr.Dataset:
    """GPs → regression."""
    return stage.regress(request.load(0), request.section(RegressionSettings))
