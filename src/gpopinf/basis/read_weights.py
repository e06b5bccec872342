"""Cell volumes or areas for the POD's inner product, from the data themselves or from a file."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arguments.static_arrays import read_static
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.formats.catalogue import named_by
from gpopinf.reading.parsing.names import is_position, match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion

_LEAST = 1e-10  # of the mean weight: a point of none still follows the others, and is forecast


def find_weights(window: xr.Dataset, given: Any) -> tuple[xr.Dataset, Any]:
    """The observations without the weights, if they held them; and the weights, as a Variable or an array."""
    if not isinstance(given, str) or os.path.exists(given) or named_by(given) or "/" in given:  # noqa: PTH110
        arrays = read_static(given, "--weights", window)
        names = [name for name in arrays if not is_position(name)] or list(arrays)
        names = [name for name in names if name.casefold().startswith(("w", "vol", "area", "cell"))] or names
        if len(names) == 1:
            return window, arrays[names[0]]
        if all(np.size(each) == 1 for each in arrays.values()):  # one row
            return window, np.ravel(list(arrays.values()))
        raise InputError(f"--weights must hold one array or column beside any positions, but has {', '.join(names)}.")
    known = [str(name) for name, each in window.variables.items() if each.dims not in ((), ("time",))]
    if (name := match(given, known)) is None:
        raise InputError(
            f"--weights: '{given}' is not a file, and the data have no field of that name. {suggestion(given, known)}"
        )
    if "time" not in (weights := window.variables[name]).dims:
        return window, weights
    if bool((abs(weights - weights.isel(time=0)) > 1e-6 * abs(weights.isel(time=0))).any()):
        raise InputError(f"--weights: '{name}' changes with time, but a point must keep one weight.")
    if variable_names(window) == [name]:
        raise InputError(f"--weights: '{name}' is the only variable in the data.")
    return window.drop_vars(name), weights.isel(time=0).compute()


def point_weights(fields: Mapping[str, xr.DataArray], weights: Any) -> dict[str, xr.DataArray]:
    """For each field, a weight at each point, with mean one. Fields on other grids count evenly."""
    values = np.asarray(weights)
    if values.dtype.kind not in "fiub" or (values < 0).any() or np.isinf(values).any() or not np.nansum(values) > 0:
        raise InputError("--weights must be finite, real and not negative, and not all zero.")
    grids = {name: field.variable.isel(time=0) for name, field in fields.items()}
    laid = {name: _on_grid(weights, grid) for name, grid in grids.items()}
    sizes = [grid.size for grid in grids.values()]
    if all(each is None for each in laid.values()):
        if values.size != sum(sizes) or values.size != max(values.shape, default=1):
            shapes = ", ".join(f"'{name}' has {grid.shape or 1}" for name, grid in list(grids.items())[:4])
            raise InputError(f"--weights has the shape {values.shape}, which fits no variable's points: {shapes}.")
        laid = dict(zip(grids, np.split(values.ravel(), np.cumsum(sizes)[:-1]), strict=True))
    result = {}
    for name, grid in grids.items():
        own = np.ones(grid.shape) if (found := laid[name]) is None else found.reshape(grid.shape) / np.nanmean(values)
        if np.isnan(own).any() and (np.isnan(own) & grid.notnull().values).any():
            raise InputError(f"--weights has no value at some points where '{name}' has one.")
        result[name] = xr.DataArray(np.fmax(own, _LEAST), dims=grid.dims)
    return result


def _on_grid(weights: Any, grid: xr.Variable) -> Array | None:
    """By the names of their dimensions, or else by their shape."""
    if isinstance(weights, xr.Variable) and weights.ndim and weights.sizes.items() <= grid.sizes.items():
        return np.asarray(weights.set_dims(grid.sizes).transpose(*grid.dims).values)
    values = np.squeeze(np.asarray(weights))
    if not values.ndim:
        return None
    if values.shape in (tuple(size for size in grid.shape if size > 1), (grid.size,)):
        return values.reshape(grid.shape)
    places = [k for k in range(grid.ndim) if grid.shape[k : k + values.ndim] == values.shape]
    if len(places) != 1:
        return None
    return np.broadcast_to(values.reshape(values.shape + (1,) * (grid.ndim - places[0] - values.ndim)), grid.shape)
