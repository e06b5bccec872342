"""MATLAB's files up to v7. Those of v7.3 are HDF5."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.formats.modelica import result_table
from gpopinf.reading.formats.plain_arrays import plain_arrays
from gpopinf.reading.parsing.names import unused_name
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike, replacing

_SMALL_FILE_BYTES = 2**18  # such a file cannot fill the memory, however well it is compressed
_MOST_ARRAY_BYTES = 2**31  # the format's limit


def read(path: PathLike, settings: ReadSettings) -> dict[str, Any] | Table:
    """The arrays and scalars by name, and those of a struct as `struct/name`; or the table of a Modelica result."""
    from scipy.io import loadmat

    try:
        stored = loadmat(str(path), simplify_cells=True, appendmat=False)
    except MemoryError:
        if Path(path).stat().st_size > _SMALL_FILE_BYTES:
            raise
        raise ValueError("it states a larger array than it can hold") from None
    if "Aclass" in stored:
        with_characters = loadmat(str(path), chars_as_strings=False, appendmat=False)
        return result_table(with_characters, settings, str(path))

    objects: list[str] = []
    arrays = _flattened(stored, "", objects)
    if not objects and "__function_workspace__" in stored:  # Only a file with objects has this entry.
        objects.append("unnamed")
    report_objects(objects, arrays, path)
    return arrays


def _flattened(entries: Mapping[str, Any], prefix: str, objects: list[str]) -> dict[str, Any]:
    """The arrays in a file or a struct, by their paths after `prefix`. The paths of objects are added to `objects`."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    arrays: dict[str, Any] = {}
    for name, value in entries.items():
        if isinstance(value, MatlabOpaque | MatlabFunction):
            objects.append(prefix + _object_name(name, value))
        elif name.startswith("__"):  # the file's own entries, such as the bytes behind its objects
            continue
        elif isinstance(value, list) and all(isinstance(element, dict) for element in value):  # a struct array
            for k, struct in enumerate(value, 1):
                arrays |= _flattened(struct, f"{prefix}{name}_{k}/", objects)
        elif isinstance(value, dict):
            arrays |= _flattened(value, f"{prefix}{name}/", objects)
        elif isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim == 1:  # a cell array
            cells = [np.asarray(cell) for cell in value]
            if len({cell.shape for cell in cells}) == 1 and all(cell.dtype.kind in "fiuc" for cell in cells):
                arrays[prefix + name] = np.stack(cells)
        elif isinstance(value, np.ndarray | float | int):
            arrays[prefix + name] = np.asarray(value)
    return arrays


def _object_name(key: str, value: Any) -> str:
    """The name of an object. SciPy stores most of them under the key `None`, with the name as their first field."""
    name = np.ravel(value)[0][0] if key == "None" else key
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def report_objects(objects: list[str], arrays: Mapping[str, Any], path: PathLike) -> None:
    """Warn that these objects are not read, or raise InputError if the `arrays` hold no other data.

    An object, such as a timeseries, a table or a datetime, is stored as a handle, whose numbers are not its data.
    """
    if not objects:
        return
    message = (
        f"{path} holds MATLAB objects, which are not read: {', '.join(objects[:10])}. In MATLAB, save their numbers as "
        "plain arrays, as in `t = ts.Time; y = ts.Data; save('plain.mat', 't', 'y')`."
    )
    has_data = any(array.size > 1 and array.dtype.kind in "fiuc" for name, array in arrays.items() if "@" not in name)
    if not has_data:
        raise InputError(message)
    warn(message)


def write(forecast: xr.Dataset, path: PathLike) -> None:
    """Write an array for each variable and coordinate, under a name that MATLAB allows. Dates become ISO text."""
    from scipy.io import savemat

    arrays: dict[str, Any] = {}
    for name, values in plain_arrays(forecast):
        if values.nbytes >= _MOST_ARRAY_BYTES:
            raise InputError(f"'{name}' is over 2 GB, which a .mat file cannot hold. Write the forecast to a .nc file.")
        identifier = unused_name(_identifier(name), arrays)
        arrays[identifier] = values.astype(str) if values.dtype.kind == "M" else values
    with replacing(path) as partial:
        savemat(str(partial), arrays, appendmat=False, long_field_names=True, oned_as="column")


def _identifier(name: str) -> str:
    """A MATLAB identifier for `name`. A long one loses its middle, so that a suffix such as `_lower` is kept."""
    identifier = re.sub(r"\W", "_", name, flags=re.ASCII)
    if not re.match(r"[A-Za-z]", identifier):
        identifier = "x" + identifier
    if len(identifier) < 56:
        return identifier
    return identifier[:40] + identifier[-15:]
