"""The state from which a forecast starts."""

import warnings
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.grids import like, variable_names
from gpopinf.reading.arrays.pieces import has_own_times, is_unnamed
from gpopinf.reading.observations.observations import read_observations, trajectory
from gpopinf.reading.observations.reading import describe_source, read_source, without_residues
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

_MOST_ROWS, _MOST_VALUES = 256, 10_000_000  # the later snapshots serve only to find hidden states


def first_snapshots(
    source: Any, settings: ReadSettings, clock: Clock, template: xr.Dataset | None, time: float
) -> xr.Dataset:
    """The first times of `source`. A single state on the grid of `template` holds at `time`, unless it has its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        state = None if template is None else _single_state(source, settings, template)
    if state is None:
        run = trajectory(read_observations([source], settings, clock=clock), 0)
        rows = _MOST_VALUES * run.sizes["time"] // sum(each.size for each in run.values())
        return run.isel(time=slice(min(max(rows, 1), _MOST_ROWS))).compute()
    own = state["time"]
    return state.assign_coords(
        time=clock.numbers(own.values, "--start", own.attrs.get("units")) if has_own_times(state) else [time]
    )


def _single_state(source: Any, settings: ReadSettings, template: xr.Dataset) -> xr.Dataset | None:
    """`source` as one snapshot with just the values that the model has, or None if it is not one."""
    names = variable_names(template)
    shapes = {name: {dim: size for dim, size in template[name].sizes.items() if dim != "time"} for name in names}
    sizes = [prod(shape.values()) for shape in shapes.values()]
    if isinstance(source, xr.Dataset) and "time" in source.dims:
        return None
    lone: dict[str, Any] = {"join": True, "dt": 1.0, "time_axis": None, "time": None}
    for changes in ({}, {"variables": None, "split": None}):
        try:
            state = read_source(source, settings.model_copy(update=lone | changes), describe_source(source))
            if (
                state.sizes["time"] > 1
                or "time_name" in state.attrs
                and not has_own_times(state)
                and _had_times(source, settings)
            ):
                return None
            (first, *others) = (state.variables[name] for name in state.data_vars)
            if (
                changes
                and not others
                and all(map(is_unnamed, first.dims[1:]))
                and first.size == sum(sizes)
                and max(first.shape) == first.size
            ):
                stacked = np.split(first.values.ravel(), np.cumsum(sizes)[:-1])
                parts = {
                    name: (["time", *shape], part.reshape(1, *shape.values()))
                    for (name, shape), part in zip(shapes.items(), stacked, strict=True)
                }
                state = xr.Dataset(parts, {"time": state["time"]}, state.attrs)
            elif changes and not others and len(names) == 1 and all(map(is_unnamed, first.dims[1:])):
                state = state.rename({next(iter(state.data_vars)): names[0]})
            like(state, template, "--start", "the model")
            return without_residues(state, "--start")
        except InputError:
            continue
    return None


def _had_times(source: Any, settings: ReadSettings) -> bool:
    """Whether the source has a column or an axis of times, which reading it as a snapshot would pass over."""
    try:
        piece = read_source(source, settings.model_copy(update={"dt": None}), "")
    except InputError:
        return False
    return has_own_times(piece) and not piece.attrs["time_reason"].startswith("the first column")
