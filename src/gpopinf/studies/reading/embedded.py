"""Parameters that the data themselves hold: as a column, a variable, a coordinate, an attribute or a key."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.groups import Groups
from gpopinf.reading.observations.reading import describe_source, read_raw
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion
from gpopinf.settings import ReadSettings


class RunData(NamedTuple):
    """One run's data, not yet read as observations, and the values of its parameters."""

    data: Any
    values: list[float]


def split_by_parameters(source: Any, names: list[str], settings: ReadSettings) -> list[RunData]:
    """The runs in one source, without the parameters `names`, which would otherwise pass for variables."""
    label = describe_source(source)
    if len(set(names)) < len(names) or any("=" in name or not name for name in names):
        raise InputError("fit's --parameters is a table's file, or different names with commas between, such as Re,Ma.")

    raw = read_raw(source, settings.model_copy(update={"variables": None}), label)
    if isinstance(raw, Groups) and len(raw) == 1:
        raw = raw[""]

    # Each parameter in turn may divide the parts further.
    parts = [RunData(raw, [])]
    for name in names:
        divided = []
        for part in parts:
            for data, value in _split(part.data, name, label):
                divided.append(RunData(data, [*part.values, value]))
        parts = divided

    # A table keeps the settings with which it was read, so it is given back the choice of variables.
    for k, part in enumerate(parts):
        if isinstance(part.data, Table):
            parts[k] = RunData(replace(part.data, settings=settings), part.values)
    return parts


def _split(data: Any, name: str, label: str) -> list[tuple[Any, float]]:
    """A pair for each value that the parameter `name` has in `data`: the data that go with it, and the value."""
    known_names: list[str] = []
    if isinstance(data, Table):
        known_names = list(data.columns)
        if name in known_names:
            return _split_table(data, name, label)
    elif isinstance(data, xr.Dataset):
        if name in data.variables:
            return _split_dataset(data, name, label)
        attrs = {}
        for owner in [*data.data_vars.values(), data]:
            attrs.update(owner.attrs)
        if name in attrs:
            return [(data, _number(attrs[name], name, label))]
        known_names = [*map(str, data.variables), *attrs]
    elif isinstance(data, Mapping):
        known_names = list(data)
        if name in known_names:
            rest = {key: value for key, value in data.items() if key != name}
            return [(rest, _number(data[name], name, label))]
    raise InputError(
        f"--parameters: '{name}' is not a file, and {label} holds no value of that name. "
        f"{suggestion(name, known_names)}"
    )


def _split_table(table: Table, name: str, label: str) -> list[tuple[Table, float]]:
    """Group the rows by the column `name`, in the order in which its values first appear."""
    column = [_number(cell, name, label) for cell in table.numbers(name)]
    groups = []
    for value in dict.fromkeys(column):
        rows = np.flatnonzero(np.equal(column, value))
        groups.append((_subtable(table, rows, without=name), value))
    return groups


def _subtable(table: Table, rows: Array, without: str) -> Table:
    """These `rows` of the table, without one column."""
    columns = {
        name: [column[k] for k in rows] if isinstance(column, list) else column[rows]
        for name, column in table.columns.items()
        if name != without
    }
    return replace(table, columns=columns, rows=[table.rows[k] for k in rows])


def _split_dataset(data: xr.Dataset, name: str, label: str) -> list[tuple[xr.Dataset, float]]:
    """Divide along the dimension of the variable `name`; or give one run, if that variable is a single number."""
    parameter = data[name]
    if parameter.ndim != 1 or parameter.size <= 1:
        run = data.isel(dict.fromkeys(parameter.dims, 0), drop=True).drop_vars(name, errors="ignore")
        return [(run, _number(parameter.values, name, label))]

    (dim,) = parameter.dims
    rest = data.drop_vars(name)
    runs = []
    for k, value in enumerate(parameter.values):
        # Other parameters along this dimension stay, as scalars.
        run = rest.isel({dim: k}, missing_dims="ignore").drop_vars([dim], errors="ignore")
        runs.append((run, _number(value, name, label)))
    return runs


def _number(value: Any, name: str, label: str) -> float:
    """`value` as one finite number. Raises InputError if it is anything else."""
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"{label}: the parameter '{name}' must be one finite number for each run.")
    return number
