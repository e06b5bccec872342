"""Where each variable lies in the stacked state vector, and the grid to put it back on."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from math import prod

import numpy as np
import xarray as xr

from gpopinf.core.basis import Basis, Part
from gpopinf.reading.arrays.components import put_together
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.store import get_json, set_json
from gpopinf.storage.variables import Damage, arrays_of, require

_GRID = "grid."  # keeps the user's names apart from the model's own
_STALE = ("actual_range", "valid_range", "valid_min", "valid_max", "ancillary_variables", "coordinates")


def parts_of(fields: Mapping[str, xr.DataArray], scales: Mapping[str, float], lifted: Sequence[str]) -> list[Part]:
    """The variables, stacked in their order."""
    parts: list[Part] = []
    for name, field in fields.items():
        shape = [size for dim, size in field.sizes.items() if dim != "time"]
        attrs = {key: value for key, value in field.attrs.items() if key not in _STALE and not key.startswith("_")}
        attrs = {key: value for key, value in attrs.items() if np.asarray(value).dtype.kind in "Ufiu"}
        first = parts[-1].points.stop if parts else 0
        parts.append(Part(name, list(map(str, field.dims)), shape, attrs, first, scales.get(name, 1.0), name in lifted))
    return parts


def attach_layout(dataset: xr.Dataset, parts: Sequence[Part], observations: xr.Dataset) -> None:
    """Store the parts, and the coordinates of `observations` other than time."""
    names = set(map(str, observations.data_vars))
    for clash in sorted(names & {f"{name}_{edge}" for name in names for edge in ("lower", "upper")}):
        raise InputError(
            f"'{clash}' is both a variable and the name of another's band. Rename it, or leave it out with --variables."
        )
    set_json(dataset, layout=[asdict(part) for part in parts])
    for name, coordinate in observations.coords.items():
        if "time" not in coordinate.dims:
            dims = [f"{_GRID}{dim}" for dim in coordinate.dims]
            dataset[f"{_GRID}{name}"] = xr.Variable(dims, coordinate.values, coordinate.attrs)


def layout_of(dataset: xr.Dataset) -> list[Part]:
    """The parts that `attach_layout` stored."""
    return [Part(**entry) for entry in get_json(dataset, "layout")]


def root_weights(dataset: xr.Dataset) -> Array:
    """√w, (n,), by which the scaled variables were multiplied before the POD. Without --weights it is one."""
    return dataset["root_weights"].values if "root_weights" in dataset else np.broadcast_to(1.0, dataset.sizes["point"])


def placing_names(dataset: xr.Dataset) -> list[str]:
    """The stored variables that a model takes over from its basis, to put its modes back on the grid."""
    return [*grid_names(dataset), *["root_weights"] * ("root_weights" in dataset)]


def grid_names(dataset: xr.Dataset) -> list[str]:
    """The stored names of the user's coordinates."""
    return [str(name) for name in dataset.variables if str(name).startswith(_GRID)]


def grid_of(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The user's coordinates, under their own names."""
    return {
        name.removeprefix(_GRID): xr.Variable(
            [str(dim).removeprefix(_GRID) for dim in dataset[name].dims],
            dataset[name].values,
            dataset[name].attrs,
        )
        for name in grid_names(dataset)
    }


def template_of(dataset: xr.Dataset) -> xr.Dataset:
    """The observed variables at no times: a grid to check other data against."""
    parts = [part for part in layout_of(dataset) if not part.lifted]
    variables = {part.name: part.restore(np.empty((0, prod(part.shape)))) for part in parts}
    return xr.Dataset(put_together(variables, get_json(dataset, "components", {})), grid_of(dataset))


def scales_by_name(model: xr.Dataset) -> dict[str, float]:
    """Each part's. A variable that was taken apart also has, under its own name, the RMS of its parts'."""
    scales = {part.name: part.scale for part in layout_of(model)}
    for name, plan in get_json(model, "components", {}).items():
        own = [scales[label] for part in plan["parts"] for label in part]
        scales.setdefault(name, float(np.sqrt(np.mean(np.square(own)))))
    return scales


def basis_of(model: xr.Dataset) -> Basis:
    """A stored model's modes and mean, with the place of each variable. Raises Damage if they disagree."""
    require(model, ["layout"])
    modes, mean, singular_values = arrays_of(model, "basis", "mean", "singular_values")
    parts = layout_of(model)
    if parts[-1].points.stop != len(mean):
        raise Damage("its 'layout' does not fit its 'basis'")
    return Basis(modes, mean, singular_values, parts)
