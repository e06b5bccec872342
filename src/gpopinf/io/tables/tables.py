"""A table as a piece: which column is time, which are variables, and whether the rows are times at all."""

import numpy as np
import xarray as xr

from gpopinf.io.arrays.pieces import JOIN_ADVICE, is_snapshot, stepped_piece, timed_piece
from gpopinf.io.parsing.dates import past_midnight
from gpopinf.io.parsing.names import match, time_rank
from gpopinf.io.parsing.time_choice import Candidate, Choice, choose_time
from gpopinf.io.tables.columns import Table
from gpopinf.io.tables.long_tables import long_fields, positions_in_long_table, snapshot
from gpopinf.io.tables.table_points import declared_positions, numeric_columns
from gpopinf.io.tables.wide_tables import with_times_across
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -999.99)  # what loggers write for a missing value


def from_table(table: Table, *, times_only: bool = False) -> xr.Dataset:
    """One variable for each column of numbers, or fields if the table has a row for each point."""
    settings, source = table.settings, table.source
    if not len(table.rows):
        raise InputError(f"{source} holds no values.")
    if (piece := with_times_across(table)) is not None:
        return piece
    table = _with_one_timestamp(table)
    choice = None if is_snapshot(settings) and settings.time is None else _time_column(table)
    if choice is None and (is_snapshot(settings) or settings.space or declared_positions(table)):
        return snapshot(table)
    if choice is None and settings.dt is None:
        raise InputError(
            f"{source}: no column is evidently time. Name it with --time (one of "
            f"{', '.join(list(table.columns)[:10])}), "
            f"or give the step between rows with --dt, with --time-axis last if the columns are times. {JOIN_ADVICE}"
        )
    names = [name for name in table.columns if name != table.index and (choice is None or name != choice.name)]
    if choice is None:
        return stepped_piece({} if times_only else _series(table, names), {}, len(table.rows), settings.dt)
    if settings.dt is not None:
        raise InputError(f"{source} has its own times, in '{choice.name}', so --dt does not apply.")
    times, units = table.times(choice.name), table.attrs.get(choice.name, {}).get("units")
    if isinstance(table.columns[choice.name], list) and table.kinds[choice.name] == "clock":
        times = past_midnight(times, source)
    if times_only:
        piece = timed_piece({}, {}, times, choice, units)
    elif positions := positions_in_long_table(table, names, times):
        times, when = np.unique(times, return_inverse=True)
        fields = long_fields(table, names, positions, when)
        piece = timed_piece(*fields, times, choice, units)
    else:
        piece = timed_piece(_series(table, names), {}, times, choice, units)
    if "date" in choice.name.casefold() and piece["time"].dtype.kind in "fiu":
        warn(f"{source}: '{choice.name}' holds plain numbers, which are used as they are and not as dates.")
    return piece.assign_attrs(time_name="time") if choice.name == table.index else piece


def _time_column(table: Table) -> Choice | None:
    settings, candidates = table.settings, []
    for name, kind in table.kinds.items():
        if kind != "text" or settings.time or time_rank(name) == 0:
            dated = kind in ("date", "clock")
            values = None if dated else table.numbers(name, strict=False).real
            candidates.append(Candidate(name, values, table.attrs.get(name, {}), dated))
    # The labels of a DataFrame's rows are time only by their type, or if no column is.
    labels = [each for each in candidates if each.name == table.index and not each.dated and not settings.time]
    columns = [each for each in candidates if each not in labels]
    first_may_do = bool(table.delimiter)  # a custom of text files and workbooks
    first_may_do &= not (settings.space or declared_positions(table))
    choice = choose_time(columns, settings, table.source, first_may_do=first_may_do)
    if choice or not labels or settings.dt is not None:
        return choice
    if np.asarray(table.columns[labels[0].name]).dtype.kind != "f":
        warn(
            f"{table.source}: no column is time, so the index is taken as time. If it only labels the "
            "rows, give time or dt."
        )
    return Choice(labels[0].name, "the index")


def _with_one_timestamp(table: Table) -> Table:
    """A column of days and one of times of day or of hours, as one column under the name of the first."""
    days, clocks = ([name for name, kind in table.kinds.items() if kind == wanted] for wanted in ("date", "clock"))
    hours = [name for name, kind in table.kinds.items() if kind == "number" and name.casefold() in ("hour", "hr")]
    if len(days) != 1 or len(clocks or hours) != 1 or table.settings.time not in (None, days[0]):
        return table
    if clocks:
        dates, offsets = table.times(days[0]), table.times(clocks[0])
    else:
        numbers, cells, clocks = table.numbers(hours[0], strict=False), table.cells(days[0]), hours
        asked = match(hours[0], [*(table.settings.variables or []), *(table.settings.space or [])])
        if asked or len(set(cells)) == len(cells) or not (numbers >= 0).all():
            return table
        dates, offsets = table.times(days[0]), np.round(numbers * 3.6e9).astype("timedelta64[us]")
    if (dates != dates.astype("datetime64[D]")).any() or offsets.max() > np.timedelta64(1, "D"):
        return table
    return table.with_columns(
        {name: column for name, column in table.columns.items() if name != clocks[0]} | {days[0]: dates + offsets}
    )


def _series(table: Table, names: list[str]) -> dict[str, tuple[str, Array, dict[str, str]]]:
    settings, source = table.settings, table.source
    chosen = numeric_columns(table, names)
    for name in (name for name in chosen if settings.variables is None and time_rank(name) in (0, 2)):
        warn(f"{source}: '{name}' is read as a variable, not as part of time. Leave it out with --variables.")
    variables = {new: ("time", table.numbers(old), table.attrs.get(old, {})) for old, new in chosen.items()}
    for name, (_, values, _) in variables.items():
        if (lowest := np.nanmin(values.real, initial=0)) in _SENTINELS:
            warn(f"{source}: '{name}' holds {lowest:g}, read as a number. If it means missing, empty it.")
    return variables
