"""Tables that hold fields: a row for each point, and either a column for each time or a column of times."""

import re
import shlex
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf import limits
from gpopinf.arrays import Array
from gpopinf.errors import InputError, warn
from gpopinf.io.cells import kind_of_cell, parse_number
from gpopinf.io.columns import Table
from gpopinf.io.dates import parse_dates
from gpopinf.io.names import hints_at_time, is_position, match, select, select_variables, split_unit, time_rank
from gpopinf.io.pieces import BARE_NAME, is_snapshot, snapshot_piece, stepped_piece, timed_piece
from gpopinf.io.time_choice import Choice

_AT_TIME = re.compile(
    r"(.*?)[\s@(\[_,]*(?<![A-Za-z])(?:t|[Tt]ime)\s*=\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*([a-zµ]*)[)\]]?(.*)"
)
_COUNTER = re.compile(r"(time)?[ _]?steps?|frames?|iter(ation)?s?|index|samples?|cycles?", re.IGNORECASE)
_REPLICATE = re.compile(r"rep(l|licate|eat|etition)?[ _.]?(id|no|nr|number)?", re.IGNORECASE)
_FEWEST_ACROSS = 3  # numbers in a header, before they look like an axis
_FILLED = 0.5  # the share of all pairs of a time and a position that a long table has rows for
Fields = tuple[dict[str, xr.Variable], dict[str, xr.Variable]]  # the variables, and their grid


def numeric_columns(table: Table, names: list[str]) -> dict[str, str]:
    """{column: variable} for those of `names` that are asked for, or else for all that hold numbers."""
    if table.settings.variables is None:
        for name in (name for name in names if table.kinds[name] != "number"):
            warn(f"{table.source}: the column '{name}' holds no numbers and is left out.")
        names = [name for name in names if table.kinds[name] == "number"]
    chosen = select_variables(names, table.settings, table.source)
    if not chosen:
        raise InputError(f"{table.source} has no column of numbers beside its times.")
    if table.caveat and not "".join(chosen.values()).isascii():
        warn(table.caveat)
    return chosen


def is_counter(name: str) -> bool:
    """Whether this is a usual name for the number of a row or a step."""
    stem = re.sub(r"(?i)[ _](nr|no|number)\.?$", "", name)
    return bool(_COUNTER.fullmatch(stem)) or stem.casefold() in ("#", "record", "scan")


def declared_positions(table: Table) -> list[str]:
    """The columns that the user or the format calls positions."""
    if table.settings.space:
        return list(select(list(table.columns), table.settings.space, f"--space: {table.source}"))
    return [name for name in table.columns if table.attrs.get(name, {}).get("axis") in ("X", "Y", "Z")]


def _labels(table: Table, name: str) -> Array:
    return table.numbers(name, strict=False) if table.kinds[name] == "number" else np.array(table.cells(name))


def _points(table: Table, positions: list[str], *, merge: bool) -> tuple[Array, dict[str, int], dict[str, xr.Variable]]:
    """Each row's point, (rows,); the dimensions of the points; and their coordinates.

    Points are sorted, so the order of the rows does not matter. Rows at one position are one point only with `merge`.
    """
    labels = {
        name: table.numbers(name) if table.kinds[name] == "number" else _labels(table, name) for name in positions
    }
    for name in (name for name, values in labels.items() if pd.isna(values).any()):
        raise InputError(f"{table.place(int(pd.isna(labels[name]).argmax()))}: the row has no position in '{name}'.")
    named = {name: split_unit(name) for name in positions}
    attrs = {
        name: {"units": unit} if (unit := named[name][1] or table.attrs.get(name, {}).get("units")) else {}
        for name in positions
    }
    where = first = np.arange(len(table.rows))
    if positions:
        axes = {name: np.unique(values, return_inverse=True) for name, values in labels.items()}
        codes = np.column_stack([code for _, code in axes.values()])
        _, distinct, inverse = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        if merge or len(distinct) == len(where):
            where, first = inverse.ravel(), distinct
            sizes = {named[name][0]: len(values) for name, (values, _) in axes.items() if len(values) > 1}
            if np.prod(list(sizes.values()), dtype=float) == len(first):  # a full grid
                grid = {
                    named[name][0]: xr.Variable(named[name][0], values, attrs[name]).squeeze()
                    for name, (values, _) in axes.items()
                }
                return where, sizes, grid
    grid = {named[name][0]: xr.Variable("point", values[first], attrs[name]) for name, values in labels.items()}
    return where, {"point": len(first)}, grid


def _placed(values: Array, when: Any, where: Array, count: int, sizes: dict[str, int], attrs: Any) -> xr.Variable:
    points = int(np.prod(list(sizes.values())))
    if count * points > limits.ARRAY_VALUES:
        raise InputError(
            f"{count:,} times at {points:,} positions exceed the limit of {limits.ARRAY_VALUES:,} "
            "values. Check --space."
        )
    field = np.full((count, points), np.nan, dtype=values.dtype)
    field[when, where] = values
    return xr.Variable(("time", *sizes), field.reshape(count, *sizes.values()), attrs)


