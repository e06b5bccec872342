"""Deciding which bare arrays are variables and which describe the grid, and naming their axes."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.pieces import snapshot_piece, unnamed_axes
from gpopinf.reading.arrays.streaming import OnDisk, streamed
from gpopinf.reading.parsing.names import is_position, leaf, likeliest_time, match, select_variables
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

Arrays = Mapping[str, Any]  # by path, such as run/u; an attribute of run/t is run/t/@units
_Shape = tuple[int, ...]
_Variables = dict[str, xr.Variable]
_MESH_NAME = re.compile(
    r"points|nodes|vertices|coord(inate)?s?|cells|connect\w*|elements|faces|triangles|topology|geometry", re.IGNORECASE
)


class ScalarTime(NamedTuple):
    """The time of one snapshot, and the name under which it is stored."""

    value: Any
    name: str


def scalar_time(scalars: Arrays, settings: ReadSettings) -> ScalarTime | None:
    """The scalar or attribute that holds a snapshot's time, if any. Of several with one name, the first is used."""
    by_name = {}
    for path, value in reversed(list(scalars.items())):
        by_name[leaf(path.replace("@", ""))] = value
    name = match(settings.time, list(by_name)) if settings.time else likeliest_time(by_name)
    return ScalarTime(by_name[name], name) if name else None


def is_grid(name: str, arrays: Arrays, settings: ReadSettings) -> bool:
    """Whether an array describes the grid. Its name decides, unless it was requested or nothing else could be data."""
    grid_names = [key for key in arrays if is_position(leaf(key)) or _MESH_NAME.fullmatch(leaf(key))]
    if name not in grid_names or match(name, settings.variables or []):
        return False
    return any(array.ndim >= arrays[name].ndim for key, array in arrays.items() if key not in grid_names)


def snapshot_from_arrays(arrays: Arrays, time: ScalarTime | None, settings: ReadSettings, source: str) -> xr.Dataset:
    """The piece of arrays that have no time axis, at `time` if that is known."""
    fields = {name: np.asarray(array) for name, array in arrays.items() if not is_grid(name, arrays, settings)}
    if not fields:
        raise InputError(f"{source} holds no arrays of numbers.")
    grid = {name: array for name, array in arrays.items() if name not in fields}

    with_time_axis = {name: _as_variable(array[None], 0, grid) for name, array in fields.items()}
    selected = _selected_variables(with_time_axis, settings, source)
    coordinates = _coordinates(grid, selected)
    variables = {name: variable[0] for name, variable in selected.items()}
    if time is None:
        return snapshot_piece(variables, coordinates)
    return snapshot_piece(variables, coordinates, time.value, time.name)


def variables_in_time(
    arrays: Arrays, time_count: int | None, settings: ReadSettings, source: str
) -> tuple[_Variables, _Variables]:
    """The variables with `time_count` times, and their coordinates. If that is None, the first field decides it."""
    fields, grid_shapes = _changing_fields(arrays, time_count, settings)
    unwanted = set()
    if settings.variables and not settings.split:
        unwanted = {name for name in fields if not match(name, settings.variables)}

    time_axes = {}
    spatial_sizes: set[int] = set()
    for name, array in fields.items():
        if name not in unwanted:
            time_axes[name] = _time_axis(name, array.shape, time_count, grid_shapes, settings, source)
            spatial_sizes.update(_without_axis(array.shape, time_axes[name]))
    if time_count is None and time_axes:
        first_name, first_axis = next(iter(time_axes.items()))
        time_count = fields[first_name].shape[first_axis]

    # A vector with one entry per time is a variable, unless it could be a spatial coordinate and was not requested.
    for name, array in arrays.items():
        is_series = array.ndim == 1 and time_count in (None, len(array))
        if is_series and (len(array) not in spatial_sizes or name in (settings.variables or [])):
            time_axes[name] = 0
    if not time_axes:
        contents = ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:20])
        select_variables(list(arrays), settings, source)  # An unknown name has a better message.
        raise InputError(f"{source} has no array with one entry per time. It holds: {contents or 'no numbers'}.")

    grid = {name: array for name, array in arrays.items() if name not in time_axes and name not in unwanted}
    available = {name: _as_variable(arrays[name], axis, grid) for name, axis in time_axes.items()}
    variables = _selected_variables(available, settings, source)
    coordinates = _coordinates(grid, variables)
    if len({variable.sizes["time"] for variable in variables.values()}) > 1:
        raise InputError(f"{source}: {', '.join(variables)} differ in their number of times. Choose with --variables.")
    return variables, coordinates


def _without_axis(shape: _Shape, axis: int) -> _Shape:
    return shape[:axis] + shape[axis + 1 :]


def _possible_time_axes(shape: _Shape, time_count: int | None) -> list[int]:
    return [axis for axis, size in enumerate(shape) if time_count in (None, size)]


