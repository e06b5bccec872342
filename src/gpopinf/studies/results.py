"""The Dataset in which a study's model is stored. `model.py` reads it back."""

import xarray as xr

from gpopinf.basis.layout import layout_variable_names
from gpopinf.runtime.arrays import Array
from gpopinf.series.results import listed_members
from gpopinf.settings import ParametricSettings
from gpopinf.storage.packing import pack
from gpopinf.storage.store import set_json
from gpopinf.storage.variables import with_variables
from gpopinf.studies.calibration.by_run import ByRun
from gpopinf.studies.task import StudyTask
from gpopinf.studies.verdict import Verdict


def start_dataset(gps: xr.Dataset, settings: ParametricSettings) -> xr.Dataset:
    """The runs and their GPs, marked as the beginning of a parametric model."""
    start = gps.assign_attrs(dynamics="parametric", method=settings.method)
    if settings.period is not None:
        start.attrs["period"] = settings.period
    return start


def model_dataset(
    start: xr.Dataset, pod: xr.Dataset, task: StudyTask, mixture: ByRun, weights: Array, verdict: Verdict
) -> xr.Dataset:
    """Add to `start` the modes to forecast, the mixture with its members' mean `weights`, and the scores."""
    model = with_variables(
        start,
        basis=pod["basis"].values[: task.modes],
        mean=pod["mean"].values,
        singular_values=pod["singular_values"].values,
    )
    model = model.assign({name: pod[name].variable for name in layout_variable_names(pod)})

    model = pack(model, "ensemble", mixture)
    model = model.assign_attrs(rank=task.modes, until=task.until, initial_time=task.initial_time, clean=int(task.clean))

    members = listed_members(model, mixture.members, weights)
    held_out = {"error": verdict.errors, "coverage": verdict.coverages}
    set_json(model, members=members, held_out=held_out)
    return model
