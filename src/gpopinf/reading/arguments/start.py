"""The state from which a forecast starts."""

import warnings
from collections.abc import Hashable
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.grids import conformed_to, variable_names
from gpopinf.reading.arrays.pieces import has_own_times, is_unnamed
from gpopinf.reading.observations.observations import read_observations, trajectory
from gpopinf.reading.observations.reading import describe_source, read_source, without_negligible_imaginary
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

# Limits on what is read. The snapshots after the first serve only to estimate hidden states.
_MOST_SNAPSHOTS = 256
_MOST_VALUES = 10_000_000


def first_snapshots(
    source: Any, settings: ReadSettings, clock: Clock, template: xr.Dataset | None, time: float
) -> xr.Dataset:
    """Read the first snapshots of `source`, with their times on the model's `clock`.

    `source` may also be a single state on the grid of `template`. That is placed at `time`, unless it has its own.
    """
    state = None
    if template is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            state = _single_state(source, settings, template)

    if state is None:
        run = trajectory(read_observations([source], settings, clock=clock), 0)
        value_count = sum(variable.size for variable in run.values())
        affordable = _MOST_VALUES * run.sizes["time"] // value_count
        snapshot_count = min(max(affordable, 1), _MOST_SNAPSHOTS)
        return run.isel(time=slice(snapshot_count)).compute()

    if not has_own_times(state):
        return state.assign_coords(time=[time])
    times = state["time"]
    return state.assign_coords(time=clock.numbers(times.values, "--start", times.attrs.get("units")))


def _single_state(source: Any, settings: ReadSettings, template: xr.Dataset) -> xr.Dataset | None:
    """Read `source` as one snapshot with exactly the variables and grid of `template`, or return None if it is not."""
    shapes = {}
    for name in variable_names(template):
        shapes[name] = {dim: size for dim, size in template[name].sizes.items() if dim != "time"}
    if isinstance(source, xr.Dataset) and "time" in source.dims:
        return None

    # The variables are first sought by name. Failing that, the source may be an array without names.
    for ignores_names in (False, True):
        overrides: dict[str, Any] = {"join": True, "dt": 1.0, "time_axis": None, "time": None}
        if ignores_names:
            overrides.update(variables=None, split=None)
        try:
            state = read_source(source, settings.model_copy(update=overrides), describe_source(source))
            if state.sizes["time"] > 1:
                return None
            if "time_name" in state.attrs and not has_own_times(state) and _has_time_axis(source, settings):
                return None
            if ignores_names:
                state = _name_bare_array(state, shapes)
            conformed_to(state, template, "--start", "the model")
            return without_negligible_imaginary(state, "--start")
        except InputError:
            continue
    return None


def _name_bare_array(state: xr.Dataset, shapes: dict[str, dict[Hashable, int]]) -> xr.Dataset:
    """Turn a snapshot of one array with unnamed axes into the model's variables, which have these `shapes`.

    A vector of the right length holds all the variables, one after another. Any other `state` is left as it is,
    except that it takes the name of the model's variable if there is only one.
    """
    array_name, *other_names = state.data_vars
    array = state.variables[array_name]
    if other_names or not all(map(is_unnamed, array.dims[1:])):
        return state

    sizes = [prod(shape.values()) for shape in shapes.values()]
    if array.size == sum(sizes) and max(array.shape) == array.size:
        parts = np.split(array.values.ravel(), np.cumsum(sizes)[:-1])
        variables = {}
        for (name, shape), part in zip(shapes.items(), parts, strict=True):
            variables[name] = (["time", *shape], part.reshape(1, *shape.values()))
        return xr.Dataset(variables, coords={"time": state["time"]}, attrs=state.attrs)

    if len(shapes) == 1:
        return state.rename({array_name: next(iter(shapes))})
    return state


def _has_time_axis(source: Any, settings: ReadSettings) -> bool:
    """Whether the source has a column or an axis of times, which reading it as a snapshot would overlook."""
    try:
        piece = read_source(source, settings.model_copy(update={"dt": None}), "")
    except InputError:
        return False
    return has_own_times(piece) and not piece.attrs["time_reason"].startswith("the first column")
