"""Parametric model and scenario → a forecast at one value of the parameters, or at each row of a table."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.model import Scenario
from gpopinf.forecast.bands import IN_MEMORY_VALUES
from gpopinf.io.files.store import get_json, note, set_json
from gpopinf.io.models.parametric import parametric_of
from gpopinf.io.parsing.names import netcdf_name, unused
from gpopinf.io.requests.parameters import is_one_case, read_cases, stored_parameters
from gpopinf.rom.parametric.model import PILOT_DRAWS
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.runtime.progress import report
from gpopinf.runtime.startup import dask_module
from gpopinf.settings import PredictSettings, ReadSettings
from gpopinf.stages.messages import word
from gpopinf.stages.predict import predict
from gpopinf.stages.rom.forecast import field_bands


def predict_cases(
    model: xr.Dataset, scenario: Scenario, parameters: Any, reading: ReadSettings, settings: PredictSettings
) -> xr.Dataset:
    """`parameters` is as `gpopinf.predict` takes it. A table gives the dimension `case`, and keeps no draws."""
    if "run_parameters" not in model.attrs:
        raise InputError("the model was not fitted with `fit --parameters`, so it cannot use any.")
    names, fitted = stored_parameters(model).names, parametric_of(model)
    if parameters is None:
        example = ",".join(f"{name}={value:g}" for name, value in zip(names, fitted.point, strict=True))
        raise InputError(f"this model needs --parameters: a table of cases, or one such as {example}.")
    points = read_cases(model, parameters, reading)
    forecast = predict(model, scenario, settings, fitted.at(points[0])).assign_attrs(training_end=np.nan)
    taken = [*forecast.variables, *forecast.dims]
    labels = [unused(netcdf_name(name), taken) for name in names]
    if is_one_case(parameters):
        return forecast.assign_coords(dict(zip(labels, points[0], strict=True)))
    if "case" in taken:
        raise InputError("the data have a 'case' of their own. Rename it, or forecast one case at a time.")
    forecast = forecast.drop_vars([name for name in forecast.data_vars if str(name).startswith("reduced_draws")])
    size = len(points) * sum(each.size for each in forecast.data_vars.values()) // 3
    if size > limits.FORECAST_VALUES:
        raise InputError(f"{len(points):,} cases exceed the limit of {limits.FORECAST_VALUES:,} values in a forecast.")
    doubts: dict[str, dict[int, str]] = {}

    def drawn(k: int, draws: int) -> Any:
        found = fitted.at(points[k]).draw(scenario, draws, settings.seed, settings.integrator)
        for finding in found.findings:
            doubts.setdefault(f"{finding.code}{finding.values.get('k')}", {})[k] = word(model, finding)
        return found

    def fields(k: int) -> dict[str, Array]:
        report(f"Forecasting case {k + 1} of {len(points)}", k, len(points))
        bands = field_bands(model, fitted.basis, drawn(k, settings.draws), settings)
        return {str(name): each.values for name, each in bands.data_vars.items()}

    for k in range(len(points) if size > IN_MEMORY_VALUES else 0):
        drawn(k, PILOT_DRAWS)  # for the warnings, which cannot wait until the fields are computed
    stacked = (_lazy if size > IN_MEMORY_VALUES else _eager)(fields, len(points), forecast)
    forecast = forecast.assign(
        {name: (("case", *forecast[name].dims), each, forecast[name].attrs) for name, each in stacked.items()}
    )
    first = [each[0] for each in doubts.values() if 0 in each]
    set_json(forecast, warnings=[text for text in get_json(forecast, "warnings") if text not in first])
    for each in doubts.values():
        note(
            forecast,
            "warnings",
            f"in {len(each)} of {len(points)} case(s), such as row {min(each) + 1}: {each[min(each)]}",
        )
    coords = {label: ("case", column) for label, column in zip(labels, points.T, strict=True)}
    return forecast.assign_coords({"case": np.arange(len(points), dtype=np.int32)} | coords).assign_attrs(
        cases=len(points)
    )


def _eager(fields: Callable[[int], dict[str, Array]], count: int, one: xr.Dataset) -> dict[str, Any]:
    stacked = {str(name): np.empty((count, *each.shape), each.dtype) for name, each in one.data_vars.items()}
    for k in range(count):
        for name, values in fields(k).items():
            stacked[name][k] = values
    return stacked


def _lazy(fields: Callable[[int], dict[str, Array]], count: int, one: xr.Dataset) -> dict[str, Any]:
    """Dask arrays, of which each case is computed as it is written."""
    dask = dask_module()
    cases = [dask.delayed(fields, pure=False)(k) for k in range(count)]
    return {
        str(name): dask.array.stack([dask.array.from_delayed(case[name], each.shape, each.dtype) for case in cases])
        for name, each in one.data_vars.items()
    }
