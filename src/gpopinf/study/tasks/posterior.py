"""The rule that runs `stages.posterior`."""

import xarray as xr

from gpopinf.settings import PosteriorSettings
from gpopinf.stages import posterior as stage
from gpopinf.study.tasks.request import Request


def solve(request: Request) -> xr.Dataset:
    """Tuning and series → posterior."""
    return stage.posterior(request.load(0), request.open(1), request.section(PosteriorSettings))