def positions_in_long_table(table: Table, names: list[str], times: Array) -> list[str]:
    """The columns that tell apart the rows of one time; none if those rows are repeated measurements."""
    when, distinct = pd.factorize(times)
    settings, declared = table.settings, declared_positions(table)
    if declared or len(distinct) > len(times) / 1.5:
        return declared
    free = [name for name in names if not match(name, settings.variables or [])]
    codes = {name: pd.factorize(_labels(table, name), use_na_sentinel=False)[0] for name in free}
    most = np.bincount(when).max()

    def recurs(keys: list[str]) -> bool:
        points = len(np.unique(np.column_stack([codes[name] for name in keys]), axis=0))
        return bool(points * _FILLED <= most and points * len(distinct) * _FILLED <= len(times))

    def separates(keys: list[str]) -> bool:
        return len(np.unique(np.column_stack([when, *(codes[name] for name in keys)]), axis=0)) == len(times)

    pairs = {name: len(np.unique(codes[name] * len(distinct) + when)) for name in free}
    keys = [
        name
        for name in free
        if pairs[name] > len(distinct)
        and pairs[name] > _FILLED * len(distinct) * (codes[name].max() + 1)
        and recurs([name])
    ]
    evident = [name for name in keys if is_position(name)]
    if evident and len(evident) < len(names) and separates(evident) and recurs(evident):
        return evident + [name for name in free if is_position(name) and not codes[name].any()]
    if keys and len(distinct) > 1 and separates(keys) and settings.all_required:
        message = f"{table.source}: each time occurs up to {most} times, and {', '.join(keys)} tells those rows apart. "
        message += f"If they are points of a field, give --space {shlex.quote(','.join(keys))}. "
        message += "If they are runs, save one file for each."
        if settings.variables is None and not all(map(_REPLICATE.fullmatch, keys)):
            raise InputError(f"{message} If they are repeated measurements, name the columns to use with --variables.")
        warn(f"{message} They are read as repeated measurements.")
    elif settings.variables is None and most >= limits.MIN_TIMES and any(map(is_position, names)):
        warn(f"{table.source}: each time occurs up to {most} times. If the rows are points of a field, give --space.")
    return []


def long_fields(table: Table, names: list[str], positions: list[str], when: Array) -> Fields:
    """`when`, (rows,), numbers each row's time from zero. A point without a row at some time is missing there."""
    where, sizes, grid = _points(table, positions, merge=bool(positions))
    repeated = pd.Series(when * (where.max() + 1) + where).duplicated().to_numpy()
    if repeated.any():
        raise InputError(
            f"{table.place(int(repeated.argmax()))}: an earlier row has the same time and {', '.join(positions)}. "
            "Name every column that tells the points apart with --space."
        )
    chosen = numeric_columns(table, [name for name in names if name not in positions])
    count = int(when.max()) + 1
    return {
        new: _placed(table.numbers(old), when, where, count, sizes, table.attrs.get(old)) for old, new in chosen.items()
    }, grid


def snapshot(table: Table) -> xr.Dataset:
    """A table of one time, with a row for each point; or without a header, a matrix of values."""
    names = [name for name in table.columns if name != table.index]
    if not table.has_header and not table.settings.space:
        values = np.column_stack([table.numbers(name) for name in names]).squeeze()
        return snapshot_piece(
            {BARE_NAME: xr.Variable(["point"] if values.ndim == 1 else ["axis_1", "axis_2"][: values.ndim], values)}, {}
        )
    names = [name for name in names if time_rank(name) != 0]
    evident = [name for name in names if is_position(name) and not match(name, table.settings.variables or [])]
    positions = declared_positions(table) or (evident if len(evident) < len(names) and len(table.rows) > 1 else [])
    where, sizes, grid = _points(table, positions, merge=False)
    chosen = numeric_columns(table, [name for name in names if name not in positions])
    sizes = sizes if len(where) > 1 else {}
    return snapshot_piece(
        {new: _placed(table.numbers(old), 0, where, 1, sizes, table.attrs.get(old))[0] for old, new in chosen.items()},
        grid,
    )


def with_times_across(table: Table) -> xr.Dataset | None:
    """The piece of a table that has a column for each time, or None if it has not."""
    settings, names = table.settings, [name for name in table.columns if name != table.index]
    if settings.time_axis == "first" or is_snapshot(settings):
        return None
    at = {name: parts for name in names if (parts := _AT_TIME.fullmatch(name))}
    if len(at) > 1 or (at and declared_positions(table)):
        stamps = {name: ((parts[1] + parts[4]).strip() or BARE_NAME, float(parts[2])) for name, parts in at.items()}
        return _across(table, stamps, next(iter(at.values()))[3])
    if not table.has_header:
        return _without_header(table)
    heads = [name for name in names if kind_of_cell(name) in ("number", "date")]
    others = [name for name in names if name not in heads]
    if settings.time_axis is None:
        dated = [name for name in table.columns if table.kinds[name] in ("date", "clock")]
        if len(heads) < _FEWEST_ACROSS or settings.time or dated or any(_names_rows(name) for name in others):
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
    return (time_rank(name) is not None and name != "T") or hints_at_time(name) or bool(_COUNTER.fullmatch(name))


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
    where, sizes, grid = _points(table, positions, merge=False)
    for name in (name for name in others if name not in positions and table.kinds[name] == "number"):
        grid[name] = _placed(table.numbers(name), 0, where, 1, sizes, None)[0]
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
        variables[new] = _placed(
            values, np.array(list(columns))[:, None], where, len(times), sizes, {"units": unit} if unit else None
        )
    if table.settings.dt is not None:
        return stepped_piece(variables, grid, len(times), table.settings.dt)
    return timed_piece(variables, grid, times, Choice("time", "from the header"), units)
