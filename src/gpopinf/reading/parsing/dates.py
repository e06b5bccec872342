"""Columns of dates and of clock times. A column is read as a whole, since one cell is often ambiguous."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

# The groups are the first number, the separator, the second and third numbers, and any time of day.
NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?!\d)(.*)")
YEARLESS = re.compile(r"(\d\d?)[-/.](\d\d?)\.?\s+(\d\d?:\d\d.*)")  # as 07/25 01:00:00
YEAR_MONTH = re.compile(r"(\d{4})[-/](\d{1,2})")
# The groups are two or three fields, the fraction of a second, and the A or P of AM or PM.
CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d+))?(?:\s*([AaPp])\.?[Mm]\.?)?")
# The groups are the zone's name, and the sign, hours and minutes of an offset from it.
ZONE = re.compile(r"(?<=[\dMm])\s*\(?\b(?![AP]M\b)([A-Z]{2,4}T|UTC|MSK|MES?Z)\s*(?:([-+])(\d\d?):?(\d\d)?)?\)?$")

_NAMED_MONTH_SHORT_YEAR = re.compile(r"(.*[A-Za-z]{3}.*?[- /])(\d\d)")  # as in 22-Jan-78 and Jan-78
_MONTH_AND_NUMBER = re.compile(r"[^\W\d]{3,}\W*(\d\d?)|(\d\d?)\W*[^\W\d]{3,}\.?")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00)?(?![:\d]))")
_CENTURY_PIVOT = 69  # as in POSIX: 68 is 2068 and 69 is 1969
_COMPACT_FORMATS = {  # by the number of digits
    6: ["%Y%m", "%y%m%d"],
    7: ["%Y%j"],
    8: ["%Y%m%d"],
    10: ["%Y%m%d%H"],
    12: ["%Y%m%d%H%M"],
    14: ["%Y%m%d%H%M%S"],
}
_UTC_OFFSET_HOURS = {
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "JST": 9,
    "KST": 9,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "HST": -10,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
# Names that several zones share: the zone whose presence in the same column settles it, and the offset in hours.
_AMBIGUOUS_ZONES = {"BST": ("GMT", 1), "CST": ("CDT", -6)}
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10)  # in which daylight saving starts, in either hemisphere


def parse_dates(cells: Sequence[str], order: str | None, source: str) -> Array:
    """Parse a column of dates into datetime64 values, (m,), which are in UTC where a zone is given.

    One order of day, month and year must fit all the cells. It is `order`, or else it is inferred.
    """
    texts, utc_offsets = _split_off_zones([cell.strip() for cell in cells], source)
    assumed_year = _assumed_year(texts)
    if assumed_year:
        texts = [YEARLESS.sub(rf"\1/\2/{assumed_year} \3", text) for text in texts]
        warn(f"{source}: dates such as '{cells[0].strip()}' have no year, and are taken to begin in {assumed_year}.")

    dates_by_order = {}
    failures = []  # for each order that does not fit, the row and the text at which it fails
    for possible_order in _possible_orders(texts, order):
        parsed = []
        for row, text in enumerate(texts):
            try:
                parsed.append(_parse_date(text, possible_order))
            except (ValueError, ArithmeticError):
                failures.append((row, text))
                break
        else:
            dates_by_order[possible_order] = np.array(parsed, dtype="datetime64[us]") - utc_offsets
    if not dates_by_order:
        _, last_failure = max(failures)
        raise InputError(f"{source}: '{last_failure}' is not a date like the others; write it as YYYY-MM-DD.")

    dates = _choose_order(dates_by_order, cells, source)
    _check_years(texts, dates, source)
    return _unwrap_years(dates) if assumed_year else dates


def _possible_orders(texts: Sequence[str], order: str | None) -> list[str]:
    """The orders to try. The year may come first only if every date starts and ends with two digits."""
    if order:
        return [order]
    matches = map(NUMERIC_DATE.fullmatch, texts)
    if all(parts and len(parts[1]) == len(parts[4]) == 2 for parts in matches):
        return ["day-first", "month-first", "year-first"]
    return ["day-first", "month-first"]


def _assumed_year(texts: Sequence[str]) -> int | None:
    """A year for dates that mostly have none, or else None. It is a leap year if they include 29 February."""
    yearless_count = sum(YEARLESS.fullmatch(text) is not None for text in texts)
    if 2 * yearless_count <= len(texts):
        return None
    has_leap_day = any(re.match(r"0?2\D29|29\D0?2\D", text) for text in texts)
    return 2000 if has_leap_day else 2001


def _unwrap_years(dates: Array) -> Array:
    """Add a year wherever the dates fall back from December to January."""
    wraps = np.diff(dates) < -np.timedelta64(300, "D")
    added_years = np.append(0, np.cumsum(wraps))
    months = dates.astype("datetime64[M]")
    shifted_months = months + (12 * added_years).astype("timedelta64[M]")
    return shifted_months + (dates - months)


def warn_of_clock_changes(dates: Array, source: str) -> None:
    """Warn if the dates look like local time that changes for daylight saving.

    Such time repeats an hour in autumn and skips one in spring, both at night.
    """
    hour = np.timedelta64(1, "h")
    steps = np.diff(dates)
    if len(steps) < 3:
        return
    usual_step = np.median(steps)
    if not 0 * hour < usual_step <= hour:
        return

    # A gap of an hour is common, so it counts only on a Sunday of the right months.
    days = dates[:-1].astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(int) % 12 + 1
    is_change_day = np.isin(months, _CLOCK_CHANGE_MONTHS) & np.is_busday(days, weekmask="Sun")
    goes_forward = (steps == usual_step + hour) & is_change_day
    goes_back = ((steps < 0 * hour) & (steps >= -hour)) | (steps == usual_step - hour)
    at_night = dates[:-1] - days < 4 * hour
    changes = np.flatnonzero((goes_back | goes_forward) & at_night)

    most_changes = 2 + np.ptp(days) / np.timedelta64(100, "D")
    if 0 < len(changes) <= most_changes:
        row = changes[0]
        before, after = np.datetime_as_string(dates[row : row + 2], "m")
        direction = "back" if goes_back[row] else "forward"
        warn(
            f"{source}: the dates step {direction} by an hour, from {before} to {after}, as "
            "when the clocks change for daylight saving. If so, all later times are an hour off: write them in UTC, "
            "or with their offsets, like +02:00."
        )


def _choose_order(dates_by_order: dict[str, Array], cells: Sequence[str], source: str) -> Array:
    """The dates in the likeliest of the orders that fit. Raises InputError if the day or the month may come first."""
    if len(dates_by_order) == 1:
        return next(iter(dates_by_order.values()))
    year_first = dates_by_order.get("year-first")
    year_last = [dates for order, dates in dates_by_order.items() if order != "year-first"]

    # With the year and the day swapped, a month of days becomes thirty years.
    if year_first is not None and _is_monotonic(year_first) and np.ptp(year_first) < min(map(np.ptp, year_last)):
        year_is_first = all(
            not _is_monotonic(dates) or _unevenness(dates) > 10 * _unevenness(year_first) for dates in year_last
        )
        warn(
            f"{source}: in '{cells[0]}' the year is taken to come {'first' if year_is_first else 'last'}. "
            "Confirm it with --date-order year-first, day-first or month-first."
        )
        if year_is_first:
            return year_first

    if len(year_last) > 1:
        differs = year_last[0] != year_last[1]
        if differs.any():
            raise InputError(
                f"{source}: in '{cells[int(np.argmax(differs))]}' the day or the month may come first. "
                "Say which with --date-order day-first or --date-order month-first."
            )
    return year_last[0]


def _unevenness(times: Array) -> float:
    """The ratio of the longest step between distinct times to the median step."""
    steps = np.diff(np.unique(times))
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def _is_monotonic(dates: Array) -> bool:
    return bool((dates[1:] >= dates[:-1]).all() or (dates[1:] <= dates[:-1]).all())


def _check_years(texts: Sequence[str], dates: Array, source: str) -> None:
    """Refuse dates such as `Jan 22` if the number could be a day as well as a year.

    It counts as a year if one of the numbers cannot be a day, or if the column then runs through the months in order.
    """
    matches = map(_MONTH_AND_NUMBER.fullmatch, texts)
    numbers = [int(parts[1] or parts[2]) for parts in matches if parts]
    if numbers and all(1 <= number <= 31 for number in numbers):
        month_steps = np.diff(np.unique(dates.astype("datetime64[M]"))).astype(int)
        if not len(month_steps) or np.median(month_steps) > 6 or not _is_monotonic(dates):
            raise InputError(f"{source}: '{texts[0]}' has no year, or no day. Write the dates as YYYY-MM-DD.")


def _split_off_zones(cells: list[str], source: str) -> tuple[list[str], Array]:
    """The cells without their named time zones, and each cell's offset from UTC, (m,).

    dateutil would ignore a zone such as `CET`, and reverse the sign of one such as `UTC+2`.
    """
    zones = [ZONE.search(cell) if ":" in cell else None for cell in cells]
    zone_hours = _zone_hours({zone[1] for zone in zones if zone}, source)

    texts = []
    offset_minutes = []
    for cell, zone in zip(cells, zones, strict=True):
        if zone is None:
            texts.append(cell)
            offset_minutes.append(0)
            continue
        name, sign, hours, minutes = zone.groups()
        added_minutes = 60 * int(hours or 0) + int(minutes or 0)
        if sign == "-":
            added_minutes = -added_minutes
        texts.append(cell[: zone.start()])
        offset_minutes.append(60 * zone_hours.get(name, 0) + added_minutes)
    return texts, np.array(offset_minutes, dtype="timedelta64[m]")


def _zone_hours(names: set[str], source: str) -> dict[str, int]:
    """The offsets from UTC for a column that uses the zones `names`. An unknown zone must be its only one."""
    zone_hours = dict(_UTC_OFFSET_HOURS)
    for name, (partner, hours) in _AMBIGUOUS_ZONES.items():
        if partner in names:
            zone_hours[name] = hours

    unknown = sorted(names - zone_hours.keys())
    if unknown and len(names) > 1:
        raise InputError(
            f"{source}: the zone '{unknown[0]}' is unknown or ambiguous. Write it as an offset, like +02:00."
        )
    if unknown:
        warn(f"{source}: the zone '{unknown[0]}' is unknown or ambiguous, so its dates are not converted to UTC.")
    return zone_hours


def _parse_date(cell: str, order: str) -> datetime.datetime:
    """Parse one date, and convert it to UTC if it has a numeric offset."""
    from dateutil import parser

    # 24:00 is the start of the next day.
    at_midnight = _END_OF_DAY.sub("00", cell)
    if at_midnight != cell:
        return _parse_date(at_midnight, order) + datetime.timedelta(days=1)
    if parts := YEAR_MONTH.fullmatch(cell):
        return datetime.datetime(int(parts[1]), int(parts[2]), 1)

    if parts := NUMERIC_DATE.fullmatch(cell):
        cell = _as_iso_date(parts, order)
    elif (parts := _NAMED_MONTH_SHORT_YEAR.fullmatch(cell)) and not re.search(r"\d{4}", cell):
        cell = parts[1] + str(_full_year(parts[2]))

    try:
        date = datetime.datetime.fromisoformat(cell)
    except ValueError:
        date = parser.parse(cell, default=datetime.datetime(1, 1, 1))
        if date.year == 1:  # the default, so the cell has no year
            raise
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date


def _as_iso_date(parts: re.Match[str], order: str) -> str:
    """Rewrite a match of `NUMERIC_DATE` as YYYY-MM-DD, followed by any time of day."""
    first, _, second, third, time_of_day = parts.groups()
    if len(first) == 4 or order == "year-first":
        date = datetime.date(year=_full_year(first), month=int(second), day=int(third))
    elif order == "day-first":
        date = datetime.date(year=_full_year(third), month=int(second), day=int(first))
    else:
        date = datetime.date(year=_full_year(third), month=int(first), day=int(second))
    return date.isoformat() + time_of_day


def _full_year(digits: str) -> int:
    """The year, with its century added if it has no more than two digits."""
    year = int(digits)
    if len(digits) > 2:
        return year
    return year + (1900 if year >= _CENTURY_PIVOT else 2000)


def compact_dates(numbers: Array, name: str) -> Array | None:
    """Convert numbers such as 20200122, (m,), to dates. Returns None unless every one of them is a date.

    Numbers that could also be seconds or counts are dates only if the column's `name` says so, or if they are more
    evenly spaced as dates than as numbers.
    """
    if numbers.dtype.kind not in "fiu" or not len(numbers) or not np.isfinite(numbers).all():
        return None
    digits = len(str(int(numbers[0])))
    day_fractions = numbers % 1
    if not 1e5 <= numbers.min() <= numbers.max() < 1e14 or (day_fractions.any() and digits != 8):
        return None

    named_as_date = re.search("date|datum|month|yy", name, re.IGNORECASE)
    earliest_year = 1000 if named_as_date else 1800
    latest_year = 2999 if named_as_date else 2200
    for pattern in _COMPACT_FORMATS.get(digits, ()):
        years = numbers // 10 ** (digits - 4)
        if "%Y" in pattern and not earliest_year <= years.min() <= years.max() <= latest_year:
            continue
        texts = numbers.astype(np.int64).astype(str)
        parsed = pd.to_datetime(texts, format=pattern, errors="coerce")
        if parsed.isna().any() or (parsed.strftime(pattern) != texts).any():
            continue

        dates = parsed.to_numpy("datetime64[us]") + np.round(86_400 * day_fractions).astype("timedelta64[s]")
        is_unambiguous = digits in (8, 12, 14) and not day_fractions.any()
        if named_as_date or is_unambiguous or _unevenness(numbers) > 2 * _unevenness(dates):
            return dates
    return None


def _is_stopwatch(cells: Sequence[str]) -> bool:
    """Whether the hours are shown only once the first has passed, as in 55:00 and then 1:00:00."""
    colon_counts = [cell.count(":") for cell in cells]
    if set(colon_counts) != {1, 2} or colon_counts != sorted(colon_counts):
        return False

    first_with_hours = colon_counts.index(2)
    before = CLOCK.fullmatch(cells[first_with_hours - 1])
    after = CLOCK.fullmatch(cells[first_with_hours])
    if before is None or after is None or after[5]:  # a stopwatch has no AM or PM
        return False
    return int(after[1]) == 1 and int(before[1]) > 1


def parse_clock(cells: Sequence[str], name: str, source: str) -> Array:
    """Parse times such as 13:05:20 into timedelta64 values, (m,).

    Two fields are hours and minutes, unless they have a fraction, come from a stopwatch, or the column's `name`
    says mm:ss.
    """
    column_has_minutes_first = _is_stopwatch(cells) or re.search(r"\b(m+|min):s", name, re.IGNORECASE)
    named_hours_first = re.search(r"\bh+:m", name, re.IGNORECASE)

    seconds = []
    guessed = False
    for cell in cells:
        parts = CLOCK.fullmatch(cell)
        if parts is None:
            raise InputError(f"{source}: '{cell}' in the column '{name}' is not a time such as 13:05:20.")
        *field_texts, fraction, am_or_pm = parts.groups()
        fields = [int(text) for text in field_texts if text]
        if am_or_pm:
            fields[0] %= 12
            if am_or_pm in "Pp":
                fields[0] += 12

        if len(fields) == 2 and (fraction or column_has_minutes_first):
            fields = [0, *fields]
        elif len(fields) == 2:
            fields = [*fields, 0]
            if not am_or_pm and not named_hours_first:
                guessed = True
        seconds.append(3600 * fields[0] + 60 * fields[1] + fields[2] + float(f"0.{fraction or 0}"))

    if guessed:
        warn(
            f"{source}: '{cells[-1]}' is read as hours and minutes. For minutes and seconds, name the "
            "column 'time (mm:ss)'."
        )
    return np.round(np.array(seconds) * 1e6).astype("timedelta64[us]")


def unwrap_midnight(times: Array, source: str) -> Array:
    """Unwrap clock times that have no dates, (m,): add a day wherever they fall back by more than twelve hours."""
    day = np.timedelta64(24, "h")
    wraps = np.diff(times) < -day / 2
    if not wraps.any() or times.max() >= day:
        return times
    warn(f"{source}: the clock times are taken to run on past midnight. If they do not, add a column of dates.")
    return times + np.append(0, np.cumsum(wraps)) * day
