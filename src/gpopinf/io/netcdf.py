"""CF NetCDF files and xarray Datasets as observations."""

import warnings

import numpy as np
import xarray as xr

from gpopinf.errors import InputError
from gpopinf.io.atomic import PathLike
from gpopinf.io.names import find_time, select_variables
from gpopinf.io.text import first_bytes
from gpopinf.settings import ReadSettings

_DEFAULT_FILL = 9.9e36  # netCDF writes 9.97e36 where nothing was stored
_LINKS = ("bounds", "climatology", "grid_mapping")


def open_netcdf(path: PathLike) -> xr.Dataset:
    """Open lazily. Dates are decoded where their units allow it."""
    start = first_bytes(path, 4)
    try:
        if start in (b"CDF\x01", b"CDF\x02"):
            _check_classic_length(path)
        raw = xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
    except (OSError, ValueError, IndexError, TypeError):
        raise InputError(f"{path} is not a readable NetCDF file; it may be truncated or damaged.") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # two fill values; dates beyond datetime64
        try:
            return xr.decode_cf(raw, decode_timedelta=False)
        except (ValueError, OverflowError):  # such as "months since", which has no fixed length
            return xr.decode_cf(raw, decode_timedelta=False, decode_times=False)


def _check_classic_length(path: PathLike) -> None:
    """netCDF reads zeros past the end of a truncated classic file. SciPy's reader raises instead."""
    from scipy.io import netcdf_file

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        netcdf_file(path, mmap=True).close()


def from_dataset(dataset: xr.Dataset, settings: ReadSettings, source: str) -> xr.Dataset:
    """The variables that change in time, with their time dimension renamed to `time`."""
    name = time_variable(dataset, settings, source)
    dimension = str(dataset[name].dims[0])
    if settings.dt is not None:
        times = xr.Variable("time", settings.dt * np.arange(dataset.sizes[dimension]))
    elif name in dataset.variables:
        times = xr.Variable("time", dataset[name].values, dataset[name].attrs, dataset[name].encoding)
    else:
        raise InputError(f"{source}: the dimension '{name}' has no times. Give their step with --dt.")
    linked = {
        str(variable.attrs.get(link, variable.encoding.get(link)))
        for variable in dataset.variables.values()
        for link in _LINKS
    }
    changing = [
        str(key)
        for key, variable in dataset.data_vars.items()
        if dimension in variable.dims and key != name and key not in linked and variable.dtype.kind in "fiubc"
    ]
    changing = [key for key in changing if settings.variables or not key.endswith(("_bnds", "_bounds"))]
    if not changing:
        raise InputError(f"{source} has no numeric variable along '{dimension}'.")
    chosen = select_variables(changing, settings, source)
    dataset = dataset.set_coords(linked & set(map(str, dataset.variables)))
    grid = {key: value.variable for key, value in dataset.coords.items() if dimension not in value.dims}
    result = xr.Dataset({new: dataset[old].variable for old, new in chosen.items()})
    grid = {key: value for key, value in grid.items() if set(value.dims) <= set(result.dims) or key in linked}
    grid.pop("time", None)
    if dimension != "time":
        if "time" in result.dims:
            raise InputError(f"{source}: time is '{dimension}', but another dimension is named 'time'; rename it.")
        result = result.rename_dims({dimension: "time"})
    return result.assign_coords(grid).assign_coords(time=times).assign_attrs(time_name=name)


def time_variable(dataset: xr.Dataset, settings: ReadSettings, source: str) -> str:
    """The name of the vector or dimension that is time."""
    vectors = [str(key) for key, value in dataset.variables.items() if value.ndim == 1]
    name = find_time(vectors, settings.time, source, required=False)
    name = name or find_time([*vectors, *map(str, dataset.dims)], settings.time, source)
    if name:
        return name
    marked = [
        key
        for key in vectors
        if dataset[key].attrs.get("axis") == "T"
        or dataset[key].attrs.get("standard_name") == "time"
        or dataset[key].dtype.kind in "Mm"
        or "calendar" in dataset[key].encoding
    ]
    if len(marked) != 1:
        options = ", ".join(dict.fromkeys([*map(str, dataset.dims), *vectors]))
        raise InputError(f"{source}: cannot tell which of {options or 'its variables'} is time. Name it with --time.")
    return marked[0]


def mask_invalid(variable: xr.DataArray) -> xr.DataArray:
    """NaN for netCDF's default fill value and for values outside the CF valid range."""
    attrs, encoding = variable.attrs, variable.encoding
    low, high = attrs.get("valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)))
    if "scale_factor" in encoding or "add_offset" in encoding:
        low, high = -np.inf, np.inf  # files disagree on whether the range is packed too
    unwritten = (variable > _DEFAULT_FILL) & (variable < 1e37)
    return variable.where(~(unwritten | (variable < low) | (variable > high)))
