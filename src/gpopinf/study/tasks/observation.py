"""The rule that runs `study.observe`."""

import xarray as xr

from gpopinf.io.observations.observations import in_memory_or_chunked
from gpopinf.settings import ObserveSettings
from gpopinf.study import observe as stage
from gpopinf.study.tasks.request import Request


def observe(request: Request) -> xr.Dataset:
    """Truth → observations."""
    return stage.observe(in_memory_or_chunked(request.open(0)), request.section(ObserveSettings))
