"""Where a variable's points lie, and its values between them."""

from math import prod

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import meshes
from gpopinf.reading.arrays.components import component_axis
from gpopinf.reading.parsing.names import is_position
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_NEIGHBOURS = 12


def space_of(field: xr.DataArray) -> list[str]:
    """Its dimensions other than time and its components."""
    axis = component_axis(field, by_values=False) if field.ndim > 1 else None
    return [str(dim) for dim in field.dims if dim not in ("time", axis)]


def positions_of(grid: xr.Dataset, space: list[str]) -> dict[str, Array]:
    """Each coordinate of the points of these dimensions, flattened. A dimension that has none counts its points."""
    if meshes.POINTS in grid.variables and space in (["node"], ["cell"]):
        return dict(zip("xyz", meshes.places(grid, space[0]).T, strict=False))
    sizes = {dim: grid.sizes[dim] for dim in space}
    numeric = {
        str(name): each.variable
        for name, each in grid.coords.items()
        if each.ndim and set(each.dims) <= set(space) and each.dtype.kind in "fiu"
    }
    found = {dim: numeric[dim] for dim in space if dim in numeric and numeric[dim].dtype.kind == "f"}
    placed = set(found)
    found |= {name: each for name, each in numeric.items() if is_position(name) and not set(each.dims) <= placed}
    covered = {dim for each in found.values() for dim in each.dims}
    found |= {dim: numeric.get(dim, xr.Variable(dim, np.arange(sizes[dim]))) for dim in space if dim not in covered}
    ordered = sorted(found, key=lambda name: space.index(str(found[name].dims[0])) if found[name].ndim == 1 else 0)
    return {name: found[name].set_dims(sizes).transpose(*space).values.ravel().astype(float) for name in ordered}


def resampled(values: Array, known: Array, wanted: Array) -> Array:
    """`values`, (n, ...), at the positions `known`, (n, d), interpolated to `wanted`, (n', d).

    It is multilinear on a grid of lines, and otherwise a thin-plate spline through the nearest points.
    """
    from scipy.interpolate import RBFInterpolator, RegularGridInterpolator

    varying = np.ptp(known, axis=0) > 1e-9 * np.ptp(known, axis=0).max()
    known, wanted, flat = known[:, varying], wanted[:, varying], values.reshape(len(values), -1)
    if not varying.any():
        return np.repeat(values[:1], len(wanted), axis=0)
    axes, places = zip(*(np.unique(column, return_inverse=True) for column in known.T), strict=True)
    if prod(map(len, axes)) == len(known):
        table = np.empty((*map(len, axes), flat.shape[1]), flat.dtype)
        table[places] = flat
        found = RegularGridInterpolator(axes, table, bounds_error=False, fill_value=None)(wanted)
    else:
        known, rows = np.unique(known, axis=0, return_index=True)
        try:
            found = RBFInterpolator(known, flat[rows], neighbors=_NEIGHBOURS * known.shape[1], smoothing=1e-12)(wanted)
        except (np.linalg.LinAlgError, ValueError):  # neighbours in one plane, as on a surface in space
            found = RBFInterpolator(known, flat[rows], neighbors=_NEIGHBOURS, kernel="linear", degree=0)(wanted)
    return np.asarray(found.reshape(len(wanted), *values.shape[1:]))


def regridded(piece: xr.Dataset, fine: xr.Dataset, label: str) -> xr.Dataset:
    """`piece`, with each of its variables on the points that it has in `fine`."""
    variables = {}
    for name in (name for name in fine.data_vars if name in piece.data_vars):
        own, space = space_of(piece[name]), space_of(fine[name])
        variables[name] = piece.variables[name]
        if not space:
            continue
        known, wanted = positions_of(piece, own), positions_of(fine, space)
        if known.keys() != wanted.keys():
            raise InputError(
                f"{label} places '{name}' by {', '.join(known)}, and the finest run by {', '.join(wanted)}."
            )
        here, there = (np.column_stack([each[key] for key in wanted]) for each in (known, wanted))
        if here.shape != there.shape or not np.allclose(here, there):
            slack = np.ptp(there, axis=0).max() / 4
            if np.abs([here.min(axis=0) - there.min(axis=0), here.max(axis=0) - there.max(axis=0)]).max() > slack:
                raise InputError(f"{label} does not cover the finest run's region. Both need coordinates, in one unit.")
            field = variables[name].transpose(*own, ...)
            rest = field.shape[len(own) :]
            values = resampled(field.values.reshape(len(here), *rest), here, there)
            shaped = values.reshape(*(fine.sizes[dim] for dim in space), *rest)
            variables[name] = xr.Variable([*space, *field.dims[len(own) :]], shaped, field.attrs)
    grid = {name: each.variable for name, each in fine.coords.items() if "time" not in each.dims}
    return xr.Dataset(variables, grid | {"time": piece["time"].variable}, piece.attrs)
