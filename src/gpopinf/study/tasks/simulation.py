"""The rule that runs `study.simulate`."""

import xarray as xr

from gpopinf.settings import SimulateSettings
from gpopinf.study import simulate as stage
from gpopinf.study.tasks.request import Request


def simulate(request: Request) -> xr.Dataset:
    """Settings → truth."""
    return stage.simulate(request.section(SimulateSettings))
