"""Columns of dates and of clock times. A column is read as a whole, since one cell is often ambiguous."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?!\d)(.*)")
YEARLESS = re.compile(r"(\d\d?)[-/.](\d\d?)\.?\s+(\d\d?:\d\d.*)")  # as 07/25 01:00:00
YEAR_MONTH = re.compile(r"(\d{4})[-/](\d{1,2})")
CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d+))?(?:\s*([AaPp])\.?[Mm]\.?)?")
ZONE = re.compile(r"(?<=[\dMm])\s*\(?\b(?![AP]M\b)([A-Z]{2,4}T|UTC|MSK|MES?Z)\s*(?:([-+])(\d\d?):?(\d\d)?)?\)?$")
_MONTH_AND_NUMBER = re.compile(r"[^\W\d]{3,}\W*(\d\d?)|(\d\d?)\W*[^\W\d]{3,}\.?")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00)?(?![:\d]))")
_CENTURY_PIVOT = 69  # as in POSIX: 68 is 2068 and 69 is 1969
_COMPACT = {
    6: ["%Y%m", "%y%m%d"],
    7: ["%Y%j"],
    8: ["%Y%m%d"],
    10: ["%Y%m%d%H"],
    12: ["%Y%m%d%H%M"],
    14: ["%Y%m%d%H%M%S"],
}
_HOURS_EAST = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_SETTLED_BY = {"BST": ("GMT", 1), "CST": ("CDT", -6)}  # names of several zones, and the partner that tells which


def parse_dates(cells: Sequence[str], order: str | None, source: str) -> Array:
    """datetime64 values, (m,), in UTC where a zone is given. One order of day, month and year must fit them all."""
    texts, offsets = _without_zones([cell.strip() for cell in cells], source)
    if year := _missing_year(texts):
        texts = [YEARLESS.sub(rf"\1/\2/{year} \3", text) for text in texts]
        warn(f"{source}: dates such as '{cells[0].strip()}' have no year, and are taken to begin in {year}.")
    short = all((parts := NUMERIC_DATE.fullmatch(text)) and len(parts[1]) == len(parts[4]) == 2 for text in texts)
    readings, failures = {}, []
    for candidate in [order] if order else ["day-first", "month-first", *["year-first"] * short]:
        dates = []
        for text in texts:
            try:
                dates.append(_parse_date(text, candidate))
            except (ValueError, ArithmeticError):
                failures.append((len(dates), text))
                break
        else:
            readings[candidate] = np.array(dates, dtype="datetime64[us]") - offsets
    if not readings:
        raise InputError(f"{source}: '{max(failures)[1]}' is not a date like the others; write it as YYYY-MM-DD.")
    chosen = _likeliest(readings, cells, source)
    _check_years(texts, chosen, source)
    return _past_new_year(chosen) if year else chosen


def _missing_year(texts: Sequence[str]) -> int | None:
    """For dates that have none, a year that has their days."""
    if 2 * sum(YEARLESS.fullmatch(text) is not None for text in texts) <= len(texts):
        return None
    return 2000 if any(re.match(r"0?2\D29|29\D0?2\D", text) for text in texts) else 2001


def _past_new_year(dates: Array) -> Array:
    """With a year added wherever they fall back from December to January."""
    years = np.append(0, np.cumsum(np.diff(dates) < -np.timedelta64(300, "D")))
    months = dates.astype("datetime64[M]")
    return (months + (12 * years).astype("timedelta64[M]")) + (dates - months)


def warn_of_clock_changes(dates: Array, source: str) -> None:
    """Local time repeats an hour in autumn and skips one in spring, both at night."""
    steps, hour = np.diff(dates), np.timedelta64(1, "h")
    if len(steps) < 3 or not 0 * hour < (usual := np.median(steps)) <= hour:
        return
    days = dates[:-1].astype("datetime64[D]")
    back = ((steps < 0 * hour) & (steps >= -hour)) | (steps == usual - hour)
    seasonal = np.isin(days.astype("datetime64[M]").astype(int) % 12 + 1, (3, 4, 9, 10))
    forward = (steps == usual + hour) & seasonal & np.is_busday(days, weekmask="Sun")
    changes = np.flatnonzero((back | forward) & (dates[:-1] - days < 4 * hour))
    if 0 < len(changes) <= 2 + np.ptp(days) / np.timedelta64(100, "D"):
        k, (before, after) = changes[0], np.datetime_as_string(dates[changes[0] : changes[0] + 2], "m")
        warn(
            f"{source}: the dates step {'back' if back[k] else 'forward'} by an hour, from {before} to {after}, as "
            "when the clocks change for daylight saving. If so, all later times are an hour off: write them in UTC, "
            "or with their offsets, like +02:00."
        )


def _likeliest(readings: dict[str, Array], cells: Sequence[str], source: str) -> Array:
    year_first = readings.pop("year-first", None) if len(readings) > 1 else None
    usual, *others = readings.values()
    # With the year and the day swapped, a month of days becomes thirty years.
    if year_first is not None and _is_ordered(year_first) and np.ptp(year_first) < min(map(np.ptp, readings.values())):
        swap = all(
            not _is_ordered(each) or _unevenness(each) > 10 * _unevenness(year_first) for each in readings.values()
        )
        warn(
            f"{source}: in '{cells[0]}' the year is taken to come {'first' if swap else 'last'}. "
            "Confirm it with --date-order year-first, day-first or month-first."
        )
        if swap:
            return year_first
    if others and (usual != others[0]).any():
        raise InputError(
            f"{source}: in '{cells[int(np.argmax(usual != others[0]))]}' the day or the month may come first. "
            "Say which with --date-order day-first or --date-order month-first."
        )
    return usual


def _unevenness(times: Array) -> float:
    """The longest step, beside the usual one."""
    steps = np.diff(np.unique(times))
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def _is_ordered(dates: Array) -> bool:
    return bool((dates[1:] >= dates[:-1]).all() or (dates[1:] <= dates[:-1]).all())


def _check_years(texts: Sequence[str], dates: Array, source: str) -> None:
    """In `Jan 22` the number is a year only if no day could be, or if the column then runs through the months."""
    parts = [_MONTH_AND_NUMBER.fullmatch(text) for text in texts]
    numbers = [int(part[1] or part[2]) for part in parts if part]
    if numbers and all(1 <= number <= 31 for number in numbers):
        months = np.diff(np.unique(dates.astype("datetime64[M]"))).astype(int)
        if not len(months) or np.median(months) > 6 or not _is_ordered(dates):
            raise InputError(f"{source}: '{texts[0]}' has no year, or no day. Write the dates as YYYY-MM-DD.")


def _without_zones(cells: list[str], source: str) -> tuple[list[str], Array]:
    """The cells without named zones, and each one's offset from UTC. dateutil would drop or reverse those."""
    zones = [ZONE.search(cell) if ":" in cell else None for cell in cells]
    names = {zone[1] for zone in zones if zone}
    hours = _HOURS_EAST | {name: east for name, (partner, east) in _SETTLED_BY.items() if partner in names}
    for name in sorted(names - hours.keys()):
        if len(names) > 1:
            raise InputError(
                f"{source}: the zone '{name}' is unknown or ambiguous. Write it as an offset, like +02:00."
            )
        warn(f"{source}: the zone '{name}' is unknown or ambiguous, so its dates are not converted to UTC.")
    minutes = [
        60 * hours.get(zone[1], 0) + (-1 if zone[2] == "-" else 1) * (60 * int(zone[3] or 0) + int(zone[4] or 0))
        if zone
        else 0
        for zone in zones
    ]
    texts = [cell[: zone.start()] if zone else cell for cell, zone in zip(cells, zones, strict=True)]
    return texts, np.array(minutes, dtype="timedelta64[m]")


