"""Values of the parameters: a row for each training run, or for each case to forecast."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.reading.observations.reading import describe_source, is_path, read_raw
from gpopinf.reading.parsing.cells import parse_number, plain
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.spreadsheets import unescaped
from gpopinf.storage.store import get_json

FILE_COLUMNS = ("file", "filename", "path")
_LABEL_COLUMNS = ("run", "case", "name", "id", "label", "folder", "directory", "index", "comment", "note", "notes")
_UNNAMED = "column_1"


@dataclass(frozen=True)
class Rows:
    """`values`, (rows, names), all finite; and by column, the cells that label the rows."""

    names: list[str]
    values: Array
    labels: dict[str, list[str]] = field(default_factory=dict)


def is_one_case(given: Any) -> bool:
    """Whether `given` is `Re=70,Ma=0.2` or a mapping of numbers, and not a table."""
    if isinstance(given, Mapping | pd.Series):
        return all(np.ndim(value) == 0 for _, value in given.items())
    return isinstance(given, str) and "=" in given and not os.path.exists(given)  # noqa: PTH110


def read_rows(given: Any, reading: ReadSettings, flag: str, wanted: Sequence[str] = ()) -> Rows:
    """From a file, a DataFrame, a mapping, a list of mappings, or `Re=70,Ma=0.2`.

    Columns that only label the rows are left out, unless they are `wanted`.
    """
    label = describe_source(given) if is_path(given) and not is_one_case(given) else flag
    table = read_raw(_tabular(given, flag), ReadSettings(decimal=reading.decimal, encoding=reading.encoding), label)
    if not isinstance(table, Table):
        raise InputError(f"{flag}: {label} is not a table with a column for each parameter.")
    if not table.has_header:
        raise InputError(f"{label} needs a first line that names the parameters.")
    table = table.with_columns({unescaped(name): column for name, column in table.columns.items()})
    files = next((name for name in table.columns if name.lower() in FILE_COLUMNS), None)
    labels = [name for name in table.columns if name.lower() in (*_LABEL_COLUMNS, _UNNAMED) or name == table.index]
    named_index = (
        isinstance(given, pd.DataFrame) and given.index.name and str(given.index.name).lower() not in _LABEL_COLUMNS
    )
    names = [
        name
        for name in table.columns
        if name != files and (name not in labels or name in wanted or (name == table.index and named_index))
    ]
    words = [name for name in names if table.kinds[name] != "number" and name not in wanted and any(table.cells(name))]
    if len(words) < len(names) and not is_one_case(given):
        names = [name for name in names if name not in words]
        for name in words:
            warn(f"{label}: the column '{name}' has no numbers, so it is not taken for a parameter.")
    if not names or not len(table.rows):
        raise InputError(f"{label} has no values of any parameter.")
    values = np.column_stack([table.numbers(name, strict=False) for name in names])
    for row, column in np.argwhere(~np.isfinite(values) | (values.imag != 0)).tolist():
        cell = table.cells(names[column])[row]
        fault = f"is '{cell}', which is not a finite number" if cell else "has no value"
        raise InputError(
            f"{flag if is_one_case(given) else table.place(row)}: the parameter '{names[column]}' {fault}."
        )
    others = {name: list(map(str, table.cells(name))) for name in table.columns if name not in names}
    return Rows(names, values.real.astype(float), others)


def _tabular(given: Any, flag: str) -> Any:
    if isinstance(given, str) and is_one_case(given):
        pairs = [[plain(part) for part in pair.partition("=")[::2]] for pair in given.split(",") if pair.strip()]
        if len(dict(pairs)) < len(pairs):
            raise InputError(f"{flag} {given} gives a parameter twice.")
        try:
            given = {name: parse_number(value, ".") if value else float(value) for name, value in pairs}
        except ValueError:
            raise InputError(f"{flag} {given}: write NAME=NUMBER for each parameter, with commas between.") from None
    if is_path(given) and not Path(given).exists():
        raise InputError(f"{flag}: there is no file {given}.")
    if is_path(given) or isinstance(given, pd.DataFrame):
        return given
    rows = isinstance(given, list | tuple) and all(isinstance(each, Mapping) for each in given)
    try:
        if rows or isinstance(given, Mapping | pd.Series):
            return pd.DataFrame(
                [{key: np.asarray(value).item() for key, value in given.items()}] if is_one_case(given) else given
            )
    except ValueError as error:
        raise InputError(f"{flag} is not a table: {error}.") from None
    raise InputError(f"{flag} must be a table, a mapping such as {{'Re': 70}}, or a list of such mappings.")


def stored_parameters(dataset: xr.Dataset) -> Rows:
    """Those that vary among the runs of observations, or of anything made from them."""
    stored = get_json(dataset, "run_parameters")
    return Rows(stored["names"], np.array(stored["values"], dtype=float))


def fidelity_levels(dataset: xr.Dataset) -> Array:
    """Each run's fidelity. The highest is the one that is forecast, and its runs come first."""
    stored = get_json(dataset, "run_parameters")
    return np.array(stored.get("levels", np.zeros(len(stored["values"]))), dtype=float)


def read_cases(model: xr.Dataset, given: Any, reading: ReadSettings, flag: str = "--parameters") -> Array:
    """(cases, p), in the order of the model's parameters."""
    names, fixed = stored_parameters(model).names, get_json(model, "run_parameters")["fixed"]
    rows = read_rows(given, reading, flag, [*names, *fixed])
    for name, column in zip(rows.names, rows.values.T, strict=True):
        if name not in names and name not in fixed:
            raise InputError(f"{flag}: the model has no parameter '{name}'. {suggestion(name, [*names, *fixed])}")
        if name in fixed and not np.allclose(column, fixed[name], rtol=1e-6, atol=0):
            raise InputError(
                f"{flag}: '{name}' was {fixed[name]:g} in every run, so the model knows nothing of its effect. "
                "Fit again with runs at other values."
            )
    if missing := [name for name in names if name not in rows.names]:
        raise InputError(f"{flag} gives no value of {', '.join(missing)}.")
    return rows.values[:, [rows.names.index(name) for name in names]]
