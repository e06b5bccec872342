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

_TRIAL_DRAWS = 64

# (row, None) gives that row's variables and findings. (row, draws) gives only the findings of that many draws.
Case = Callable[[int, int | None], tuple[Any, list[Finding]]]


def stacked_cases(model: xr.Dataset, messages: Messages, first: xr.Dataset, case: Case, count: int) -> xr.Dataset:
    """The variables of the `first` row's forecast, for all `count` rows, with warnings that count the rows."""
    first = first.drop_vars([name for name in first.data_vars if str(name).startswith("reduced_draws")])
    size = count * sum(variable.size for variable in first.data_vars.values()) // 3  # a band is three variables
    if size > limits.FORECAST_VALUES:
        raise InputError(f"{count:,} cases exceed the limit of {limits.FORECAST_VALUES:,} values in a forecast.")

    sentences_by_warning: dict[str, dict[int, str]] = {}  # for each distinct warning, its sentence by row

    def run_case(row: int, trial_draws: int | None) -> Any:
        variables, findings = case(row, trial_draws)
        for finding in findings:
            if finding.code in messages.choices:
                continue
            sentence = messages.word(model, finding)
            if finding.code in messages.failures:
                raise FitError(f"in row {row + 1}: {sentence}")
            warning = f"{finding.code}{finding.values.get('k')}{finding.values.get('name')}"
            sentences_by_warning.setdefault(warning, {})[row] = sentence
        return variables

    def arrays_of_row(row: int) -> dict[str, Array]:
        report(f"Forecasting case {row + 1} of {count}", row, count)
        return {str(name): variable.values for name, variable in run_case(row, None).data_vars.items()}

    if size > IN_MEMORY_VALUES:
        # The warnings cannot wait until the fields are computed, so a few draws find them now.
        for row in range(count):
            run_case(row, _TRIAL_DRAWS)
        stacked = _stacked_lazily(arrays_of_row, count, first)
    else:
        stacked = _stacked_in_memory(arrays_of_row, count, first)
    forecast = first.assign(
        {name: (("case", *first[name].dims), array, first[name].attrs) for name, array in stacked.items()}
    )
    _count_warnings(forecast, list(sentences_by_warning.values()), count)
    return forecast.assign_attrs(cases=count)


def _count_warnings(forecast: xr.Dataset, warnings: list[dict[int, str]], count: int) -> None:
    """Replace the first row's warnings with one for each of `warnings`, which says how many rows it concerns."""
    of_first_row = [by_row[0] for by_row in warnings if 0 in by_row]
    set_json(forecast, warnings=[text for text in get_json(forecast, "warnings") if text not in of_first_row])
    for by_row in warnings:
        example = min(by_row)
        sentence = f"in {len(by_row)} of {counted(count, 'case')}, such as row {example + 1}: {by_row[example]}"
        note(forecast, "warnings", sentence)


def _stacked_in_memory(arrays_of: Callable[[int], dict[str, Array]], count: int, first: xr.Dataset) -> dict[str, Any]:
    stacked = {}
    for name, variable in first.data_vars.items():
        stacked[str(name)] = np.empty((count, *variable.shape), variable.dtype)
    for row in range(count):
        for name, values in arrays_of(row).items():
            stacked[name][row] = values
    return stacked


def _stacked_lazily(arrays_of: Callable[[int], dict[str, Array]], count: int, first: xr.Dataset) -> dict[str, Any]:
    """Dask arrays, of which each case is computed as it is written."""
    import dask.array

    cases = [dask.delayed(arrays_of, pure=False)(row) for row in range(count)]
    stacked = {}
    for name, variable in first.data_vars.items():
        rows = [dask.array.from_delayed(case[name], variable.shape, variable.dtype) for case in cases]
        stacked[str(name)] = dask.array.stack(rows)
    return stacked