def _changing_fields(arrays: Arrays, time_count: int | None, settings: ReadSettings) -> tuple[Arrays, set[_Shape]]:
    """The arrays with several axes that change in time, and the shapes of those that describe the grid."""
    candidates = {}
    snapshot_shapes = set()
    for name, array in arrays.items():
        if array.ndim > 1 and time_count in (None, *array.shape):
            candidates[name] = array
            for axis in _possible_time_axes(array.shape, time_count):
                snapshot_shapes.add(_without_axis(array.shape, axis))

    grid_shapes = set()
    for name, array in arrays.items():
        if name in candidates:
            if array.shape in snapshot_shapes and is_grid(name, arrays, settings):
                grid_shapes.add(array.shape)
        elif array.ndim > 1 and is_position(name):
            grid_shapes.add(array.shape)

    # An array that has the shape of another's snapshot is constant in time, unless it was requested.
    fields = {}
    for name, array in candidates.items():
        like_snapshot = array.shape in snapshot_shapes and (time_count is None or array.shape in grid_shapes)
        if like_snapshot and not match(name, settings.variables or []):
            continue
        if _MESH_NAME.fullmatch(leaf(name)) and is_grid(name, arrays, settings):
            continue
        fields[name] = array
    return fields, grid_shapes


def _time_axis(
    name: str, shape: _Shape, time_count: int | None, grid_shapes: set[_Shape], settings: ReadSettings, source: str
) -> int:
    """Which axis of an array is time. An axis is preferred if the others have one of the `grid_shapes`."""
    possible_axes = _possible_time_axes(shape, time_count)
    preferred_axes = [axis for axis in possible_axes if _without_axis(shape, axis) in grid_shapes]
    likely_axes = preferred_axes or possible_axes

    if settings.time_axis:
        axis = 0 if settings.time_axis == "first" else len(shape) - 1
        if axis not in likely_axes:
            reason = "is one of its grid's" if axis in possible_axes else f"is not the {time_count} times"
            raise InputError(
                f"{source}: '{name}' is {shape}, so its {settings.time_axis} axis {reason}. Check --time-axis."
            )
        return axis

    if len(likely_axes) > 1:
        advice = "If the file is one snapshot of a run, give --join. Otherwise say" if time_count is None else "Say"
        raise InputError(
            f"{source}: cannot tell which axis of '{name}', {shape}, is time. "
            f"{advice} which with --time-axis first or --time-axis last."
        )
    return likely_axes[0]


def _as_variable(array: Any, time_axis: int, grid: Arrays) -> xr.Variable:
    """`array` with named axes. An axis takes the name of the only vector of its length, if no other axis is as long."""
    sizes = _without_axis(array.shape, time_axis)
    dims = unnamed_axes(len(sizes))
    for k, size in enumerate(sizes):
        vector_names = [name for name, vector in grid.items() if vector.shape == (size,) and "/" not in name]
        if len(vector_names) == 1 and sizes.count(size) == 1:
            dims[k] = vector_names[0]
    dims.insert(time_axis, "time")

    if isinstance(array, OnDisk):
        return xr.Variable(dims, streamed(array, time_axis))
    return xr.Variable(dims, array)


def _selected_variables(variables: _Variables, settings: ReadSettings, source: str) -> _Variables:
    """The variables that the settings select. A dimension that recurs with another size has that added to its name."""
    if settings.split:
        new_names = {name: name for name in variables}
    else:
        new_names = select_variables(list(variables), settings, source)

    first_sizes: dict[Hashable, int] = {}
    selected = {}
    for name, new_name in new_names.items():
        dims = []
        for dim, size in variables[name].sizes.items():
            first_size = first_sizes.setdefault(dim, size)
            dims.append(dim if dim == "time" or size == first_size else f"{dim}_{size}")
        selected[new_name] = xr.Variable(dims, variables[name].data)
    return selected


def _coordinates(grid: Arrays, variables: _Variables) -> _Variables:
    """The real arrays of `grid` that are in memory, as coordinates on the dimensions of `variables` where they fit."""
    spaces = []
    for variable in variables.values():
        spaces.append({dim: size for dim, size in variable.sizes.items() if dim != "time"})

    coordinates = {}
    for name, array in grid.items():
        if array.dtype.kind in "fiub" and not isinstance(array, OnDisk) and not name.startswith("time"):
            coordinates[name] = xr.Variable(_coordinate_dims(name, array.shape, spaces), array)
    return coordinates


def _coordinate_dims(name: str, shape: _Shape, spaces: list[dict[Hashable, int]]) -> list[Hashable]:
    """The dimensions of a coordinate: those of the first of `spaces` with its shape, or else one for each axis.

    An axis takes the only unused dimension of its size, and otherwise gets a dimension of its own.
    """
    for space in spaces:
        if tuple(space.values()) == shape:
            return list(space)

    dims: list[Hashable] = []
    for k, size in enumerate(shape):
        fitting = {dim for space in spaces for dim in space if space[dim] == size} - set(dims)
        dims.append(fitting.pop() if len(fitting) == 1 else f"{name}_axis_{k + 1}")
    return dims
