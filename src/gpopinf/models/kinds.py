"""The one way from a stored Dataset to a model, and the one place that asks which kind it is."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from gpopinf.io.files.store import check_format, get_json, kind_of
from gpopinf.io.observations.inputs import signal_of
from gpopinf.io.parsing.clock import Clock
from gpopinf.io.stored.variables import Damage, require
from gpopinf.models.base import Model
from gpopinf.runtime.errors import InputError

_EVERY_MODEL = ("dynamics", "method", "clock", "settings", "warnings", "input_names", "until", "initial_time")

_DATA = (
    "series",
    "sample_time",
    "sample_trajectory",
    "gp_variance",
    "gp_length_scale",
    "gp_noise",
    "gp_log_likelihood",
)


def read_model(dataset: Any, label: object = "this") -> Model:
    """The model in `dataset`. An InputError, starting with `label`, says if it is none or is damaged."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError("a model is the Dataset that fit, estimate or load returns.")
    check_format(dataset, label)
    if kind_of(dataset) != "model":
        raise InputError(f"{label} is a gpopinf {kind_of(dataset)} file, not a model from `fit` or `estimate`.")
    try:
        require(dataset, [*_EVERY_MODEL, *_DATA])
        Clock.of(dataset), signal_of(dataset, 0), dict(get_json(dataset, "settings")), get_json(dataset, "warnings")
        return _kind(dataset)(dataset)
    except Damage as damage:
        raise InputError(f"{label} is a damaged model: {damage}.") from None
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{label} is a damaged model: a part of it cannot be read ({error}).") from None


def _kind(dataset: xr.Dataset) -> Callable[[xr.Dataset], Model]:
    """Only its own wing is imported: an ODE's needs SymPy."""
    if dataset.attrs["method"] not in ("paper", "refined"):
        raise Damage("its 'method' is unknown")
    if dataset.attrs["dynamics"] == "ode":
        from gpopinf.models.ode import EquationModel

        return EquationModel
    if dataset.attrs["dynamics"] == "parametric":
        from gpopinf.models.parametric import ParametricModel

        return ParametricModel
    from gpopinf.models.reduced import ReducedOrderModel

    return ReducedOrderModel
