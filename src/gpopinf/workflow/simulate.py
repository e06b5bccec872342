"""The stage that simulates the truth: one of the paper's systems, solved finely and without noise."""

import xarray as xr

from gpopinf.reading.observations.observations import assemble
from gpopinf.reading.parsing.clock import Clock
from gpopinf.settings import SimulateSettings
from gpopinf.storage.store import set_json, stamp
from gpopinf.workflow.reproduction.systems import euler, heat, seird


def simulate(settings: SimulateSettings) -> xr.Dataset:
    """Solve the system that the settings name.

    The attribute `unseen` counts the trajectories at the end that are only for scoring, and are never observed.
    """
    if settings.system == "euler":
        truth = assemble(euler.simulate(), Clock(units="s"))
    elif settings.system == "heat":
        truth = assemble(heat.simulate(settings.diffusion), Clock(), heat.INPUT_NAMES, heat.signals())
        truth.attrs["unseen"] = 1
    else:
        truth = assemble(seird.simulate(), Clock(units="days"))
        set_json(truth, true_parameters=seird.PARAMETERS)
    return stamp(truth.assign_attrs(system=settings.system), "observations", settings)
