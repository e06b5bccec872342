"""Plain HDF5, and MATLAB's v7.3 files."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpopinf.reading.arrays import streaming
from gpopinf.reading.formats.matlab import report_objects
from gpopinf.reading.formats.records import record_columns, text_dates
from gpopinf.runtime.arrays import Array
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike

SIGNATURE = b"\x89HDF"
_FILL_ATTRIBUTES = ("_FillValue", "missing_value")
_PACKING_ATTRIBUTES = (*_FILL_ATTRIBUTES, "scale_factor", "add_offset")
_COMPLEX_FIELDS = ("real", "imag")  # of the records in which MATLAB stores complex numbers


def is_netcdf4(path: PathLike) -> bool:
    """Whether netCDF wrote this HDF5 file, or its arrays that have dimension scales have one on every axis."""
    import h5py

    with h5py.File(path, "r") as file:
        if "_NCProperties" in file.attrs:
            return True
        arrays = [item for item in file.values() if isinstance(item, h5py.Dataset) and "DIMENSION_LIST" in item.attrs]
        return bool(arrays) and all(len(axis) for array in arrays for axis in array.dims)


def read(path: PathLike, settings: ReadSettings) -> dict[str, Any]:
    """The arrays and attributes by path. Large arrays stay on disk, and keep the file open."""
    import h5py

    file = h5py.File(path, "r")
    items: list[tuple[str, Any]] = [("", file)]

    def collect(name: str, item: Any) -> None:
        if not name.startswith("#"):  # MATLAB's internal groups
            items.append((name, item))

    file.visititems(collect)

    objects = [name for name, item in items if {"MATLAB_object_decode", "MATLAB_sparse"} & item.attrs.keys()]
    object_prefixes = tuple(f"{name}/" for name in objects)
    arrays = arrays_below((name, item) for name, item in items if not f"{name}/".startswith(object_prefixes))
    report_objects(objects, arrays, path)
    if not any(isinstance(array, streaming.OnDisk) for array in arrays.values()):
        file.close()
    return arrays


def arrays_below(items: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The arrays and scalar attributes by path, from the (path, group or array) pairs of h5py or zarr."""
    arrays: dict[str, Any] = {}
    value_count = 0
    for name, item in items:
        arrays |= _scalar_attributes(name, item)
        matlab_class = item.attrs.get("MATLAB_class")
        if getattr(item, "shape", None) is None or matlab_class in (b"char", "char") or "MATLAB_empty" in item.attrs:
            continue

        if item.dtype.names not in (None, _COMPLEX_FIELDS) and item.size <= streaming.IN_MEMORY_VALUES:
            arrays |= record_columns(item[...], f"{name}/")
        elif item.dtype.kind in "SO" and len(item.shape) == 1:
            dates = text_dates(item, name)
            if dates is not None:
                arrays[name] = dates
        elif item.dtype.kind in "fiubcMm" or item.dtype.names == _COMPLEX_FIELDS:
            array = _on_disk(item, transposed=matlab_class is not None)
            value_count += array.size
            arrays[name] = np.asarray(array) if _fits_in_memory(name, array.size, value_count) else array

        if name in arrays and _is_time_scale(item):
            arrays[f"{name}/@axis"] = np.asarray("T")
    return arrays


def _scalar_attributes(name: str, item: Any) -> dict[str, Array]:
    """The attributes of an item that are one number or text, under the paths `name/@attribute`."""
    attributes = {}
    for key in item.attrs:
        if key in ("DIMENSION_LIST", "REFERENCE_LIST"):
            continue
        value = item.attrs[key]
        if isinstance(value, bytes):
            value = value.decode("latin-1")
        is_single_entry = isinstance(value, np.ndarray) and value.size == 1
        if isinstance(value, str | float | int | np.number) or is_single_entry:
            attributes[f"{name}/@{key}".lstrip("/")] = np.asarray(value)
    return attributes


def _fits_in_memory(name: str, size: int, total_size: int) -> bool:
    """Whether to load an array, given the `total_size` of the arrays so far, including this one.

    Beyond the limit, a small array is still loaded, unless a digit in its name suggests that it is one of many steps.
    """
    if size < 2 or total_size <= streaming.IN_MEMORY_VALUES:
        return True
    return size <= streaming.CHUNK_VALUES and not any(map(str.isdigit, name))


def _is_time_scale(item: Any) -> bool:
    return item.attrs.get("CLASS") == b"DIMENSION_SCALE" and item.attrs.get("NAME") in (b"time", b"t")


def _packing(item: Any) -> dict[str, Any]:
    """The CF attributes of a real array that mark missing values or scale the stored ones."""
    if item.dtype.kind not in "fiu":
        return {}
    packing = {}
    for key in _PACKING_ATTRIBUTES:
        if key in item.attrs:
            value = np.ravel(item.attrs[key])
            if value.size == 1 and value.dtype.kind in "fiu":
                packing[key] = value[0]
    if item.dtype.kind == "f" and "add_offset" not in packing:
        packing.pop("scale_factor", None)  # In cosmology, this attribute is a physical quantity.
    return packing


def _on_disk(item: Any, *, transposed: bool) -> streaming.OnDisk:
    """A lazy array that unpacks the values as they are read. MATLAB's arrays are stored `transposed`."""
    axis_step = -1 if transposed else 1
    packing = _packing(item)
    dtype: Any
    if item.dtype.names:
        dtype = complex
    elif packing and item.dtype.kind != "f":
        dtype = float
    else:
        dtype = item.dtype

    def read_block(key: Any) -> Array:
        block = np.asarray(item[key[::axis_step]])
        if block.dtype.names:
            block = block["real"] + 1j * block["imag"]
        if packing:
            fill_values = np.array([packing[name] for name in _FILL_ATTRIBUTES if name in packing])
            missing = np.isin(block, fill_values.astype(block.dtype))
            block = np.where(missing, np.nan, block.astype(dtype)) * packing.get("scale_factor", 1)
            block = np.asarray(block + packing.get("add_offset", 0), dtype)
        return block.T if transposed else block

    chunks = item.chunks[::axis_step] if item.chunks else None
    return streaming.OnDisk(read_block, item.shape[::axis_step], dtype, chunks)
