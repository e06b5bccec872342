"""The rule that runs `stages.update`."""

import xarray as xr

from gpopinf.settings import ReadSettings
from gpopinf.stages import update as stage
from gpopinf.study.tasks.request import Request


def update(request: Request) -> xr.Dataset:
    """Model and the files in `update` → a newer model. Those may hold only some of `variables`."""
    settings, reading = request.settings, request.section(ReadSettings).model_copy(update={"variables": None})
    supplied = settings["update_inputs"], settings["update_experiment"], settings["update_doses"]
    return stage.update(request.load(0), settings["update"], reading, *supplied)
