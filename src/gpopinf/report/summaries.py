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
from gpopinf.storage.store import get_json, kind_of, numbers_in


def summarise(dataset: xr.Dataset) -> dict[str, Any]:
    """A summary that is valid JSON: numbers that are not finite become None."""
    kind = kind_of(dataset)
    summary = {
        "kind": kind,
        "gpopinf_format": dataset.attrs["gpopinf_format"],
        "gpopinf_version": dataset.attrs.get("gpopinf_version"),
        "seed": dataset.attrs.get("seed"),
        "warnings": get_json(dataset, "warnings", []),
        "settings": get_json(dataset, "settings", {}),
        **({"reading": dataset.attrs["reading"]} if "reading" in dataset.attrs else {}),
    }
    kinds = {"model": _model, "forecast": _forecast, "observations": _observations, "exploration": _exploration}
    details = (kinds | {"tuning": _tuning}).get(kind or "", _other)
    result: dict[str, Any] = _plain(summary | details(dataset))
    return result


def forecast_variables(forecast: xr.Dataset) -> list[str]:
    """The names that have a band, but for quantities that are one number."""
    banded = [str(name) for name in forecast.data_vars if f"{name}_lower" in forecast and f"{name}_upper" in forecast]
    return [name for name in banded if name not in numbers_in(forecast)]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _model(model: xr.Dataset) -> dict[str, Any]:
    return read_model(model).summary()


def _variable(field: xr.DataArray | xr.Variable) -> dict[str, Any]:
    return {"dimensions": dict(field.sizes), "units": field.attrs.get("units")}


def _forecast(forecast: xr.Dataset) -> dict[str, Any]:
    clock = Clock.of(forecast)
    numbers = {
        name: {
            key: forecast[name + suffix].values
            for key, suffix in zip(("mean", "lower", "upper"), SUFFIXES, strict=True)
        }
        | {"never": np.mean(~np.isfinite(forecast[f"{name}_draws"].values), axis=-1)}
        for name in numbers_in(forecast)
    }
    times = (
        None if "steady" in forecast.attrs else span_of(clock, clock.numbers(forecast["time"].values, "the forecast"))
    )
    return {
        **({"quantities": numbers} if numbers else {}),
        **{name: forecast.attrs[name] for name in ("method", "level", "unstable_draws", "bands")},
        "model_settings": get_json(forecast, "model_settings"),
        "choices": get_json(forecast, "choices", []),
        "draws": get_json(forecast, "settings")["draws"],
        "times": times,
        "variables": {name: _variable(forecast.variables[name]) for name in forecast_variables(forecast)},
    }


def _exploration(explored: xr.Dataset) -> dict[str, Any]:
    return dict(get_json(explored, "exploration"))


def _observations(observations: xr.Dataset) -> dict[str, Any]:
    clock, variables = Clock.of(observations), {}
    for name in variable_names(observations):
        field = observations.variables[name]
        values = abs(field) if field.dtype.kind == "c" else field
        figures = {"min": values.min(), "max": values.max(), "missing": values.isnull().sum()}
        variables[name] = _variable(field) | {key: value.values.item() for key, value in figures.items()}
    return {
        "trajectories": trajectory_count(observations),
        "time_name": clock.name,
        "time_unit": "days" if clock.origin else clock.units,
        "times": span_of(clock, observations["time"].values),
        "inputs": input_names(observations),
        "variables": variables,
    }


def _tuning(tuning: xr.Dataset) -> dict[str, Any]:
    if "gamma" not in tuning:
        return _other(tuning)
    grid = {name: tuning[name].values for name in ("gamma_grid", "grid_error") if name in tuning}
    error = {"training_error": tuning.attrs["training_error"]} if "training_error" in tuning.attrs else {}
    return _other(tuning) | {"gamma": np.unique(tuning["gamma"].values)} | grid | error


def _other(dataset: xr.Dataset) -> dict[str, Any]:
    return {"variables": {str(name): _variable(field) for name, field in dataset.data_vars.items()}}
