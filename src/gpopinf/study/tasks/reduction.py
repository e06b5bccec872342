"""The rule that runs `stages.reduce`."""

import xarray as xr

from gpopinf.io.observations.observations import in_memory_or_chunked
from gpopinf.settings import ReduceSettings
from gpopinf.stages import reduce as stage
from gpopinf.study.tasks.request import Request


def reduce(request: Request) -> xr.Dataset:
    """Observations → basis."""
    supplied = request.settings.get("weights"), request.settings.get("basis")
    return stage.reduce(in_memory_or_chunked(request.open(0)), request.section(ReduceSettings), *supplied)
