"""The rule that runs `stages.observe`."""

import xarray as xr

from gpopinf.data.observations import in_memory_or_chunked
from gpopinf.stages import observe as stage
from gpopinf.study.tasks.request import Request
from gpopinf.systems.settings import ObserveSettings


def observe(request: Request) -> xr.Dataset:
    return stage.observe(in_memory_or_chunked(request.open(0)), request.section(ObserveSettings))
