"""Tables with a column for each time."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.pieces import is_snapshot, stepped_piece, timed_piece
from gpopinf.reading.parsing.cells import kind_of_cell, parse_number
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
from gpopinf.reading.tables.table_points import declared_positions, placed, points_of
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_FEWEST_ACROSS = 3  # numbers in a header, before they look like an axis


def with_times_across(table: Table) -> xr.Dataset | None:
    """The piece of a table that has a column for each time, or None if it has not."""
    settings, names = table.settings, [name for name in table.columns if name != table.index]
    if settings.time_axis == "first" or is_snapshot(settings):
        return None
    if len(at := stamped_names(names)) > 1 or (at and declared_positions(table)):
        return _across(table, {name: stamp[:2] for name, stamp in at.items()}, next(iter(at.values()))[2])
    if not table.has_header:
        return _without_header(table)
    heads = [name for name in names if kind_of_cell(name) in ("number", "date")]
    others = [name for name in names if name not in heads]
    if settings.time_axis is None:
        dated = [name for name in table.columns if table.kinds[name] in ("date", "clock")]
        timed = any(_names_rows(name) or time_unit(table.attrs.get(name, {}).get("units", "")) for name in others)
        if len(heads) < _FEWEST_ACROSS or settings.time or dated or timed:
            return None
        if not (settings.space or kind_of_cell(heads[0]) == "date" or (others and all(map(is_position, others)))):
            if not table.delimiter and (settings.dt is not None or not others):
                return None  # a DataFrame's columns are numbered unless they are named
            raise InputError(_which_way(table))
    if not heads:
        positions = declared_positions(table) or [
            name for name in names if is_position(name) or table.kinds[name] == "text"
        ]
        heads = [name for name in names if name not in positions]
        if not heads:
            return None  # variables named like positions, such as y and z
        if settings.dt is None:
            raise InputError(f"{table.source} has no times in its header. Give the step between its columns with --dt.")
    if settings.dt is not None:
        return _across(table, {name: (BARE_NAME, k * settings.dt) for k, name in enumerate(heads)})
    return _across(
        table, {name: (BARE_NAME, time) for name, time in zip(heads, _header_times(table, heads), strict=True)}
    )


def _names_rows(name: str) -> bool:
    return (time_rank(name) is not None and name != "T") or hints_at_time(name) or is_counter(name)


def _times_follow_counts(labels: list[str]) -> bool:
    return len(labels) > 2 and is_counter(labels[0]) and time_rank(labels[1]) == 0


def _which_way(table: Table) -> str:
    return (
        f"{table.source}: the first row holds numbers that could be times. Give --time-axis last if each column is "
        "a time, or --time-axis first if each row is."
    )


def _header_times(table: Table, cells: list[str]) -> Array:
    if kind_of_cell(cells[0]) == "date":
        return parse_dates(cells, table.settings.date_order, table.source)
    try:
        return np.array([parse_number(cell, "," if "," in "".join(cells) else ".") for cell in cells])
    except ValueError as error:
        raise InputError(f"{table.source}: '{error}' in the first row is not a time.") from None


def _without_header(table: Table) -> xr.Dataset | None:
    """A bare matrix, or rows that each start with a label. The times, if any, are a row."""
    settings, names = table.settings, list(table.columns)
    labels = table.cells(names[0]) if table.kinds[names[0]] == "text" else None
    heads = names[1:] if labels else names
    # The times are the row that is asked for or named so, which may follow a row of step numbers.
    asked = match(settings.time, labels) if labels and settings.time else None
    lead = labels.index(asked) if labels and asked else int(_times_follow_counts(labels or []))
    if labels and lead and settings.dt is None:
        order = [lead, *(k for k, label in enumerate(labels) if k != lead and not is_counter(label))]
        columns = {name: [cells[k] for k in order] for name in names for cells in [table.cells(name)]}
        table = replace(table, columns=columns, rows=[table.rows[k] for k in order])
        labels = table.cells(names[0])
    top = [table.cells(name)[0] for name in heads]
    if settings.time_axis is None:
        if not labels or len(set(labels)) < len(labels) or len(heads) < _FEWEST_ACROSS or len(labels) < 2:
            return None
        if not (
            _names_rows(labels[0]) or labels[0] == settings.time or all(kind_of_cell(cell) == "date" for cell in top)
        ):
            if (
                settings.time is None
                and all(kind_of_cell(cell) == "number" for cell in top)
                and (np.diff(_header_times(table, top)) > 0).all()
            ):
                raise InputError(_which_way(table))
            return None
    skip = int(settings.dt is None)
    times = _header_times(table, top) if skip else None
    if times is not None and not (times[1:] > times[:-1]).all():
        raise InputError(
            f"{table.source}: the first row does not rise as times do. Give the step between columns with --dt."
        )
    body = Table(
        {name: table.columns[name][skip:] for name in heads},
        table.rows[skip:],
        table.source,
        settings,
        table.row_word,
        table.delimiter,
    )
    values = np.array([body.numbers(name) for name in heads])
    if labels:
        chosen = select_variables(labels[skip:], settings, table.source)
        row = {label: k for k, label in enumerate(labels[skip:])}
        variables = {new: xr.Variable("time", values[:, row[old]]) for old, new in chosen.items()}
    else:
        variables = {BARE_NAME: xr.Variable(("time", "point"), values)}
    if times is None:
        return stepped_piece(variables, {}, len(heads), settings.dt)
    return timed_piece(
        variables, {}, times, Choice(labels[0] if labels and _names_rows(labels[0]) else "time", "the first row")
    )


def _across(table: Table, stamps: dict[str, tuple[str, Any]], units: str = "") -> xr.Dataset:
    """`stamps` gives each column's variable and time. The other columns are positions, or constant on them."""
    others = [name for name in table.columns if name not in stamps and name != table.index]
    positions = declared_positions(table) or [name for name in others if is_position(name)] or others
    where, sizes, grid = points_of(table, positions, merge=False)
    for name in (name for name in others if name not in positions and table.kinds[name] == "number"):
        grid[name] = placed(table.numbers(name), 0, where, 1, sizes, None)[0]
    times, when = np.unique([time for _, time in stamps.values()], return_inverse=True)
    groups: dict[str, dict[int, str]] = {}
    for (column, (variable, time)), k in zip(stamps.items(), when, strict=True):
        if groups.setdefault(variable, {}).setdefault(k, column) != column:
            raise InputError(f"{table.source} has two columns of '{variable}' at the time {time}.")
    stems = [split_unit(name)[0] for name in groups]
    short = dict(zip(stems if len(set(stems)) == len(stems) else groups, groups, strict=True))
    variables = {}
    for old, new in select_variables(list(short), table.settings, table.source).items():
        columns, unit = groups[short[old]], split_unit(short[old])[1]
        values = np.array([table.numbers(column) for column in columns.values()])
        variables[new] = placed(
            values, np.array(list(columns))[:, None], where, len(times), sizes, {"units": unit} if unit else None
        )
    if table.settings.dt is not None:
        return stepped_piece(variables, grid, len(times), table.settings.dt)
    return timed_piece(variables, grid, times, Choice("time", "from the header"), units)
