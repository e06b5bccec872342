"""Tables in wide format, which have a column for each time."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.pieces import is_snapshot, stepped_piece, timed_piece
from gpopinf.reading.parsing.cells import DATED_KINDS, VALUE_KINDS, kind_of_cell, parse_number
from gpopinf.reading.parsing.dates import parse_dates
from gpopinf.reading.parsing.names import (
    BARE_NAME,
    hints_at_time,
    is_counter,
    is_position,
    match,
    select_variables,
    split_unit,
    stamped_names,
    time_rank,
    time_unit,
)
from gpopinf.reading.parsing.time_choice import Choice
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.table_points import declared_positions, points_of, scatter_field, static_field
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_FEWEST_TIMES = 3  # numbers in a header, before they look like a time axis


def read_wide_table(table: Table) -> xr.Dataset | None:
    """The piece of a table that has a column for each time, or None if the table is not of that kind."""
    settings = table.settings
    if settings.time_axis == "first" or is_snapshot(settings):
        return None
    names = [name for name in table.columns if name != table.index]

    # Names such as `T @ t=0.5` give both the variable and the time.
    stamps = stamped_names(names)
    if len(stamps) > 1 or (stamps and declared_positions(table)):
        _, _, units = next(iter(stamps.values()))
        contents = {name: (variable, time) for name, (variable, time, _) in stamps.items()}
        return _fields_from_columns(table, contents, units)
    if not table.has_header:
        return _read_without_header(table)

    time_columns = [name for name in names if kind_of_cell(name) in VALUE_KINDS]
    other_columns = [name for name in names if name not in time_columns]
    if settings.time_axis is None and not _header_holds_times(table, time_columns, other_columns):
        return None

    # With --time-axis last and a header of words, every column that is not a position is a time.
    if not time_columns:
        positions = declared_positions(table)
        if not positions:
            positions = [name for name in names if is_position(name) or table.kinds[name] == "text"]
        time_columns = [name for name in names if name not in positions]
        if not time_columns:
            return None  # the variables are named like positions, such as y and z
        if settings.dt is None:
            raise InputError(f"{table.source} has no times in its header. Give the step between its columns with --dt.")

    if settings.dt is not None:
        contents = {name: (BARE_NAME, index * settings.dt) for index, name in enumerate(time_columns)}
    else:
        times = _parse_times(table, time_columns)
        contents = {name: (BARE_NAME, time) for name, time in zip(time_columns, times, strict=True)}
    return _fields_from_columns(table, contents)


def _header_holds_times(table: Table, value_names: list[str], other_names: list[str]) -> bool:
    """Whether `value_names`, the numbers or dates in the header, are times. Raises InputError if that is unclear."""
    settings = table.settings
    if len(value_names) < _FEWEST_TIMES or settings.time:
        return False

    # The rows are the times if some column looks like time.
    if any(kind in DATED_KINDS for kind in table.kinds.values()):
        return False
    for name in other_names:
        if _is_time_or_counter(name) or time_unit(table.attrs.get(name, {}).get("units", "")):
            return False

    if settings.space or kind_of_cell(value_names[0]) == "date":
        return True
    if other_names and all(map(is_position, other_names)):
        return True
    if not table.delimiter and (settings.dt is not None or not other_names):
        return False  # a DataFrame's columns are numbered unless they are named
    raise _unclear_time_axis(table)


def _is_time_or_counter(name: str) -> bool:
    return (time_rank(name) is not None and name != "T") or hints_at_time(name) or is_counter(name)


def _unclear_time_axis(table: Table) -> InputError:
    return InputError(
        f"{table.source}: the first row holds numbers that could be times. Give --time-axis last if each column is "
        "a time, or --time-axis first if each row is."
    )


def _parse_times(table: Table, cells: list[str]) -> Array:
    """The dates or numbers in the `cells` of a table's first row."""
    if kind_of_cell(cells[0]) == "date":
        return parse_dates(cells, table.settings.date_order, table.source)
    decimal = "," if "," in "".join(cells) else "."
    try:
        return np.array([parse_number(cell, decimal) for cell in cells])
    except ValueError as error:
        raise InputError(f"{table.source}: '{error}' in the first row is not a time.") from None


def _read_without_header(table: Table) -> xr.Dataset | None:
    """Read a bare matrix, or rows that each start with a label. Without --dt, one of the rows holds the times."""
    settings = table.settings
    time_columns = list(table.columns)
    labels = []
    if table.kinds[time_columns[0]] == "text":
        label_column = time_columns.pop(0)
        if settings.dt is None:
            table = _with_time_row_first(table, table.cells(label_column))
        labels = table.cells(label_column)

    first_row = [table.cells(name)[0] for name in time_columns]
    if settings.time_axis is None and not _first_row_holds_times(table, labels, first_row):
        return None
    if settings.dt is not None:
        variables = _variables_from_rows(table, time_columns, labels, start=0)
        return stepped_piece(variables, {}, len(time_columns), settings.dt)

    times = _parse_times(table, first_row)
    if not (times[1:] > times[:-1]).all():
        raise InputError(
            f"{table.source}: the first row does not rise as times do. Give the step between columns with --dt."
        )
    variables = _variables_from_rows(table, time_columns, labels, start=1)
    time_name = labels[0] if labels and _is_time_or_counter(labels[0]) else "time"
    return timed_piece(variables, {}, times, Choice(time_name, "the first row"))


