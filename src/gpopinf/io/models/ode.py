"""ODEs in Datasets."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.core.model import Model
from gpopinf.core.posterior import Posterior
from gpopinf.io.inputs import input_names
from gpopinf.io.models.stored import arrays_of, posterior_of, require, with_posterior, with_variables
from gpopinf.io.store import get_json, set_json
from gpopinf.ode.equations import Equations, ParsedEquations
from gpopinf.ode.model import FittedOde, PaperOde
from gpopinf.ode.system import Ode


def ode_of(dataset: xr.Dataset) -> Ode:
    """The equations of a model, or of any stage before it."""
    spec = Equations.parse(get_json(dataset, "equations"), "the model's equations")
    return Ode(ParsedEquations(spec, input_names(dataset), get_json(dataset, "columns")))


def _shared(dataset: xr.Dataset) -> tuple[Ode, Posterior, Array, float]:
    require(dataset, ["equations", "columns", "column_units", "parameters", "correlations", "start_time"])
    size, times = arrays_of(dataset, "state_size", "sample_time")
    return ode_of(dataset), posterior_of(dataset), size, float(np.ptp(times))


def _read_paper(dataset: xr.Dataset) -> PaperOde:
    require(dataset, ["gamma", "training_error"])
    return PaperOde(*_shared(dataset), arrays_of(dataset, "initial_state")[0], dataset.attrs["until"])


def _read_refined(dataset: xr.Dataset) -> FittedOde:
    require(dataset, ["freedom"])
    lower, upper, logarithmic = arrays_of(dataset, "lower_bound", "upper_bound", "logarithmic")
    return FittedOde(*_shared(dataset), dataset.attrs["freedom"], (lower, upper), logarithmic > 0)


READERS: dict[str, Callable[[xr.Dataset], Model]] = {"paper": _read_paper, "refined": _read_refined}


def with_ode(start: xr.Dataset, fitted: FittedOde) -> xr.Dataset:
    """The Dataset of the regression that `fitted` started from, with `fitted` in its place."""
    dataset = with_variables(
        with_posterior(start.drop_vars("gamma", errors="ignore"), fitted.posterior),
        logarithmic=fitted.logarithmic.astype(np.int8),
        lower_bound=fitted.bounds[0],
        upper_bound=fitted.bounds[1],
        state_size=fitted.state_size,
    )
    return dataset.assign_attrs(initial_time=float(start["start_time"][0]), freedom=fitted.degrees_of_freedom)


def attach_estimates(
    dataset: xr.Dataset, names: Sequence[str], covariance: Array, interval: tuple[Array, Array]
) -> None:
    """The tables of the parameters, and of the initial states that follow them among `names`."""
    count, sd = len(get_json(dataset, "equations")["parameters"]), np.sqrt(covariance.diagonal())
    table = zip(dataset["posterior_mean"].values[0], sd, *interval, strict=True)
    rows = [
        (name, dict(zip(("mean", "sd", "lower", "upper"), row, strict=True)))
        for name, row in zip(names, table, strict=True)
    ]
    set_json(dataset, parameters=dict(rows[:count]), correlations=(covariance / np.outer(sd, sd))[:count, :count])
    if dataset.attrs["method"] == "refined":
        set_json(dataset, initial_states=dict(rows[count:]))
