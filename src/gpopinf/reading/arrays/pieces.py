"""Building pieces.

A piece is a Dataset of what one source holds: variables along `time`, the times as the source gives them, and
coordinates. A run is one piece, or is joined from several.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.parsing.dates import compact_dates
from gpopinf.reading.parsing.names import leaf, unit_in_time_name, unused_name
from gpopinf.reading.parsing.time_choice import Choice
from gpopinf.runtime.arrays import Array
from gpopinf.settings import ReadSettings

JOIN_ADVICE = "If each file is one snapshot, give --join and --dt."
_UNNAMED_AXIS = re.compile(r"(point|axis_\d+)(_\d+)?_*")


def timed_piece(
    variables: Mapping[str, Any], grid: Mapping[str, Any], times: Array, choice: Choice, units: Any = None
) -> xr.Dataset:
    """The piece of a source with its own `times`, (m,). Their unit is `units`, or else the one in their name."""
    units = units or unit_in_time_name(leaf(choice.name))
    if not units:
        dates = compact_dates(times, choice.name)
        if dates is not None:
            times = dates
    attrs = {"units": str(units)} if units and times.dtype.kind in "fiu" else {}
    piece = _piece(variables, grid, xr.Variable("time", times, attrs))
    return piece.assign_attrs(time_name=choice.name, time_reason=choice.reason)


def stepped_piece(variables: Mapping[str, Any], grid: Mapping[str, Any], count: int, step: float | None) -> xr.Dataset:
    """The piece of a source without times. It gets `count` of them, `step` apart from zero; one needs no `step`."""
    times = (step or 0.0) * np.arange(count)
    return _piece(variables, grid, times).assign_attrs(time_name="time")


def snapshot_piece(
    variables: Mapping[str, xr.Variable],
    grid: Mapping[str, Any],
    time: Any = None,
    name: str = "time",
    units: Any = None,
) -> xr.Dataset:
    """The piece of variables that have no time axis, at `time` if that is known. The source calls the time `name`."""
    fields = {key: variable.set_dims(("time", *variable.dims)) for key, variable in variables.items()}
    if time is None:
        return stepped_piece(fields, grid, count=1, step=None)
    return timed_piece(fields, grid, np.reshape(time, 1), Choice(name, "one value for each step"), units)


def _piece(variables: Mapping[str, Any], grid: Mapping[str, Any], times: Any) -> xr.Dataset:
    fields = {unused_name(name, ["time"]): variable for name, variable in variables.items()}
    coordinates = {name: coordinate for name, coordinate in grid.items() if name not in fields}
    coordinates["time"] = times
    return xr.Dataset(fields, coordinates)


def has_own_times(piece: xr.Dataset) -> bool:
    """Whether the times come from the source, and not from --dt."""
    return "time_reason" in piece.attrs


def is_snapshot(settings: ReadSettings) -> bool:
    """Whether the settings declare that each source is one snapshot."""
    return settings.join and settings.dt is not None and settings.time_axis is None


def unnamed_axes(count: int) -> list[str]:
    """Default names for the `count` spatial axes of a bare array."""
    return ["point"] if count == 1 else [f"axis_{k + 1}" for k in range(count)]


def is_unnamed(dimension: object) -> bool:
    """Whether this axis has a default name, because the source gave it none."""
    return _UNNAMED_AXIS.fullmatch(str(dimension)) is not None
