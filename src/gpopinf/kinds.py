"""The one place that chooses among the products: which `fit` serves some data, and which `Model` a Dataset holds.

Only the chosen product is imported, since each takes time to load. An ODE's needs SymPy.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from gpopinf.models.base import Model
from gpopinf.reading.observations.inputs import signal_of
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.errors import InputError
from gpopinf.settings import EstimateSettings, FitSettings
from gpopinf.storage.store import check_format, get_json, kind_of
from gpopinf.storage.variables import Damage, require

if TYPE_CHECKING:
    from gpopinf.ode.equations.schema import Equations

# What a model of any kind must hold.
_ATTRIBUTES = ("dynamics", "method", "clock", "settings", "warnings", "input_names", "until", "initial_time")
_VARIABLES = (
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
        require(dataset, [*_ATTRIBUTES, *_VARIABLES])
        _check_readable(dataset)
        return _kind(dataset)(dataset)
    except Damage as damage:
        raise InputError(f"{label} is a damaged model: {damage}.") from None
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{label} is a damaged model: a part of it cannot be read ({error}).") from None


def _check_readable(dataset: xr.Dataset) -> None:
    """Parse the parts that are otherwise read only when needed, so that any damage to them shows now."""
    Clock.of(dataset)
    signal_of(dataset, 0)
    dict(get_json(dataset, "settings"))
    get_json(dataset, "warnings")


def _kind(dataset: xr.Dataset) -> Callable[[xr.Dataset], Model]:
    """The class of the model in `dataset`."""
    if dataset.attrs["method"] not in ("paper", "refined"):
        raise Damage("its 'method' is unknown")
    if dataset.attrs["dynamics"] == "ode":
        from gpopinf.ode.model import EquationModel

        return EquationModel
    if dataset.attrs["dynamics"] == "parametric":
        from gpopinf.studies.model import ParametricModel

        return ParametricModel
    if dataset.attrs["method"] == "paper":
        from gpopinf.paper.model import PaperModel

        return PaperModel
    if dataset.attrs["gpopinf_format"] == 1:
        from gpopinf.legacy.format1 import Format1Model

        return Format1Model
    from gpopinf.series.model import SeriesModel

    return SeriesModel


def fit_reduced_model(observations: xr.Dataset, settings: FitSettings, weights: Any, modes: Any) -> xr.Dataset:
    """Run the `fit` of a parameter study, of the paper's method, or of the default method."""
    if "run_parameters" in observations.attrs:
        from gpopinf.studies.fit import fit
    elif settings.method == "paper":
        from gpopinf.paper.fit import fit
    else:
        from gpopinf.series.fit import fit
    return fit(observations, settings, weights, modes)


def fit_ode_model(
    observations: xr.Dataset, equations: "Equations", settings: EstimateSettings, doses: Sequence[Any]
) -> xr.Dataset:
    """Run the `fit` of an ODE, by the paper's method or the default one."""
    if settings.method == "paper":
        from gpopinf.ode.paper_method import fit
    else:
        from gpopinf.ode.fit import fit
    return fit(observations, equations, settings, doses)
