"""A table of experiments as its cells, before it is known what each column is."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpopinf.arrays import Array
from gpopinf.errors import InputError
from gpopinf.io.cells import decimal_mark, kind_of_cell, parse_dates, parse_number, plain
from gpopinf.io.grid_of_cells import split_table
from gpopinf.io.names import match, time_rank
from gpopinf.io.reading import describe_source, file_format
from gpopinf.io.text import read_text
from gpopinf.settings import ReadSettings

LIMIT = re.compile(r"(<=?|>=?|≤|≥)\s*([-+.,\d].*)")
UNSTATED_LIMIT = re.compile(r"(?i)[<>]?\s*(b[lq]o?[qld]|l?lo[qd]|u?loq|bdl|n\.?d\.?|not detected|undetect\w+)")
CLOCK_TIME = re.compile(r"(?i)(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?")
_TIME_WORD = re.compile(r"(?i)time|elapsed|^(hrs?|h|min|mins|sec|secs|age)\b")


@dataclass(frozen=True)
class Sheet:
    """Columns of text, each (rows,)."""

    columns: dict[str, Array]
    places: list[str]  # what messages call each row
    source: str
    settings: ReadSettings
    decimal: str = "."

    def is_numeric(self, name: str) -> bool:
        """Whether most cells that are not empty are numbers."""
        kinds = [kind_of_cell(cell) for cell in self.columns[name][:: max(1, len(self.places) // 200)]]
        return 2 * kinds.count("number") > len(kinds) - kinds.count("missing")

    def labels(self, name: str) -> Array:
        """A column as names, in which 1 and 1.0 are one."""
        return np.array([re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in self.columns[name]], dtype=object)

    def numbers(self, name: str, *, limits: bool = False) -> tuple[Array, Array]:
        """The values, NaN where missing; and with `limits`, −1 for a cell such as <0.5, 1 for >0.5, and else 0."""
        values, sides = np.empty(len(self.places)), np.zeros(len(self.places))
        for row, cell in enumerate(self.columns[name]):
            limit = LIMIT.fullmatch(cell) if limits else None
            try:
                values[row] = parse_number(limit[2] if limit else cell, self.decimal)
            except ValueError:
                advice = "is not a real number. Correct it, or empty the cell."
                if limits and UNSTATED_LIMIT.fullmatch(cell):
                    advice = "does not say what the limit is. Write it in the cell, as in <0.5."
                raise InputError(
                    f"{self.source}, {self.places[row]}: '{cell}' in the column '{name}' {advice}"
                ) from None
            sides[row] = 0 if limit is None else -1 if limit[1][0] in "<≤" else 1
        return values, sides

    def time_column(self, taken: Collection[str]) -> tuple[str | None, bool]:
        """The column of time among those not `taken`, if any; and whether it is evidently so."""
        if self.settings.time is not None and (asked := match(self.settings.time, list(self.columns))):
            return asked, True
        free = [name for name in self.columns if name not in taken]
        ranks = {name: time_rank(name) for name in free}
        doubtful = [name for name in free if ranks[name] == 1 and name[0] == "T"]  # more often a temperature
        tiers = [[name for name in free if ranks[name] == rank and name not in doubtful] for rank in range(3)]
        tiers.append([name for name in free if self.is_clock(name) or kind_of_cell(self.columns[name][0]) == "date"])
        tiers.append([name for name in free if _TIME_WORD.search(name) and self.is_numeric(name)])
        for names in filter(None, tiers):
            if len(names) > 1:
                raise InputError(f"{self.source}: any of {', '.join(names)} could be time. Choose with --time.")
            return names[0], True
        return next((name for name in free if self.is_numeric(name) and self.settings.dt is None), None), False

    def is_clock(self, name: str) -> bool:
        """Whether a column holds times of day, such as 08:30."""
        return CLOCK_TIME.fullmatch(self.columns[name][0]) is not None

    def times(self, name: str) -> Array:
        """Numbers or dates, with none missing. Times of day are hours since midnight."""
        cells = self.columns[name]
        for row in (row for row, cell in enumerate(cells) if kind_of_cell(cell) == "missing"):
            raise InputError(f"{self.source}, {self.places[row]}: the row has no time in the column '{name}'.")
        if self.is_clock(name):
            return np.array([self._hours(row, name) for row in range(len(cells))])
        compact = "date" in name.casefold() and all(re.fullmatch(r"[12]\d{7}", cell) for cell in cells)
        if compact or kind_of_cell(cells[0]) == "date":
            return parse_dates(list(cells), self.settings.date_order, self.source)
        return self.numbers(name)[0]

    def _hours(self, row: int, name: str) -> float:
        cell = self.columns[name][row]
        if (parts := CLOCK_TIME.fullmatch(cell)) is None:
            raise InputError(f"{self.source}, {self.places[row]}: '{cell}' is not a time of day like the others.")
        hour = int(parts[1]) % 12 + 12 * (parts[4] in "pP") if parts[4] else int(parts[1])
        return hour + int(parts[2]) / 60 + float(parts[3] or 0) / 3600


def open_sheet(source: Any, settings: ReadSettings) -> Sheet | None:
    """None for a source that is not a table with named columns."""
    label = describe_source(source)
    if isinstance(source, Mapping):
        shapes = {np.shape(column) for column in source.values()}
        source = pd.DataFrame(dict(source)) if len(shapes) == 1 and len(shapes.pop()) == 1 else None
    if isinstance(source, pd.DataFrame):
        return _of_frame(source, label, settings)
    if not isinstance(source, str | os.PathLike) or file_format(source) != "table":
        return None
    table = split_table(read_text(source, settings.encoding)[0], settings.time, label)
    names = [name for name in table.header or [] if name]
    if not names or len(set(names)) < len(names) or not table.rows:
        return None
    pairs = zip(table.header or [], zip(*(cells for _, cells in table.rows), strict=True), strict=True)
    columns = {name: np.array([plain(cell) for cell in cells], dtype=object) for name, cells in pairs if name}
    cells = [cell.lstrip("<>=≤≥ ") for column in columns.values() for cell in column if "," in cell or "." in cell]
    numeric = [cell for cell in cells if kind_of_cell(cell) == "number" and re.search(r"\d", cell)]
    decimal = decimal_mark(numeric, table.delimiter, settings.decimal, label)
    return Sheet(columns, [f"line {number}" for number, _ in table.rows], label, settings, decimal)


def _of_frame(frame: pd.DataFrame, label: str, settings: ReadSettings) -> Sheet | None:
    places = [f"row {row}" for row in frame.index]
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.index.dtype.kind in "fM" and not any(time_rank(str(name)) is not None for name in frame):
        frame = frame.reset_index(names="time")
    if frame.empty or frame.columns.has_duplicates or any(kind.kind in "mc" for kind in frame.dtypes):
        return None
    decimal, columns = "," if settings.decimal == "comma" else ".", {}
    for name, column in frame.items():
        cells = [str(value).replace(".", decimal) if column.dtype.kind == "f" else str(value) for value in column]
        columns[str(name)] = np.where(column.isna(), "", np.array([plain(cell) for cell in cells], dtype=object))
    return Sheet(columns, places, label, settings, decimal)
