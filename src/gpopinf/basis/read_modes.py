"""A user's own modes, or those of another model, laid out as the data are."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.layout import grid_of, layout_of, root_weights
from gpopinf.reading.arguments.static_arrays import read_static
from gpopinf.reading.arrays.alignment import aligned
from gpopinf.reading.arrays.components import put_together
from gpopinf.reading.arrays.grids import like
from gpopinf.reading.observations.reading import describe_source, is_path, open_source
from gpopinf.reading.parsing.names import is_position, match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.store import get_json, kind_of


@dataclass(frozen=True)
class Modes:
    """Each variable's part of k modes, in the data's own units, with `time` counting the modes."""

    fields: dict[str, xr.DataArray]
    scales: dict[str, float] | None = None  # under which they are orthogonal, if they come from a model


def read_modes(source: Any, fields: Mapping[str, xr.DataArray], window: xr.Dataset) -> Modes:
    """`fields` are the variables of `window`, and then any lifted ones."""
    grid = {name: each.variable for name, each in window.coords.items() if "time" not in each.dims}
    reference = xr.Dataset({name: field.variable for name, field in fields.items()}, grid)
    label, scales = f"--basis {describe_source(source)}" if is_path(source) else "--basis", None
    if isinstance(source := open_source(source), xr.Dataset) and "gpopinf_format" in source.attrs:
        if kind_of(source) not in ("model", "basis") or "basis" not in source:
            raise InputError(f"{label} has no modes. Give a model from `fit`, or arrays.")
        found = aligned(_of_model(source), reference, label, "the data")
        scales = {part.name: part.scale for part in layout_of(source)}
    else:
        found = _of_arrays(read_static(source, "--basis", reference), reference, label)
    found = like(found, reference, label, "the data")
    return Modes({name: xr.DataArray(found.variables[name]) for name in fields}, scales)


def _of_model(model: xr.Dataset) -> xr.Dataset:
    modes = np.vstack([model[name].values for name in ("basis", "further_basis") if name in model])
    modes = modes / root_weights(model)
    parts = {part.name: part.restore(part.scale * modes[:, part.points]) for part in layout_of(model)}
    whole = put_together(parts, get_json(model, "components", {}))
    return xr.Dataset(whole, grid_of(model) | {"time": np.arange(len(modes))})


def _of_arrays(arrays: dict[str, Any], reference: xr.Dataset, label: str) -> xr.Dataset:
    """An array named like each variable; or one matrix, or a table, of all the variables stacked."""
    grids = {str(name): {k: n for k, n in each.sizes.items() if k != "time"} for name, each in reference.items()}
    named = {name: arrays[found] for name in grids if (found := match(name, list(arrays)))}
    if len(named) == len(grids):
        blocks = {name: _by_mode(named[name], grid, f"{label}: '{name}'") for name, grid in grids.items()}
    else:
        others = [each for name, each in arrays.items() if not is_position(name) and name not in reference.coords]
        matrices, sizes = [each for each in others if each.ndim > 1], [prod(grid.values()) for grid in grids.values()]
        if len(matrices) > 1 or not others or (not matrices and len({len(each) for each in others}) > 1):
            raise InputError(
                f"{label} must hold one matrix of modes, or an array named like each of {', '.join(grids)}."
            )
        stacked = next(iter(grids.values())) if len(grids) == 1 else {"stacked points": sum(sizes)}
        matrix = _by_mode(matrices[0] if matrices else np.column_stack(others), stacked, label)
        blocks = dict(zip(grids, np.split(matrix, np.cumsum(sizes)[:-1], axis=1), strict=True))
    if len(counts := {len(each) for each in blocks.values()}) > 1:
        raise InputError(f"{label} has a different number of modes for each variable.")
    variables = {name: (["time", *grids[name]], a.reshape(len(a), *grids[name].values())) for name, a in blocks.items()}
    return xr.Dataset(variables, {"time": np.arange(counts.pop())})


def _by_mode(array: Any, grid: dict[Any, int], label: str) -> Array:
    """(k, points). A square matrix has a mode in each column."""
    shape, size = tuple(grid.values()), prod(grid.values())
    if isinstance(array, xr.Variable) and grid.items() <= array.sizes.items() and array.ndim <= len(grid) + 1:
        return np.asarray(array.transpose(..., *grid).values).reshape(-1, size)
    values = np.asarray(array)
    if values.shape in (shape, (size,)) or values.shape[:-1] in (shape, (size,)):
        return values.reshape(size, -1).T
    if values.shape[1:] in (shape, (size,)):
        return values.reshape(-1, size)
    raise InputError(f"{label} has the shape {values.shape}, but each mode must have the data's {shape or 1} points.")
