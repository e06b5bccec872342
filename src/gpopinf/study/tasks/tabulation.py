"""The rule that runs `stages.tabulate`."""

import xarray as xr

from gpopinf.io.experiments.equations import read_equations
from gpopinf.io.observations.observations import require_real
from gpopinf.settings import WindowSettings
from gpopinf.stages import tabulate as stage
from gpopinf.study.tasks.request import Request


def tabulate(request: Request) -> xr.Dataset:
    """Observations → series."""
    return stage.tabulate(
        require_real(request.load(0)), read_equations(request.settings["equations"]), request.section(WindowSettings)
    )
