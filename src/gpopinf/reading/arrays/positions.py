"""The positions of a variable's points, and interpolation between them."""

from math import prod

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import meshes
from gpopinf.reading.arrays.components import component_axis
from gpopinf.reading.parsing.names import is_position
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_NEIGHBOURS = 12  # points in each local interpolant; a thin-plate spline has this many for each spatial dimension


def space_of(field: xr.DataArray) -> list[str]:
    """The spatial dimensions of a field: all but time and that of its components."""
    axis = component_axis(field, by_values=False) if field.ndim > 1 else None
    return [str(dim) for dim in field.dims if dim not in ("time", axis)]


def positions_of(grid: xr.Dataset, space: list[str]) -> dict[str, Array]:
    """Each coordinate, (n,), of the n points that the dimensions `space` span. A dimension with none uses its index."""
    if meshes.POINTS in grid.variables and space in (["node"], ["cell"]):
        return dict(zip("xyz", meshes.entity_positions(grid, space[0]).T, strict=False))

    sizes = {dim: grid.sizes[dim] for dim in space}
    numeric = {}
    for key, coordinate in grid.coords.items():
        if coordinate.ndim and set(coordinate.dims) <= set(space) and coordinate.dtype.kind in "fiu":
            numeric[str(key)] = coordinate.variable

    # A dimension's own floating-point coordinate is preferred, then those named as positions, and then an index.
    chosen = {dim: numeric[dim] for dim in space if dim in numeric and numeric[dim].dtype.kind == "f"}
    located_dims = set(chosen)
    for name, variable in numeric.items():
        if is_position(name) and not set(variable.dims) <= located_dims:
            chosen[name] = variable
    covered_dims = {dim for variable in chosen.values() for dim in variable.dims}
    for dim in space:
        if dim not in covered_dims:
            chosen[dim] = numeric.get(dim, xr.Variable(dim, np.arange(sizes[dim])))

    def axis_number(name: str) -> int:
        variable = chosen[name]
        return space.index(str(variable.dims[0])) if variable.ndim == 1 else 0

    positions = {}
    for name in sorted(chosen, key=axis_number):
        broadcast = chosen[name].set_dims(sizes).transpose(*space)
        positions[name] = broadcast.values.ravel().astype(float)
    return positions


def resampled(values: Array, known: Array, wanted: Array) -> Array:
    """`values`, (n, ...), at the positions `known`, (n, d), interpolated to `wanted`, (n', d). Returns (n', ...).

    The interpolation is multilinear on a rectilinear grid, and otherwise a thin-plate spline through the nearest
    points. Axes along which the known points do not vary are ignored.
    """
    from scipy.interpolate import RBFInterpolator, RegularGridInterpolator

    extents = np.ptp(known, axis=0)
    varying = extents > 1e-9 * extents.max()
    known = known[:, varying]
    wanted = wanted[:, varying]
    flat_values = values.reshape(len(values), -1)
    if not varying.any():
        return np.repeat(values[:1], len(wanted), axis=0)

    axes = []
    grid_indices = []
    for column in known.T:
        axis, indices = np.unique(column, return_inverse=True)
        axes.append(axis)
        grid_indices.append(indices)
    grid_shape = [len(axis) for axis in axes]

    if prod(grid_shape) == len(known):
        table = np.empty((*grid_shape, flat_values.shape[1]), flat_values.dtype)
        table[tuple(grid_indices)] = flat_values
        result = RegularGridInterpolator(tuple(axes), table, bounds_error=False, fill_value=None)(wanted)
    else:
        known, rows = np.unique(known, axis=0, return_index=True)
        try:
            neighbours = _NEIGHBOURS * known.shape[1]
            result = RBFInterpolator(known, flat_values[rows], neighbors=neighbours, smoothing=1e-12)(wanted)
        except (np.linalg.LinAlgError, ValueError):  # The neighbours lie in one plane, as on a surface in space.
            result = RBFInterpolator(known, flat_values[rows], neighbors=_NEIGHBOURS, kernel="linear", degree=0)(wanted)
    return np.asarray(result.reshape(len(wanted), *values.shape[1:]))


def regridded(piece: xr.Dataset, fine: xr.Dataset, label: str) -> xr.Dataset:
    """`piece`, with each of its variables interpolated to the points that it has in `fine`."""
    variables = {}
    for name in fine.data_vars:
        if name in piece.data_vars:
            variables[name] = _regridded_variable(piece, fine, str(name), label)
    grid = {name: coordinate.variable for name, coordinate in fine.coords.items() if "time" not in coordinate.dims}
    return xr.Dataset(variables, grid | {"time": piece["time"].variable}, piece.attrs)


def _regridded_variable(piece: xr.Dataset, fine: xr.Dataset, name: str, label: str) -> xr.Variable:
    """One variable of `regridded`. Raises InputError unless the two grids cover about the same region."""
    variable = piece.variables[name]
    space = space_of(piece[name])
    fine_space = space_of(fine[name])
    if not fine_space:
        return variable

    positions = positions_of(piece, space)
    fine_positions = positions_of(fine, fine_space)
    if positions.keys() != fine_positions.keys():
        raise InputError(
            f"{label} places '{name}' by {', '.join(positions)}, and the finest run by {', '.join(fine_positions)}."
        )
    points = np.column_stack([positions[axis] for axis in fine_positions])
    fine_points = np.column_stack(list(fine_positions.values()))
    if points.shape == fine_points.shape and np.allclose(points, fine_points):
        return variable

    tolerance = np.ptp(fine_points, axis=0).max() / 4
    lower_gaps = points.min(axis=0) - fine_points.min(axis=0)
    upper_gaps = points.max(axis=0) - fine_points.max(axis=0)
    if np.abs([lower_gaps, upper_gaps]).max() > tolerance:
        raise InputError(f"{label} does not cover the finest run's region. Both need coordinates, in one unit.")

    field = variable.transpose(*space, ...)
    other_dims = field.dims[len(space) :]
    other_shape = field.shape[len(space) :]
    values = resampled(field.values.reshape(len(points), *other_shape), points, fine_points)
    fine_shape = [fine.sizes[dim] for dim in fine_space]
    return xr.Variable([*fine_space, *other_dims], values.reshape(*fine_shape, *other_shape), field.attrs)
