"""Dates that are spread over several columns, as one column."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gpopinf.io.parsing.names import match, split_unit, unused
from gpopinf.io.tables.columns import Table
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
    return {part: own[0] for part, own in found.items() if len(own) == 1}


def _replaced(table: Table, names: list[str], name: str, dates: Array) -> Table:
    return table.with_columns({name: dates} | {key: each for key, each in table.columns.items() if key not in names})


def _with_date(table: Table) -> Table:
    """From the year, and the month and day or the day of the year; and any hour, minute and second."""
    parts = _parts(table)
    if table.settings.time or "date" in table.kinds.values() or "year" not in parts:
        return table
    used = [
        "year",
        *(
            ["month", "day"]
            if "month" in parts and parts.keys() & {"day", "dayofyear"} != {"dayofyear"}
            else ["dayofyear"]
        ),
    ]
    used += [] if "clock" in table.kinds.values() else list(_SECONDS)
    used = used[: next((k for k, part in enumerate(used) if part not in parts), None)]
    values: dict[str, Any] = {part: table.numbers(parts[part], strict=False) for part in used}
    whole = np.column_stack([values[part] for part in used if part not in _SECONDS])
    if len(used) < 2 or not all(np.isfinite(each).all() for each in values.values()) or (whole % 1).any():
        return table
    if (
        values["year"].min() < 1000
        or whole.max() > 9999
        or whole.min() < 1
        or any(each.min() < 0 for each in values.values())
    ):
        return table
    months = (12 * (values["year"] - 1970) + values.get("month", 1) - 1).astype(int).astype("datetime64[M]")
    days = months + (values.get("day", values.get("dayofyear", np.ones(len(months)))) - 1).astype(int).astype("m8[D]")
    period = "M" if "month" in values else "Y"
    if np.max(values.get("month", 1)) > 12 or (days.astype(f"M8[{period}]") != months.astype(f"M8[{period}]")).any():
        return table
    seconds = sum(values.get(part, 0) * size for part, size in _SECONDS.items()) + np.zeros(len(days))
    if seconds.max() > 86_400:
        return table
    names = [parts[part] for part in used]
    dates = days + np.round(1e6 * seconds).astype("m8[us]")
    return _replaced(table, names, unused("date", table.columns), dates)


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
