"""Frozen dataclasses of arrays and plain values, as a Dataset's variables and one JSON attribute.

The attribute mirrors the fields, with each array replaced by its variable's name and shape. So a field's name is
part of the format. Only the classes in the caller's table can be built: nothing in a file names code.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.io.files.store import get_json, set_json
from gpopinf.io.stored.variables import Damage


def pack(dataset: xr.Dataset, name: str, value: Any) -> xr.Dataset:
    """`dataset`, with `value` in the attribute `name` and in variables whose names begin so."""
    variables: dict[str, xr.Variable] = {}

    def outline(item: Any, path: str) -> Any:
        if isinstance(item, np.ndarray):
            if item.size:
                variables[path] = xr.Variable(
                    [f"size{size}.{k}" for k, size in enumerate(item.shape)], np.ascontiguousarray(item)
                )
            return {"array": path, "shape": item.shape}
        if is_dataclass(item):
            parts = {field.name: outline(getattr(item, field.name), f"{path}.{field.name}") for field in fields(item)}
            return {"class": type(item).__name__, "fields": parts}
        return [outline(each, f"{path}.{k}") for k, each in enumerate(item)] if isinstance(item, tuple) else item

    skeleton = outline(value, name)
    dataset = dataset.drop_vars([key for key in dataset.variables if str(key).startswith(f"{name}.")]).assign(variables)
    set_json(dataset, **{name: skeleton})
    return dataset


def unpack(dataset: xr.Dataset, name: str, classes: Mapping[str, type]) -> Any:
    """The inverse of `pack`. Raises Damage if a variable is missing or spoilt."""

    def build(item: Any) -> Any:
        if not isinstance(item, dict):
            return tuple(map(build, item)) if isinstance(item, list) else item
        if "class" in item:
            return classes[item["class"]](**{key: build(value) for key, value in item["fields"].items()})
        if 0 in item["shape"]:
            return np.zeros(item["shape"])
        if item["array"] not in dataset.variables:
            raise Damage(f"it has no '{item['array']}'")
        values = dataset.variables[item["array"]].values
        if list(values.shape) != item["shape"] or not np.isfinite(values).all():
            raise Damage(f"its '{item['array']}' has the wrong shape, or values that are not finite")
        return values

    return build(get_json(dataset, name))
