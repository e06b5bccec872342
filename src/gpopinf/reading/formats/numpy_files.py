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
    """The file's array, or the fields of its records, by name.

    A large array stays on disk, and is mapped anew for each read so that its pages do not pile up in memory.
    """
    with Path(path).open("rb") as file:
        if _holds_objects(file):
            raise InputError(f"{path} cannot be read: it holds pickled objects, which could run code. Save numbers.")
    mapped = np.load(path, mmap_mode="r")
    if mapped.dtype.names:
        return record_columns(np.array(mapped))
    if mapped.size <= streaming.IN_MEMORY_VALUES:
        return {BARE_NAME: np.array(mapped)}

    def read_block(key: Any) -> Any:
        return np.array(np.load(path, mmap_mode="r")[key])

    return {BARE_NAME: streaming.OnDisk(read_block, mapped.shape, mapped.dtype)}


def read_npz(path: PathLike, settings: ReadSettings) -> dict[str, Any]:
    """The arrays by name, without those that hold pickled objects."""
    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            with archive.open(member) as file:
                if _holds_objects(file):
                    continue
                file.seek(0)
                array = np.lib.format.read_array(file)

            name = BARE_NAME if member == "arr_0.npy" else member.removesuffix(".npy")
            dates = text_dates(array, name)
            if array.dtype.names:
                arrays |= record_columns(array, f"{name}/")
            else:
                arrays[name] = array if dates is None else dates
    return arrays


def _holds_objects(file: Any) -> bool:
    """Whether the header of an open .npy file declares Python objects."""
    version = np.lib.format.read_magic(file)
    if version == (1, 0):
        _, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        _, _, dtype = np.lib.format.read_array_header_2_0(file)
    return dtype.hasobject


def write(forecast: xr.Dataset, path: PathLike) -> None:
    """Write an .npz file with an array for each variable and coordinate."""
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, values in plain_arrays(forecast):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, values, allow_pickle=False)
