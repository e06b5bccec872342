"""The times of a data file, or of a file that holds nothing but times."""

import os
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.errors import InputError
from gpopinf.io.clock import Clock
from gpopinf.io.netcdf import time_variable
from gpopinf.io.reading import describe_source, file_format, open_source, read_source
from gpopinf.io.store import kind_of
from gpopinf.io.tables import read_table
from gpopinf.settings import ReadSettings


def read_times(source: Any, clock: Clock, settings: ReadSettings) -> Array:
    """The times, (m,), as numbers on `clock` and in the file's order."""
    label, source = describe_source(source), open_source(source)
    if isinstance(source, xr.Dataset) and kind_of(source) == "observations":
        times = xr.DataArray(Clock.of(source).coordinate(source["time"].values))
    elif isinstance(source, xr.Dataset) and (name := time_variable(source, settings, label)) in source.variables:
        times = source[name]
    elif isinstance(source, str | os.PathLike) and file_format(source) == "table":
        times = read_table(source, settings, times_only=True)["time"]
    else:
        times = read_source(source, settings, label)["time"]
    if not times.size:
        raise InputError(f"{label} holds no times.")
    return clock.numbers(np.asarray(times.values), label, times.attrs.get("units"))
