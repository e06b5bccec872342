"""Preparing a forecast for formats that hold nothing but arrays."""

from collections.abc import Iterator

import xarray as xr

from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError


def plain_arrays(forecast: xr.Dataset) -> Iterator[tuple[str, Array]]:
    """The name and the values of each variable and coordinate in turn. Dates of non-standard calendars become text."""
    for name, variable in forecast.variables.items():
        if variable.size > limits.ARRAY_VALUES:
            raise InputError(f"'{name}' has over {limits.ARRAY_VALUES:,} values. Write the forecast to a .nc file.")
        values = variable.values
        if values.dtype.kind in "OT":
            values = values.astype(str)
        yield str(name), values
