"""The times of data, or of a file that holds nothing but times."""

from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.datasets import time_of, times_in
from gpopinf.reading.arrays.groups import Groups
from gpopinf.reading.arrays.pieces import timed_piece
from gpopinf.reading.observations.reading import describe_source, open_source, read_raw, read_source
from gpopinf.reading.observations.runs import read_runs
from gpopinf.reading.observations.sources import expanded, is_collection
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.tables import from_table
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import kind_of


def read_times(source: Any, clock: Clock, settings: ReadSettings) -> Array:
    """The times, (m,), as numbers on `clock` and in the file's order."""
    if is_collection(source) or len(expanded([source])) > 1:
        run = read_runs([source], settings)[0]
        return clock.numbers(run.piece["time"].values, run.label, run.piece["time"].attrs.get("units"))
    label, source = describe_source(source), open_source(source)
    raw = read_raw(source, settings, label)
    raw = raw[""] if isinstance(raw, Groups) else raw
    if isinstance(raw, xr.Dataset) and kind_of(raw) == "observations":
        times = xr.DataArray(Clock.of(raw).coordinate(raw["time"].values))
    elif isinstance(raw, xr.Dataset) and (choice := time_of(raw, settings, label)) and choice.name in raw.variables:
        own = raw.variables[choice.name]
        times = timed_piece({}, {}, times_in(own, label), choice, own.attrs.get("units"))["time"]
    elif isinstance(raw, Table):
        times = from_table(raw, times_only=True)["time"]
    else:
        times = read_source(source, settings, label)["time"]
    if not times.size:
        raise InputError(f"{label} holds no times.")
    return clock.numbers(np.asarray(times.values), label, times.attrs.get("units"))
