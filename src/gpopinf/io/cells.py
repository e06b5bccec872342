"""Numbers and dates as people type them into a table."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from gpopinf.arrays import Array
from gpopinf.errors import InputError

_MISSING = {
    "",
    "na",
    "n/a",
    "nan",
    "-nan",
    "#n/a",
    "#na",
    "<na>",
    "null",
    "none",
    "missing",
    "-",
    "--",
    ".",
    "?",
    "—",
    "–",
}
_NUMBER = re.compile(r"[-+]?((\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_GROUP_SPACE = re.compile(r"(?<=\d)[\u00a0\u202f'’](?=\d{3})")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(?![\d{mark}])") for mark in ".,"}
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?!\d)(.*)")
_YEAR_MONTH = re.compile(r"(\d{4})[-/](\d{1,2})")
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*(?![a-z])", re.IGNORECASE)
_CENTURY_PIVOT = 69  # as in POSIX: 68 is 2068 and 69 is 1969


def plain(cell: str) -> str:
    """A cell without padding, typographic minus signs or the marks that group digits."""
    return cell.strip() if cell.isascii() and "'" not in cell else _GROUP_SPACE.sub("", cell).replace("−", "-").strip()


def kind_of_cell(cell: str) -> str:
    """One of missing, date, number and text."""
    cell = plain(cell)
    if cell.casefold() in _MISSING:
        return "missing"
    date = _NUMERIC_DATE.fullmatch(cell)
    if (date and len(date[4]) != 3) or _YEAR_MONTH.fullmatch(cell):
        return "date"
    if _NUMBER.fullmatch(cell):
        return "number"
    rest = re.sub(r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)|[ap]m|utc|gmt", "", cell)
    named = _MONTH_NAME.search(rest) and re.fullmatch(r"[\d\W]*\d\d[\d\W]*", _MONTH_NAME.sub("", rest))
    return "date" if named else "text"


def decimal_mark(cells: Sequence[str], delimiter: str, asked: str | None, source: str) -> str:
    """The decimal mark of a table whose numeric cells are `cells`."""
    if asked:
        return {"point": ".", "comma": ","}[asked]
    commas = [cell for cell in cells if "," in cell]
    if not commas:
        return "."
    if any(not _GROUPED[","].match(cell) for cell in commas):
        return ","
    if any("." in cell and not _GROUPED["."].match(cell) for cell in cells):
        return "."
    if delimiter == ";" and all(cell.count(",") == 1 for cell in commas):
        return ","
    raise InputError(
        f"{source}: the comma in '{commas[0]}' may mark decimals or thousands. Say which mark is the "
        "decimal one with --decimal comma or --decimal point."
    )


def parse_number(cell: str, decimal: str) -> float:
    """The value of a `plain` cell, NaN if it is missing. Raises ValueError if it is not a number."""
    if cell.casefold() in _MISSING:
        return np.nan
    if not _NUMBER.fullmatch(cell):
        raise ValueError(cell)
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        grouped = _GROUPED[grouping].match(cell)
        if not grouped:
            raise ValueError(cell)
        cell = grouped[0].replace(grouping, "") + cell[grouped.end() :]
    return float(cell.replace(decimal, ".").lower().replace("d", "e"))


def parse_dates(cells: Sequence[str], order: str | None, source: str) -> Array:
    """datetime64 values, in UTC where a zone is given. One order of day and month must fit them all."""
    orders = [order] if order else ["day-first", "month-first"]
    readings, failures = [], []
    for candidate in orders:
        dates = []
        for cell in cells:
            try:
                dates.append(_parse_date(cell.strip(), candidate == "day-first"))
            except (ValueError, OverflowError):
                failures.append((len(dates), cell))
                break
        else:
            readings.append(np.array(dates, dtype="datetime64[us]"))
    if not readings:
        raise InputError(f"{source}: '{max(failures)[1]}' is not a date like the others; write it as YYYY-MM-DD.")
    if len(readings) == 2 and (readings[0] != readings[1]).any():
        example = cells[int(np.argmax(readings[0] != readings[1]))]
        raise InputError(
            f"{source}: in '{example}' the day or the month may come first. "
            "Say which with --date-order day-first or --date-order month-first."
        )
    return readings[0]


def _parse_date(cell: str, day_first: bool) -> datetime.datetime:
    from dateutil import parser

    if month := _YEAR_MONTH.fullmatch(cell):
        return datetime.datetime(int(month[1]), int(month[2]), 1)
    if parts := _NUMERIC_DATE.fullmatch(cell):
        first, second, third = int(parts[1]), int(parts[3]), int(parts[4])
        if len(parts[1]) == 4:
            year, month_number, day = first, second, third
        else:
            year = third if len(parts[4]) > 2 else _full_year(third)
            day, month_number = (first, second) if day_first else (second, first)
        cell = datetime.date(year, month_number, day).isoformat() + parts[5]
    elif short := re.fullmatch(r"(.*[A-Za-z]{3}.*?[- /])(\d\d)", cell):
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
