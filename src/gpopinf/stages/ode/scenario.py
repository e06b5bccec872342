"""Which of an ODE's experiments a forecast is of, and under which doses."""

from typing import Any

import xarray as xr

from gpopinf.io.experiments.doses import read_doses
from gpopinf.io.files.store import get_json
from gpopinf.io.stored.ode import ode_of
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion


def chosen_experiment(model: xr.Dataset, experiment: Any, doses: Any) -> tuple[int, Array | None]:
    """The index of the experiment that is named by its group's value, its label or its number; and any new doses."""
    if (model.attrs["dynamics"], model.attrs["method"]) != ("ode", "refined"):
        raise InputError("--experiment and --doses are for a model from `estimate` with --method refined.")
    entries = get_json(model, "experiments") or [{"label": f"file {k + 1}"} for k in range(model.sizes["trajectory"])]
    names = {str(entry.get("value", k + 1)): k for k, entry in reversed(list(enumerate(entries)))}
    names |= {entry["label"]: k for k, entry in enumerate(entries)}
    if experiment is not None and str(experiment) not in names:
        raise InputError(f"the model has no experiment '{experiment}'. {suggestion(str(experiment), sorted(names))}")
    index = 0 if experiment is None else names[str(experiment)]
    if doses is None:
        return index, None
    return index, read_doses([doses], ode_of(model).parsed.spec, model, [entries[index]])[0]
