"""Whether two sources are on one grid."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.meshes import CELLS, NAMES, POINTS, places
from gpopinf.reading.arrays.pieces import is_unnamed
from gpopinf.reading.parsing.names import is_position, match
from gpopinf.runtime.errors import InputError, warn

INPUT_VARIABLES = ["gpopinf_input", "gpopinf_input_time", "gpopinf_input_trajectory"]
_GRID_SLACK = 1e-4  # of a cell: coordinates that were printed with few digits still agree
_APART = "They share none; files of different variables are one run only if they have the same times."
_DEFORMED = 0.5  # of a mesh's extent: nodes that lie further off are those of another region


def variable_names(observations: xr.Dataset) -> list[str]:
    """The observed variables, without the inputs."""
    return [str(name) for name in observations.data_vars if name not in INPUT_VARIABLES]


def like(piece: xr.Dataset, reference: xr.Dataset, what: str, other: str) -> xr.Dataset:
    """The variables of `reference`, from `piece` and in the same order of dimensions. The grids must agree."""
    variables, available = {}, variable_names(piece)
    for name in variable_names(reference):
        found = name if name in piece.data_vars else match(name, available)
        if found is None:
            advice = "Choose shared ones with --variables." if set(available) & set(reference.data_vars) else _APART
            raise InputError(f"{what} has no variable '{name}', as {other} has. {advice}")
        mine, theirs = piece.variables[found], reference.variables[name]
        sizes = [{str(dim): size for dim, size in array.sizes.items() if dim != "time"} for array in (mine, theirs)]
        unnamed = any(all(map(is_unnamed, each)) for each in sizes)
        if sizes[0] != sizes[1] and unnamed and list(sizes[0].values()) == list(sizes[1].values()):
            mine = xr.Variable(["time", *sizes[1]], mine.transpose("time", ...).data, mine.attrs)
        elif sizes[0] != sizes[1]:
            raise InputError(f"{what} is on a different grid: '{name}' has {sizes[0]}, and in {other} {sizes[1]}.")
        units = mine.attrs.get("units"), theirs.attrs.get("units")
        if None not in units and units[0] != units[1]:
            raise InputError(f"{what} has '{name}' in {units[0]}, but {other} has it in {units[1]}.")
        variables[name] = mine.transpose(*theirs.dims)
    used = {dim for variable in variables.values() for dim in variable.dims} - {"time"}
    check_mesh(piece, reference, used, what, other)
    for name in (str(name) for name in reference.coords if name in piece.coords and name not in NAMES):
        mine, theirs = piece.variables[name], reference.variables[name]
        if used & set(theirs.dims) and "time" not in theirs.dims and dict(mine.sizes) == dict(theirs.sizes):
            first, second = mine.transpose(*theirs.dims).values, theirs.values
            if not same_values(first, second) and _places_points(name, theirs, first, second):
                raise InputError(f"{what} is on a different grid: its '{name}' differs from that of {other}.")
    return xr.Dataset(variables, {"time": piece["time"].values})


def check_mesh(piece: xr.Dataset, reference: xr.Dataset, used: Collection[Any], what: str, other: str) -> None:
    """Refuse values on the `used` dimensions of another mesh. The same one may be deformed, with a warning."""
    if not {"node", "cell"} & set(used) or POINTS not in piece.variables or POINTS not in reference.variables:
        return
    mine, theirs = piece.variables[POINTS].values, reference.variables[POINTS].values
    same_cells = np.array_equal(piece.variables[CELLS].values, reference.variables[CELLS].values)
    if same_values(mine, theirs) and (
        same_cells or "cell" not in used or same_values(places(piece, "cell"), places(reference, "cell"))
    ):
        return
    if (
        not same_cells
        or mine.shape != theirs.shape
        or np.abs(mine - theirs).max() > _DEFORMED * np.ptp(theirs, axis=0).max()
        or same_values(np.sort(mine, axis=0), np.sort(theirs, axis=0))
    ):
        raise InputError(f"{what} is on another mesh than {other}. Resample them on one mesh.")
    warn(f"{what} has the cells of {other}, but its nodes have moved. The values are matched by their numbers.")


def _places_points(name: str, variable: xr.Variable, first: Any, second: Any) -> bool:
    """A constant field may differ between runs. A position may not, and the same values in another order are one."""
    marked = "axis" in variable.attrs or str(variable.attrs.get("units")).startswith("degrees_")
    if variable.dims == (name,) or marked or is_position(name):
        return True
    return same_values(np.sort(first, axis=0), np.sort(second, axis=0))


def same_values(first: Any, second: Any) -> bool:
    """Whether two coordinates are equal, but for how they were printed or stored."""
    if first.shape == second.shape and first.dtype.kind in "fiu" and second.dtype.kind in "fiu":
        known = second[np.isfinite(second)].astype(float)
        slack = (
            _GRID_SLACK * np.ptp(known) / len(second) + 2 * np.finfo(np.float32).eps * np.abs(known).max()
            if known.size
            else 0
        )
        return bool(np.allclose(first, second, rtol=0, atol=slack, equal_nan=True))
    return bool(np.array_equal(first, second))
