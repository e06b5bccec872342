"""A table of experiments as its cells, some of which may be limits, and its times."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.reading.observations.reading import describe_source, file_format, is_path, read_raw
from gpopinf.reading.parsing.cells import kind_of_cell
from gpopinf.reading.parsing.dates import past_midnight
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.tables import from_table
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings

LIMIT = re.compile(r"(<=?|>=?|≤|≥)\s*([-+.,\d].*)")
UNSTATED_LIMIT = re.compile(r"(?i)[<>]?\s*(b[lq]o?[qld]|l?lo[qd]|u?loq|bdl|n\.?d\.?|not detected|undetect\w+)")
_HOUR = np.timedelta64(1, "h")


class Times(NamedTuple):
    """A sheet's times, (rows,), and what was said when they were chosen."""

    column: str
    values: Array
    attrs: dict[str, Any]
    remarks: list[str]
    reason: str


@dataclass(frozen=True)
class Sheet:
    """A Table, as the readers of experiments look at it."""

    table: Table

    @cached_property
    def columns(self) -> dict[str, Array]:
        """The cells as text, each (rows,)."""
        return {name: np.array(self.table.cells(name), dtype=object) for name in self.table.columns}

    @property
    def source(self) -> str:
        """What messages call it."""
        return self.table.source

    def filled(self, name: str) -> Array:
        """Whether each cell holds anything."""
        return np.array([kind_of_cell(cell) != "missing" for cell in self.columns[name]])

    def labels(self, name: str) -> Array:
        """A column as names, in which 1 and 1.0 are one."""
        cells = (unicodedata.normalize("NFKC", cell) for cell in self.columns[name])
        return np.array([re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in cells], dtype=object)

    def checked_labels(self, name: str) -> Array:
        """`labels`, with a warning if two of them may be one that was typed in two ways."""
        labels = self.labels(name)
        spellings: dict[str, str] = {}
        for label in dict.fromkeys(labels):
            first = spellings.setdefault(" ".join(label.casefold().rstrip(".,;").split()), label)
            if first != label:
                warn(f"{self.source}: '{first}' and '{label}' in the column '{name}' are taken as different names.")
        if self.table.caveat and not "".join(spellings).isascii():
            warn(self.table.caveat)
        return labels

    def has_limits(self, name: str) -> bool:
        """Whether any cell is like <0.5, or like BLQ."""
        return any(LIMIT.fullmatch(cell) or UNSTATED_LIMIT.fullmatch(cell) for cell in self.columns[name])

    def with_limits(self, name: str) -> tuple[Array, Array]:
        """The values, NaN where missing; and −1 for a cell such as <0.5, 1 for >0.5, and otherwise 0."""
        cells, sides = list(self.columns[name]), np.zeros(len(self.table.rows))
        for row, cell in enumerate(cells):
            if UNSTATED_LIMIT.fullmatch(cell):
                raise InputError(
                    f"{self.table.place(row)}: '{cell}' in the column '{name}' does not say what the limit is. "
                    "Write it in the cell, as in <0.5."
                )
            if limit := LIMIT.fullmatch(cell):
                cells[row], sides[row] = limit[2], -1 if limit[1][0] in "<≤" else 1
        table = self.table.with_columns(self.table.columns | {name: cells}) if sides.any() else self.table
        return table.numbers(name), sides

    def times(self, taken: Collection[str], groups: Array | None = None) -> Times | None:
        """From a column that is not `taken`; None if no column is time.

        Times of day are hours, which pass midnight within each of the `groups`, (rows,), on its own.
        """
        free = {name: column for name, column in self.table.columns.items() if name not in taken}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            piece = from_table(self.table.with_columns(free), times_only=True)
            column, values = piece.attrs.get("time_name"), piece["time"].values
            column = self.table.index if column not in free else column
            if "time_reason" not in piece.attrs or column is None or len(values) != len(self.table.rows):
                return None
            attrs = dict(piece["time"].attrs)
            if values.dtype.kind == "m" and isinstance(free[column], list):
                caught.clear()
                values = self.table.times(column)
                for rows in (
                    pd.Series(values).groupby(np.zeros(len(values)) if groups is None else groups).indices.values()
                ):
                    values[rows] = past_midnight(values[rows], self.source)
                values, attrs = values / _HOUR, {"units": "hours"}
        return Times(column, values, attrs, [str(each.message) for each in caught], piece.attrs["time_reason"])


def open_sheet(source: Any, settings: ReadSettings) -> Sheet | None:
    """None for a source that is not a table with named columns."""
    label = describe_source(source)
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        shapes = {np.shape(column) for column in source.values()}
        source = pd.DataFrame(dict(source)) if len(shapes) == 1 and len(shapes.pop()) == 1 else None
    if not (
        isinstance(source, pd.DataFrame) or (is_path(source) and file_format(source) in ("table", "Excel", "Parquet"))
    ):
        return None
    table = read_raw(source, settings, label)
    return Sheet(table) if isinstance(table, Table) and table.has_header and len(table.rows) else None
