"""Where each variable lies in the stacked state vector, and the grid to put it back on."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.basis import Basis, Part
from gpopinf.reading.arrays.components import join_parts
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.store import get_json, set_json
from gpopinf.storage.variables import Damage, arrays_of, require

_GRID_PREFIX = "grid."  # keeps the user's names apart from the model's own
# These describe the data, and would be wrong for a forecast.
_DROPPED_ATTRIBUTES = ("actual_range", "valid_range", "valid_min", "valid_max", "ancillary_variables", "coordinates")


def parts_of(fields: Mapping[str, xr.DataArray], scales: Mapping[str, float], lifted: Sequence[str]) -> list[Part]:
    """A `Part` for each of the `fields`, stacked in their order."""
    parts = []
    first_point = 0
    for name, field in fields.items():
        part = Part(
            name=name,
            dims=[str(dim) for dim in field.dims],
            shape=[size for dim, size in field.sizes.items() if dim != "time"],
            attrs=_kept_attributes(field),
            first=first_point,
            scale=scales.get(name, 1.0),
            lifted=name in lifted,
        )
        parts.append(part)
        first_point = part.points.stop
    return parts


def _kept_attributes(field: xr.DataArray) -> dict[str, Any]:
    """The attributes that a forecast inherits: the public ones that hold text or numbers."""
    kept = {}
    for key, value in field.attrs.items():
        if key in _DROPPED_ATTRIBUTES or key.startswith("_"):
            continue
        if np.asarray(value).dtype.kind in "Ufiu":
            kept[key] = value
    return kept


def attach_layout(dataset: xr.Dataset, parts: Sequence[Part], observations: xr.Dataset) -> None:
    """Store the `parts` in `dataset`, with those coordinates of `observations` that do not depend on time."""
    names = {str(name) for name in observations.data_vars}
    band_names = {f"{name}_{edge}" for name in names for edge in ("lower", "upper")}
    if clashes := sorted(names & band_names):
        raise InputError(
            f"'{clashes[0]}' is both a variable and the name of another's band. "
            "Rename it, or leave it out with --variables."
        )

    set_json(dataset, layout=[asdict(part) for part in parts])
    for name, coordinate in observations.coords.items():
        if "time" not in coordinate.dims:
            dims = [f"{_GRID_PREFIX}{dim}" for dim in coordinate.dims]
            dataset[f"{_GRID_PREFIX}{name}"] = xr.Variable(dims, coordinate.values, coordinate.attrs)


def layout_of(dataset: xr.Dataset) -> list[Part]:
    """The parts that `attach_layout` stored."""
    return [Part(**entry) for entry in get_json(dataset, "layout")]


def root_weights(dataset: xr.Dataset) -> Array:
    """√w, (n,), by which the scaled variables were multiplied before the POD. Without --weights it is one."""
    if "root_weights" in dataset:
        return dataset["root_weights"].values
    return np.broadcast_to(1.0, dataset.sizes["point"])


def layout_variable_names(dataset: xr.Dataset) -> list[str]:
    """The stored variables that a model copies from its basis, in order to put its modes back on the grid."""
    names = grid_names(dataset)
    if "root_weights" in dataset:
        names.append("root_weights")
    return names


def grid_names(dataset: xr.Dataset) -> list[str]:
    """The stored names of the user's coordinates."""
    return [str(name) for name in dataset.variables if str(name).startswith(_GRID_PREFIX)]


def grid_of(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The user's coordinates, under their original names."""
    grid = {}
    for name in grid_names(dataset):
        stored = dataset[name]
        dims = [str(dim).removeprefix(_GRID_PREFIX) for dim in stored.dims]
        grid[name.removeprefix(_GRID_PREFIX)] = xr.Variable(dims, stored.values, stored.attrs)
    return grid


def template_of(dataset: xr.Dataset) -> xr.Dataset:
    """The observed variables on their grid, with no times, to check other data against."""
    parts = [part for part in layout_of(dataset) if not part.lifted]
    variables = {part.name: part.restore(np.empty((0, prod(part.shape)))) for part in parts}
    return xr.Dataset(join_parts(variables, get_json(dataset, "components", {})), grid_of(dataset))


def scales_by_name(model: xr.Dataset) -> dict[str, float]:
    """Each part's scale. A variable that was split into parts also has an entry: the RMS of their scales."""
    scales = {part.name: part.scale for part in layout_of(model)}
    for name, plan in get_json(model, "components", {}).items():
        part_scales = [scales[label] for part in plan["parts"] for label in part]
        scales.setdefault(name, float(np.sqrt(np.mean(np.square(part_scales)))))
    return scales


def basis_of(model: xr.Dataset) -> Basis:
    """A stored model's modes and mean, with the place of each variable. Raises Damage if they disagree."""
    require(model, ["layout"])
    modes, mean, singular_values = arrays_of(model, "basis", "mean", "singular_values")
    parts = layout_of(model)
    if parts[-1].points.stop != len(mean):
        raise Damage("its 'layout' does not fit its 'basis'")
    return Basis(modes, mean, singular_values, parts)
