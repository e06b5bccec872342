"""A table of any format, as named columns whose meaning is not yet known."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from gpopinf.reading.parsing.cells import Exact, cell_text, decimal_mark, kind_of_cell, parse_number, plain
from gpopinf.reading.parsing.dates import CLOCK, parse_clock, parse_dates
from gpopinf.reading.parsing.names import stamped_names, time_rank, unused
from gpopinf.reading.tables.grid_of_cells import COMPONENTS, Cells
from gpopinf.reading.tables.preamble import Sampling
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings

_SAMPLE = 200  # cells, spread over a column, from which its kind is judged


@dataclass(frozen=True)
class Table:
    """Each column is a list of cells as they were typed, or an array, (rows,), from a format that has types."""

    columns: dict[str, Any]
    rows: Sequence[Any]  # what messages call each row
    source: str
    settings: ReadSettings
    row_word: str = "line"
    delimiter: str = ""
    has_header: bool = True
    attrs: dict[str, dict[str, str]] = field(default_factory=dict)  # by column: units, and axis where the format says
    index: str | None = None  # the column that was a DataFrame's index
    caveat: str | None = None  # a warning about names that are not ASCII
    sampling: Sampling | None = None

    @classmethod
    def of_cells(cls, cells: Cells, source: str, settings: ReadSettings, **details: Any) -> "Table":
        """Columns without a name are dropped if they are empty, or only number the rows."""
        columns: dict[str, Any] = {}
        attrs = details.pop("attrs", {})
        has_time = any(time_rank(name) is not None and name != "T" for name in cells.header or [])
        for k, raw in enumerate(zip(*(row for _, row in cells.rows), strict=True)):
            name, column = cells.header[k] if cells.header else "", [plain(cell) for cell in raw]
            if not name and (not any(column) or (k == 0 and has_time and _kind(column) in ("number", "text"))):
                continue
            name = name or f"column_{k + 1}"
            if columns.get(name) == column:
                continue
            name = _another_name(name, columns, column, cells.header or [], source) if name in columns else name
            columns |= _components(name, column)
            if k < len(cells.units) and cells.units[k]:
                attrs[name] = attrs.get(name, {}) | {"units": cells.units[k]}
        lines = [number for number, _ in cells.rows]
        return cls(
            columns,
            lines,
            source,
            settings,
            delimiter=cells.delimiter,
            has_header=bool(cells.header),
            attrs=attrs,
            sampling=cells.sampling,
            **details,
        )

    @cached_property
    def kinds(self) -> dict[str, str]:
        """Of each column: number, date, clock or text."""
        return {name: _kind(column) for name, column in self.columns.items()}

    @cached_property
    def decimal(self) -> str:
        """The decimal mark."""
        columns = [self.columns[name] for name, kind in self.kinds.items() if kind == "number"]
        cells = [
            cell for column in columns if isinstance(column, list) for cell in column if not isinstance(cell, Exact)
        ]
        marked = (
            [cell for cell in cells if ("," in cell or "." in cell) and kind_of_cell(cell) == "number"]
            if any("," in cell for cell in cells)
            else []
        )
        return decimal_mark(marked, self.delimiter, self.settings.decimal, self.source)

    def cells(self, name: str) -> list[str]:
        """A column as text, in which a missing value is empty."""
        column = self.columns[name]
        return column if isinstance(column, list) else ["" if value != value else Exact(value) for value in column]

    def numbers(self, name: str, *, strict: bool = True) -> Array:
        """(rows,), with NaN where missing. Other text is an error that names the row, or else NaN too."""
        column = self.columns[name]
        if not isinstance(column, list):
            return np.asarray(column, dtype=None if column.dtype.kind in "fc" else float)
        values, decimal = np.full(len(column), np.nan), self.decimal
        if decimal == "." and not re.search("[^-+.0-9eE]", "".join(column)):
            try:
                return np.array(column, dtype=float)
            except ValueError:
                pass
        for k, cell in enumerate(column):
            try:
                values[k] = parse_number(cell, decimal)
            except ValueError:
                if strict:
                    raise InputError(
                        f"{self.place(k)}: '{cell}' in the column '{name}' is not a real number. "
                        "Correct it, empty the cell, or leave the column out with --variables."
                    ) from None
        return values

    def times(self, name: str) -> Array:
        """(rows,): numbers, dates or durations, with none missing."""
        column, kind = self.columns[name], self.kinds[name]
        if not isinstance(column, list):
            return column
        for k in (k for k, cell in enumerate(column) if not cell[:1].isdigit() and kind_of_cell(cell) == "missing"):
            raise InputError(f"{self.place(k)}: the row has no time in the column '{name}'.")
        if kind == "date":
            return parse_dates(column, self.settings.date_order, self.source)
        if kind == "clock":
            return parse_clock(column, f"{name} {self.attrs.get(name, {}).get('units', '')}".strip(), self.source)
        values = self.numbers(name, strict=False)
        for k in np.flatnonzero(np.isnan(values)).tolist():
            raise InputError(
                f"{self.place(int(k))}: '{column[k]}' in the column '{name}' is not a time. Write a number, "
                "a date as YYYY-MM-DD or a clock time as 13:05:20; or name another column with --time."
            )
        return values

    def place(self, row: int) -> str:
        """The source and the row, for a message."""
        return f"{self.source}, {self.row_word} {self.rows[row]}"

    def with_columns(self, columns: dict[str, Any]) -> "Table":
        """The same rows, with other columns."""
        return replace(self, columns=columns)


def _components(name: str, column: list[str]) -> dict[str, list[str]]:
    """The column; or one for each component, if its cells are vectors such as `(1 0 0)`."""
    if not all(cell.startswith("(") and cell.endswith(")") for cell in column):
        return {name: column}
    vectors = [cell[1:-1].split() for cell in column]
    if len(sizes := set(map(len, vectors))) > 1 or (size := sizes.pop()) == 1 or size not in COMPONENTS:
        return {name: column}
    return {f"{name}_{part}": [vector[k] for vector in vectors] for k, part in enumerate(COMPONENTS[size])}


def _another_name(name: str, columns: dict[str, Any], column: Any, header: Sequence[str], source: str) -> str:
    """For a later column of the same name and other values. Other times would put later columns in other rows."""
    if kind_of_cell(name) in ("number", "date") or stamped_names([name]):
        raise InputError(f"{source} has two columns named '{name}'; rename one.")
    if time_rank(name) == 0 or name in ("t", "X_Value"):
        numbers = pd.to_numeric(pd.Series(column), errors="coerce").dropna()
        if _kind(column) in ("date", "clock") or (numbers.is_monotonic_increasing and len(numbers)):
            raise InputError(
                f"{source} has two columns named '{name}', with different times. Put the values in rows of one time, "
                "with an empty cell where one was not measured."
            )
    other = next(each for k in count(2) if (each := f"{name}_{k}") not in columns and each not in header)
    warn(f"{source} has another column named '{name}', which is read as '{other}'.")
    return other


def _kind(column: Any) -> str:
    """A column is of numbers if any cell is one, so that its other cells are reported and not dropped."""
    if not isinstance(column, list):
        return {"M": "date", "m": "clock"}.get(column.dtype.kind, "number")
    sample = column[:: max(1, len(column) // _SAMPLE)]
    kinds = [kind_of_cell(cell) for cell in sample]
    if kinds.count("date") > kinds.count("number"):
        clocks = sum(CLOCK.fullmatch(cell) is not None for cell in sample)
        return "clock" if 2 * clocks > kinds.count("date") else "date"
    return "number" if "number" in kinds or any(kind_of_cell(cell) == "number" for cell in column) else "text"


def frame_table(frame: pd.DataFrame, settings: ReadSettings, source: str) -> Table:
    """The index is a column too, unless it has no name and only labels the rows, as it does after `dropna`."""
    names = ["_".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    own: dict[str, Any] = {}
    for name, column in zip(names, (_column(each) for _, each in frame.items()), strict=True):
        if name not in own:
            own[name] = column
        elif not pd.Series(own[name]).equals(pd.Series(column)):
            own[_another_name(name, own, column, names, source)] = column
    table = Table(own, frame.index, source, settings, row_word="row")
    levels, index = {}, None
    for k, name in enumerate(frame.index.names):
        level = _column(frame.index.get_level_values(k).to_series())
        kind = table.with_columns({"": level}).kinds[""]
        if (
            name is None
            and (kind in ("date", "clock") or frame.index.dtype.kind == "f")
            or name is None
            and frame.index.dtype.kind in "iu"
            and not isinstance(frame.index, pd.RangeIndex)
        ):
            name = index = unused("index", names)
        if name is not None and str(name) not in own:
            levels[str(name)] = level
    return Table(levels | own, frame.index, source, settings, row_word="row", index=index)


def _column(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_convert(None).to_numpy()
    if column.dtype.kind in "iubf" and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "iubfcm":
        return column.to_numpy()
    return [plain(cell_text(None if missing else value)) for value, missing in zip(column, column.isna(), strict=True)]
