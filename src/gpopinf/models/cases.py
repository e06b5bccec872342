"""The forecasts of a table's rows, along the dimension `case`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.forecast.bands import IN_MEMORY_VALUES
from gpopinf.messages import Messages
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError, InputError, counted
from gpopinf.runtime.progress import report
from gpopinf.storage.store import get_json, note, set_json

_FEW_DRAWS = 64

# (row, None) → its variables and findings; (row, draws) → only the findings of that many draws.
Case = Callable[[int, int | None], tuple[Any, list[Finding]]]


def stacked_cases(model: xr.Dataset, messages: Messages, first: xr.Dataset, case: Case, count: int) -> xr.Dataset:
    """The variables of the `first` row's forecast, for every row; and warnings that count the rows."""
    doubts: dict[str, dict[int, str]] = {}
    first = first.drop_vars([name for name in first.data_vars if str(name).startswith("reduced_draws")])
    size = count * sum(each.size for each in first.data_vars.values()) // 3
    if size > limits.FORECAST_VALUES:
        raise InputError(f"{count:,} cases exceed the limit of {limits.FORECAST_VALUES:,} values in a forecast.")

    def noted(k: int, draws: int | None) -> Any:
        variables, findings = case(k, draws)
        for finding in (each for each in findings if each.code not in messages.choices):
            if finding.code in messages.failures:
                raise FitError(f"in row {k + 1}: {messages.word(model, finding)}")
            key = f"{finding.code}{finding.values.get('k')}{finding.values.get('name')}"
            doubts.setdefault(key, {})[k] = messages.word(model, finding)
        return variables

    def fields(k: int) -> dict[str, Array]:
        report(f"Forecasting case {k + 1} of {count}", k, count)
        return {str(name): each.values for name, each in noted(k, None).data_vars.items()}

    for k in range(count if size > IN_MEMORY_VALUES else 0):
        noted(k, _FEW_DRAWS)  # for the warnings, which cannot wait until the fields are computed
    stacked = (_lazy if size > IN_MEMORY_VALUES else _eager)(fields, count, first)
    forecast = first.assign(
        {name: (("case", *first[name].dims), each, first[name].attrs) for name, each in stacked.items()}
    )
    of_the_first = [each[0] for each in doubts.values() if 0 in each]
    set_json(forecast, warnings=[text for text in get_json(forecast, "warnings") if text not in of_the_first])
    for each in doubts.values():
        note(
            forecast,
            "warnings",
            f"in {len(each)} of {counted(count, 'case')}, such as row {min(each) + 1}: {each[min(each)]}",
        )
    return forecast.assign_attrs(cases=count)


def _eager(fields: Callable[[int], dict[str, Array]], count: int, one: xr.Dataset) -> dict[str, Any]:
    stacked = {str(name): np.empty((count, *each.shape), each.dtype) for name, each in one.data_vars.items()}
    for k in range(count):
        for name, values in fields(k).items():
            stacked[name][k] = values
    return stacked


def _lazy(fields: Callable[[int], dict[str, Array]], count: int, one: xr.Dataset) -> dict[str, Any]:
    """Dask arrays, of which each case is computed as it is written."""
    import dask.array

    cases = [dask.delayed(fields, pure=False)(k) for k in range(count)]
    return {
        str(name): dask.array.stack([dask.array.from_delayed(case[name], each.shape, each.dtype) for case in cases])
        for name, each in one.data_vars.items()
    }
