"""Numbers and dates as people type them into a table."""

import datetime
import numbers
import re
from collections.abc import Sequence

import numpy as np

from gpopinf.reading.parsing.dates import CLOCK, NUMERIC_DATE, YEAR_MONTH, YEARLESS, ZONE
from gpopinf.runtime.errors import InputError

VALUE_KINDS = ("number", "date")  # the kinds of cell that hold data
DATED_KINDS = ("date", "clock")  # the kinds of column that are times by their type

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
_DURATION = re.compile(r"(\d+) days?,? (\d+)(:\d\d:[\d.]+)")  # as pandas and Python print one
_LONGEST_VALUE = 100  # characters; no number or date is longer, and a whole line that was not split is slow to test
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?")
_GROUP_SPACE = re.compile(r"(?<=\d)[\u00a0\u202f'’](?=\d{3})")
# For each thousands separator, the integer part of a number that uses it.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(?![\d{mark}])") for mark in ".,"}
_DATE_WORDS = re.compile(r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)|[ap]m|utc|gmt")
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*(?![a-z])", re.IGNORECASE)


class Exact(str):
    """The text of a value that was stored as a number. Its decimal mark is a point, whatever the table's is."""


def cell_text(value: object) -> str:
    """A cell of a workbook or a DataFrame, as text."""
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bool | np.bool_):
        return Exact(int(value))
    if isinstance(value, numbers.Number):
        return Exact(value)
    return str(value)


def clean_cell(cell: str) -> str:
    """The cell without padding, typographic minus signs, or the spaces and apostrophes that group digits.

    A duration such as `1 day, 2:00:00` becomes the clock time `26:00:00`.
    """
    if isinstance(cell, Exact):
        return cell
    duration = _DURATION.fullmatch(cell.strip()) if "day" in cell else None
    if duration:
        days, hours, minutes_and_seconds = duration.groups()
        return f"{24 * int(days) + int(hours)}{minutes_and_seconds}"
    if cell.isascii() and "'" not in cell:
        return cell.strip()
    return _GROUP_SPACE.sub("", cell).replace("−", "-").strip()


def kind_of_cell(cell: str) -> str:
    """Classify a cell as "missing", "date", "number" or "text". A time of day counts as a date."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return "number"
    if len(cell) > _LONGEST_VALUE and len(cell.strip()) > _LONGEST_VALUE:
        return "text"

    cell = clean_cell(cell)
    if cell.casefold() in _MISSING:
        return "missing"
    if _is_date_in_digits(cell):
        return "date"
    if _NUMBER.fullmatch(cell):
        return "number"
    return "date" if _is_date_with_month_name(cell) else "text"


def has_values(cells: Sequence[str]) -> bool:
    """Whether any of the cells is a number or a date."""
    return any(kind_of_cell(cell) in VALUE_KINDS for cell in cells)


def _is_date_in_digits(cell: str) -> bool:
    date = NUMERIC_DATE.fullmatch(cell)
    if date and len(date[4]) != 3:  # three digits at the end are a group of thousands
        return True
    return bool(YEAR_MONTH.fullmatch(cell) or CLOCK.fullmatch(cell) or YEARLESS.fullmatch(cell))


def _is_date_with_month_name(cell: str) -> bool:
    """Whether the cell has a month's name and a day or a year, and no other words than those of a date."""
    remainder = _DATE_WORDS.sub("", ZONE.sub("", cell))
    if not _MONTH_NAME.search(remainder):
        return False
    return re.fullmatch(r"[\d\W]*\d\d[\d\W]*", _MONTH_NAME.sub("", remainder)) is not None


def decimal_mark(cells: Sequence[str], delimiter: str, requested: str | None, source: str) -> str:
    """The decimal mark, "." or ",", of a table whose numeric cells are `cells`. `requested` is --decimal."""
    if requested:
        return {"point": ".", "comma": ","}[requested]
    with_commas = [cell for cell in cells if "," in cell]
    if not with_commas:
        return "."

    # A mark that cannot be a thousands separator must be the decimal mark.
    if any(not _GROUPED[","].match(cell) for cell in with_commas):
        return ","
    if any("." in cell and not _GROUPED["."].match(cell) for cell in cells):
        return "."

    # Semicolons are the usual delimiter where the comma is the decimal mark.
    if delimiter == ";" and all(cell.count(",") == 1 for cell in with_commas):
        return ","
    raise InputError(
        f"{source}: the comma in '{with_commas[0]}' may mark decimals or thousands. Say which mark is the "
        "decimal one with --decimal comma or --decimal point."
    )


def parse_number(cell: str, decimal: str) -> float:
    """The value of a cell from `clean_cell`, or NaN if it is missing. Raises ValueError if it is not a number."""
    if cell.casefold() in _MISSING:
        return np.nan
    if not _NUMBER.fullmatch(cell):
        raise ValueError(cell)
    if isinstance(cell, Exact):
        return float(cell)

    thousands_separator = "," if decimal == "." else "."
    if thousands_separator in cell:
        integer_part = _GROUPED[thousands_separator].match(cell)
        if not integer_part:
            raise ValueError(cell)
        cell = integer_part[0].replace(thousands_separator, "") + cell[integer_part.end() :]

    # Fortran writes an exponent with a D.
    return float(cell.replace(decimal, ".").lower().replace("d", "e"))