def _parse_date(cell: str, order: str) -> datetime.datetime:
    from dateutil import parser

    if (midnight := _END_OF_DAY.sub("00", cell)) != cell:
        return _parse_date(midnight, order) + datetime.timedelta(days=1)
    if month := YEAR_MONTH.fullmatch(cell):
        return datetime.datetime(int(month[1]), int(month[2]), 1)
    if parts := NUMERIC_DATE.fullmatch(cell):
        first, second, third = int(parts[1]), int(parts[3]), int(parts[4])
        if len(parts[1]) == 4 or order == "year-first":
            year, month_number, day = first if len(parts[1]) > 2 else _full_year(first), second, third
        else:
            year = third if len(parts[4]) > 2 else _full_year(third)
            day, month_number = (first, second) if order == "day-first" else (second, first)
        cell = datetime.date(year, month_number, day).isoformat() + parts[5]
    elif (short := re.fullmatch(r"(.*[A-Za-z]{3}.*?[- /])(\d\d)", cell)) and not re.search(r"\d{4}", cell):
        cell = short[1] + str(_full_year(int(short[2])))  # as in 22-Jan-78 and Jan-78
    try:
        date = datetime.datetime.fromisoformat(cell)
    except ValueError:
        date = parser.parse(cell, default=datetime.datetime(1, 1, 1))
        if date.year == 1:
            raise
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date


