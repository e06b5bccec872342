"""The rule that runs `stages.tune`."""

import xarray as xr

from gpopinf.settings import TuneSettings
from gpopinf.stages import tune as stage
from gpopinf.study.tasks.request import Request


def tune(request: Request) -> xr.Dataset:
    """Regression → tuning."""
    return stage.tune(request.load(0), request.section(TuneSettings))
