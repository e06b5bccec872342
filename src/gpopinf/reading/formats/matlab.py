"""MATLAB's files up to v7. Those of v7.3 are HDF5."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.formats.modelica import result_table
from gpopinf.reading.formats.plain_arrays import plain_arrays
from gpopinf.reading.parsing.names import unused
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike, replacing

_SMALL_BYTES = 2**18  # a file that cannot fill the memory, however well it is compressed
_MOST_BYTES = 2**31  # of one array in the format


def read(path: PathLike, settings: ReadSettings) -> dict[str, Any] | Table:
    """The arrays and scalars by name, and those of a struct as `struct/name`; or a Modelica result's table."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    objects: list[str] = []

    def flatten(entries: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, value in entries.items():
            if isinstance(value, MatlabOpaque | MatlabFunction):
                objects.append(prefix + _object_name(name, value))
            elif name.startswith("__"):  # the file's own, such as the bytes behind its objects
                continue
            elif isinstance(value, list) and all(isinstance(each, dict) for each in value):  # a struct array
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

    try:
        stored = loadmat(str(path), simplify_cells=True, appendmat=False)
    except MemoryError:
        if Path(path).stat().st_size > _SMALL_BYTES:
            raise
        raise ValueError("it states a larger array than it can hold") from None
    if "Aclass" in stored:
        return result_table(loadmat(str(path), chars_as_strings=False, appendmat=False), settings, str(path))
    arrays = flatten(stored, "")
    report_objects(objects or ["unnamed"] * ("__function_workspace__" in stored), arrays, path)
    return arrays


def _object_name(key: str, value: Any) -> str:
    """SciPy files most objects under `None`, with the name as their first field."""
    own = np.ravel(value)[0][0] if key == "None" else key
    return own.decode("latin-1") if isinstance(own, bytes) else str(own)


def report_objects(objects: list[str], arrays: Mapping[str, Any], path: PathLike) -> None:
    """An object, such as a timeseries, a table or a datetime, is stored as a handle whose numbers are no data."""
    if not objects:
        return
    message = (
        f"{path} holds MATLAB objects, which are not read: {', '.join(objects[:10])}. In MATLAB, save their numbers as "
        "plain arrays, as in `t = ts.Time; y = ts.Data; save('plain.mat', 't', 'y')`."
    )
    if not any(each.size > 1 and each.dtype.kind in "fiuc" for name, each in arrays.items() if "@" not in name):
        raise InputError(message)
    warn(message)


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
