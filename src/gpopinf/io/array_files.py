"""NumPy, HDF5 and MATLAB files, whose arrays have no named dimensions, as observations."""

import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.errors import InputError
from gpopinf.io.atomic import PathLike
from gpopinf.io.names import find_time, match, select_variables
from gpopinf.settings import ReadSettings

BARE_NAME = "q"
_LAZY_ABOVE = 10_000_000  # values; smaller arrays cost less to hold than to read twice


def read_arrays(path: PathLike, kind: str) -> dict[str, Any]:
    """The numeric arrays of a file, by name. Large ones stay on disk."""
    try:
        arrays = {"npy": _read_npy, "npz": _read_npz, "mat": _read_mat, "hdf5": _read_hdf5}[kind](path)
    except Exception as error:
        damage = (OSError, ValueError, EOFError, TypeError, IndexError, zipfile.BadZipFile, zlib.error)
        if not isinstance(error, damage) and type(error).__name__ != "MatReadError":
            raise
        raise InputError(f"{path} cannot be read as {kind}; it may be truncated or damaged ({error}).") from None
    return {name: array for name, array in arrays.items() if array.dtype.kind in "fiubcM" and array.size > 1}


class _Reopened:
    """A .npy file that is mapped anew for each read, so that its pages do not pile up in memory."""

    def __init__(self, path: PathLike, mapped: Any) -> None:
        self.path, self.shape, self.dtype, self.ndim = path, mapped.shape, mapped.dtype, mapped.ndim
        self.size = mapped.size

    def __getitem__(self, key: Any) -> Any:
        return np.array(np.load(self.path, mmap_mode="r")[key])


def _deferred(array: Any) -> Any:
    if array.size <= _LAZY_ABOVE:
        return np.asarray(array[...])
    import dask.array

    return dask.array.from_array(array, chunks=-1, name=False, meta=np.empty((0,) * array.ndim, array.dtype))


def _read_npy(path: PathLike) -> dict[str, Any]:
    return {BARE_NAME: _deferred(_Reopened(path, np.load(path, mmap_mode="r")))}


def _read_npz(path: PathLike) -> dict[str, Any]:
    with np.load(path) as archive:
        arrays = {BARE_NAME if name == "arr_0" else name: archive[name] for name in archive.files}
    if not any(isinstance(array, np.ndarray) for array in arrays.values()):
        raise ValueError("it is a zip archive without arrays; save a spreadsheet as CSV")
    return {name: array for name, array in arrays.items() if isinstance(array, np.ndarray)}


def _read_mat(path: PathLike) -> dict[str, Any]:
    from scipy.io import loadmat

    def flatten(entries: Mapping[str, Any]) -> dict[str, Any]:
        found = {name: value for name, value in entries.items() if isinstance(value, np.ndarray)}
        for name, struct in entries.items():
            if isinstance(struct, dict):
                found |= {f"{name}.{key}" if key in found else key: value for key, value in flatten(struct).items()}
        return found

    return flatten(loadmat(str(path), simplify_cells=True, appendmat=False))


