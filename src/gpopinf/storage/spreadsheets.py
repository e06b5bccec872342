"""CSV output in which text stays text when a spreadsheet opens it."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike, write_text

if TYPE_CHECKING:
    import xarray as xr

_FORMULA_STARTS = ("=", "+", "-", "@")
# The lengths of an ISO date with each precision.
_MILLISECOND_LENGTH = 23
_MICROSECOND_LENGTH = 26


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table atomically."""
    write_text(path, csv_text(header, rows))


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table as CSV text. NaN is an empty cell, and text that would be read as a formula follows an apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in [header, *rows]:
        writer.writerow([_escaped(value) for value in row])
    return text.getvalue()


def _escaped(value: Any) -> Any:
    """What is written in the cell for `value`."""
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))):
        return f"'{value}"
    return value


def unescaped(cell: str) -> str:
    """The text that `csv_text` wrote as this cell."""
    return cell[1:] if _escaped(cell[1:]) == cell else cell


def write_forecast(forecast: "xr.Dataset", path: PathLike) -> None:
    """Write a forecast as CSV: time, and then each variable with its band. Several cases follow one another.

    A table cannot hold a field. So if a forecast of a field or of several cases has scalar quantities, only those are
    written, with one row for each case.
    """
    names = [str(name) for name in forecast.data_vars if f"{name}_lower" in forecast and f"{name}_upper" in forecast]
    case_count = forecast.sizes.get("case", 0) if "cases" in forecast.attrs else 0
    case_dims = ("case",) if case_count else ()
    scalars = [name for name in names if set(forecast[name].dims) <= set(case_dims)]
    fields = [name for name in names if name not in scalars and forecast[name].dims != (*case_dims, "time")]
    if fields and not scalars:
        raise InputError(
            f"'{fields[0]}' is a field, which a table cannot hold. Write the forecast to a .nc file, "
            "or give a --quantity."
        )

    scalars_only = len(scalars) == len(names) or bool(scalars and (fields or case_count))
    rows_per_case = 1 if scalars_only else forecast.sizes["time"]

    # The first columns say which case a row belongs to.
    columns: dict[str, Any] = {}
    if case_count or scalars_only:
        for name, coordinate in forecast.coords.items():
            if coordinate.dims == case_dims:
                columns[str(name)] = coordinate.values.repeat(rows_per_case)
    columns |= _band_columns(forecast, scalars if scalars_only else names, rows_per_case)

    header = list(columns)
    cells = [values.tolist() for values in columns.values()]
    if not scalars_only:
        header.insert(0, "time")
        cells.insert(0, _time_cells(forecast["time"].values) * (case_count or 1))
    write_csv(path, header, zip(*cells, strict=True))


def _band_columns(forecast: "xr.Dataset", names: Sequence[str], rows_per_case: int) -> dict[str, Any]:
    """The columns of each variable and its band's limits. Complex values have a real and an imaginary column."""
    columns = {}
    for name in names:
        for suffix in ("", "_lower", "_upper"):
            key = name + suffix
            values = forecast.variables[key].values.ravel()
            if values.size <= 1:
                values = values.repeat(rows_per_case)
            if values.dtype.kind == "c":
                columns[f"{key}_real"] = values.real
                columns[f"{key}_imag"] = values.imag
            else:
                columns[key] = values
    return columns


def _time_cells(times: Any) -> list[Any]:
    """The times as numbers, or as dates to the millisecond, or to the microsecond if any needs it."""
    if times.dtype.kind == "f":
        return times.tolist()
    dates = [str(time) for time in times]
    has_microseconds = any(date[_MILLISECOND_LENGTH:_MICROSECOND_LENGTH].strip("0") for date in dates)
    length = _MICROSECOND_LENGTH if has_microseconds else _MILLISECOND_LENGTH
    return [date[:length] for date in dates]
