"""Dates that are spread over several columns, as one column."""

import re
from itertools import takewhile

import numpy as np
import pandas as pd

from gpopinf.reading.parsing.names import match, split_unit, time_rank, unused
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.arrays import Array

_PARTS = {
    "year": r"(?i:year|yr|yyyy|jahr)|#?YY",
    "month": r"(?i:month|mon?|monat)|MM",
    "day": r"(?i:day|dy|dd|tag)",
    "dayofyear": r"(?i:doy|[jy]day|julian[ _]?day|day[ _]?of[ _]?year)",
    "hour": r"(?i:hour|hr|hh|stunde)",
    "minute": r"(?i:minute|min|mn)|mm",
    "second": r"(?i:second|sec|ss)",
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


def with_one_timestamp(table: Table) -> Table:
    """The parts of a date, or a date and a time of day, as one column. Parts beside the whole date are dropped."""
    return _without_spare_parts(_with_time_of_day(_with_date(table)))


def _parts(table: Table) -> dict[str, str]:
    """{part of a date: column}, but for those that the user has another use for."""
    settings = table.settings
    asked = [*(settings.variables or []), *(settings.space or [])]
    names = [name for name, kind in table.kinds.items() if kind == "number" and not match(name, asked)]
    found = {part: [name for name in names if re.fullmatch(_PARTS[part], split_unit(name)[0])] for part in _PARTS}
    parts = {part: own[0] for part, own in found.items() if len(own) == 1}
    minute = parts.get("minute", "")
    # `min` may be a minimum, and `mm` the rain.
    is_other = (
        minute.lower() == "min" and match("max", list(table.columns)) or minute == "mm" and parts.get("hour") != "hh"
    )
    if not minute or is_other or not np.isin(table.numbers(minute, strict=False), range(60)).all():
        return {part: name for part, name in parts.items() if part not in ("minute", "second")}
    return parts


def _replaced(table: Table, names: list[str], name: str, dates: Array) -> Table:
    return table.with_columns({name: dates} | {key: each for key, each in table.columns.items() if key not in names})


def _with_date(table: Table) -> Table:
    """From the year, and the month and day or the day of the year; and any hour, minute and second."""
    timed = any(kind == "date" or (kind == "number" and _names_time(name)) for name, kind in table.kinds.items())
    if table.settings.time or timed or "year" not in (parts := _parts(table)):
        return table
    by_month = "month" in parts and ("day" in parts or "dayofyear" not in parts)
    wanted = [
        "year",
        *(["month", "day"] if by_month else ["dayofyear"]),
        *([] if "clock" in table.kinds.values() else _SECONDS),
    ]
    used = list(takewhile(parts.__contains__, wanted))
    if len(used) < 2 or (dates := _assembled({part: table.times(parts[part]) for part in used})) is None:
        return table
    return _replaced(table, [parts[part] for part in used], unused("date", table.columns), dates)


def _names_time(name: str) -> bool:
    return time_rank(name) == 0 or split_unit(name)[0] == "t"


def _assembled(values: dict[str, Array]) -> Array | None:
    """The dates that have these parts; None unless each is one."""
    ones = np.ones(len(values["year"]))
    years, months, days = values["year"], values.get("month", ones), values.get("day", values.get("dayofyear", ones))
    seconds = sum(values.get(part, 0) * size * ones for part, size in _SECONDS.items()) * ones
    ranges = [(years, range(1000, 3000)), (months, range(1, 13)), (days, range(1, 367))]
    if not all(np.isin(*pair).all() for pair in ranges) or not ((seconds >= 0) & (seconds <= 86_400)).all():
        return None
    firsts = (12 * (years - 1970) + months - 1).astype(int).astype("M8[M]")
    dates, period = firsts + (days - 1).astype(int).astype("m8[D]"), "M8[M]" if "month" in values else "M8[Y]"
    if (dates.astype(period) != firsts.astype(period)).any():  # such as 30 February
        return None
    return np.asarray(dates + np.round(1e6 * seconds).astype("m8[us]"))


def _with_time_of_day(table: Table) -> Table:
    """A column of days and one of times of day or of hours, under the name of the first."""
    days, clocks = ([name for name, kind in table.kinds.items() if kind == wanted] for wanted in ("date", "clock"))
    parts = _parts(table)
    if len(days) != 1 or len(clocks) > 1 or table.settings.time not in (None, days[0]):
        return table
    if clocks:
        offsets = table.times(clocks[0])
    else:
        used, cells = [part for part in _SECONDS if part in parts], table.cells(days[0])
        if "hour" not in used or len(set(cells)) == len(cells):
            return table
        clocks, seconds = [parts[part] for part in used], np.zeros(len(cells))
        for part in used:
            seconds += _SECONDS[part] * table.numbers(parts[part], strict=False)
        if not ((seconds >= 0) & (seconds <= 86_400)).all():
            return table
        offsets = np.round(seconds * 1e6).astype("timedelta64[us]")
    dates = table.times(days[0])
    if (dates != dates.astype("datetime64[D]")).any() or offsets.max() > np.timedelta64(1, "D"):
        return table
    return table.with_columns(
        {name: column for name, column in table.columns.items() if name not in clocks} | {days[0]: dates + offsets}
    )


def _without_spare_parts(table: Table) -> Table:
    days, parts = [name for name, kind in table.kinds.items() if kind == "date"], _parts(table)
    if len(days) != 1 or not parts or table.settings.time not in (None, days[0]):
        return table
    dates = pd.DatetimeIndex(times := table.times(days[0]))
    spare = [
        name for part, name in parts.items() if np.array_equal(table.numbers(name, strict=False), getattr(dates, part))
    ]
    return _replaced(table, [days[0], *spare], days[0], times) if spare else table
