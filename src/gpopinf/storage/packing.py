"""Storing frozen dataclasses of arrays and plain values as a Dataset's variables and one JSON attribute.

The attribute mirrors the fields, with each array replaced by its variable's name and shape. The names of classes and
fields come from the table in `gpopinf.catalogue`, and only its classes can be built: nothing in a file names code.
"""

from dataclasses import is_dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.catalogue import resolve, stored_classes
from gpopinf.runtime.arrays import Array
from gpopinf.storage.store import get_json, set_json
from gpopinf.storage.variables import Damage


def pack(dataset: xr.Dataset, name: str, value: Any) -> xr.Dataset:
    """`dataset`, with `value` stored in the attribute `name` and in variables whose names begin with `name`."""
    variables: dict[str, xr.Variable] = {}
    stored_by_location = {location: (stored, fields) for stored, (location, fields) in stored_classes().items()}

    def encode(item: Any, path: str) -> Any:
        """The JSON form of `item`. Its arrays are added to `variables`, under names that begin with `path`."""
        if isinstance(item, np.ndarray):
            if item.size:
                # Dimensions are named after their lengths, so that no two arrays disagree about one.
                dims = [f"size{size}.{axis}" for axis, size in enumerate(item.shape)]
                variables[path] = xr.Variable(dims, np.ascontiguousarray(item))
            return {"array": path, "shape": item.shape}
        if is_dataclass(item):
            stored_name, fields = stored_by_location[f"{type(item).__module__}:{type(item).__name__}"]
            encoded_fields = {key: encode(getattr(item, field), f"{path}.{key}") for key, field in fields.items()}
            return {"class": stored_name, "fields": encoded_fields}
        if isinstance(item, tuple):
            return [encode(element, f"{path}.{index}") for index, element in enumerate(item)]
        return item

    encoded = encode(value, name)
    earlier_variables = [key for key in dataset.variables if str(key).startswith(f"{name}.")]
    dataset = dataset.drop_vars(earlier_variables).assign(variables)
    set_json(dataset, **{name: encoded})
    return dataset


def unpack(dataset: xr.Dataset, name: str) -> Any:
    """The value that `pack` stored under `name`. Raises Damage if a variable is missing or corrupt."""
    classes = stored_classes()

    def decode(item: Any) -> Any:
        if isinstance(item, list):
            return tuple(map(decode, item))
        if not isinstance(item, dict):
            return item
        if "class" not in item:
            return _stored_array(dataset, item)
        location, fields = classes[item["class"]]
        cls = resolve(location)
        arguments = {fields[key]: decode(value) for key, value in item["fields"].items()}
        return cls(**arguments)

    return decode(get_json(dataset, name))


def _stored_array(dataset: xr.Dataset, entry: dict[str, Any]) -> Array:
    """The array that an `entry` of the JSON attribute refers to. An empty array has no variable."""
    shape = entry["shape"]
    if 0 in shape:
        return np.zeros(shape)
    name = entry["array"]
    if name not in dataset.variables:
        raise Damage(f"it has no '{name}'")
    values = dataset.variables[name].values
    if list(values.shape) != shape or not np.isfinite(values).all():
        raise Damage(f"its '{name}' has the wrong shape, or values that are not finite")
    return values
