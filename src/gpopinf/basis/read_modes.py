"""Read the modes of --basis, which are a user's arrays or another model's modes, and lay them out as the data are."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.layout import grid_of, layout_of, root_weights
from gpopinf.reading.arguments.static_arrays import read_static
from gpopinf.reading.arrays.alignment import aligned
from gpopinf.reading.arrays.components import join_parts
from gpopinf.reading.arrays.grids import conformed_to
from gpopinf.reading.observations.reading import describe_source, is_path, open_source
from gpopinf.reading.parsing.names import is_position, match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.store import get_json, kind_of

_Grid = dict[Hashable, int]  # the sizes of a variable's dimensions other than time


@dataclass(frozen=True)
class Modes:
    """Each variable's part of k modes, in the data's own units. The dimension `time` counts the modes."""

    fields: dict[str, xr.DataArray]
    scales: dict[str, float] | None = None  # under which they are orthogonal, if they come from a model


def read_modes(source: Any, fields: Mapping[str, xr.DataArray], window: xr.Dataset) -> Modes:
    """Read modes for the `fields`, which are the variables of `window` followed by any lifted ones."""
    coordinates = {name: array.variable for name, array in window.coords.items() if "time" not in array.dims}
    reference = xr.Dataset({name: field.variable for name, field in fields.items()}, coordinates)
    label = f"--basis {describe_source(source)}" if is_path(source) else "--basis"

    opened = open_source(source)
    if isinstance(opened, xr.Dataset) and "gpopinf_format" in opened.attrs:
        if kind_of(opened) not in ("model", "basis") or "basis" not in opened:
            raise InputError(f"{label} has no modes. Give a model from `fit`, or arrays.")
        modes = aligned(_modes_of_model(opened), reference, label, "the data")
        scales = {part.name: part.scale for part in layout_of(opened)}
    else:
        modes = _modes_of_arrays(read_static(opened, "--basis", reference), reference, label)
        scales = None

    modes = conformed_to(modes, reference, label, "the data")
    return Modes({name: xr.DataArray(modes.variables[name]) for name in fields}, scales)


def _modes_of_model(model: xr.Dataset) -> xr.Dataset:
    """A stored model's modes on its grid, without its weights and its scaling."""
    modes = np.vstack([model[name].values for name in ("basis", "further_basis") if name in model])
    modes = modes / root_weights(model)
    parts = {part.name: part.restore(part.scale * modes[:, part.points]) for part in layout_of(model)}
    variables = join_parts(parts, get_json(model, "components", {}))
    return xr.Dataset(variables, grid_of(model) | {"time": np.arange(len(modes))})


def _modes_of_arrays(arrays: dict[str, Any], reference: xr.Dataset, label: str) -> xr.Dataset:
    """The modes in an array named like each variable, or else in one matrix or table of all the variables stacked."""
    grids: dict[str, _Grid] = {}
    for variable_name, variable in reference.items():
        grids[str(variable_name)] = {dim: size for dim, size in variable.sizes.items() if dim != "time"}

    named_arrays = {}
    for name in grids:
        if array_name := match(name, list(arrays)):
            named_arrays[name] = arrays[array_name]
    if len(named_arrays) == len(grids):
        blocks = {name: _as_rows(named_arrays[name], grid, f"{label}: '{name}'") for name, grid in grids.items()}
    else:
        candidates = [array for name, array in arrays.items() if not is_position(name) and name not in reference.coords]
        blocks = _split_stacked(candidates, grids, label)

    mode_counts = {len(block) for block in blocks.values()}
    if len(mode_counts) > 1:
        raise InputError(f"{label} has a different number of modes for each variable.")
    mode_count = mode_counts.pop()

    variables = {}
    for name, grid in grids.items():
        variables[name] = (["time", *grid], blocks[name].reshape(mode_count, *grid.values()))
    return xr.Dataset(variables, {"time": np.arange(mode_count)})


def _split_stacked(arrays: list[Any], grids: dict[str, _Grid], label: str) -> dict[str, Array]:
    """Each variable's modes, (k, points), from the one matrix in `arrays`, or from `arrays` as a table's columns."""
    matrices = [array for array in arrays if array.ndim > 1]
    if len(matrices) == 1:
        matrix = matrices[0]
    elif not matrices and len({len(column) for column in arrays}) == 1:
        matrix = np.column_stack(arrays)
    else:
        raise InputError(f"{label} must hold one matrix of modes, or an array named like each of {', '.join(grids)}.")

    point_counts = [prod(grid.values()) for grid in grids.values()]
    stacked_grid: _Grid = next(iter(grids.values())) if len(grids) == 1 else {"stacked points": sum(point_counts)}
    modes = _as_rows(matrix, stacked_grid, label)
    return dict(zip(grids, np.split(modes, np.cumsum(point_counts)[:-1], axis=1), strict=True))


def _as_rows(array: Any, grid: _Grid, label: str) -> Array:
    """`array` with one mode in each row, (k, points). A square matrix is taken to have a mode in each column."""
    shape = tuple(grid.values())
    size = prod(shape)
    if isinstance(array, xr.Variable) and grid.items() <= array.sizes.items() and array.ndim <= len(grid) + 1:
        return np.asarray(array.transpose(..., *grid).values).reshape(-1, size)

    values = np.asarray(array)
    mode_shapes = (shape, (size,))  # on the grid, or flattened
    if values.shape in mode_shapes or values.shape[:-1] in mode_shapes:
        return values.reshape(size, -1).T
    if values.shape[1:] in mode_shapes:
        return values.reshape(-1, size)
    raise InputError(f"{label} has the shape {values.shape}, but each mode must have the data's {shape or 1} points.")
