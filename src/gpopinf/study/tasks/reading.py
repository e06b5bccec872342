"""The rule that reads a user's files, in place of a simulation."""

import xarray as xr

from gpopinf.io.observations import read_observations
from gpopinf.settings import ColumnSearch, ReadSettings
from gpopinf.study.tasks.request import Request


def read(request: Request) -> xr.Dataset:
    """The files that the settings name → observations."""
    reading = request.section(ReadSettings)
    if "columns" in request.settings:
        reading = ColumnSearch.of(reading, request.settings["columns"])
    return read_observations(request.settings["data"], reading, request.settings["inputs"])
