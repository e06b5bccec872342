"""Checking that two sources are on the same grid. Messages call the one that is checked `what`, the other `other`."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.meshes import CELLS, NAMES, POINTS, entity_positions
from gpopinf.reading.arrays.pieces import is_unnamed
from gpopinf.reading.parsing.names import is_position, match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

INPUT_VARIABLES = ["gpopinf_input", "gpopinf_input_time", "gpopinf_input_trajectory"]
_GRID_TOLERANCE = 1e-4  # relative to a cell, so that coordinates that were printed with few digits still agree
_NO_SHARED_VARIABLES = "They share none; files of different variables are one run only if they have the same times."
_LARGEST_DEFORMATION = 0.5  # relative to a mesh's extent: nodes that lie further off are those of another region


def variable_names(observations: xr.Dataset) -> list[str]:
    """The names of the observed variables, without the inputs."""
    return [str(name) for name in observations.data_vars if name not in INPUT_VARIABLES]


def conformed_to(piece: xr.Dataset, reference: xr.Dataset, what: str, other: str) -> xr.Dataset:
    """The variables of `piece` that `reference` has, under its names and with its order of dimensions.

    Raises InputError if one is absent, or if the units or the grids differ.
    """
    available = variable_names(piece)
    variables = {}
    for name in variable_names(reference):
        name_in_piece = name if name in piece.data_vars else match(name, available)
        if name_in_piece is None:
            shares_some = set(available) & set(reference.data_vars)
            advice = "Choose shared ones with --variables." if shares_some else _NO_SHARED_VARIABLES
            raise InputError(f"{what} has no variable '{name}', as {other} has. {advice}")
        variables[name] = _conformed(name, piece.variables[name_in_piece], reference.variables[name], what, other)

    used_dims = {dim for variable in variables.values() for dim in variable.dims} - {"time"}
    check_mesh(piece, reference, used_dims, what, other)
    _check_coordinates(piece, reference, used_dims, what, other)
    return xr.Dataset(variables, {"time": piece["time"].values})


def _conformed(name: str, variable: xr.Variable, expected: xr.Variable, what: str, other: str) -> xr.Variable:
    """`variable` with the dimensions of `expected`. If either has only unnamed axes, they are matched by position."""
    sizes = _spatial_sizes(variable)
    expected_sizes = _spatial_sizes(expected)
    if sizes != expected_sizes:
        unnamed = all(map(is_unnamed, sizes)) or all(map(is_unnamed, expected_sizes))
        if not unnamed or list(sizes.values()) != list(expected_sizes.values()):
            raise InputError(f"{what} is on a different grid: '{name}' has {sizes}, and in {other} {expected_sizes}.")
        variable = xr.Variable(["time", *expected_sizes], variable.transpose("time", ...).data, variable.attrs)

    units = variable.attrs.get("units")
    expected_units = expected.attrs.get("units")
    if None not in (units, expected_units) and units != expected_units:
        raise InputError(f"{what} has '{name}' in {units}, but {other} has it in {expected_units}.")
    return variable.transpose(*expected.dims)


def _spatial_sizes(variable: xr.Variable) -> dict[str, int]:
    return {str(dim): size for dim, size in variable.sizes.items() if dim != "time"}


def _check_coordinates(
    piece: xr.Dataset, reference: xr.Dataset, used_dims: set[Hashable], what: str, other: str
) -> None:
    """Raise InputError if a position along the `used_dims` differs between the two. A mesh is checked separately."""
    for key in reference.coords:
        if key not in piece.coords or key in NAMES:
            continue
        name = str(key)
        actual = piece.variables[name]
        expected = reference.variables[name]
        is_spatial = used_dims & set(expected.dims) and "time" not in expected.dims
        if not is_spatial or dict(actual.sizes) != dict(expected.sizes):
            continue
        values = actual.transpose(*expected.dims).values
        expected_values = expected.values
        if not same_values(values, expected_values) and _locates_points(name, expected, values, expected_values):
            raise InputError(f"{what} is on a different grid: its '{name}' differs from that of {other}.")


def check_mesh(piece: xr.Dataset, reference: xr.Dataset, used: Collection[Hashable], what: str, other: str) -> None:
    """Raise InputError if the `used` dimensions are those of another mesh. The same mesh, deformed, gets a warning."""
    if not {"node", "cell"} & set(used) or POINTS not in piece.variables or POINTS not in reference.variables:
        return
    points = piece.variables[POINTS].values
    reference_points = reference.variables[POINTS].values
    same_cells = np.array_equal(piece.variables[CELLS].values, reference.variables[CELLS].values)

    if same_values(points, reference_points):
        if same_cells or "cell" not in used:
            return
        if same_values(entity_positions(piece, "cell"), entity_positions(reference, "cell")):
            return

    if not same_cells or not _is_deformation(points, reference_points):
        raise InputError(f"{what} is on another mesh than {other}. Resample them on one mesh.")
    warn(f"{what} has the cells of {other}, but its nodes have moved. The values are matched by their numbers.")


def _is_deformation(points: Array, reference_points: Array) -> bool:
    """Whether these are the same nodes, (nodes, 3), moved a little: not those of another region, nor a permutation."""
    if points.shape != reference_points.shape:
        return False
    displacement = np.abs(points - reference_points).max()
    extent = np.ptp(reference_points, axis=0).max()
    if displacement > _LARGEST_DEFORMATION * extent:
        return False
    return not _is_permutation(points, reference_points)


def _locates_points(name: str, variable: xr.Variable, first: Array, second: Array) -> bool:
    """Whether a coordinate with the values `first` in one run and `second` in another is a position.

    A constant field may differ between runs, but a position may not. The same values in another order are a position.
    """
    marked = "axis" in variable.attrs or str(variable.attrs.get("units")).startswith("degrees_")
    if variable.dims == (name,) or marked or is_position(name):
        return True
    return _is_permutation(first, second)


def _is_permutation(first: Array, second: Array) -> bool:
    return same_values(np.sort(first, axis=0), np.sort(second, axis=0))


def same_values(first: Array, second: Array) -> bool:
    """Whether two coordinates are equal, up to the rounding from printing them or storing them in single precision."""
    if first.shape != second.shape or first.dtype.kind not in "fiu" or second.dtype.kind not in "fiu":
        return bool(np.array_equal(first, second))

    finite = second[np.isfinite(second)].astype(float)
    tolerance: float = 0
    if finite.size:
        printing_error = _GRID_TOLERANCE * np.ptp(finite) / len(second)
        storage_error = 2 * np.finfo(np.float32).eps * np.abs(finite).max()
        tolerance = printing_error + storage_error
    return bool(np.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True))
