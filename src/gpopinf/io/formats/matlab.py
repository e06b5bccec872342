"""MATLAB's files up to v7. Those of v7.3 are HDF5."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.io.files.atomic import PathLike, replacing
from gpopinf.io.formats.plain_arrays import plain_arrays
from gpopinf.io.parsing.names import unused
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

_MOST_BYTES = 2**31  # of one array in the format


def read(path: PathLike, settings: ReadSettings) -> dict[str, Any]:
    """The arrays and scalars by name, and those of a struct as `struct/name`."""
    from scipy.io import loadmat

    def flatten(entries: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, value in entries.items():
            if isinstance(value, list) and all(isinstance(each, dict) for each in value):  # a struct array
                for k, each in enumerate(value, 1):
                    found |= flatten(each, f"{prefix}{name}_{k}/")
            elif isinstance(value, dict):
                found |= flatten(value, f"{prefix}{name}/")
            elif isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim == 1:  # a cell array
                cells = [np.asarray(each) for each in value]
                if len({each.shape for each in cells}) == 1 and all(each.dtype.kind in "fiuc" for each in cells):
                    found[prefix + name] = np.stack(cells)
            elif isinstance(value, np.ndarray | float | int):
                found[prefix + name] = np.asarray(value)
        return found

    return flatten(loadmat(str(path), simplify_cells=True, appendmat=False), "")


def write(forecast: xr.Dataset, path: PathLike) -> None:
    """An array for each variable and coordinate, under a name that MATLAB allows. Dates are ISO text."""
    from scipy.io import savemat

    arrays: dict[str, Any] = {}
    for name, values in plain_arrays(forecast):
        if values.nbytes >= _MOST_BYTES:
            raise InputError(f"'{name}' is over 2 GB, which a .mat file cannot hold. Write the forecast to a .nc file.")
        legal = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))
        arrays[unused(legal if len(legal) < 56 else legal[:40] + legal[-15:], arrays)] = (
            values.astype(str) if values.dtype.kind == "M" else values
        )
    with replacing(path) as partial:
        savemat(str(partial), arrays, appendmat=False, long_field_names=True, oned_as="column")
