"""Plain HDF5, and MATLAB's v7.3 files."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpopinf.reading.arrays import streaming
from gpopinf.reading.formats.matlab import report_objects
from gpopinf.reading.formats.records import record_columns, text_dates
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike

MARK = b"\x89HDF"
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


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
    objects = [name for name, item in items if {"MATLAB_object_decode", "MATLAB_sparse"} & item.attrs.keys()]
    inside = tuple(f"{name}/" for name in objects)
    arrays = arrays_below((name, item) for name, item in items if not f"{name}/".startswith(inside))
    report_objects(objects, arrays, path)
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
        if item.dtype.names not in (None, ("real", "imag")) and item.size <= streaming.IN_MEMORY_VALUES:
            arrays |= record_columns(item[...], f"{name}/")
        elif item.dtype.kind in "SO" and len(item.shape) == 1 and (dates := text_dates(item, name)) is not None:
            arrays[name] = dates
        elif item.dtype.kind in "fiubcMm" or item.dtype.names == ("real", "imag"):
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

    packing = {key: np.ravel(item.attrs[key]) for key in _PACKING if key in item.attrs and item.dtype.kind in "fiu"}
    packing = {key: value[0] for key, value in packing.items() if value.size == 1 and value.dtype.kind in "fiu"}
    if item.dtype.kind == "f" and "add_offset" not in packing:
        packing.pop("scale_factor", None)  # in cosmology, it is no packing
    kind = complex if item.dtype.names else float if packing and item.dtype.kind != "f" else item.dtype

    def values(key: Any) -> Any:
        block = np.asarray(item[key[::way]])
        block = block["real"] + 1j * block["imag"] if block.dtype.names else block
        if packing:
            missing = np.isin(
                block, np.array([packing[key] for key in _PACKING[:2] if key in packing]).astype(block.dtype)
            )
            block = np.where(missing, np.nan, block.astype(kind)) * packing.get("scale_factor", 1)
            block = np.asarray(block + packing.get("add_offset", 0), kind)
        return block.T if transposed else block

    return streaming.OnDisk(values, item.shape[::way], kind, item.chunks and item.chunks[::way])
