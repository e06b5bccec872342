"""The rule that reads a user's files, in place of a simulation."""

import xarray as xr

from gpopinf.io.observations.observations import read_observations
from gpopinf.settings import ReadSettings
from gpopinf.study.tasks.request import Request


def read(request: Request) -> xr.Dataset:
    """The files that the settings name → observations."""
    return read_observations(request.settings["data"], request.section(ReadSettings), request.settings["inputs"])
