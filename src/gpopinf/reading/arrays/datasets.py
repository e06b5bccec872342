"""Converting a Dataset, whose dimensions have names and whose variables may follow the CF conventions, to a piece."""

import re
from typing import Any

import cftime
import numpy as np
import xarray as xr

from gpopinf.reading.arrays.pieces import JOIN_ADVICE, is_snapshot, snapshot_piece, stepped_piece, timed_piece
from gpopinf.reading.parsing.dates import parse_dates
from gpopinf.reading.parsing.names import likeliest_time, match, select_variables, time_rank
from gpopinf.reading.parsing.time_choice import Candidate, Choice, choose_time
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings

_LINK_ATTRIBUTES = ("bounds", "climatology", "grid_mapping")  # CF attributes that name a variable which is not data
_TIME_COPY = re.compile(r"date(sec)?|time(step)?|n[ds]cur|nsteph|itimestep")  # names under which models repeat the time
_DATE_TEXT = re.compile(r"\d{4}-\d\d-\d\d([T _]\d\d:\d\d.*)?")


def from_dataset(dataset: xr.Dataset, settings: ReadSettings, source: str) -> xr.Dataset:
    """The piece of the variables that change in time, whose dimension is renamed `time`. The rest are coordinates."""
    scalar_name = _scalar_time_name(dataset, settings)
    if scalar_name and (settings.time or _is_dated(dataset.variables[scalar_name]) or scalar_name == "time"):
        return _snapshot(dataset, scalar_name, settings, source)

    choice = time_of(dataset, settings, source)
    if choice is None and not scalar_name and settings.time_axis and settings.dt and dataset.data_vars:
        largest = max(dataset.data_vars.values(), key=lambda variable: variable.size)
        axis = 0 if settings.time_axis == "first" else -1
        choice = Choice(str(largest.dims[axis]), "as asked")
    if choice is not None:
        return _time_series(dataset, choice, settings, source)

    if scalar_name or is_snapshot(settings) or "mesh_points" in dataset.variables:
        return _snapshot(dataset, scalar_name, settings, source)
    vectors = [name for name, variable in dataset.variables.items() if variable.ndim == 1]
    distinct_names = dict.fromkeys(str(name) for name in [*dataset.dims, *vectors])
    options = ", ".join(distinct_names) or "its variables"
    raise InputError(f"{source}: cannot tell which of {options} is time. Name it with --time. {JOIN_ADVICE}")


def _snapshot(dataset: xr.Dataset, time_name: str | None, settings: ReadSettings, source: str) -> xr.Dataset:
    """The piece of a Dataset without a time axis. `time_name` is the scalar that holds its time, if there is one."""
    fields, grid = _fields_and_grid(dataset, None, time_name, settings, source)
    if time_name is None:
        return snapshot_piece(fields, grid)
    time = dataset[time_name]
    return snapshot_piece(fields, grid, time=time.values, name=time_name, units=time.attrs.get("units"))


def _time_series(dataset: xr.Dataset, choice: Choice, settings: ReadSettings, source: str) -> xr.Dataset:
    """The piece of a Dataset whose time is the chosen vector or dimension."""
    time_dim = str(dataset[choice.name].dims[0])
    fields, grid = _fields_and_grid(dataset, time_dim, choice.name, settings, source)
    if time_dim != "time":
        if any("time" in field.dims for field in fields.values()):
            raise InputError(f"{source}: time is '{time_dim}', but another dimension is named 'time'; rename it.")
        renamed = xr.Dataset(fields).rename_dims({time_dim: "time"})
        fields = {str(name): field for name, field in renamed.variables.items()}

    if settings.dt is not None:
        return stepped_piece(fields, grid, dataset.sizes[time_dim], settings.dt).assign_attrs(time_name=choice.name)
    if choice.name not in dataset.variables:
        raise InputError(f"{source}: the dimension '{choice.name}' has no times. Give their step with --dt.")
    times = times_in(dataset.variables[choice.name], source)
    return timed_piece(fields, grid, times, choice, units=dataset[choice.name].attrs.get("units"))


def time_of(dataset: xr.Dataset, settings: ReadSettings, source: str) -> Choice | None:
    """The vector or dimension that is time, if any."""
    candidates = []
    for name, variable in dataset.variables.items():
        if variable.ndim != 1 or not variable.size:
            continue
        dated = _is_dated(variable)
        if variable.dtype.kind in "fiu" or dated or settings.time:
            is_axis = variable.dims == (name,)
            candidates.append(Candidate(str(name), variable.values, attrs=variable.attrs, dated=dated, is_axis=is_axis))
    for dim in dataset.dims:
        if dim not in dataset.variables:
            candidates.append(Candidate(str(dim), None))
    return choose_time(candidates, settings, source)


def times_in(variable: xr.Variable, source: str) -> Any:
    """The numbers or dates in a vector of times, (m,). Dates that are stored as text are parsed."""
    if variable.dtype.kind in "SUO" and _is_dated(variable) and isinstance(variable.values.flat[0], str | bytes):
        texts = [text.replace("_", " ") for text in variable.values.astype(str)]
        return parse_dates(texts, None, source)
    if variable.dtype.kind == "f":
        return mask_invalid(variable).values
    return variable.values


