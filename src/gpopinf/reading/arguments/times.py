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
    """Read the times of `source`, (m,), as numbers on `clock` and in the file's order."""
    if is_collection(source) or len(expanded([source])) > 1:
        run = read_runs([source], settings)[0]
        times = run.piece["time"]
        return clock.numbers(times.values, run.label, times.attrs.get("units"))

    label = describe_source(source)
    times = _time_coordinate(open_source(source), settings, label)
    if not times.size:
        raise InputError(f"{label} holds no times.")
    return clock.numbers(np.asarray(times.values), label, times.attrs.get("units"))


def _time_coordinate(source: Any, settings: ReadSettings, label: str) -> xr.DataArray:
    """The times of one source, as it states them. A Dataset or a table need not have any variables."""
    raw = read_raw(source, settings, label)
    if isinstance(raw, Groups):
        raw = raw[""]  # the root group

    if isinstance(raw, xr.Dataset):
        if kind_of(raw) == "observations":
            return xr.DataArray(Clock.of(raw).coordinate(raw["time"].values))
        choice = time_of(raw, settings, label)
        if choice and choice.name in raw.variables:
            variable = raw.variables[choice.name]
            return timed_piece({}, {}, times_in(variable, label), choice, variable.attrs.get("units"))["time"]
    if isinstance(raw, Table):
        return from_table(raw, times_only=True)["time"]
    return read_source(source, settings, label)["time"]
