"""Arrays that have no time, such as weights and modes, from any file or from memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.alignment import aligned
from gpopinf.reading.arrays.groups import Groups
from gpopinf.reading.observations.reading import describe_source, is_path, read_raw
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings


def read_static(source: Any, flag: str, data: xr.Dataset) -> dict[str, Any]:
    """Read the numeric arrays or columns of `source`, by name. `flag` names the option in messages.

    If the source has positions, its points are put in the order of those of `data`. The arrays are Variables where the
    source names their dimensions, and NumPy arrays otherwise.
    """
    label = describe_source(source) if is_path(source) else flag
    what = f"{flag} {label}" if is_path(source) else flag
    raw = read_raw(source, ReadSettings(), label)
    if isinstance(raw, Groups):
        raw = raw[""]  # the root group
    elif isinstance(raw, Iterator):
        _, raw = next(raw)  # the first time step

    arrays: dict[str, Any]
    if isinstance(raw, xr.Dataset):
        dataset = aligned(raw, data, what, "the data")
        names = list(dataset.data_vars) or [name for name in dataset.coords if name not in dataset.dims]
        arrays = {str(name): dataset.variables[name].compute() for name in names if dataset[name].ndim}
    else:
        dataset = aligned(_as_dataset(raw), data, what, "the data")
        arrays = {str(name): array.values for name, array in dataset.items()}

    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "fiubc"}
    if not numeric:
        raise InputError(f"{flag}: {label} holds no array of numbers.")
    return numeric


def _as_dataset(raw: Any) -> xr.Dataset:
    """The numeric columns of a Table, or a mapping's arrays other than attributes and scalars, as a Dataset."""
    variables = {}
    if isinstance(raw, Table):
        for name in raw.columns:
            if raw.kinds[name] == "number" and name != raw.index:
                variables[name] = xr.Variable("row", raw.numbers(name))
    else:
        for name, array in raw.items():
            if "@" not in name and array.size > 1:
                variables[name] = _with_dimensions_by_size(np.asarray(array))
    return xr.Dataset(variables)


def _with_dimensions_by_size(array: Array) -> xr.Variable:
    """Name each axis by its size, so that a vector of positions orders every array that has an axis of its length.

    A repeated size within one array, as in a square matrix, is another dimension.
    """
    dimensions = []
    for axis, size in enumerate(array.shape):
        earlier_count = array.shape[:axis].count(size)
        dimensions.append(f"axis {size} {earlier_count}")
    return xr.Variable(dimensions, array)
