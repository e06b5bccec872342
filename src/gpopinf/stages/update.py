"""Model and later measurements → a newer model."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from gpopinf.io.files.store import stamp
from gpopinf.runtime.errors import InputError
from gpopinf.runtime.progress import report
from gpopinf.settings import ReadSettings


def update(
    model: xr.Dataset,
    sources: Sequence[Any],
    reading: ReadSettings,
    inputs: Sequence[Any] = (),
    experiment: Any = None,
    doses: Sequence[Any] = (),
) -> xr.Dataset:
    """The arguments are as `gpopinf.update` takes them. `model` is left as it is."""
    if not sources:
        raise InputError("no data was given.")
    if model.attrs["method"] == "paper":
        raise InputError(
            "a model from --method paper cannot be updated: it has no model of the noise to weigh new data by. "
            "Use the default method."
        )
    if "run_parameters" in model.attrs:
        raise InputError(
            "a model from `fit --parameters` cannot be updated: it describes many runs, and continues none. "
            "Fit again with the new run, or forecast from a snapshot with `predict --start`."
        )
    report("Taking in the measurements")
    if model.attrs["dynamics"] == "ode":
        from gpopinf.stages.ode.update import update_equations

        return stamp(update_equations(model, sources, reading, inputs, experiment, doses), "model")
    if experiment is not None or doses:
        raise InputError("--experiment and --doses are for a model from `estimate`.")
    from gpopinf.stages.rom.update import update_reduced

    return stamp(update_reduced(model, sources, inputs, reading), "model")
