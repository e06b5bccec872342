"""What a model, a forecast or a data file holds, as plain values."""

from typing import Any

import numpy as np
import xarray as xr

from gpopinf.forecast.bands import SUFFIXES
from gpopinf.kinds import read_model
from gpopinf.models.base import span_of
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.inputs import input_names
from gpopinf.reading.observations.observations import trajectory_count
from gpopinf.reading.parsing.clock import Clock
from gpopinf.storage.store import get_json, kind_of, scalar_quantities


def summarise(dataset: xr.Dataset) -> dict[str, Any]:
    """A summary of any file that the package writes. It is valid JSON: numbers that are not finite become None."""
    kind = kind_of(dataset)
    summary = {
        "kind": kind,
        "gpopinf_format": dataset.attrs["gpopinf_format"],
        "gpopinf_version": dataset.attrs.get("gpopinf_version"),
        "seed": dataset.attrs.get("seed"),
        "warnings": get_json(dataset, "warnings", []),
        "settings": get_json(dataset, "settings", {}),
    }
    if "reading" in dataset.attrs:
        summary["reading"] = dataset.attrs["reading"]

    details_by_kind = {
        "model": _model_details,
        "forecast": _forecast_details,
        "observations": _observation_details,
        "exploration": _exploration_details,
        "tuning": _tuning_details,
    }
    details_of = details_by_kind.get(kind or "", _generic_details)
    result: dict[str, Any] = _json_compatible(summary | details_of(dataset))
    return result


def forecast_variables(forecast: xr.Dataset) -> list[str]:
    """The names of the variables that have a credible band, except for scalar quantities."""
    banded = [str(name) for name in forecast.data_vars if f"{name}_lower" in forecast and f"{name}_upper" in forecast]
    return [name for name in banded if name not in scalar_quantities(forecast)]


def _json_compatible(value: Any) -> Any:
    """`value` with Python's types in place of NumPy's, and None in place of NaN and infinity, at any depth."""
    if isinstance(value, dict):
        return {key: _json_compatible(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_compatible(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _json_compatible(value.tolist())
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value


def _model_details(model: xr.Dataset) -> dict[str, Any]:
    return read_model(model).summary()


def _dimensions_and_units(variable: xr.DataArray | xr.Variable) -> dict[str, Any]:
    return {"dimensions": dict(variable.sizes), "units": variable.attrs.get("units")}


def _forecast_details(forecast: xr.Dataset) -> dict[str, Any]:
    clock = Clock.of(forecast)
    details: dict[str, Any] = {}
    if scalar_names := scalar_quantities(forecast):
        details["quantities"] = {name: _scalar_quantity(forecast, name) for name in scalar_names}

    times = None
    if "steady" not in forecast.attrs:
        times = span_of(clock, clock.numbers(forecast["time"].values, "the forecast"))

    for name in ("method", "level", "unstable_draws", "bands"):
        details[name] = forecast.attrs[name]
    return details | {
        "model_settings": get_json(forecast, "model_settings"),
        "choices": get_json(forecast, "choices", []),
        "draws": get_json(forecast, "settings")["draws"],
        "times": times,
        "variables": {name: _dimensions_and_units(forecast.variables[name]) for name in forecast_variables(forecast)},
    }


def _scalar_quantity(forecast: xr.Dataset, name: str) -> dict[str, Any]:
    """A quantity's mean and interval, and as "never" the fraction of the draws in which it is not finite."""
    quantity = {}
    for key, suffix in zip(("mean", "lower", "upper"), SUFFIXES, strict=True):
        quantity[key] = forecast[name + suffix].values
    draws = forecast[f"{name}_draws"].values
    quantity["never"] = np.mean(~np.isfinite(draws), axis=-1)
    return quantity


def _exploration_details(exploration: xr.Dataset) -> dict[str, Any]:
    return dict(get_json(exploration, "exploration"))


def _observation_details(observations: xr.Dataset) -> dict[str, Any]:
    clock = Clock.of(observations)
    variables = {}
    for name in variable_names(observations):
        variable = observations.variables[name]
        values = abs(variable) if variable.dtype.kind == "c" else variable
        variables[name] = _dimensions_and_units(variable) | {
            "min": values.min().values.item(),
            "max": values.max().values.item(),
            "missing": values.isnull().sum().values.item(),
        }

    return {
        "trajectories": trajectory_count(observations),
        "time_name": clock.name,
        "time_unit": "days" if clock.origin else clock.units,
        "times": span_of(clock, observations["time"].values),
        "inputs": input_names(observations),
        "variables": variables,
    }


def _tuning_details(tuning: xr.Dataset) -> dict[str, Any]:
    details = _generic_details(tuning)
    if "gamma" not in tuning:
        return details

    details["gamma"] = np.unique(tuning["gamma"].values)
    for name in ("gamma_grid", "grid_error"):
        if name in tuning:
            details[name] = tuning[name].values
    if "training_error" in tuning.attrs:
        details["training_error"] = tuning.attrs["training_error"]
    return details


def _generic_details(dataset: xr.Dataset) -> dict[str, Any]:
    return {"variables": {str(name): _dimensions_and_units(variable) for name, variable in dataset.data_vars.items()}}
