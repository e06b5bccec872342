"""The rule that reads a user's files, when they are an ODE's experiments."""

import xarray as xr

from gpopinf.io.experiments.equations import read_equations
from gpopinf.io.experiments.experiments import read_experiments
from gpopinf.settings import ReadSettings
from gpopinf.study.tasks.request import Request


def read(request: Request) -> xr.Dataset:
    """The files that the settings name → observations, split and spread as the equations need them."""
    settings, spec = request.settings, read_equations(request.settings["equations"])
    return read_experiments(
        settings["data"], spec, request.section(ReadSettings), settings["inputs"], settings["group"]
    )
