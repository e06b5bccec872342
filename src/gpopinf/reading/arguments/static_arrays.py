"""Arrays that have no time, such as weights and modes, from any file or from memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.alignment import aligned
from gpopinf.reading.arrays.groups import Groups
from gpopinf.reading.observations.reading import describe_source, is_path, read_raw
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings


def read_static(source: Any, flag: str, data: xr.Dataset) -> dict[str, Any]:
    """The numeric arrays or columns by name, with their points in the order of the `data`'s if they have positions.

    They are Variables where the source names their dimensions.
    """
    label = describe_source(source) if is_path(source) else flag
    what = f"{flag} {label}" if is_path(source) else flag
    raw = read_raw(source, ReadSettings(), label)
    raw = raw[""] if isinstance(raw, Groups) else next(raw)[1] if isinstance(raw, Iterator) else raw
    arrays: dict[str, Any]
    if isinstance(raw, xr.Dataset):
        raw = aligned(raw, data, what, "the data")
        names = list(raw.data_vars) or [name for name in raw.coords if name not in raw.dims]
        arrays = {str(name): raw.variables[name].compute() for name in names if raw[name].ndim}
    else:
        if isinstance(raw, Table):
            raw = {name: raw.numbers(name) for name in raw.columns if raw.kinds[name] == "number" and name != raw.index}
            bare = {name: xr.Variable("row", each) for name, each in raw.items()}
        else:
            bare = {name: _by_size(np.asarray(each)) for name, each in raw.items() if "@" not in name and each.size > 1}
        arrays = {str(name): each.values for name, each in aligned(xr.Dataset(bare), data, what, "the data").items()}
    if not (arrays := {name: each for name, each in arrays.items() if each.dtype.kind in "fiubc"}):
        raise InputError(f"{flag}: {label} holds no array of numbers.")
    return arrays


def _by_size(array: Any) -> xr.Variable:
    """Axes of one size are one dimension, so that a vector of positions orders each. A square's second is another."""
    return xr.Variable([f"axis {size} {array.shape[:k].count(size)}" for k, size in enumerate(array.shape)], array)
