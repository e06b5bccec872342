"""Numbers and dates as people type them into a table."""

import datetime
import numbers
import re
from collections.abc import Sequence

import numpy as np

from gpopinf.reading.parsing.dates import CLOCK, NUMERIC_DATE, YEAR_MONTH, YEARLESS, ZONE
from gpopinf.reading.parsing.dates import parse_dates as parse_dates
from gpopinf.runtime.errors import InputError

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
_LONGEST = 100  # characters; no number or date is longer, and a whole line that was not cut is slow to test
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?")
_GROUP_SPACE = re.compile(r"(?<=\d)[\u00a0\u202f'’](?=\d{3})")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(?![\d{mark}])") for mark in ".,"}
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*(?![a-z])", re.IGNORECASE)


class Exact(str):
    """The text of a value that had a type, and so has a point for its decimal mark whatever the table's is."""


def cell_text(value: object) -> str:
    """A cell of a workbook or a DataFrame, as text."""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, numbers.Number | np.bool_):
        return Exact(int(value) if isinstance(value, bool | np.bool_) else value)
    return "" if value is None else str(value)


def plain(cell: str) -> str:
    """A cell without padding, typographic minus signs or the marks that group digits. Days become hours."""
    if isinstance(cell, Exact):
        return cell
    if "day" in cell and (span := _DURATION.fullmatch(cell.strip())):
        return f"{24 * int(span[1]) + int(span[2])}{span[3]}"
    return cell.strip() if cell.isascii() and "'" not in cell else _GROUP_SPACE.sub("", cell).replace("−", "-").strip()


def kind_of_cell(cell: str) -> str:
    """One of missing, date, number and text. A time of day counts as a date."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return "number"
    if len(cell) > _LONGEST and len(cell.strip()) > _LONGEST:
        return "text"
    cell = plain(cell)
    if cell.casefold() in _MISSING:
        return "missing"
    date = NUMERIC_DATE.fullmatch(cell)
    if (date and len(date[4]) != 3) or YEAR_MONTH.fullmatch(cell) or CLOCK.fullmatch(cell) or YEARLESS.fullmatch(cell):
        return "date"
    if _NUMBER.fullmatch(cell):
        return "number"
    rest = re.sub(
        r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)|[ap]m|utc|gmt", "", ZONE.sub("", cell)
    )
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
    if isinstance(cell, Exact):
        return float(cell)
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        grouped = _GROUPED[grouping].match(cell)
        if not grouped:
            raise ValueError(cell)
        cell = grouped[0].replace(grouping, "") + cell[grouped.end() :]
    return float(cell.replace(decimal, ".").lower().replace("d", "e"))
