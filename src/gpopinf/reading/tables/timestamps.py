"""Joining a date that is spread over several columns into one column."""

import re
from itertools import takewhile

import numpy as np
import pandas as pd

from gpopinf.reading.parsing.names import match, split_unit, time_rank, unused_name
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.arrays import Array

_PART_NAMES = {  # the keys are attributes of a DatetimeIndex
    "year": r"(?i:year|yr|yyyy|jahr)|#?YY",
    "month": r"(?i:month|mon?|monat)|MM",
    "day": r"(?i:day|dy|dd|tag)",
    "dayofyear": r"(?i:doy|[jy]day|julian[ _]?day|day[ _]?of[ _]?year)",
    "hour": r"(?i:hour|hr|hh|stunde)",
    "minute": r"(?i:minute|min|mn)|mm",
    "second": r"(?i:second|sec|ss)",
}
_SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}


def with_one_timestamp(table: Table) -> Table:
    """Join the parts of a date, or a date and a time of day, in one column. Parts that repeat a date are dropped."""
    table = _join_date_parts(table)
    table = _join_time_of_day(table)
    return _drop_redundant_parts(table)


def _part_columns(table: Table) -> dict[str, str]:
    """The columns that hold parts of a date, as {part: column}, except those asked for as variables or positions."""
    settings = table.settings
    requested = [*(settings.variables or []), *(settings.space or [])]
    names = [name for name in _columns_of_kind(table, "number") if not match(name, requested)]

    parts = {}
    for part, pattern in _PART_NAMES.items():
        matching = [name for name in names if re.fullmatch(pattern, split_unit(name)[0])]
        if len(matching) == 1:
            parts[part] = matching[0]

    if not _has_minutes(table, parts):
        parts.pop("minute", None)
        parts.pop("second", None)
    return parts


def _has_minutes(table: Table, parts: dict[str, str]) -> bool:
    """Whether a column that is named like minutes holds them. `min` may be a minimum, and `mm` the rainfall."""
    name = parts.get("minute")
    if not name:
        return False
    if name.lower() == "min" and match("max", list(table.columns)):
        return False
    if name == "mm" and parts.get("hour") != "hh":
        return False
    return bool(np.isin(table.numbers(name, strict=False), range(60)).all())


def _columns_of_kind(table: Table, kind: str) -> list[str]:
    return [name for name in table.columns if table.kinds[name] == kind]


def _replace_columns(table: Table, old_names: list[str], new_name: str, dates: Array) -> Table:
    """The table with `dates` as its first column, and without the columns `old_names`."""
    kept = {name: column for name, column in table.columns.items() if name not in old_names}
    return table.with_columns({new_name: dates} | kept)


def _join_date_parts(table: Table) -> Table:
    """Give a table that has no column of times one of dates, from the columns that hold their parts.

    Those are the year, then the month and day or else the day of the year, and then any hour, minute and second.
    """
    has_dates = bool(_columns_of_kind(table, "date"))
    if table.settings.time or has_dates or any(map(_is_name_for_time, _columns_of_kind(table, "number"))):
        return table
    parts = _part_columns(table)
    if "year" not in parts:
        return table

    if "month" in parts and ("day" in parts or "dayofyear" not in parts):
        wanted = ["year", "month", "day"]
    else:
        wanted = ["year", "dayofyear"]
    if not _columns_of_kind(table, "clock"):
        wanted.extend(_SECONDS_IN)

    # A part is of use only if all the larger ones are there too.
    used = list(takewhile(lambda part: part in parts, wanted))
    if len(used) < 2:
        return table
    dates = _assemble_dates({part: table.times(parts[part]) for part in used})
    if dates is None:
        return table
    return _replace_columns(table, [parts[part] for part in used], unused_name("date", table.columns), dates)


def _is_name_for_time(name: str) -> bool:
    return time_rank(name) == 0 or split_unit(name)[0] == "t"


def _assemble_dates(values: dict[str, Array]) -> Array | None:
    """The dates, (rows,), whose parts have these `values`, each (rows,). Returns None unless every date is valid."""
    years = values["year"]
    ones = np.ones(len(years))
    months = values.get("month", ones)
    days = values.get("day", values.get("dayofyear", ones))
    seconds = np.zeros(len(years))
    for part, part_seconds in _SECONDS_IN.items():
        seconds = seconds + values.get(part, 0) * part_seconds

    for numbers, allowed in [(years, range(1000, 3000)), (months, range(1, 13)), (days, range(1, 367))]:
        if not np.isin(numbers, allowed).all():
            return None
    if not _within_one_day(seconds):
        return None

    months_since_epoch = 12 * (years - 1970) + months - 1
    month_starts = months_since_epoch.astype(int).astype("datetime64[M]")
    dates = month_starts + (days - 1).astype(int).astype("timedelta64[D]")

    # A day such as 30 February would spill over into the next month or year.
    period = "datetime64[M]" if "month" in values else "datetime64[Y]"
    if (dates.astype(period) != month_starts.astype(period)).any():
        return None
    return np.asarray(dates + np.round(1e6 * seconds).astype("timedelta64[us]"))


def _within_one_day(seconds: Array) -> bool:
    return bool(((seconds >= 0) & (seconds <= 86_400)).all())


def _join_time_of_day(table: Table) -> Table:
    """Add a column of clock times, or the columns of hours, minutes and seconds, to the table's one column of days."""
    date_columns = _columns_of_kind(table, "date")
    clock_columns = _columns_of_kind(table, "clock")
    parts = _part_columns(table)
    if len(date_columns) != 1 or len(clock_columns) > 1 or table.settings.time not in (None, date_columns[0]):
        return table
    date_column = date_columns[0]

    if clock_columns:
        joined_columns = clock_columns
        times_of_day = table.times(clock_columns[0])
    else:
        # If no day repeats, the hours are a variable.
        day_cells = table.cells(date_column)
        if "hour" not in parts or len(set(day_cells)) == len(day_cells):
            return table
        joined_columns = []
        seconds = np.zeros(len(day_cells))
        for part, part_seconds in _SECONDS_IN.items():
            if part in parts:
                joined_columns.append(parts[part])
                seconds += part_seconds * table.numbers(parts[part], strict=False)
        if not _within_one_day(seconds):
            return table
        times_of_day = np.round(seconds * 1e6).astype("timedelta64[us]")

    days = table.times(date_column)
    if (days != days.astype("datetime64[D]")).any() or times_of_day.max() > np.timedelta64(1, "D"):
        return table
    columns = {name: column for name, column in table.columns.items() if name not in joined_columns}
    columns[date_column] = days + times_of_day
    return table.with_columns(columns)


def _drop_redundant_parts(table: Table) -> Table:
    """Drop the columns, such as the year or the hour, that only repeat a part of the table's one column of dates."""
    date_columns = _columns_of_kind(table, "date")
    parts = _part_columns(table)
    if len(date_columns) != 1 or not parts or table.settings.time not in (None, date_columns[0]):
        return table
    date_column = date_columns[0]

    dates = table.times(date_column)
    date_index = pd.DatetimeIndex(dates)
    redundant = []
    for part, name in parts.items():
        if np.array_equal(table.numbers(name, strict=False), getattr(date_index, part)):
            redundant.append(name)
    if not redundant:
        return table
    return _replace_columns(table, [date_column, *redundant], date_column, dates)
