"""Read --weights: cell volumes or areas for the POD's inner product, from the data themselves or from a file."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arguments.static_arrays import read_static
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.formats.catalogue import format_by_extension
from gpopinf.reading.parsing.names import is_position, match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion

_LEAST_WEIGHT = 1e-10  # relative to the mean, so that a point of zero weight still follows the others and is forecast
_NAME_PREFIXES = ("w", "vol", "area", "cell")  # of an array that is likely to hold the weights


def find_weights(window: xr.Dataset, given: Any) -> tuple[xr.Dataset, Any]:
    """Find the weights that --weights has `given`: an array, a file, or the name of a field in `window`.

    Returns the observations, without the weights if those were one of their variables; and the weights, as a Variable
    or an array.
    """
    if not isinstance(given, str) or os.path.exists(given) or format_by_extension(given) or "/" in given:  # noqa: PTH110
        return window, _read_weights(given, window)
    return _take_weights(window, given)


def _read_weights(source: Any, window: xr.Dataset) -> Any:
    """The array in `source` that holds the weights."""
    arrays = read_static(source, "--weights", window)
    names = [name for name in arrays if not is_position(name)] or list(arrays)
    names = [name for name in names if name.casefold().startswith(_NAME_PREFIXES)] or names
    if len(names) == 1:
        return arrays[names[0]]
    if all(np.size(array) == 1 for array in arrays.values()):  # a table of one row
        return np.ravel(list(arrays.values()))
    raise InputError(f"--weights must hold one array or column beside any positions, but has {', '.join(names)}.")


def _take_weights(window: xr.Dataset, requested: str) -> tuple[xr.Dataset, xr.Variable]:
    """`find_weights`, for the name of a variable or a coordinate of `window`."""
    names = [str(name) for name, variable in window.variables.items() if variable.dims not in ((), ("time",))]
    name = match(requested, names)
    if name is None:
        hint = suggestion(requested, names)
        raise InputError(f"--weights: '{requested}' is not a file, and the data have no field of that name. {hint}")

    weights = window.variables[name]
    if "time" not in weights.dims:
        return window, weights

    initial = weights.isel(time=0)
    if bool((abs(weights - initial) > 1e-6 * abs(initial)).any()):
        raise InputError(f"--weights: '{name}' changes with time, but a point must keep one weight.")
    if variable_names(window) == [name]:
        raise InputError(f"--weights: '{name}' is the only variable in the data.")
    return window.drop_vars(name), initial.compute()


def point_weights(fields: Mapping[str, xr.DataArray], weights: Any) -> dict[str, xr.DataArray]:
    """For each field, the `weights` at its points, divided by their mean. A field on another grid gets ones."""
    values = np.asarray(weights)
    if values.dtype.kind not in "fiub" or (values < 0).any() or np.isinf(values).any() or not np.nansum(values) > 0:
        raise InputError("--weights must be finite, real and not negative, and not all zero.")

    snapshots = {name: field.variable.isel(time=0) for name, field in fields.items()}
    by_field = {name: _on_grid(weights, snapshot) for name, snapshot in snapshots.items()}
    if all(field_weights is None for field_weights in by_field.values()):
        by_field.update(_split_stacked(values, snapshots))

    normalised = {}
    for name, snapshot in snapshots.items():
        field_weights = by_field[name]
        if field_weights is None:
            relative = np.ones(snapshot.shape)
        else:
            relative = field_weights.reshape(snapshot.shape) / np.nanmean(values)
        is_missing = np.isnan(relative)
        if is_missing.any() and (is_missing & snapshot.notnull().values).any():
            raise InputError(f"--weights has no value at some points where '{name}' has one.")
        normalised[name] = xr.DataArray(np.fmax(relative, _LEAST_WEIGHT), dims=snapshot.dims)
    return normalised


def _split_stacked(weights: Array, snapshots: Mapping[str, xr.Variable]) -> dict[str, Array]:
    """Each variable's part of one vector of `weights` for all the stacked points."""
    sizes = [snapshot.size for snapshot in snapshots.values()]
    is_vector = weights.size == max(weights.shape, default=1)
    if weights.size != sum(sizes) or not is_vector:
        shapes = ", ".join(f"'{name}' has {snapshot.shape or 1}" for name, snapshot in list(snapshots.items())[:4])
        raise InputError(f"--weights has the shape {weights.shape}, which fits no variable's points: {shapes}.")
    return dict(zip(snapshots, np.split(weights.ravel(), np.cumsum(sizes)[:-1]), strict=True))


def _on_grid(weights: Any, snapshot: xr.Variable) -> Array | None:
    """`weights`, broadcast to a `snapshot` by the names of their dimensions or else by shape. None if neither fits."""
    if isinstance(weights, xr.Variable) and weights.ndim and weights.sizes.items() <= snapshot.sizes.items():
        return np.asarray(weights.set_dims(snapshot.sizes).transpose(*snapshot.dims).values)

    values = np.squeeze(np.asarray(weights))
    if not values.ndim:
        return None
    squeezed_shape = tuple(size for size in snapshot.shape if size > 1)
    if values.shape in (squeezed_shape, (snapshot.size,)):
        return values.reshape(snapshot.shape)

    # The weights may cover some successive axes, if their shape fits in only one place.
    first_axes = [axis for axis in range(snapshot.ndim) if snapshot.shape[axis : axis + values.ndim] == values.shape]
    if len(first_axes) != 1:
        return None
    trailing_axes = snapshot.ndim - first_axes[0] - values.ndim
    return np.broadcast_to(values.reshape(values.shape + (1,) * trailing_axes), snapshot.shape)
