"""Frozen dataclasses of arrays and plain values, as a Dataset's variables and one JSON attribute.

The attribute mirrors the fields, with each array replaced by its variable's name and shape. The names come from
the table in `catalogue`, and only its classes can be built: nothing in a file names code.
"""

from dataclasses import is_dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.catalogue import resolve, stored_classes
from gpopinf.storage.store import get_json, set_json
from gpopinf.storage.variables import Damage


def pack(dataset: xr.Dataset, name: str, value: Any) -> xr.Dataset:
    """`dataset`, with `value` in the attribute `name` and in variables whose names begin so."""
    variables: dict[str, xr.Variable] = {}
    table = {code: (stored, fields) for stored, (code, fields) in stored_classes().items()}

    def outline(item: Any, path: str) -> Any:
        if isinstance(item, np.ndarray):
            if item.size:
                variables[path] = xr.Variable(
                    [f"size{size}.{k}" for k, size in enumerate(item.shape)], np.ascontiguousarray(item)
                )
            return {"array": path, "shape": item.shape}
        if is_dataclass(item):
            stored, fields = table[f"{type(item).__module__}:{type(item).__name__}"]
            parts = {key: outline(getattr(item, field), f"{path}.{key}") for key, field in fields.items()}
            return {"class": stored, "fields": parts}
        return [outline(each, f"{path}.{k}") for k, each in enumerate(item)] if isinstance(item, tuple) else item

    skeleton = outline(value, name)
    dataset = dataset.drop_vars([key for key in dataset.variables if str(key).startswith(f"{name}.")]).assign(variables)
    set_json(dataset, **{name: skeleton})
    return dataset


def unpack(dataset: xr.Dataset, name: str) -> Any:
    """The inverse of `pack`. Raises Damage if a variable is missing or spoilt."""
    table = stored_classes()

    def build(item: Any) -> Any:
        if not isinstance(item, dict):
            return tuple(map(build, item)) if isinstance(item, list) else item
        if "class" in item:
            code, fields = table[item["class"]]
            return resolve(code)(**{fields[key]: build(value) for key, value in item["fields"].items()})
        if 0 in item["shape"]:
            return np.zeros(item["shape"])
        if item["array"] not in dataset.variables:
            raise Damage(f"it has no '{item['array']}'")
        values = dataset.variables[item["array"]].values
        if list(values.shape) != item["shape"] or not np.isfinite(values).all():
            raise Damage(f"its '{item['array']}' has the wrong shape, or values that are not finite")
        return values

    return build(get_json(dataset, name))
