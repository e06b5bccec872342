"""A table of experiments as its cells, some of which may be detection limits, and its times."""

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
from gpopinf.reading.parsing.dates import unwrap_midnight
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.tables import from_table
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings

# A censored value with its limit, such as <0.5; and one without, such as BLQ or n.d.
LIMIT = re.compile(r"(<=?|>=?|≤|≥)\s*([-+.,\d].*)")
UNSTATED_LIMIT = re.compile(r"(?i)[<>]?\s*(b[lq]o?[qld]|l?lo[qd]|u?loq|bdl|n\.?d\.?|not detected|undetect\w+)")
_HOUR = np.timedelta64(1, "h")


class Times(NamedTuple):
    """A sheet's column of time."""

    column: str
    values: Array  # (rows,)
    attrs: dict[str, Any]
    remarks: list[str]  # the warnings from reading it, for the caller to give if it uses these times
    reason: str  # why this column was chosen


@dataclass(frozen=True)
class Sheet:
    """A Table, with the views of its cells that the readers of experiments need."""

    table: Table

    @cached_property
    def columns(self) -> dict[str, Array]:
        """Each column's cells as text, (rows,)."""
        return {name: np.array(self.table.cells(name), dtype=object) for name in self.table.columns}

    @property
    def source(self) -> str:
        """The table's name in messages."""
        return self.table.source

    def filled(self, name: str) -> Array:
        """Whether each cell of a column holds anything."""
        return np.array([kind_of_cell(cell) != "missing" for cell in self.columns[name]])

    def labels(self, name: str) -> Array:
        """A column as labels, in which 1 and 1.0 are the same."""
        cells = (unicodedata.normalize("NFKC", cell) for cell in self.columns[name])
        return np.array([re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in cells], dtype=object)

    def checked_labels(self, name: str) -> Array:
        """As `labels`, with a warning if two of them differ only in case, spacing or final punctuation."""
        labels = self.labels(name)
        first_spellings: dict[str, str] = {}
        for label in dict.fromkeys(labels):
            normalised = " ".join(label.casefold().rstrip(".,;").split())
            first = first_spellings.setdefault(normalised, label)
            if first != label:
                warn(f"{self.source}: '{first}' and '{label}' in the column '{name}' are taken as different names.")
        if self.table.encoding_warning and not "".join(first_spellings).isascii():
            warn(self.table.encoding_warning)
        return labels

    def has_limits(self, name: str) -> bool:
        """Whether any cell of a column is censored, like <0.5 or BLQ."""
        return any(LIMIT.fullmatch(cell) or UNSTATED_LIMIT.fullmatch(cell) for cell in self.columns[name])

    def with_limits(self, name: str) -> tuple[Array, Array]:
        """A column's values, NaN where missing; and their sides: −1 for a cell like <0.5, 1 for >0.5, and else 0."""
        cells = list(self.columns[name])
        sides = np.zeros(len(self.table.rows))
        for row, cell in enumerate(cells):
            if UNSTATED_LIMIT.fullmatch(cell):
                raise InputError(
                    f"{self.table.place(row)}: '{cell}' in the column '{name}' does not say what the limit is. "
                    "Write it in the cell, as in <0.5."
                )
            if limit := LIMIT.fullmatch(cell):
                relation, number = limit.groups()
                cells[row] = number
                sides[row] = -1 if relation[0] in "<≤" else 1

        table = self.table
        if sides.any():
            table = table.with_columns(table.columns | {name: cells})
        return table.numbers(name), sides

    def times(self, taken: Collection[str], groups: Array | None = None) -> Times | None:
        """The times, from a column that is not `taken`; or None if no column is time.

        Times of day become hours, which pass midnight within each of the `groups`, (rows,), separately.
        """
        free_columns = {name: cells for name, cells in self.table.columns.items() if name not in taken}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            dataset = from_table(self.table.with_columns(free_columns), times_only=True)
            values = dataset["time"].values
            column = dataset.attrs.get("time_name")
            if column not in free_columns:
                column = self.table.index
            if "time_reason" not in dataset.attrs or column is None or len(values) != len(self.table.rows):
                return None

            attrs = dict(dataset["time"].attrs)
            if values.dtype.kind == "m" and isinstance(free_columns[column], list):
                caught.clear()  # those warnings took all the rows as one series
                values = self._hours(column, groups)
                attrs = {"units": "hours"}

        remarks = [str(warning.message) for warning in caught]
        return Times(column=column, values=values, attrs=attrs, remarks=remarks, reason=dataset.attrs["time_reason"])

    def _hours(self, column: str, groups: Array | None) -> Array:
        """A column of times of day as hours since each group's first midnight."""
        values = self.table.times(column)
        if groups is None:
            groups = np.zeros(len(values))
        rows_by_group = pd.Series(values).groupby(groups).indices
        for rows in rows_by_group.values():
            values[rows] = unwrap_midnight(values[rows], self.source)
        return values / _HOUR


def open_sheet(source: Any, settings: ReadSettings) -> Sheet | None:
    """Read a source as a Sheet; or return None if it is not a table with named columns."""
    label = describe_source(source)
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        shapes = {np.shape(column) for column in source.values()}
        if len(shapes) != 1 or len(shapes.pop()) != 1:  # a table's columns are vectors of one length
            return None
        source = pd.DataFrame(dict(source))

    is_table_file = is_path(source) and file_format(source) in ("table", "Excel", "Parquet")
    if not (isinstance(source, pd.DataFrame) or is_table_file):
        return None

    table = read_raw(source, settings, label)
    if isinstance(table, Table) and table.has_header and len(table.rows):
        return Sheet(table)
    return None
