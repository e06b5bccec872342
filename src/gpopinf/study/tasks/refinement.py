"""The rule that runs `stages.refine`."""

import xarray as xr

from gpopinf.settings import RefineSettings
from gpopinf.stages import refine as stage
from gpopinf.study.tasks.request import Request


def refine(request: Request) -> xr.Dataset:
    """Posterior and series → model."""
    return stage.refine(request.load(0), request.open(1), request.section(RefineSettings))