def _read_hdf5(path: PathLike) -> dict[str, Any]:
    import h5py

    file = h5py.File(path, "r")
    datasets: dict[str, Any] = {}
    file.visititems(lambda name, item: datasets.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    leaves = [name.rpartition("/")[2] for name in datasets]
    arrays = {}
    for (name, item), leaf in zip(datasets.items(), leaves, strict=True):
        matlab_class = item.attrs.get("MATLAB_class")
        if name.startswith("#") or matlab_class == b"char" or not item.shape:
            continue
        array = _deferred(item)
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        arrays[leaf if leaves.count(leaf) == 1 else name] = array if matlab_class is None else array.T
    if all(isinstance(array, np.ndarray) for array in arrays.values()):
        file.close()
    return arrays


def is_netcdf4(path: PathLike) -> bool:
    """Whether an HDF5 file has named dimensions."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return any("DIMENSION_LIST" in item.attrs for item in file.values() if item is not None)
    except OSError:
        raise InputError(f"{path} is not a readable NetCDF or HDF5 file; it may be truncated or damaged.") from None


def from_arrays(arrays: Mapping[str, Any], settings: ReadSettings, source: str) -> xr.Dataset:
    """Arrays that have an axis as long as the time vector become variables; other vectors, their coordinates."""
    arrays = {name: array.squeeze() if max(array.shape) == array.size else array for name, array in arrays.items()}
    vectors = {name: np.asarray(array) for name, array in arrays.items() if array.ndim == 1}
    time_name = find_time(list(vectors), settings.time, source)
    if time_name is None and settings.dt is None:
        named = f"name the vector of times with --time (one of {', '.join(vectors)}), or " if vectors else ""
        axis = "" if settings.time_axis else ", and the axis with --time-axis first or --time-axis last"
        raise InputError(f"{source} has no times: {named}give their step with --dt{axis}.")
    if time_name is not None and settings.dt is not None:
        raise InputError(f"{source} has its own times, in '{time_name}', so --dt does not apply.")
    count = len(vectors.pop(time_name)) if time_name else None
    fields = {name: array for name, array in arrays.items() if array.ndim > 1 and count in (None, *array.shape)}
    if settings.variables and not settings.split:
        fields = {name: array for name, array in fields.items() if match(name, settings.variables)}
    axes = {name: _time_axis(name, array.shape, count, settings, source) for name, array in fields.items()}
    space = {size for name, axis in axes.items() for k, size in enumerate(fields[name].shape) if k != axis}
    if count is None and axes:
        count = next(fields[name].shape[axis] for name, axis in axes.items())
    series = [name for name, vector in vectors.items() if count in (None, len(vector))]
    axes |= {name: 0 for name in series if len(vectors[name]) not in space or name in (settings.variables or [])}
    if not axes:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        select_variables(list(arrays), settings, source)
        raise InputError(f"{source} has no array with one entry per time. It holds: {shapes or 'no numbers'}.")
    grid = {name: vector for name, vector in vectors.items() if name not in axes}
    variables = {name: _variable(arrays[name], axis, grid) for name, axis in axes.items()}
    if settings.split:
        variables = _split(variables, settings.split, source)
    variables = {new: variables[old] for old, new in select_variables(list(variables), settings, source).items()}
    lengths = {variable.sizes["time"] for variable in variables.values()}
    if len(lengths) > 1:
        raise InputError(f"{source}: {', '.join(variables)} differ in their number of times. Choose with --variables.")
    times = np.asarray(arrays[time_name]) if time_name else (settings.dt or 1.0) * np.arange(lengths.pop())
    dataset = xr.Dataset(_with_distinct_dimensions(variables), {"time": times}, {"time_name": time_name or "time"})
    return dataset.assign_coords({name: grid[name] for name in grid if dataset.sizes.get(name) == len(grid[name])})


def _time_axis(name: str, shape: tuple[int, ...], count: int | None, settings: ReadSettings, source: str) -> int:
    possible = [k for k, size in enumerate(shape) if count in (None, size)]
    if settings.time_axis:
        axis = 0 if settings.time_axis == "first" else len(shape) - 1
        if axis not in possible:
            raise InputError(
                f"{source}: '{name}' is {shape}, so its {settings.time_axis} axis is not the {count} times."
            )
        return axis
    if len(possible) > 1:
        raise InputError(
            f"{source}: cannot tell which axis of '{name}', {shape}, is time. "
            "Say so with --time-axis first or --time-axis last."
        )
    return possible[0]


def _variable(array: Any, time_axis: int, grid: Mapping[str, Any]) -> xr.Variable:
    """An axis takes the name of the only vector of its length, if it is the only axis of that length."""
    sizes = [size for k, size in enumerate(array.shape) if k != time_axis]
    names = []
    for k, size in enumerate(sizes):
        fitting = [name for name, vector in grid.items() if len(vector) == size and "/" not in name]
        evident = len(fitting) == 1 and sizes.count(size) == 1
        names.append(fitting[0] if evident else "point" if len(sizes) == 1 else f"axis_{k + 1}")
    names.insert(time_axis, "time")
    return xr.Variable(names, array)


def _with_distinct_dimensions(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    sizes: dict[Any, int] = {}
    result = {}
    for name, variable in variables.items():
        dims = [dim if sizes.setdefault(dim, size) == size else f"{dim}_{size}" for dim, size in variable.sizes.items()]
        result[name] = xr.Variable(dims, variable.data)
    return result


def _split(variables: dict[str, xr.Variable], names: list[str], source: str) -> dict[str, xr.Variable]:
    """Cut one array into equal parts along its first axis of space."""
    if len(variables) != 1 or len(set(names)) != len(names):
        raise InputError(f"{source}: --split needs one array, and distinct names for its parts.")
    (variable,) = variables.values()
    dimension = next((dim for dim in variable.dims if dim != "time"), None)
    size = variable.sizes.get(dimension, 1)
    if dimension is None or size % len(names):
        raise InputError(
            f"{source}: {size} values per time cannot be split into {len(names)} equal variables. "
            "Check --split and --time-axis."
        )
    step = size // len(names)
    parts = {name: variable.isel({dimension: slice(k * step, (k + 1) * step)}) for k, name in enumerate(names)}
    return {name: part.squeeze(dimension) if step == 1 else part for name, part in parts.items()}
