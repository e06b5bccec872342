"""Opening NetCDF files, whether they hold data or a model."""

import atexit
import re
import shutil
import tempfile
import warnings
from datetime import timedelta
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import xarray as xr

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import first_bytes

_UNWRITTEN = {"f": 9.9e36, "i": 2**31 - 2}  # a size past which a time is netCDF's fill for one that was never stored
_TYPE_BYTES = [0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8]  # by the classic formats' nc_type


def open_netcdf(path: PathLike) -> xr.Dataset:
    """The root group, lazily. Dates are decoded where their units allow it."""
    start = first_bytes(path, 4)
    try:
        if start[:3] == b"CDF" and Path(path).stat().st_size < _classic_length(path):
            raise ValueError("netCDF would read zeros past the end")
        return decoded(
            xr.open_dataset(unicode_path(path), engine="netcdf4", decode_cf=False, cache=False, auto_complex=True)
        )
    except (OSError, ValueError, IndexError, TypeError, AttributeError, OverflowError):
        raise InputError(f"{path} is not a readable NetCDF file; it may be truncated or damaged.") from None


def unicode_path(path: PathLike) -> PathLike:
    """`path`; or a link to it, if it is not valid Unicode, as netCDF4 needs it to be."""
    try:
        str(Path(path).absolute()).encode()
    except UnicodeError:
        atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="gpopinf-"), ignore_errors=True)
        (link := Path(folder) / "file.nc").symlink_to(Path(path).absolute())
        return link
    return path


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """CF's conventions applied. Times that cannot be dates, such as "months since", stay numbers, and only those."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # two fill values; dates beyond datetime64
        dataset = xr.decode_cf(raw, decode_timedelta=False, decode_times=False)
        for name, variable in list(dataset.variables.items()):
            if variable.ndim < 2 and (dates := _absolute_dates(variable)) is not None:
                dataset[name] = dates
            if " since " not in str(variable.attrs.get("units")) or variable.dtype.kind not in "fiu":
                continue
            if variable.ndim < 2:
                values = variable.values
                missing = ~(np.abs(values) < _UNWRITTEN["f"]) | (values == -_UNWRITTEN["i"] - 1)
                if missing.any():
                    dataset[name] = variable.to_base_variable().copy(data=np.where(missing, np.nan, values))
                    continue
            try:
                dataset[name] = xr.coders.CFDatetimeCoder().decode(variable.to_base_variable(), name)
            except (ValueError, OverflowError):
                continue
    return dataset


def _absolute_dates(variable: xr.Variable) -> xr.Variable | None:
    """The dates of CDO's absolute axis, on which 20010110.5 is noon of a day, or 200101.5 the middle of a month."""
    pattern = re.fullmatch(r"(?:day|month) as %Y%m(%d)?(\.%f)?", str(variable.attrs.get("units")).strip())
    if not pattern or variable.dtype.kind not in "fiu":
        return None
    calendar, dates = str(variable.attrs.get("calendar", "standard")), []
    for whole, fraction in (divmod(float(each), 1) for each in variable.values.flat):
        months, day = divmod(int(whole), 100) if pattern[1] else (int(whole), 1)
        date = cftime.datetime(*divmod(months, 100), day, calendar=calendar)
        dates.append(date + timedelta(seconds=round(86_400 * fraction * (1 if pattern[1] else date.daysinmonth))))
    usual = dates and dates[0].calendar in ("standard", "proleptic_gregorian") and min(dates).year > 1582
    values = np.array([each.isoformat() for each in dates], "datetime64[us]") if usual else np.array(dates)
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")}
    return xr.Variable(variable.dims, values.reshape(variable.shape), attrs)


def _classic_length(path: PathLike) -> int:
    """Where the last value of a CDF-1, CDF-2 or CDF-5 file ends, by its header."""
    with Path(path).open("rb") as file:
        version = file.read(4)[3]

        def number(size: int = 8 if version == 5 else 4) -> int:
            if len(content := file.read(size)) < size:
                raise ValueError("the header is cut short")
            return int.from_bytes(content)

        def skip(size: int) -> None:
            file.seek(size + -size % 4, 1)

        def entries() -> Any:
            number(4)
            for _ in range(number()):
                skip(number())
                yield

        def skip_attributes() -> None:
            for _ in entries():
                skip(_TYPE_BYTES[number(4)] * number())

        records, sizes = number(), [number() for _ in entries()]
        skip_attributes()
        fixed, growing = [0], []
        for _ in entries():
            shape = [sizes[number()] for _ in range(number())]
            skip_attributes()
            size = _TYPE_BYTES[number(4)] * int(np.prod([length for length in shape if length]))
            number()
            end = number(4 if version == 1 else 8) + size
            growing.append((end, size)) if 0 in shape else fixed.append(end)
    if not growing or records in (0, 2**32 - 1, 2**64 - 1):  # the last two mean that the count is not known
        return max(fixed)
    stride = sum(size + -size % 4 for _, size in growing) if len(growing) > 1 else growing[0][1]
    return max(*fixed, max(growing)[0] + (records - 1) * stride)
