"""Putting the points of weights, modes or measurements in the order of the data's, by their coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import meshes
from gpopinf.reading.arrays.grids import check_mesh, same_values
from gpopinf.reading.parsing.names import is_position, match, split_unit
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_SHORT = {"latitude": "lat", "longitude": "lon", "long": "lon"}
_ON_GRID = 1e-3  # of the mean distance between points


def aligned(source: xr.Dataset, reference: xr.Dataset, what: str, other: str) -> xr.Dataset:
    """`source` with its points where `reference` has them. Raises InputError if they lie elsewhere.

    Axes without coordinates are left as they are, and so are those of another size, which the caller reports.
    """
    source = renumbered(source, reference, what, other)
    grid = _grid(reference)
    short = {_short(name): name for name in grid}
    pairs = {
        str(name): grid[found]
        for name, each in source.variables.items()
        if each.ndim and (each.dims == (name,) or is_position(str(name)))
        if (found := match(str(name), list(grid)) or short.get(_short(str(name))))
    }
    for dim, size in source.sizes.items():
        own = [name for name in pairs if source.variables[name].dims == (dim,)]
        theirs = _flattened([pairs[name] for name in own], reference)
        if own and len(theirs[0]) == size:
            order = _order([source.variables[name].values for name in own], theirs)
            if order is None:
                raise InputError(f"{what} is on a different grid: its '{', '.join(own)}' differs from that of {other}.")
            source, pairs = source.isel({dim: order}), {name: each for name, each in pairs.items() if name not in own}
    for name, expected in pairs.items():
        given = source.variables[name]
        given = given.transpose(*expected.dims) if set(given.dims) == set(expected.dims) else given
        if given.shape == expected.shape and not same_values(given.values, expected.values):
            raise InputError(f"{what} is on a different grid: its '{name}' differs from that of {other}.")
    return source


def renumbered(source: xr.Dataset, reference: xr.Dataset, what: str, other: str) -> xr.Dataset:
    """`source` on the mesh of `reference`, if it has one whose nodes and cells are only numbered otherwise."""
    if meshes.POINTS not in source.variables or meshes.POINTS not in reference.variables:
        return source
    used = {dim for each in source.data_vars.values() for dim in each.dims}
    orders = {
        dim: _order(list(meshes.places(source, dim).T), list(meshes.places(reference, dim).T))
        for dim in ("node", "cell")
        if dim in used and source.sizes[dim] == reference.sizes[dim]
    }
    if any(order is None for order in orders.values()):
        check_mesh(source, reference, used, what, other)
        orders = {}
    return source.isel(orders).drop_vars(meshes.NAMES, errors="ignore")


def _short(name: str) -> str:
    stem = split_unit(name)[0].casefold()
    return _SHORT.get(stem, stem)


def _grid(reference: xr.Dataset) -> dict[str, xr.Variable]:
    """The coordinates that place its points. A mesh's nodes have an x, a y and a z."""
    grid = {
        str(name): each.variable
        for name, each in reference.coords.items()
        if each.ndim and "time" not in each.dims and (each.dims == (name,) or is_position(str(name)))
    }
    if meshes.POINTS in reference.variables:
        grid = {axis: reference.variables[meshes.POINTS][:, k] for k, axis in enumerate("xyz")} | grid
    return grid


def _flattened(coordinates: list[xr.Variable], reference: xr.Dataset) -> list[Array]:
    """A column for each, over the points of their dimensions in the order that the variables have them."""
    wanted = {dim for each in coordinates for dim in each.dims}
    variables = [*(reference.variables[name] for name in reference.data_vars), *coordinates]
    dims = [dim for each in variables for dim in each.dims if dim in wanted]
    sizes: Mapping[Any, int] = {dim: reference.sizes[dim] for dim in dims}
    return [each.set_dims(sizes).transpose(*sizes).values.ravel() for each in coordinates]


def _order(own: list[Array], wanted: list[Array]) -> Array | None:
    """For each of the `wanted` points, which of `own` lies there; None unless all do. Each has a column for an axis."""
    count = len(wanted[0])
    if all(map(same_values, own, wanted)):
        return np.arange(count)
    from scipy.spatial import KDTree

    both = [np.concatenate(pair) for pair in zip(own, wanted, strict=True)]
    columns = [
        each if each.dtype.kind in "fiu" else np.unique(each.astype(str), return_inverse=True)[1] for each in both
    ]
    points = np.nan_to_num(np.column_stack(columns).astype(float))
    extents, rounding = np.ptp(points, axis=0), 2 * np.finfo(np.float32).eps * np.abs(points).max(axis=0)
    spacing = np.fmax(extents, _ON_GRID * extents.max()) / count ** (1 / max(int(np.count_nonzero(extents)), 1))
    points /= _ON_GRID * spacing + rounding + np.finfo(float).tiny
    distances, order = KDTree(points[:count]).query(points[count:], p=np.inf)
    return np.asarray(order) if distances.max() <= 1 else None
