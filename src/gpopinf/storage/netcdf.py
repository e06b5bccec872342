"""Opening NetCDF files, whether they hold data or a model."""

import atexit
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import BinaryIO

import cftime
import numpy as np
import xarray as xr

from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import first_bytes

# netCDF's default fill values, which a time that was never written has.
_FLOAT_FILL_FROM = 9.9e36
_INTEGER_FILL = -(2**31 - 1)

_TYPE_BYTES = [0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8]  # indexed by the classic formats' nc_type
_UNKNOWN_RECORD_COUNTS = (2**32 - 1, 2**64 - 1)


def open_netcdf(path: PathLike) -> xr.Dataset:
    """Open the root group lazily. Dates are decoded where their units allow it."""
    signature = first_bytes(path, 4)
    try:
        if signature[:3] == b"CDF" and Path(path).stat().st_size < _classic_length(path):
            raise ValueError("netCDF would read zeros past the end")
        raw = xr.open_dataset(unicode_path(path), engine="netcdf4", decode_cf=False, cache=False, auto_complex=True)
        return decoded(raw)
    except (OSError, ValueError, IndexError, TypeError, AttributeError, OverflowError):
        raise InputError(f"{path} is not a readable NetCDF file; it may be truncated or damaged.") from None


def unicode_path(path: PathLike) -> PathLike:
    """`path` itself, or a temporary link to it if it is not valid Unicode, which netCDF4 requires."""
    try:
        str(Path(path).absolute()).encode()
    except UnicodeError:
        folder = tempfile.mkdtemp(prefix="gpopinf-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        link = Path(folder) / "file.nc"
        link.symlink_to(Path(path).absolute())
        return link
    return path


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """`raw` with the CF conventions applied.

    Times are decoded one variable at a time, so that only those which cannot be dates stay numbers: those with a
    unit such as "months since", and those with unwritten values.
    """
    with warnings.catch_warnings():
        # xarray warns of two fill values, and of dates beyond the range of datetime64.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        dataset = xr.decode_cf(raw, decode_timedelta=False, decode_times=False)
        for name, variable in list(dataset.variables.items()):
            if variable.ndim < 2:
                dates = _absolute_dates(variable)
                if dates is not None:
                    dataset[name] = dates
            if " since " not in str(variable.attrs.get("units")) or variable.dtype.kind not in "fiu":
                continue

            if variable.ndim < 2:
                values = variable.values
                missing = ~(np.abs(values) < _FLOAT_FILL_FROM) | (values == _INTEGER_FILL)  # NaN counts too
                if missing.any():
                    dataset[name] = variable.to_base_variable().copy(data=np.where(missing, np.nan, values))
                    continue
            try:
                dataset[name] = xr.coders.CFDatetimeCoder().decode(variable.to_base_variable(), name)
            except (ValueError, OverflowError):
                continue
    return dataset


def _absolute_dates(variable: xr.Variable) -> xr.Variable | None:
    """The dates of CDO's absolute time axis, or None for any other variable.

    On that axis 20010110.5 is noon of a day, and 200101.5 is the middle of a month.
    """
    match = re.fullmatch(r"(?:day|month) as %Y%m(%d)?(\.%f)?", str(variable.attrs.get("units")).strip())
    if not match or variable.dtype.kind not in "fiu":
        return None
    has_days = bool(match[1])
    calendar = str(variable.attrs.get("calendar", "standard"))
    dates = [_absolute_date(float(number), has_days, calendar) for number in variable.values.flat]

    # datetime64 knows only the Gregorian calendar, which began in 1582.
    if dates and dates[0].calendar in ("standard", "proleptic_gregorian") and min(dates).year > 1582:
        values = np.array([date.isoformat() for date in dates], "datetime64[us]")
    else:
        values = np.array(dates)
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")}
    return xr.Variable(variable.dims, values.reshape(variable.shape), attrs)


def _absolute_date(number: float, has_days: bool, calendar: str) -> cftime.datetime:
    """The date YYYYMMDD.f, or without days YYYYMM.f, where f is a fraction of the day or of the month."""
    digits, fraction = divmod(number, 1)
    if has_days:
        year_and_month, day = divmod(int(digits), 100)
    else:
        year_and_month = int(digits)
        day = 1
    year, month = divmod(year_and_month, 100)

    start = cftime.datetime(year, month, day, calendar=calendar)
    days_in_period = 1 if has_days else start.daysinmonth
    return start + timedelta(seconds=round(86_400 * fraction * days_in_period))


def _classic_length(path: PathLike) -> int:
    """The offset at which the last value of a CDF-1, CDF-2 or CDF-5 file ends, according to its header."""
    fixed_ends = [0]
    record_variables = []  # for each, where it ends in the first record, and its size in one record
    with Path(path).open("rb") as file:
        header = _ClassicHeader(file)
        record_count = header.count()
        dimension_lengths = [header.count() for _ in header.entries()]
        header.skip_attributes()

        for _ in header.entries():
            dimension_count = header.count()
            shape = [dimension_lengths[header.count()] for _ in range(dimension_count)]
            header.skip_attributes()
            value_bytes = _TYPE_BYTES[header.integer(4)]
            size = value_bytes * int(np.prod([length for length in shape if length]))
            header.count()  # the stored size, which is padded and may have overflowed
            end = header.offset() + size
            if 0 in shape:  # The record dimension is stored with the length zero.
                record_variables.append((end, size))
            else:
                fixed_ends.append(end)

    if not record_variables or record_count == 0 or record_count in _UNKNOWN_RECORD_COUNTS:
        return max(fixed_ends)

    # The records of a lone variable are not padded.
    sizes = [size for _, size in record_variables]
    record_size = sum(map(_padded, sizes)) if len(sizes) > 1 else sizes[0]
    first_record_end = max(end for end, _ in record_variables)
    return max(*fixed_ends, first_record_end + (record_count - 1) * record_size)


def _padded(size: int) -> int:
    """`size` rounded up to a multiple of four bytes."""
    return size + -size % 4


class _ClassicHeader:
    """Reads the fields of a classic NetCDF header in order, from the start of a file."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.version = file.read(4)[3]

    def integer(self, size: int) -> int:
        """Read a big-endian integer of `size` bytes."""
        content = self.file.read(size)
        if len(content) < size:
            raise ValueError("the header is cut short")
        return int.from_bytes(content)

    def count(self) -> int:
        """Read a count, a length or the index of a dimension."""
        return self.integer(8 if self.version == 5 else 4)

    def offset(self) -> int:
        """Read the position in the file at which a variable begins."""
        return self.integer(4 if self.version == 1 else 8)

    def skip(self, size: int) -> None:
        """Move past `size` bytes and their padding."""
        self.file.seek(_padded(size), 1)

    def entries(self) -> Iterator[None]:
        """Go through a list of dimensions, attributes or variables, and yield after the name of each."""
        self.integer(4)  # the tag that says what is listed
        for _ in range(self.count()):
            name_length = self.count()
            self.skip(name_length)
            yield

    def skip_attributes(self) -> None:
        """Move past a list of attributes."""
        for _ in self.entries():
            value_bytes = _TYPE_BYTES[self.integer(4)]
            value_count = self.count()
            self.skip(value_bytes * value_count)
