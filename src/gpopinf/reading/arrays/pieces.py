"""A piece is what one source holds: variables along `time`, the times as they come, and coordinates."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.parsing.dates import compact_dates
from gpopinf.reading.parsing.names import BARE_NAME as BARE_NAME
from gpopinf.reading.parsing.names import leaf, unit_in_time_name, unused
from gpopinf.reading.parsing.time_choice import Choice
from gpopinf.runtime.arrays import Array
from gpopinf.settings import ReadSettings

JOIN_ADVICE = "If each file is one snapshot, give --join and --dt."
_UNNAMED = re.compile(r"(point|axis_\d+)(_\d+)?_*")


def timed_piece(
    variables: Mapping[str, Any], grid: Mapping[str, Any], times: Array, choice: Choice, units: Any = None
) -> xr.Dataset:
    """With the source's own `times`, (m,). Their unit is `units`, or else the one in their name."""
    units = units or unit_in_time_name(leaf(choice.name))
    if (dates := None if units else compact_dates(times, choice.name)) is not None:
        times = dates
    attrs = {"units": str(units)} if units and times.dtype.kind in "fiu" else {}
    piece = _piece(variables, grid, xr.Variable("time", times, attrs))
    return piece.assign_attrs(time_name=choice.name, time_reason=choice.reason)


def stepped_piece(variables: Mapping[str, Any], grid: Mapping[str, Any], count: int, step: float | None) -> xr.Dataset:
    """Of a source without times: `count` of them from zero. A lone snapshot needs no `step`."""
    return _piece(variables, grid, (step or 0.0) * np.arange(count)).assign_attrs(time_name="time")


def snapshot_piece(
    variables: Mapping[str, xr.Variable],
    grid: Mapping[str, Any],
    time: Any = None,
    name: str = "time",
    units: Any = None,
) -> xr.Dataset:
    """Of variables that have no axis of time, at `time` if that is known."""
    fields = {key: value.set_dims(("time", *value.dims)) for key, value in variables.items()}
    if time is None:
        return stepped_piece(fields, grid, 1, None)
    return timed_piece(fields, grid, np.reshape(time, 1), Choice(name, "one value for each step"), units)


def _piece(variables: Mapping[str, Any], grid: Mapping[str, Any], times: Any) -> xr.Dataset:
    fields = {unused(name, ["time"]): value for name, value in variables.items()}
    return xr.Dataset(fields, {name: value for name, value in grid.items() if name not in fields} | {"time": times})


def has_own_times(piece: xr.Dataset) -> bool:
    """Whether the times come from the source, and not from --dt."""
    return "time_reason" in piece.attrs


def is_snapshot(settings: ReadSettings) -> bool:
    """Whether the user says that each source is one snapshot."""
    return settings.join and settings.dt is not None and settings.time_axis is None


def unnamed_axes(count: int) -> list[str]:
    """Names for the axes of space of a bare array."""
    return ["point"] if count == 1 else [f"axis_{k + 1}" for k in range(count)]


def is_unnamed(dimension: object) -> bool:
    """Whether the source gave this axis no name."""
    return _UNNAMED.fullmatch(str(dimension)) is not None
