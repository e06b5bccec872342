"""Arrays that have no time, such as weights and modes, from any file or from memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.errors import InputError
from gpopinf.io.columns import Table
from gpopinf.io.groups import Groups
from gpopinf.io.reading import describe_source, is_path, read_raw
from gpopinf.settings import ReadSettings


def read_static(source: Any, flag: str) -> dict[str, Any]:
    """The numeric arrays or columns by name: Variables where the source names their dimensions."""
    label = describe_source(source) if is_path(source) else flag
    raw = read_raw(source, ReadSettings(), label)
    raw = raw[""] if isinstance(raw, Groups) else next(raw)[1] if isinstance(raw, Iterator) else raw
    arrays: dict[str, Any]
    if isinstance(raw, Table):
        arrays = {name: raw.numbers(name) for name in raw.columns if raw.kinds[name] == "number" and name != raw.index}
    elif isinstance(raw, xr.Dataset):
        names = list(raw.data_vars) or [name for name in raw.coords if name not in raw.dims]
        arrays = {str(name): raw.variables[name].compute() for name in names if raw[name].ndim}
    else:
        arrays = {name: np.asarray(each) for name, each in raw.items() if "@" not in name and each.size > 1}
    if not (arrays := {name: each for name, each in arrays.items() if each.dtype.kind in "fiubc"}):
        raise InputError(f"{flag}: {label} holds no array of numbers.")
    return arrays