def _with_time_row_first(table: Table, labels: list[str]) -> Table:
    """Move the row of times to the top, if it is lower down, and then drop the rows that count the steps.

    It is the row that --time names, or else one that is labelled as time and follows a first row of step numbers.
    """
    requested = match(table.settings.time, labels) if table.settings.time else None
    time_row = 0
    if requested:
        time_row = labels.index(requested)
    elif len(labels) > 2 and is_counter(labels[0]) and time_rank(labels[1]) == 0:
        time_row = 1
    if time_row == 0:
        return table

    other_rows = [row for row, label in enumerate(labels) if row != time_row and not is_counter(label)]
    order = [time_row, *other_rows]
    columns = {}
    for name in table.columns:
        cells = table.cells(name)
        columns[name] = [cells[row] for row in order]
    return replace(table, columns=columns, rows=[table.rows[row] for row in order])


def _first_row_holds_times(table: Table, labels: list[str], first_row: list[str]) -> bool:
    """Whether the first of the rows that have these `labels` is times. Raises InputError if that is unclear."""
    time_name = table.settings.time
    if len(labels) < 2 or len(set(labels)) < len(labels) or len(first_row) < _FEWEST_TIMES:
        return False
    if _is_time_or_counter(labels[0]) or labels[0] == time_name:
        return True

    kinds = {kind_of_cell(cell) for cell in first_row}
    if kinds == {"date"}:
        return True
    if time_name is None and kinds == {"number"} and (np.diff(_parse_times(table, first_row)) > 0).all():
        raise _unclear_time_axis(table)
    return False


def _variables_from_rows(
    table: Table, time_columns: list[str], labels: list[str], start: int
) -> dict[str, xr.Variable]:
    """The rows from `start` on: each as a variable if they have `labels`, or else as the points of one field."""
    body = Table(
        columns={name: table.columns[name][start:] for name in time_columns},
        rows=table.rows[start:],
        source=table.source,
        settings=table.settings,
        row_word=table.row_word,
        delimiter=table.delimiter,
    )
    values = np.array([body.numbers(name) for name in time_columns])  # (times, rows)
    if not labels:
        return {BARE_NAME: xr.Variable(("time", "point"), values)}

    chosen = select_variables(labels[start:], table.settings, table.source)
    row_of_label = {label: row for row, label in enumerate(labels[start:])}
    return {variable: xr.Variable("time", values[:, row_of_label[label]]) for label, variable in chosen.items()}


def _fields_from_columns(table: Table, contents: dict[str, tuple[str, Any]], time_units: str = "") -> xr.Dataset:
    """The piece of a table with a row for each point, where `contents` gives each column's variable and time.

    The columns that it does not list are positions, or properties of the points that are constant in time.
    """
    other_columns = [name for name in table.columns if name not in contents and name != table.index]
    positions = declared_positions(table) or [name for name in other_columns if is_position(name)] or other_columns
    points = points_of(table, positions, merge=False)
    coordinates = dict(points.coordinates)
    for name in other_columns:
        if name not in positions and table.kinds[name] == "number":
            coordinates[name] = static_field(table.numbers(name), points, attrs=None)

    times, time_indices = np.unique([time for _, time in contents.values()], return_inverse=True)
    columns_by_variable: dict[str, dict[int, str]] = {}  # and then by the index of the time
    for (column, (variable, time)), time_index in zip(contents.items(), time_indices, strict=True):
        columns = columns_by_variable.setdefault(variable, {})
        if time_index in columns:
            raise InputError(f"{table.source} has two columns of '{variable}' at the time {time}.")
        columns[time_index] = column

    fields = {}
    for variable, name in _select_without_units(table, list(columns_by_variable)).items():
        columns = columns_by_variable[variable]
        values = np.array([table.numbers(column) for column in columns.values()])  # (its times, rows)
        indices = np.array(list(columns))[:, None]
        _, unit = split_unit(variable)
        fields[name] = scatter_field(values, indices, len(times), points, {"units": unit} if unit else None)

    if table.settings.dt is not None:
        return stepped_piece(fields, coordinates, len(times), table.settings.dt)
    return timed_piece(fields, coordinates, times, Choice("time", "from the header"), time_units)


def _select_without_units(table: Table, variables: list[str]) -> dict[str, str]:
    """`select_variables`, where the variables go by their names without units, unless two of those are the same."""
    short_names = [split_unit(variable)[0] for variable in variables]
    if len(set(short_names)) < len(short_names):
        short_names = variables
    variable_of = dict(zip(short_names, variables, strict=True))
    chosen = select_variables(short_names, table.settings, table.source)
    return {variable_of[short_name]: name for short_name, name in chosen.items()}
