"""A table of any format, as named columns whose meaning is not yet known."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from gpopinf.reading.parsing.cells import (
    DATED_KINDS,
    VALUE_KINDS,
    Exact,
    cell_text,
    clean_cell,
    decimal_mark,
    kind_of_cell,
    parse_number,
)
from gpopinf.reading.parsing.dates import CLOCK, parse_clock, parse_dates
from gpopinf.reading.parsing.names import stamped_names, time_rank, unused_name
from gpopinf.reading.tables.grid_of_cells import COMPONENTS, Cells
from gpopinf.reading.tables.preamble import Sampling
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings

_SAMPLED_CELLS = 200  # the kind of a column is judged from about this many cells, spread over it


@dataclass(frozen=True)
class Table:
    """Named columns. Each is a list of cells as they were typed, or an array, (rows,), from a format that has types."""

    columns: dict[str, Any]
    rows: Sequence[Any]  # what messages call each row
    source: str
    settings: ReadSettings
    row_word: str = "line"
    delimiter: str = ""
    has_header: bool = True
    attrs: dict[str, dict[str, str]] = field(default_factory=dict)  # by column: units, and axis where the format says
    index: str | None = None  # the column that was a DataFrame's index
    encoding_warning: str | None = (
        None  # a warning about the encoding, to be issued if a name that is not ASCII is used
    )
    sampling: Sampling | None = None

    @classmethod
    def of_cells(cls, cells: Cells, source: str, settings: ReadSettings, **details: Any) -> "Table":
        """Make a table from rows of text. `details` are further fields of the table.

        A column without a name is dropped if it is empty or only labels the rows. So is an exact repeat of a column.
        """
        header = cells.header or []
        attrs = details.pop("attrs", {})
        has_time = any(time_rank(name) is not None and name != "T" for name in header)
        row_numbers = [number for number, _ in cells.rows]
        row_cells = [row for _, row in cells.rows]

        columns: dict[str, Any] = {}
        for index, raw_cells in enumerate(zip(*row_cells, strict=True)):
            name = header[index] if header else ""
            column = [clean_cell(cell) for cell in raw_cells]
            if not name:
                labels_rows = index == 0 and has_time and _kind_of_column(column) in ("number", "text")
                if labels_rows or not any(column):
                    continue
                name = f"column_{index + 1}"

            if name in columns:
                if columns[name] == column:
                    continue
                name = _rename_duplicate(name, columns, column, header, source)
            columns |= _split_vectors(name, column)
            if index < len(cells.units) and cells.units[index]:
                attrs[name] = attrs.get(name, {}) | {"units": cells.units[index]}

        return cls(
            columns=columns,
            rows=row_numbers,
            source=source,
            settings=settings,
            delimiter=cells.delimiter,
            has_header=bool(header),
            attrs=attrs,
            sampling=cells.sampling,
            **details,
        )

    @cached_property
    def kinds(self) -> dict[str, str]:
        """The kind of each column: "number", "date", "clock" or "text"."""
        return {name: _kind_of_column(column) for name, column in self.columns.items()}

    @cached_property
    def decimal(self) -> str:
        """The decimal mark, which all the columns share."""
        typed_cells: list[str] = []
        for name, column in self.columns.items():
            if self.kinds[name] == "number" and isinstance(column, list):
                typed_cells += [cell for cell in column if not isinstance(cell, Exact)]

        # Classifying every cell is slow, and is needless if there are no commas.
        with_marks = []
        if any("," in cell for cell in typed_cells):
            with_marks = [
                cell for cell in typed_cells if ("," in cell or "." in cell) and kind_of_cell(cell) == "number"
            ]
        return decimal_mark(with_marks, self.delimiter, self.settings.decimal, self.source)

    def cells(self, name: str) -> list[str]:
        """A column as text, in which a missing value is empty."""
        column = self.columns[name]
        if isinstance(column, list):
            return column
        return ["" if value != value else Exact(value) for value in column]  # NaN and NaT differ from themselves

    def numbers(self, name: str, *, strict: bool = True) -> Array:
        """A column as numbers, (rows,), with NaN where a value is missing.

        If `strict`, any other text is an error that names its row. Otherwise it is NaN too.
        """
        column = self.columns[name]
        if not isinstance(column, list):
            return np.asarray(column, dtype=None if column.dtype.kind in "fc" else float)

        # NumPy converts a column of plain numbers much faster than the loop below.
        decimal = self.decimal
        if decimal == "." and not re.search("[^-+.0-9eE]", "".join(column)):
            try:
                return np.array(column, dtype=float)
            except ValueError:
                pass

        values = np.full(len(column), np.nan)
        for row, cell in enumerate(column):
            try:
                values[row] = parse_number(cell, decimal)
            except ValueError:
                if strict:
                    raise InputError(
                        f"{self.place(row)}: '{cell}' in the column '{name}' is not a real number. "
                        "Correct it, empty the cell, or leave the column out with --variables."
                    ) from None
        return values

    def times(self, name: str) -> Array:
        """A column as times, (rows,): numbers, dates or durations. A cell of text that is not a time is an error."""
        column = self.columns[name]
        if not isinstance(column, list):
            return column
        for row, cell in enumerate(column):
            if not cell[:1].isdigit() and kind_of_cell(cell) == "missing":
                raise InputError(f"{self.place(row)}: the row has no time in the column '{name}'.")

        if self.kinds[name] == "date":
            return parse_dates(column, self.settings.date_order, self.source)
        if self.kinds[name] == "clock":
            units = self.attrs.get(name, {}).get("units", "")  # they may say mm:ss
            return parse_clock(column, f"{name} {units}".strip(), self.source)

        values = self.numbers(name, strict=False)
        invalid_rows = np.flatnonzero(np.isnan(values)).tolist()
        if invalid_rows:
            row = invalid_rows[0]
            raise InputError(
                f"{self.place(row)}: '{column[row]}' in the column '{name}' is not a time. Write a number, "
                "a date as YYYY-MM-DD or a clock time as 13:05:20; or name another column with --time."
            )
        return values

    def place(self, row: int) -> str:
        """The source and the row, for a message."""
        return f"{self.source}, {self.row_word} {self.rows[row]}"

    def with_columns(self, columns: dict[str, Any]) -> "Table":
        """A table of the same rows, with other columns."""
        return replace(self, columns=columns)


def _split_vectors(name: str, column: list[str]) -> dict[str, list[str]]:
    """A column for each component if the cells are vectors such as `(1 0 0)`, or else the column itself."""
    if not all(cell.startswith("(") and cell.endswith(")") for cell in column):
        return {name: column}
    vectors = [cell[1:-1].split() for cell in column]
    size = len(vectors[0])
    if size == 1 or size not in COMPONENTS or any(len(vector) != size for vector in vectors):
        return {name: column}

    columns = {}
    for index, component in enumerate(COMPONENTS[size]):
        columns[f"{name}_{component}"] = [vector[index] for vector in vectors]
    return columns


def _rename_duplicate(name: str, columns: dict[str, Any], column: Any, header: Sequence[str], source: str) -> str:
    """A free name, such as `x_2`, for a `column` that has the name of one of the `columns` but other values.

    A second column of times is an error, because the columns after it would belong in other rows.
    """
    if kind_of_cell(name) in VALUE_KINDS or stamped_names([name]):
        raise InputError(f"{source} has two columns named '{name}'; rename one.")
    if time_rank(name) == 0 or name in ("t", "X_Value"):
        numbers = pd.to_numeric(pd.Series(column), errors="coerce").dropna()
        if _kind_of_column(column) in DATED_KINDS or (numbers.is_monotonic_increasing and len(numbers)):
            raise InputError(
                f"{source} has two columns named '{name}', with different times. Put the values in rows of one time, "
                "with an empty cell where one was not measured."
            )

    numbered_names = (f"{name}_{number}" for number in count(2))
    new_name = next(option for option in numbered_names if option not in columns and option not in header)
    warn(f"{source} has another column named '{name}', which is read as '{new_name}'.")
    return new_name


def _kind_of_column(column: Any) -> str:
    """Classify a column as "number", "date", "clock" or "text".

    One number makes a column of text numeric, so that its other cells are reported and it is not dropped.
    """
    if not isinstance(column, list):
        return {"M": "date", "m": "clock"}.get(column.dtype.kind, "number")

    sample = column[:: max(1, len(column) // _SAMPLED_CELLS)]
    kinds = [kind_of_cell(cell) for cell in sample]
    if kinds.count("date") > kinds.count("number"):
        clock_count = sum(CLOCK.fullmatch(cell) is not None for cell in sample)
        return "clock" if 2 * clock_count > kinds.count("date") else "date"
    if "number" in kinds or any(kind_of_cell(cell) == "number" for cell in column):
        return "number"
    return "text"


def frame_table(frame: pd.DataFrame, settings: ReadSettings, source: str) -> Table:
    """Make a table from a DataFrame.

    Each named level of the index is a column too. An unnamed one is a column only if it could be time: if it holds
    dates, durations or numbers, and is not a RangeIndex. That column is the table's `index`, since it may also just
    label the rows, as it does after `dropna`.
    """
    names = ["_".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns: dict[str, Any] = {}
    for name, (_, series) in zip(names, frame.items(), strict=True):
        column = _column_of_series(series)
        if name not in columns:
            columns[name] = column
        elif not pd.Series(columns[name]).equals(pd.Series(column)):
            new_name = _rename_duplicate(name, columns, column, names, source)
            columns[new_name] = column

    levels = {}
    index_name = None
    for position, level_name in enumerate(frame.index.names):
        level = _column_of_series(frame.index.get_level_values(position).to_series())
        if level_name is None and (_kind_of_column(level) in DATED_KINDS or _is_numeric_index(frame.index)):
            index_name = unused_name("index", names)
            level_name = index_name
        if level_name is not None and str(level_name) not in columns:
            levels[str(level_name)] = level
    return Table(levels | columns, rows=frame.index, source=source, settings=settings, row_word="row", index=index_name)


def _is_numeric_index(index: pd.Index) -> bool:
    """Whether an index holds numbers, and is not the RangeIndex that pandas gives by default."""
    return index.dtype.kind in "fiu" and not isinstance(index, pd.RangeIndex)


def _column_of_series(series: pd.Series) -> Any:
    """A column for a `Table`: an array of numbers, durations or dates in UTC, or else a list of cells."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()

    if series.dtype.kind == "M":
        return pd.to_datetime(series, utc=True).dt.tz_convert(None).to_numpy()
    if series.dtype.kind in "iubf" and not isinstance(series.dtype, np.dtype):  # a nullable type
        return series.to_numpy(float, na_value=np.nan)
    if series.dtype.kind in "iubfcm":
        return series.to_numpy()

    cells = []
    for value, is_missing in zip(series, series.isna(), strict=True):
        cells.append("" if is_missing else clean_cell(cell_text(value)))
    return cells
