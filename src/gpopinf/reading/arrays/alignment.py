"""Reordering the points of weights, modes or measurements to match those of the data, by their coordinates."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import meshes
from gpopinf.reading.arrays.grids import check_mesh, same_values
from gpopinf.reading.parsing.names import is_position, match, split_unit
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_ABBREVIATIONS = {"latitude": "lat", "longitude": "lon", "long": "lon"}
_POSITION_TOLERANCE = 1e-3  # relative to the mean distance between points


def aligned(source: xr.Dataset, reference: xr.Dataset, what: str, other: str) -> xr.Dataset:
    """`source` with its points in the order of `reference`. Raises InputError if they lie elsewhere.

    Axes without coordinates are left as they are, and so are those of another size, which the caller reports.
    Messages call the source `what` and the reference `other`.
    """
    source = renumbered(source, reference, what, other)
    counterparts = _reference_counterparts(source, reference)

    for dim, size in source.sizes.items():
        names = [name for name in counterparts if source.variables[name].dims == (dim,)]
        if not names:
            continue
        reference_columns = _flattened([counterparts[name] for name in names], reference)
        if len(reference_columns[0]) != size:
            continue
        source_columns = [source.variables[name].values for name in names]
        order = _matching_order(source_columns, reference_columns)
        if order is None:
            raise InputError(f"{what} is on a different grid: its '{', '.join(names)}' differs from that of {other}.")
        source = source.isel({dim: order})
        for name in names:
            del counterparts[name]

    # The remaining coordinates, such as those of a curvilinear grid, can only be compared.
    for name, expected in counterparts.items():
        actual = source.variables[name]
        if set(actual.dims) == set(expected.dims):
            actual = actual.transpose(*expected.dims)
        if actual.shape == expected.shape and not same_values(actual.values, expected.values):
            raise InputError(f"{what} is on a different grid: its '{name}' differs from that of {other}.")
    return source


def renumbered(source: xr.Dataset, reference: xr.Dataset, what: str, other: str) -> xr.Dataset:
    """`source` with its nodes and cells numbered as in `reference`, and without its mesh, if both have a mesh."""
    if meshes.POINTS not in source.variables or meshes.POINTS not in reference.variables:
        return source

    used_dims = {dim for variable in source.data_vars.values() for dim in variable.dims}
    orders = {}
    for dim in ("node", "cell"):
        if dim in used_dims and source.sizes[dim] == reference.sizes[dim]:
            source_columns = list(meshes.entity_positions(source, dim).T)
            reference_columns = list(meshes.entity_positions(reference, dim).T)
            orders[dim] = _matching_order(source_columns, reference_columns)

    if any(order is None for order in orders.values()):
        check_mesh(source, reference, used_dims, what, other)
        orders = {}  # It is the same mesh, deformed, so the numbering is kept.
    return source.isel(orders).drop_vars(meshes.NAMES, errors="ignore")


def _reference_counterparts(source: xr.Dataset, reference: xr.Dataset) -> dict[str, xr.Variable]:
    """For each spatial coordinate of `source`, the coordinate of `reference` with a matching name, if there is one."""
    grid = _spatial_coordinates(reference)
    by_abbreviation = {_abbreviation(name): name for name in grid}
    counterparts = {}
    for name, variable in source.variables.items():
        if not _locates_points(name, variable):
            continue
        reference_name = match(str(name), list(grid)) or by_abbreviation.get(_abbreviation(str(name)))
        if reference_name:
            counterparts[str(name)] = grid[reference_name]
    return counterparts


def _locates_points(name: Hashable, variable: xr.Variable) -> bool:
    """Whether this array is a dimension's own coordinate, or is named as a position."""
    return variable.ndim > 0 and (variable.dims == (name,) or is_position(str(name)))


def _abbreviation(name: str) -> str:
    stem = split_unit(name)[0].casefold()
    return _ABBREVIATIONS.get(stem, stem)


def _spatial_coordinates(reference: xr.Dataset) -> dict[str, xr.Variable]:
    """The coordinates that locate its points. The nodes of a mesh have an x, a y and a z."""
    grid = {}
    if meshes.POINTS in reference.variables:
        for k, axis in enumerate("xyz"):
            grid[axis] = reference.variables[meshes.POINTS][:, k]
    for name, coordinate in reference.coords.items():
        if "time" not in coordinate.dims and _locates_points(name, coordinate.variable):
            grid[str(name)] = coordinate.variable
    return grid


def _flattened(coordinates: list[xr.Variable], reference: xr.Dataset) -> list[Array]:
    """Each coordinate, broadcast over the dimensions of them all and flattened in the order of the data's axes."""
    spanned_dims = {dim for coordinate in coordinates for dim in coordinate.dims}
    data_variables = [reference.variables[name] for name in reference.data_vars]
    sizes = {}
    for variable in data_variables + coordinates:
        for dim in variable.dims:
            if dim in spanned_dims:
                sizes[dim] = reference.sizes[dim]
    return [coordinate.set_dims(sizes).transpose(*sizes).values.ravel() for coordinate in coordinates]


def _matching_order(source_columns: list[Array], target_columns: list[Array]) -> Array | None:
    """For each of n target points, the index of the source point at that position. None unless all have one.

    Both lists have a column, (n,), for each axis. The points are matched by a nearest-neighbour search.
    """
    count = len(target_columns[0])
    if all(map(same_values, source_columns, target_columns)):
        return np.arange(count)
    from scipy.spatial import KDTree

    columns = []
    for pair in zip(source_columns, target_columns, strict=True):
        column = np.concatenate(pair)
        if column.dtype.kind not in "fiu":  # Labels are replaced by their ranks.
            column = np.unique(column.astype(str), return_inverse=True)[1]
        columns.append(column)
    points = np.nan_to_num(np.column_stack(columns).astype(float))

    # Each axis is scaled by its tolerance, so that matching points are at most 1 apart in the maximum norm.
    extents = np.ptp(points, axis=0)
    rounding = 2 * np.finfo(np.float32).eps * np.abs(points).max(axis=0)
    dimension = max(int(np.count_nonzero(extents)), 1)
    spacing = np.fmax(extents, _POSITION_TOLERANCE * extents.max()) / count ** (1 / dimension)
    points /= _POSITION_TOLERANCE * spacing + rounding + np.finfo(float).tiny

    distances, order = KDTree(points[:count]).query(points[count:], p=np.inf)
    return np.asarray(order) if distances.max() <= 1 else None