def _full_year(year: int) -> int:
    return year + (1900 if year >= _CENTURY_PIVOT else 2000)


def compact_dates(numbers: Array, name: str) -> Array | None:
    """Numbers such as 20200122 as dates, if every one is a date.

    Those that could be seconds or counts need a name that says so, or must be more even as dates than as numbers.
    """
    if numbers.dtype.kind not in "fiu" or not len(numbers) or not np.isfinite(numbers).all():
        return None
    digits, named = len(str(int(numbers[0]))), re.search("date|datum|month|yy", name, re.IGNORECASE)
    fractions = numbers % 1  # of a day
    if not 1e5 <= numbers.min() <= numbers.max() < 1e14 or (fractions.any() and digits != 8):
        return None
    for pattern in _COMPACT.get(digits, ()):
        years = numbers // 10 ** (digits - 4)
        if "%Y" in pattern and not (1000 if named else 1800) <= years.min() <= years.max() <= (2999 if named else 2200):
            continue
        texts = numbers.astype(np.int64).astype(str)
        parsed = pd.to_datetime(texts, format=pattern, errors="coerce")
        if parsed.isna().any() or (parsed.strftime(pattern) != texts).any():
            continue
        dates = parsed.to_numpy("datetime64[us]") + np.round(86_400 * fractions).astype("timedelta64[s]")
        certain = digits in (8, 12, 14) and not fractions.any()
        if named or certain or _unevenness(numbers) > 2 * _unevenness(dates):
            return dates
    return None


def _is_stopwatch(cells: Sequence[str]) -> bool:
    """Whether hours are shown only from the first one on, as in 55:00 and then 1:00:00."""
    colons = [cell.count(":") for cell in cells]
    if set(colons) != {1, 2} or colons != sorted(colons):
        return False
    before, after = (CLOCK.fullmatch(cells[colons.index(2) - k]) for k in (1, 0))
    return bool(before and after and not after[5] and int(before[1]) > int(after[1]) == 1)


def parse_clock(cells: Sequence[str], name: str, source: str) -> Array:
    """Times such as 13:05:20 as timedelta64 values, (m,). `name` may say that two fields are mm:ss."""
    seconds, guessed = [], False
    stopwatch = _is_stopwatch(cells)
    for cell in cells:
        if (parts := CLOCK.fullmatch(cell)) is None:
            raise InputError(f"{source}: '{cell}' in the column '{name}' is not a time such as 13:05:20.")
        fields = [int(part) for part in parts.groups()[:3] if part]
        if parts[5]:
            fields[0] = fields[0] % 12 + 12 * (parts[5] in "Pp")
        if len(fields) == 2:
            minutes_first = parts[4] or stopwatch or re.search(r"\b(m+|min):s", name, re.IGNORECASE)
            guessed |= not (minutes_first or parts[5] or re.search(r"\bh+:m", name, re.IGNORECASE))
            fields = [0, *fields] if minutes_first else [*fields, 0]
        seconds.append(3600 * fields[0] + 60 * fields[1] + fields[2] + float(f"0.{parts[4] or 0}"))
    if guessed:
        warn(
            f"{source}: '{cells[-1]}' is read as hours and minutes. For minutes and seconds, name the "
            "column 'time (mm:ss)'."
        )
    return np.round(np.array(seconds) * 1e6).astype("timedelta64[us]")


def past_midnight(times: Array, source: str) -> Array:
    """Clock times without dates, with a day added wherever they fall back by more than half of one."""
    day = np.timedelta64(24, "h")
    falls = np.diff(times) < -day / 2
    if not falls.any() or times.max() >= day:
        return times
    warn(f"{source}: the clock times are taken to run on past midnight. If they do not, add a column of dates.")
    return times + np.append(0, np.cumsum(falls)) * day
