"""A forecast for formats that hold nothing but arrays."""

from collections.abc import Iterator

import xarray as xr

from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError


def plain_arrays(forecast: xr.Dataset) -> Iterator[tuple[str, Array]]:
    """Each variable and coordinate in its own shape, one at a time. Dates of other calendars become text."""
    for name, variable in forecast.variables.items():
        if variable.size > limits.ARRAY_VALUES:
            raise InputError(f"'{name}' has over {limits.ARRAY_VALUES:,} values. Write the forecast to a .nc file.")
        values = variable.values
        yield str(name), values.astype(str) if values.dtype.kind in "OT" else values
