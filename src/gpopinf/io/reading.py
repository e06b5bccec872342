"""Any one source of data, as a Dataset with a `time` dimension."""

import os
from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.arrays import check_finite
from gpopinf.errors import InputError
from gpopinf.io import array_files, netcdf
from gpopinf.io.frames import frame_arrays
from gpopinf.io.names import netcdf_name, unused
from gpopinf.io.store import get_json
from gpopinf.io.tables import read_table
from gpopinf.io.text import first_bytes
from gpopinf.settings import ReadSettings

IN_MEMORY_VALUES = 20_000_000  # larger data is read in chunks, through dask
CHUNK_VALUES = 4_000_000  # 32 MB, so that each thread can hold a few
_NEGLIGIBLE_IMAGINARY = 1e-6  # of the real part: what an inverse FFT in single precision leaves
_HDF5 = b"\x89HDF"


def describe_source(source: Any) -> str:
    """What messages call a source."""
    return str(source) if isinstance(source, str | os.PathLike) else "the data"


def file_format(path: Any) -> str:
    """By content, whatever the name."""
    start = first_bytes(path, 520)
    if start.startswith(b"CDF") and start[3:4] in (b"\x01", b"\x02", b"\x05"):
        return "netcdf"
    if start.startswith(_HDF5):
        return "netcdf" if Path(path).suffix == ".nc" or array_files.is_netcdf4(path) else "hdf5"
    if start[512:516] == _HDF5:
        return "hdf5"
    for mark, name in ((b"\x93NUMPY", "npy"), (b"PK\x03\x04", "npz"), (b"MATLAB", "mat")):
        if start.startswith(mark):
            return name
    suffix = Path(path).suffix.lower()
    return {".mat": "mat", ".npy": "npy", ".npz": "npz", ".nc": "netcdf", ".h5": "hdf5"}.get(suffix, "table")


def open_source(source: Any) -> Any:
    """A NetCDF file as a lazy Dataset; anything else as it is."""
    if isinstance(source, str | os.PathLike) and file_format(source) == "netcdf":
        return netcdf.open_netcdf(source)
    return source


def reading_like(model: xr.Dataset, source: Any, reading: ReadSettings) -> ReadSettings:
    """The options given, and for the rest those with which the model's own data were read."""
    stored = {name: value for name, value in get_json(model, "settings").items() if name in ReadSettings.model_fields}
    bare = isinstance(source, np.ndarray) or (isinstance(source, str | os.PathLike) and file_format(source) == "npy")
    kept = ["date_order", "decimal", *(["dt", "time_axis", "split"] if bare else [])]
    if isinstance(source, str | os.PathLike) and file_format(source) in ("mat", "hdf5", "npz"):
        kept += ["time", "dt", "time_axis", "split"]
    return ReadSettings(**{name: stored.get(name) for name in kept} | reading.model_dump(exclude_none=True))


def read_source(source: Any, settings: ReadSettings, label: str) -> xr.Dataset:
    """From a path, Dataset, DataArray, DataFrame, array or mapping of arrays. Times are left as they come."""
    source = open_source(source)
    if isinstance(source, pd.DataFrame):
        source = frame_arrays(source, settings)
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or array_files.BARE_NAME)
    if isinstance(source, xr.Dataset):
        dataset = netcdf.from_dataset(source, settings, label)
    elif not isinstance(source, str | os.PathLike):
        dataset = array_files.from_arrays(_as_arrays(source), settings, label)
    elif (kind := file_format(source)) == "table":
        dataset = read_table(source, settings)
    else:
        dataset = array_files.from_arrays(array_files.read_arrays(source, kind), settings, label)
    if settings.split and not set(map(str, dataset.data_vars)) <= set(settings.split):
        raise InputError(f"{label} has named variables, so --split does not apply; choose with --variables.")
    if not all(dataset.sizes.values()):
        raise InputError(f"{label} holds no values.")
    return _cleaned(_loaded_or_chunked(dataset, label), label)


def _as_arrays(source: Any) -> dict[str, Any]:
    named = source if isinstance(source, Mapping) else {array_files.BARE_NAME: source}
    arrays = {
        str(name): np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.atleast_1d(value)
        for name, value in named.items()
    }
    if any(array.dtype.kind not in "fiubcMm" for array in arrays.values()):
        raise InputError("the data must be a path, a Dataset, a DataFrame, or arrays of numbers.")
    return arrays


def _loaded_or_chunked(dataset: xr.Dataset, label: str) -> xr.Dataset:
    if sum(variable.size for variable in dataset.data_vars.values()) > IN_MEMORY_VALUES:
        return dataset.assign({name: chunk_in_space(variable) for name, variable in dataset.data_vars.items()})
    try:
        return dataset.compute()
    except (OSError, RuntimeError) as error:
        raise InputError(f"{label} cannot be read to its end; it may be truncated or damaged ({error}).") from None


def chunk_in_space(variable: xr.DataArray) -> xr.DataArray:
    """Chunks that hold every time for a run of neighbouring points."""
    space = [dim for dim in variable.dims if dim != "time"]
    budget = max(1, CHUNK_VALUES // variable.sizes["time"])
    chunks: dict[Any, int] = {"time": -1}
    for k, dim in enumerate(space):
        chunks[dim] = max(1, budget // prod(variable.sizes[later] for later in space[k + 1 :]))
    return variable.chunk(chunks)


def _cleaned(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """Real floating-point values, under names that NetCDF allows."""
    variables: dict[str, xr.Variable] = {}
    for name, variable in dataset.data_vars.items():
        attrs = dict(variable.attrs)
        if variable.dtype.kind == "c":
            if abs(variable.imag).max() > _NEGLIGIBLE_IMAGINARY * abs(variable.real).max():
                raise InputError(f"{label}: '{name}' is complex. Save its real and imaginary parts as two variables.")
            variable = variable.real
        if variable.dtype.kind != "f" or variable.dtype.itemsize < 4:
            variable = variable.astype(float)
        variable = netcdf.mask_invalid(variable)
        if variable.chunks is None:
            check_finite(variable.values, f"{label}: '{name}'")
        legal = unused(netcdf_name(str(name)), list(variables))
        if legal != name:
            attrs.setdefault("long_name", name)
        variables[legal] = xr.Variable(variable.dims, variable.data, attrs)
    cleaned = xr.Dataset(variables, dataset.coords, dataset.attrs)
    names = {name: netcdf_name(str(name)) for name in [*cleaned.dims, *cleaned.coords]}
    return cleaned.rename({name: legal for name, legal in names.items() if legal != name})
