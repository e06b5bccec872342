"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import streaming
from gpopinf.reading.formats.plain_arrays import plain_arrays
from gpopinf.reading.formats.records import record_columns, text_dates
from gpopinf.reading.parsing.names import BARE_NAME
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike, replacing


def read_npy(path: PathLike, settings: ReadSettings) -> dict[str, Any]:
    """One array. A large one is mapped anew for each read, so that its pages do not pile up in memory."""
    with Path(path).open("rb") as file:
        if _holds_objects(file):
            raise InputError(f"{path} cannot be read: it holds pickled objects, which could run code. Save numbers.")
    mapped = np.load(path, mmap_mode="r")
    if mapped.dtype.names:
        return record_columns(np.array(mapped))
    array = streaming.OnDisk(lambda key: np.array(np.load(path, mmap_mode="r")[key]), mapped.shape, mapped.dtype)
    return {BARE_NAME: array if array.size > streaming.IN_MEMORY_VALUES else np.array(mapped)}


def read_npz(path: PathLike, settings: ReadSettings) -> dict[str, Any]:
    """The arrays of numbers by name."""
    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        for member in (member for member in archive.namelist() if member.endswith(".npy")):
            with archive.open(member) as file:
                if not _holds_objects(file):
                    file.seek(0)
                    name, array = BARE_NAME if member == "arr_0.npy" else member[:-4], np.lib.format.read_array(file)
                    dates = text_dates(array, name)
                    arrays |= record_columns(array, f"{name}/") or {name: array if dates is None else dates}
    return arrays


def _holds_objects(file: Any) -> bool:
    header = (
        np.lib.format.read_array_header_1_0
        if np.lib.format.read_magic(file) == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    return header(file)[2].hasobject


def write(forecast: xr.Dataset, path: PathLike) -> None:
    """An .npz with an array for each variable and coordinate."""
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, values in plain_arrays(forecast):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, values, allow_pickle=False)
