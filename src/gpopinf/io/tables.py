"""CSV, TSV and white-space tables as observations: a time column, and one column per variable."""

import re
import warnings

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.errors import InputError, ModelWarning
from gpopinf.io.atomic import PathLike
from gpopinf.io.cells import decimal_mark, kind_of_cell, parse_dates, parse_number, plain
from gpopinf.io.grid_of_cells import Cells, split_table
from gpopinf.io.names import find_time, select_variables, time_rank, unused
from gpopinf.io.text import FALLBACK, read_text
from gpopinf.settings import ReadSettings

_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -999.99)  # what loggers write for a missing value


def read_table(path: PathLike, settings: ReadSettings, *, times_only: bool = False) -> xr.Dataset:
    """One variable, (rows,), for each column of numbers. With `times_only`, the times and no variables."""
    source = str(path)
    text, encoding = read_text(path, settings.encoding)
    table = split_table(text, settings.time, source)
    lines = [number for number, _ in table.rows]
    columns = _named_columns(table, source)
    kinds = {name: _column_kind(cells) for name, cells in columns.items()}
    numeric = [cell for name in columns if kinds[name] == "number" for cell in columns[name]]
    decimal = decimal_mark(
        [cell for cell in numeric if re.search(r"\d", cell)], table.delimiter, settings.decimal, source
    )

    def numbers(name: str) -> Array:
        values = np.empty(len(lines))
        for k, cell in enumerate(columns[name]):
            try:
                values[k] = parse_number(cell, decimal)
            except ValueError:
                raise InputError(
                    f"{source}, line {lines[k]}: '{cell}' in the column '{name}' is not a real number. "
                    "Correct it, empty the cell, or leave the column out with --variables."
                ) from None
        return values

    time_name = find_time(list(columns), settings.time, source) or _evident_time(kinds, settings, source)
    if time_name is None:
        times = (settings.dt or 1.0) * np.arange(len(lines))
    else:
        cells = columns[time_name]
        if blank := [line for line, cell in zip(lines, cells, strict=True) if kind_of_cell(cell) == "missing"]:
            raise InputError(f"{source}, line {blank[0]}: the row has no time in the column '{time_name}'.")
        compact = "date" in time_name.casefold() and all(re.fullmatch(r"[12]\d{7}", cell) for cell in cells)
        dated = kinds[time_name] == "date" or compact
        times = parse_dates(cells, settings.date_order, source) if dated else numbers(time_name)
        if settings.time is None and time_rank(time_name) is None and not dated and (np.diff(times) <= 0).any():
            raise InputError(
                f"{source}: no column is evidently time. Name it with --time (one of "
                f"{', '.join(list(columns)[:10])}), or give the step between rows with --dt."
            )
        if "date" in time_name.casefold() and not dated:
            _warn(f"{source}: '{time_name}' holds plain numbers, which are used as they are and not as dates.")
        if settings.dt is not None:
            raise InputError(f"{source} has its own times, in '{time_name}', so --dt does not apply.")
        if settings.time is None and time_rank(time_name) is None and not dated and table.header:
            _warn(f"{source}: the first column, '{time_name}', is taken as time. Confirm it with --time.")
    if times_only:
        return xr.Dataset(coords={"time": times})
    others = [name for name in columns if name != time_name]
    if settings.variables is None:
        for name in (name for name in others if kinds[name] != "number"):
            _warn(f"{source}: the column '{name}' holds no numbers and is left out.")
        others = [name for name in others if kinds[name] == "number"]
    chosen = select_variables(others, settings, source)
    for name in (name for name in chosen if settings.variables is None and time_rank(name) in (0, 2)):
        _warn(f"{source}: '{name}' is read as a variable, not as part of time. Leave it out with --variables.")
    if not chosen:
        raise InputError(f"{source} has no column of numbers beside its times.")
    if encoding == FALLBACK and settings.encoding is None and not "".join(chosen.values()).isascii():
        _warn(f"{source} is not UTF-8 and was read as {FALLBACK}. If its names look wrong, give --encoding.")
    variables = {new: ("time", numbers(old)) for old, new in chosen.items()}
    for name, (_, values) in variables.items():
        if np.nanmin(values, initial=0) in _SENTINELS:
            _warn(f"{source}: '{name}' holds {np.nanmin(values):g}, read as a number. If it means missing, empty it.")
    variables = {unused(name, ["time"]): value for name, value in variables.items()}
    return xr.Dataset(variables, {"time": times}, {"time_name": time_name or "time"})


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=3)


def _named_columns(table: Cells, source: str) -> dict[str, list[str]]:
    """The columns by name. Unnamed ones that are empty, or that only number the rows, are dropped."""
    columns: dict[str, list[str]] = {}
    has_time = any(time_rank(name) is not None for name in table.header or [])
    for k, raw in enumerate(zip(*(cells for _, cells in table.rows), strict=True)):
        name, cells = table.header[k] if table.header else "", [plain(cell) for cell in raw]
        if not name and (not any(cells) or (k == 0 and has_time)):
            continue
        name = name or f"column_{k + 1}"
        if name in columns:
            raise InputError(f"{source} has two columns named '{name}'; rename one.")
        columns[name] = cells
    return columns


def _column_kind(cells: list[str]) -> str:
    """date or number if any cell is one, so that the other cells are reported and not dropped."""
    kinds = [kind_of_cell(cell) for cell in cells[:: max(1, len(cells) // 200)]]
    if kinds.count("date") > kinds.count("number"):
        return "date"
    return "number" if any(kind_of_cell(cell) == "number" for cell in cells) else "text"


def _evident_time(kinds: dict[str, str], settings: ReadSettings, source: str) -> str | None:
    """With no name to go by: the only column of dates, or else the first column."""
    dated = [name for name, kind in kinds.items() if kind == "date"]
    if len(dated) > 1:
        raise InputError(f"{source}: any of {', '.join(dated)} could be time. Choose with --time.")
    if dated or settings.dt is not None:
        return dated[0] if dated else None
    return next((name for name, kind in kinds.items() if kind == "number"), next(iter(kinds)))
