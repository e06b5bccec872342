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


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table atomically."""
    write_text(path, csv_text(header, rows))


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """NaN is an empty cell, and text that would be a formula follows an apostrophe."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in [header, *rows])
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
    return f"'{value}" if formula else value


def unescaped(cell: str) -> str:
    """The text that `csv_text` wrote as this cell."""
    return cell[1:] if _cell(cell[1:]) == cell else cell


def write_forecast(forecast: "xr.Dataset", path: PathLike) -> None:
    """Time, then each variable with its band. A complex one has a real and an imaginary column for each.

    Where there are quantities that are numbers, it is those alone for a field or a table of cases: a row for each case.
    """
    names = [str(name) for name in forecast.data_vars if f"{name}_lower" in forecast and f"{name}_upper" in forecast]
    cases = forecast.sizes.get("case", 0) * ("cases" in forecast.attrs)  # then they follow one another
    numbers = [name for name in names if set(forecast[name].dims) <= ({"case"} if cases else set())]
    fields = [
        name for name in names if name not in numbers and forecast[name].dims != ("case",) * bool(cases) + ("time",)
    ]
    if fields and not numbers:
        raise InputError(
            f"'{fields[0]}' is a field, which a table cannot hold. Write the forecast to a .nc file, "
            "or give a --quantity."
        )
    timed = len(numbers) < len(names) and not (numbers and (fields or cases))
    count = forecast.sizes["time"] if timed else 1
    labels = [
        name for name, each in forecast.coords.items() if each.dims == ("case",) * bool(cases) and (cases or not timed)
    ]
    columns: dict[str, Any] = {str(name): forecast[name].values.repeat(count) for name in labels}
    for key in (name + suffix for name in (names if timed else numbers) for suffix in ("", "_lower", "_upper")):
        values = forecast.variables[key].values.ravel()
        values = values if values.size > 1 else values.repeat(count)
        columns |= (
            {f"{key}_real": values.real, f"{key}_imag": values.imag} if values.dtype.kind == "c" else {key: values}
        )
    if not timed:
        write_csv(path, list(columns), zip(*(values.tolist() for values in columns.values()), strict=True))
        return
    times = forecast["time"].values
    digits = 26 if any(str(time)[23:26].strip("0") for time in times) else 23  # microseconds, where there are any
    moments = times.tolist() if times.dtype.kind == "f" else [str(time)[:digits] for time in times]
    write_csv(
        path,
        ["time", *columns],
        zip(moments * (cases or 1), *(values.tolist() for values in columns.values()), strict=True),
    )
