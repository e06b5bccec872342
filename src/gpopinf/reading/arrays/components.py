"""Splitting complex variables, and those whose components need separate scales, into real fields, and the inverse."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.pieces import is_unnamed
from gpopinf.reading.parsing.names import is_position
from gpopinf.runtime.errors import InputError

# For each variable that is split: its `dims`, the `axis` of its components, the names of each component's one or two
# real `parts`, and the indices of the components that are set to `zero`.
Plan = dict[str, dict[str, Any]]
_COMPONENT_DIMENSION = re.compile(
    r"(n_?)?(fields?|comp(onent)?s?|var(iable)?s?|species|channels?|quantit(y|ies)|vectors?)(_\d+)?", re.IGNORECASE
)
_MOST_COMPONENTS = 12  # a longer axis is spatial
_SHORT_AXIS = 4  # an axis this short is not spatial if another is more than this many times longer
_LARGEST_SCALE_RATIO = 100.0  # above this ratio of magnitudes, the smaller component would be lost under one scale
_ROUNDING_LEVEL = 1e-12  # relative to the largest component: what a solver leaves in one that should be zero


def component_axis(field: xr.DataArray, *, by_values: bool = True) -> str | None:
    """The dimension that lists the components of a field, if any.

    It is recognised by its name, by being short, or, with `by_values`, by entries of very different magnitudes.
    Unless its name decides, a dimension with a floating-point coordinate is spatial.
    """
    space = {str(dim): size for dim, size in field.sizes.items() if dim != "time"}
    candidates = []
    for dim, size in space.items():
        if 1 < size <= _MOST_COMPONENTS and (not is_position(dim) or is_unnamed(dim)):
            candidates.append(dim)

    for dim in candidates:
        if _COMPONENT_DIMENSION.fullmatch(dim):
            return dim

    for dim in sorted(candidates, key=lambda name: space[name]):
        if dim in field.coords and field[dim].dtype.kind == "f":
            continue
        is_short = space[dim] <= _SHORT_AXIS
        if is_short and max(space.values()) > _SHORT_AXIS * space[dim]:
            return dim
        if by_values and (len(space) > 1 or is_short):
            other_dims = [name for name in space if name != dim]
            if _scales_differ(field, dim, other_dims):
                return dim
    return None


def _scales_differ(field: xr.DataArray, dim: str, other_dims: list[str]) -> bool:
    """Whether the standard deviation in time, pooled over `other_dims`, differs greatly along `dim`."""
    variances = abs(_sample(field, dim).var("time")).mean(other_dims)
    scales = np.sqrt(variances.values)
    scales = scales[scales > 0]
    return len(scales) > 0 and scales.max() > _LARGEST_SCALE_RATIO * scales.min()


def _sample(field: xr.DataArray, axis: str) -> xr.DataArray:
    """All of a field that is in memory, or else its first spatial chunk, with every time and all of `axis`."""
    first_chunk = {dim: slice(sizes[0]) for dim, sizes in field.chunksizes.items() if dim not in ("time", axis)}
    return field.isel(first_chunk).compute()


def plan_parts(fields: Mapping[str, xr.DataArray], *, scaled_apart: bool) -> Plan:
    """The plan for splitting `fields`. Complex ones are always split, and components only if `scaled_apart`."""
    plan = {}
    for name, field in fields.items():
        axis = component_axis(field) if scaled_apart and field.ndim > 1 else None
        is_complex = field.dtype.kind == "c"
        if not axis and not is_complex:
            continue

        labels = [f"{name}[{k}]" for k in range(field.sizes[axis])] if axis else [name]
        endings = (".real", ".imag") if is_complex else ("",)
        parts = []
        for label in labels:
            parts.append([label + ending for ending in endings])
        plan[name] = {
            "dims": list(field.dims),
            "axis": axis,
            "parts": parts,
            "zero": _negligible_components(field, axis) if axis else [],
        }
    return plan


def _negligible_components(field: xr.DataArray, axis: str) -> list[int]:
    """The indices of the components that hold only rounding errors, which a separate scale would amplify into noise.

    Such a component is tiny relative to the largest, and its differences in time vary more than its values do.
    """
    values = np.nan_to_num(_sample(field, axis).transpose(axis, "time", ...).values)
    magnitudes = np.abs(values).reshape(len(values), -1).max(axis=1)
    negligible = []
    for k, component in enumerate(values):
        is_rough = np.var(np.diff(component, axis=0)) > np.var(component, axis=0).mean()
        if magnitudes[k] < _ROUNDING_LEVEL * magnitudes.max() and is_rough:
            negligible.append(k)
    return negligible


def split_into_parts(fields: Mapping[str, xr.DataArray], plan: Plan) -> dict[str, xr.DataArray]:
    """The real fields into which `plan` splits `fields`, in the order in which they are stacked."""
    real_fields = {}
    for name, field in fields.items():
        entry = plan.get(name, {"axis": None, "parts": [[name]], "zero": []})
        for k, labels in enumerate(entry["parts"]):
            component = field.isel({entry["axis"]: k}, drop=True) if entry["axis"] else field
            if k in entry["zero"]:
                component = component.copy(data=0 * component.data)
            if len(labels) == 1 and component.dtype.kind == "c":
                raise InputError(f"'{name}' is complex, but the model was learned from real values.")
            parts = (component.real, component.imag) if len(labels) == 2 else (component,)
            for label, part in zip(labels, parts, strict=True):
                real_fields[label] = part
    return real_fields


def join_parts(
    variables: Mapping[str, xr.Variable], plan: Plan, suffixes: tuple[str, ...] = ("",)
) -> dict[str, xr.Variable]:
    """The inverse of `split_into_parts`, for the variables with each of the `suffixes`, such as `_lower`."""
    origins = {}
    for name, entry in plan.items():
        for labels in entry["parts"]:
            for label in labels:
                for suffix in suffixes:
                    origins[label + suffix] = (name, suffix)

    result = {}
    for key, variable in variables.items():
        if key not in origins:
            result[key] = variable
            continue
        name, suffix = origins[key]
        if name + suffix in result:
            continue

        entry = plan[name]
        whole = _assembled(variables, entry, suffix)
        attrs = dict(variable.attrs)
        if suffix:
            first_label = entry["parts"][0][0]
            attrs["long_name"] = attrs["long_name"].replace(first_label, name)
        result[name + suffix] = xr.Variable(whole.dims, whole.data, attrs).transpose(*entry["dims"])
    return result


def _assembled(variables: Mapping[str, xr.Variable], entry: dict[str, Any], suffix: str) -> xr.Variable:
    """The variable that one `entry` of a plan describes, from its real parts."""
    components = []
    for labels in entry["parts"]:
        parts = [variables[label + suffix] for label in labels]
        components.append(parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0])
    return xr.Variable.concat(components, entry["axis"]) if entry["axis"] else components[0]


def split_variable(piece: xr.Dataset, names: list[str], source: str) -> xr.Dataset:
    """`piece` with its one array split into variables with these `names`.

    The array is cut along the axis with one entry for each name, or else into equal parts along its first spatial axis.
    """
    if len(piece.data_vars) != 1 or len(set(names)) != len(names):
        raise InputError(
            f"{source}: --split needs one array, and distinct names for its parts. For named "
            "variables, use --variables."
        )
    (field,) = piece.data_vars.values()

    space = [dim for dim in field.dims if dim != "time"]
    candidates = [dim for dim in space if field.sizes[dim] == len(names)] or space
    split_dim = candidates[0] if candidates else None
    size = field.sizes.get(split_dim, 1)
    if split_dim is None or size % len(names):
        raise InputError(
            f"{source}: {size} values per time cannot be split into {len(names)} equal variables. "
            "Check --split and --time-axis."
        )

    part_size = size // len(names)
    parts = {}
    for k, name in enumerate(names):
        index = k if part_size == 1 else slice(k * part_size, (k + 1) * part_size)
        parts[name] = field.variable.isel({split_dim: index})

    # An array of points by components leaves one axis, which is named as that of a vector. If the first axis is cut
    # instead, the other keeps its name.
    is_points_by_components = part_size == 1 and space[1:] == [split_dim]
    has_coordinates = any(set(space) & set(coordinate.dims) for coordinate in piece.coords.values())
    if is_points_by_components and all(map(is_unnamed, space)) and not has_coordinates:
        for name, part in parts.items():
            dims = ["time" if dim == "time" else "point" for dim in part.dims]
            parts[name] = xr.Variable(dims, part.data)

    grid = {name: coordinate.variable for name, coordinate in piece.coords.items() if split_dim not in coordinate.dims}
    return xr.Dataset(parts, grid, piece.attrs)
