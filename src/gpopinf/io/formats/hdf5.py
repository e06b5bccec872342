"""Plain HDF5, and MATLAB's v7.3 files."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpopinf.io import streaming
from gpopinf.io.atomic import PathLike
from gpopinf.settings import ReadSettings

MARK = b"\x89HDF"


def is_netcdf4(path: PathLike) -> bool:
    """Whether netCDF wrote this HDF5 file, or every axis of its arrays has a dimension scale."""
    import h5py

    with h5py.File(path, "r") as file:
        if "_NCProperties" in file.attrs:
            return True
        arrays = [item for item in file.values() if isinstance(item, h5py.Dataset) and "DIMENSION_LIST" in item.attrs]
        return bool(arrays) and all(len(axis) for item in arrays for axis in item.dims)


def read(path: PathLike, settings: ReadSettings) -> dict[str, Any]:
    """The arrays and attributes by path. Large arrays stay on disk."""
    import h5py

    file = h5py.File(path, "r")
    items: list[tuple[str, Any]] = [("", file)]
    file.visititems(lambda name, item: None if name.startswith("#") else items.append((name, item)))
    arrays = arrays_below(items)
    if not any(isinstance(array, streaming.OnDisk) for array in arrays.values()):
        file.close()
    return arrays


def arrays_below(items: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """From the groups and arrays of h5py or zarr."""
    arrays: dict[str, Any] = {}
    held = 0
    for name, item in items:
        for key in (key for key in item.attrs if key not in ("DIMENSION_LIST", "REFERENCE_LIST")):
            value = item.attrs[key]
            if isinstance(value, str | bytes | float | int | np.number) or (
                isinstance(value, np.ndarray) and value.size == 1
            ):
                arrays[f"{name}/@{key}".lstrip("/")] = np.asarray(
                    value.decode("latin-1") if isinstance(value, bytes) else value
                )
        matlab_class = item.attrs.get("MATLAB_class")
        if getattr(item, "shape", None) is None or matlab_class in (b"char", "char") or "MATLAB_empty" in item.attrs:
            continue
        if item.dtype.kind in "fiubcMm" or item.dtype.names == ("real", "imag"):
            array = _on_disk(item, matlab_class is not None)
            held += array.size
            small = (
                array.size < 2
                or (held <= streaming.IN_MEMORY_VALUES)
                or (array.size <= streaming.CHUNK_VALUES and not any(map(str.isdigit, name)))
            )
            arrays[name] = np.asarray(array) if small else array
        if (
            name in arrays
            and item.attrs.get("CLASS") == b"DIMENSION_SCALE"
            and item.attrs.get("NAME") in (b"time", b"t")
        ):
            arrays[f"{name}/@axis"] = np.asarray("T")
    return arrays


def _on_disk(item: Any, transposed: bool) -> streaming.OnDisk:
    way = -1 if transposed else 1  # MATLAB's arrays are stored with their axes reversed

    def values(key: Any) -> Any:
        block = np.asarray(item[key[::way]])
        block = block["real"] + 1j * block["imag"] if block.dtype.names else block
        return block.T if transposed else block

    return streaming.OnDisk(
        values, item.shape[::way], complex if item.dtype.names else item.dtype, item.chunks and item.chunks[::way]
    )
