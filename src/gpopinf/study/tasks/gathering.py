"""The rule that puts runs together with their parameters."""

import xarray as xr

from gpopinf.io.observations.observations import read_observations
from gpopinf.io.requests.parametric_runs import read_parametric, with_parameters
from gpopinf.settings import ReadSettings
from gpopinf.study.tasks.request import Request


def gather(request: Request) -> xr.Dataset:
    """From the runs that were read one by one, which are the first inputs, or else from the user's files."""
    settings, reading = request.settings, request.section(ReadSettings)
    if not (files := settings.get("runs")):
        return read_parametric(settings["data"], settings["parameters"], reading, settings["inputs"])
    chosen = reading.model_copy(update={"variables": None})  # each run has only those, under their new names
    observations = read_observations(request.inputs[: len(files)], chosen, settings["inputs"])
    return with_parameters(observations, files, settings["parameters"], reading)
