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
from gpopinf.reading.parsing.cells import clean_cell, parse_number
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.spreadsheets import unescaped
from gpopinf.storage.store import get_json

FILE_COLUMNS = ("file", "filename", "path")
_LABEL_COLUMNS = ("run", "case", "name", "id", "label", "folder", "directory", "index", "comment", "note", "notes")
_UNNAMED_COLUMN = "column_1"  # a first column without a name, which labels the rows


@dataclass(frozen=True)
class Rows:
    """A table of parameters, with a row for each run or case."""

    names: list[str]
    values: Array  # (rows, names), all finite
    labels: dict[str, list[str]] = field(default_factory=dict)  # the cells of the columns that are not parameters


def is_one_case(source: Any) -> bool:
    """Whether `source` is text such as `Re=70,Ma=0.2` or a mapping of numbers, and not a table."""
    if isinstance(source, Mapping | pd.Series):
        return all(np.ndim(value) == 0 for _, value in source.items())
    return isinstance(source, str) and "=" in source and not os.path.exists(source)  # noqa: PTH110


def read_rows(source: Any, reading: ReadSettings, flag: str, wanted: Sequence[str] = ()) -> Rows:
    """Read parameters from a file, a DataFrame, a mapping, a list of mappings, or text such as `Re=70,Ma=0.2`.

    Columns that only label the rows are not parameters, unless they are `wanted`. `flag` names the option in messages.
    """
    label = describe_source(source) if is_path(source) and not is_one_case(source) else flag
    table = _read_table(source, reading, flag, label)
    names = _parameter_columns(table, source, wanted, label)
    if not names or not len(table.rows):
        raise InputError(f"{label} has no values of any parameter.")

    values = np.column_stack([table.numbers(name, strict=False) for name in names])
    invalid = np.argwhere(~np.isfinite(values) | (values.imag != 0)).tolist()
    if invalid:
        row, column = invalid[0]
        cell = table.cells(names[column])[row]
        place = flag if is_one_case(source) else table.place(row)
        fault = f"is '{cell}', which is not a finite number" if cell else "has no value"
        raise InputError(f"{place}: the parameter '{names[column]}' {fault}.")

    labels = {name: list(map(str, table.cells(name))) for name in table.columns if name not in names}
    return Rows(names, values.real.astype(float), labels)


def _read_table(source: Any, reading: ReadSettings, flag: str, label: str) -> Table:
    """Read `source` as a table with a header."""
    path_or_frame = _as_path_or_frame(source, flag)
    table = read_raw(path_or_frame, ReadSettings(decimal=reading.decimal, encoding=reading.encoding), label)
    if not isinstance(table, Table):
        raise InputError(f"{flag}: {label} is not a table with a column for each parameter.")
    if not table.has_header:
        raise InputError(f"{label} needs a first line that names the parameters.")
    return table.with_columns({unescaped(name): column for name, column in table.columns.items()})


def _parameter_columns(table: Table, source: Any, wanted: Sequence[str], label: str) -> list[str]:
    """The columns that hold parameters, and not file names, labels or other text."""
    file_column = next((name for name in table.columns if name.lower() in FILE_COLUMNS), None)
    index_name = source.index.name if isinstance(source, pd.DataFrame) else None
    index_is_parameter = index_name and str(index_name).lower() not in _LABEL_COLUMNS

    names = []
    for name in table.columns:
        is_label = name.lower() in (*_LABEL_COLUMNS, _UNNAMED_COLUMN)
        if name == table.index:
            is_label = not index_is_parameter
        if name != file_column and (not is_label or name in wanted):
            names.append(name)

    # If only text remains, or there is one case, the text is kept so that it is reported as an invalid value.
    text_columns = [
        name for name in names if table.kinds[name] != "number" and name not in wanted and any(table.cells(name))
    ]
    if len(text_columns) == len(names) or is_one_case(source):
        return names
    for name in text_columns:
        warn(f"{label}: the column '{name}' has no numbers, so it is not taken for a parameter.")
    return [name for name in names if name not in text_columns]


def _as_path_or_frame(source: Any, flag: str) -> Any:
    """`source` in a form that the table readers accept: the path of an existing file, or a DataFrame."""
    if isinstance(source, str) and is_one_case(source):
        source = _parse_assignments(source, flag)
    if is_path(source) and not Path(source).exists():
        raise InputError(f"{flag}: there is no file {source}.")
    if is_path(source) or isinstance(source, pd.DataFrame):
        return source

    is_list_of_mappings = isinstance(source, list | tuple) and all(isinstance(row, Mapping) for row in source)
    if not is_list_of_mappings and not isinstance(source, Mapping | pd.Series):
        raise InputError(f"{flag} must be a table, a mapping such as {{'Re': 70}}, or a list of such mappings.")
    try:
        if is_one_case(source):
            case = {name: np.asarray(value).item() for name, value in source.items()}
            return pd.DataFrame([case])
        return pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"{flag} is not a table: {error}.") from None


def _parse_assignments(text: str, flag: str) -> dict[str, float]:
    """Parse text such as `Re=70,Ma=0.2`."""
    cells = {}
    for assignment in text.split(","):
        if not assignment.strip():
            continue
        name, _, cell = map(clean_cell, assignment.partition("="))
        if name in cells:
            raise InputError(f"{flag} {text} gives a parameter twice.")
        cells[name] = cell

    malformed = f"{flag} {text}: write NAME=NUMBER for each parameter, with commas between."
    if not all(cells.values()):
        raise InputError(malformed)
    try:
        return {name: parse_number(cell, ".") for name, cell in cells.items()}
    except ValueError:
        raise InputError(malformed) from None


def stored_parameters(dataset: xr.Dataset) -> Rows:
    """The parameters that vary among the runs, from observations or from any Dataset that was made from them."""
    stored = get_json(dataset, "run_parameters")
    return Rows(stored["names"], np.array(stored["values"], dtype=float))


def fidelity_levels(dataset: xr.Dataset) -> Array:
    """The fidelity level of each run, (runs,). The highest level is forecast, and its runs come first."""
    stored = get_json(dataset, "run_parameters")
    single_level = np.zeros(len(stored["values"]))
    return np.array(stored.get("levels", single_level), dtype=float)


def read_cases(model: xr.Dataset, source: Any, reading: ReadSettings, flag: str = "--parameters") -> Array:
    """Read the parameters at which to forecast, (cases, p), in the order of the model's p parameters.

    A parameter that was the same in every training run may be given too, but only with that value.
    """
    names = stored_parameters(model).names
    fixed = get_json(model, "run_parameters")["fixed"]
    known_names = [*names, *fixed]
    rows = read_rows(source, reading, flag, known_names)

    for name, column in zip(rows.names, rows.values.T, strict=True):
        if name not in known_names:
            raise InputError(f"{flag}: the model has no parameter '{name}'. {suggestion(name, known_names)}")
        if name in fixed and not np.allclose(column, fixed[name], rtol=1e-6, atol=0):
            raise InputError(
                f"{flag}: '{name}' was {fixed[name]:g} in every run, so the model knows nothing of its effect. "
                "Fit again with runs at other values."
            )
    missing = [name for name in names if name not in rows.names]
    if missing:
        raise InputError(f"{flag} gives no value of {', '.join(missing)}.")

    columns = [rows.names.index(name) for name in names]
    return rows.values[:, columns]
