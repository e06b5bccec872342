"""The rule that runs `stages.simulate`."""

import xarray as xr

from gpopinf.stages import simulate as stage
from gpopinf.study.tasks.request import Request
from gpopinf.systems.settings import SimulateSettings


def simulate(request: Request) -> xr.Dataset:
    return stage.simulate(request.section(SimulateSettings))
