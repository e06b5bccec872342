"""Variables whose components need a scale each, and complex ones, as several real fields; and back."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.pieces import is_unnamed
from gpopinf.reading.parsing.names import is_position
from gpopinf.runtime.errors import InputError

Plan = dict[str, dict[str, Any]]  # by variable: its `dims`, the `axis` of its components, and its `parts`' names
_NAMED = re.compile(
    r"(n_?)?(fields?|comp(onent)?s?|var(iable)?s?|species|channels?|quantit(y|ies)|vectors?)(_\d+)?", re.IGNORECASE
)
_MOST = 12  # components; a longer axis is one of space
_FEW = 4  # an axis this short, beside one that is this many times longer, is not one of space
_UNLIKE = 100.0  # a ratio of sizes at which the smaller component would be lost under one scale
_ROUNDING = 1e-12  # of the largest component: what a solver leaves in one that should be zero


def component_axis(field: xr.DataArray, *, by_values: bool = True) -> str | None:
    """The dimension that lists components, by its name, its labels, its shortness, or their unlike sizes."""
    space = {str(dim): size for dim, size in field.sizes.items() if dim != "time"}
    short = [
        dim
        for dim, size in space.items()
        if 1 < size <= _MOST and not is_position(dim) or (is_unnamed(dim) and 1 < size <= _MOST)
    ]
    for dim in short:
        if _NAMED.fullmatch(dim):
            return dim
    for dim in sorted(short, key=lambda dim: space[dim]):
        if dim in field.coords and field[dim].dtype.kind == "f":
            continue
        if space[dim] <= _FEW and max(space.values()) > _FEW * space[dim]:
            return dim
        if by_values and (len(space) > 1 or space[dim] <= _FEW):
            spread = np.sqrt(abs(_sample(field, dim).var("time")).mean([each for each in space if each != dim]).values)
            if len(spread := spread[spread > 0]) and spread.max() > _UNLIKE * spread.min():
                return dim
    return None


def _sample(field: xr.DataArray, dim: str) -> xr.DataArray:
    """All of a field in memory, or else its first chunk of space."""
    chunks = {each: slice(sizes[0]) for each, sizes in field.chunksizes.items() if each not in ("time", dim)}
    return field.isel(chunks).compute()


def plan_parts(fields: Mapping[str, xr.DataArray], *, scaled_apart: bool) -> Plan:
    """Which variables to take apart. Complex ones always are, and components only if `scaled_apart`."""
    plan = {}
    for name, field in fields.items():
        axis = component_axis(field) if scaled_apart and field.ndim > 1 else None
        if axis or field.dtype.kind == "c":
            labels = [f"{name}[{k}]" for k in range(field.sizes[axis])] if axis else [name]
            parts = [
                [label + end for end in ((".real", ".imag") if field.dtype.kind == "c" else ("",))] for label in labels
            ]
            plan[name] = {
                "dims": list(field.dims),
                "axis": axis,
                "parts": parts,
                "zero": _residues(field, axis) if axis else [],
            }
    return plan


def _residues(field: xr.DataArray, axis: str) -> list[int]:
    """The components that hold only rounding errors, which a scale of their own would turn into loud noise."""
    values = np.nan_to_num(_sample(field, axis).transpose(axis, "time", ...).values)
    sizes = np.abs(values).reshape(len(values), -1).max(axis=1)
    rough = [np.var(np.diff(each, axis=0)) > np.var(each, axis=0).mean() for each in values]
    return [k for k, size in enumerate(sizes) if size < _ROUNDING * sizes.max() and rough[k]]


def taken_apart(fields: Mapping[str, xr.DataArray], plan: Plan) -> dict[str, xr.DataArray]:
    """Real fields, in the order in which they are stacked."""
    result: dict[str, xr.DataArray] = {}
    for name, field in fields.items():
        entry = plan.get(name, {"axis": None, "parts": [[name]], "zero": []})
        for k, labels in enumerate(entry["parts"]):
            part = field.isel({entry["axis"]: k}, drop=True) if entry["axis"] else field
            part = part.copy(data=0 * part.data) if k in entry["zero"] else part
            if len(labels) == 1 and part.dtype.kind == "c":
                raise InputError(f"'{name}' is complex, but the model was learned from real values.")
            result |= dict(zip(labels, (part.real, part.imag) if len(labels) == 2 else (part,), strict=True))
    return result


def put_together(
    variables: Mapping[str, xr.Variable], plan: Plan, suffixes: tuple[str, ...] = ("",)
) -> dict[str, xr.Variable]:
    """The inverse of `taken_apart`, for each of a variable's `suffixes`."""
    owner = {
        label + suffix: (name, suffix)
        for name, entry in plan.items()
        for labels in entry["parts"]
        for label in labels
        for suffix in suffixes
    }
    result = {}
    for key, variable in variables.items():
        name, suffix = owner.get(key, (key, ""))
        if key not in owner:
            result[key] = variable
        elif name + suffix not in result:
            entry, attrs = plan[name], dict(variable.attrs)
            parts = [[variables[label + suffix] for label in labels] for labels in entry["parts"]]
            wholes = [each[0] + 1j * each[1] if len(each) == 2 else each[0] for each in parts]
            whole = xr.Variable.concat(wholes, entry["axis"]) if entry["axis"] else wholes[0]
            if suffix:
                attrs["long_name"] = attrs["long_name"].replace(entry["parts"][0][0], name)
            result[name + suffix] = xr.Variable(whole.dims, whole.data, attrs).transpose(*entry["dims"])
    return result


def split_variable(piece: xr.Dataset, names: list[str], source: str) -> xr.Dataset:
    """Cut one array along its axis with a place for each name, or else into equal parts along its first of space."""
    if len(piece.data_vars) != 1 or len(set(names)) != len(names):
        raise InputError(
            f"{source}: --split needs one array, and distinct names for its parts. For named "
            "variables, use --variables."
        )
    (field,) = piece.data_vars.values()
    space = [dim for dim in field.dims if dim != "time"]
    dimension = next(iter([dim for dim in space if field.sizes[dim] == len(names)] + space), None)
    size = field.sizes.get(dimension, 1)
    if dimension is None or size % len(names):
        raise InputError(
            f"{source}: {size} values per time cannot be split into {len(names)} equal variables. "
            "Check --split and --time-axis."
        )
    step = size // len(names)
    parts = {
        name: field.variable.isel({dimension: k if step == 1 else slice(k * step, (k + 1) * step)})
        for k, name in enumerate(names)
    }
    if (
        step == 1
        and space[1:] == [dimension]  # points by components; after the first axis is cut, the other keeps its name
        and all(map(is_unnamed, space))
        and not any(set(space) & set(each.dims) for each in piece.coords.values())
    ):
        parts = {
            name: xr.Variable(["time" if dim == "time" else "point" for dim in each.dims], each.data)
            for name, each in parts.items()
        }
    return xr.Dataset(
        parts, {name: each.variable for name, each in piece.coords.items() if dimension not in each.dims}, piece.attrs
    )