def _is_dated(variable: xr.Variable) -> bool:
    """Whether it holds dates or durations. For text and objects, the first value decides."""
    if variable.dtype.kind not in "SUO" or not variable.size:
        return variable.dtype.kind in "Mm"
    first = variable.values.flat[0]
    if isinstance(first, cftime.datetime):
        return True
    text = first.decode("latin-1") if isinstance(first, bytes) else str(first)
    return _DATE_TEXT.fullmatch(text) is not None


def _scalar_time_name(dataset: xr.Dataset, settings: ReadSettings) -> str | None:
    """The name of the scalar that holds a snapshot's time. If there is a time axis, a lone date is only a reference."""
    scalars = []
    for name, variable in dataset.variables.items():
        if not variable.ndim and (variable.dtype.kind in "fiuM" or _is_dated(variable)):
            scalars.append(str(name))
    if settings.time:
        return match(settings.time, scalars)

    for name, variable in dataset.variables.items():
        is_time_axis = variable.dims == (name,) and time_rank(str(name)) is not None
        if variable.ndim == 1 and (_is_dated(variable) or is_time_axis):
            return None
    dates = (name for name in scalars if _is_dated(dataset.variables[name]))
    return likeliest_time(scalars) or next(dates, None)


def _fields_and_grid(
    dataset: xr.Dataset, time_dim: str | None, time_name: str | None, settings: ReadSettings, source: str
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """The selected data variables, and the variables that are constant in time. A snapshot has no `time_dim`."""
    variables = {str(name): variable for name, variable in dataset.variables.items() if name != time_name}
    linked = set()
    for variable in dataset.variables.values():
        for attribute in _LINK_ATTRIBUTES:
            linked.add(str(variable.attrs.get(attribute, variable.encoding.get(attribute))))

    data_names = []
    for name, variable in variables.items():
        if name in dataset.coords or name in linked:
            continue
        if time_dim in (None, *variable.dims) and variable.dtype.kind in "fiubc":
            data_names.append(name)
    if not settings.variables:
        data_names = _without_auxiliary(data_names, variables, source)
        if time_dim is None and any(variables[name].ndim for name in data_names):
            data_names = [name for name in data_names if variables[name].ndim]
    if not data_names:
        ending = f" along '{time_dim}'." if time_dim else "."
        raise InputError(f"{source} has no numeric variable{ending}")

    if settings.split:
        fields = {name: variables[name] for name in data_names}
    else:
        new_names = select_variables(data_names, settings, source)
        fields = {new_name: variables[name] for name, new_name in new_names.items()}

    grid = {}
    for name, variable in variables.items():
        depends_on_time = name == "time" or time_dim in variable.dims or "time" in variable.dims
        if name not in data_names and not depends_on_time and variable.dtype.kind != "V":
            grid[name] = variable
    return fields, grid


def _without_auxiliary(names: list[str], variables: dict[str, xr.Variable], source: str) -> list[str]:
    """`names` without quality flags, which get a warning, copies of the time, and the bounds of cells."""
    ancillary = set()
    for variable in variables.values():
        ancillary.update(str(variable.attrs.get("ancillary_variables", "")).split())

    kept = []
    for name in names:
        variable = variables[name]
        if name in ancillary or "flag_values" in variable.attrs or "flag_masks" in variable.attrs:
            warn(f"{source}: '{name}' describes other variables' quality, so it is left out, and not applied to them.")
            continue
        is_time_copy = variable.ndim == 1 and _TIME_COPY.fullmatch(name)
        if not is_time_copy and not name.endswith(("_bnds", "_bounds")):
            kept.append(name)
    return kept


def mask_invalid(variable: xr.Variable) -> xr.Variable:
    """`variable` with NaN for netCDF's default fill values, which mark unwritten data, and outside CF's valid range."""
    from netCDF4 import default_fillvals

    encoding = variable.encoding
    stored_dtype = np.dtype(encoding.get("dtype", float))
    stored_as_integers = stored_dtype.kind in "iu"
    scale = encoding.get("scale_factor", 1)
    offset = encoding.get("add_offset", 0)
    values = variable.data

    invalid = abs(values / default_fillvals["f4"] - 1) < 1e-6
    if (
        stored_as_integers
        and stored_dtype.itemsize > 1
        and "_FillValue" not in encoding
        and "_Unsigned" not in encoding
    ):
        fill_value = default_fillvals[stored_dtype.str[1:]]
        invalid = invalid | (abs((values - offset) / scale - fill_value) < 0.5)

    valid_range = np.ravel(variable.attrs.get("valid_range", ()))
    if len(valid_range) == 2:
        limits = list(valid_range)
    else:
        limits = [variable.attrs.get("valid_min"), variable.attrs.get("valid_max")]
    for sign, limit in zip((-1, 1), map(np.asarray, limits), strict=True):
        if limit.size != 1 or limit.dtype.kind not in "fiu":
            continue
        if limit.dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
            limit = limit.astype(f"u{stored_dtype.itemsize}")
        if stored_as_integers and limit.dtype.kind in "iu":  # A limit of the packed type is packed too.
            invalid = invalid | (sign * ((values - offset) / scale - float(limit.item())) > 0.5)
        elif sign > 0:
            invalid = invalid | (values > limit)
        else:
            invalid = invalid | (values < limit)
    return variable.to_base_variable().copy(data=np.where(invalid, np.nan, values))
