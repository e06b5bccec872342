"""A Dataset, whose dimensions have names and whose variables may follow CF, as a piece."""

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

_LINKS = ("bounds", "climatology", "grid_mapping")
_BOOKKEEPING = re.compile(r"date(sec)?|time(step)?|n[ds]cur|nsteph|itimestep")  # the time once more, as models write it
_DATE_TEXT = re.compile(r"\d{4}-\d\d-\d\d([T _]\d\d:\d\d.*)?")


def from_dataset(dataset: xr.Dataset, settings: ReadSettings, source: str) -> xr.Dataset:
    """The variables that change in time, with their time dimension renamed to `time`. The rest are coordinates."""
    moment = _scalar_time(dataset, settings)
    choice = (
        None
        if moment and (settings.time or _is_dated(dataset.variables[moment]) or moment == "time")
        else time_of(dataset, settings, source)
    )
    if choice is None and not moment and settings.time_axis and settings.dt and dataset.data_vars:
        dims = max(dataset.data_vars.values(), key=lambda each: each.size).dims
        choice = Choice(str(dims[0 if settings.time_axis == "first" else -1]), "as asked")
    if choice is None:
        if not (moment or is_snapshot(settings) or "mesh_points" in dataset.variables):
            options = ", ".join(
                dict.fromkeys(
                    map(str, [*dataset.dims, *(key for key, value in dataset.variables.items() if value.ndim == 1)])
                )
            )
            raise InputError(
                f"{source}: cannot tell which of {options or 'its variables'} is time. Name it with "
                f"--time. {JOIN_ADVICE}"
            )
        fields, grid = _parts(dataset, None, moment, settings, source)
        if moment is None:
            return snapshot_piece(fields, grid)
        return snapshot_piece(fields, grid, dataset[moment].values, moment, dataset[moment].attrs.get("units"))
    dimension = str(dataset[choice.name].dims[0])
    fields, grid = _parts(dataset, dimension, choice.name, settings, source)
    if dimension != "time" and any("time" in each.dims for each in fields.values()):
        raise InputError(f"{source}: time is '{dimension}', but another dimension is named 'time'; rename it.")
    if dimension != "time":
        fields = {
            str(name): each for name, each in xr.Dataset(fields).rename_dims({dimension: "time"}).variables.items()
        }
    if settings.dt is not None:
        return stepped_piece(fields, grid, dataset.sizes[dimension], settings.dt).assign_attrs(time_name=choice.name)
    if choice.name not in dataset.variables:
        raise InputError(f"{source}: the dimension '{choice.name}' has no times. Give their step with --dt.")
    return timed_piece(
        fields, grid, times_in(dataset.variables[choice.name], source), choice, dataset[choice.name].attrs.get("units")
    )


def time_of(dataset: xr.Dataset, settings: ReadSettings, source: str) -> Choice | None:
    """The vector or dimension that is time."""
    candidates = [
        Candidate(str(name), each.values, each.attrs, _is_dated(each), each.dims == (name,))
        for name, each in dataset.variables.items()
        if each.ndim == 1 and each.size and (each.dtype.kind in "fiu" or _is_dated(each) or settings.time)
    ]
    bare = [Candidate(str(name), None) for name in dataset.dims if name not in dataset.variables]
    return choose_time([*candidates, *bare], settings, source)


def times_in(variable: xr.Variable, source: str) -> Any:
    """(m,): numbers or dates, which may be stored as text."""
    if variable.dtype.kind in "SUO" and _is_dated(variable) and isinstance(variable.values.flat[0], str | bytes):
        return parse_dates([text.replace("_", " ") for text in variable.values.astype(str)], None, source)
    return mask_invalid(variable).values if variable.dtype.kind == "f" else variable.values


def _is_dated(variable: xr.Variable) -> bool:
    if variable.dtype.kind not in "SUO" or not variable.size:
        return variable.dtype.kind in "Mm"
    first = variable.values.flat[0]
    return isinstance(first, cftime.datetime) or bool(
        _DATE_TEXT.fullmatch(first.decode("latin-1") if isinstance(first, bytes) else str(first))
    )


def _scalar_time(dataset: xr.Dataset, settings: ReadSettings) -> str | None:
    """The time of a snapshot. Beside an axis of time, a lone date is only a reference."""
    scalars = [
        str(name)
        for name, each in dataset.variables.items()
        if not each.ndim and (each.dtype.kind in "fiuM" or _is_dated(each))
    ]
    if settings.time:
        return match(settings.time, scalars)
    if any(
        each.ndim == 1 and (_is_dated(each) or (each.dims == (name,) and time_rank(str(name)) is not None))
        for name, each in dataset.variables.items()
    ):
        return None
    return likeliest_time(scalars) or next((name for name in scalars if _is_dated(dataset.variables[name])), None)


def _parts(
    dataset: xr.Dataset, dimension: str | None, time: str | None, settings: ReadSettings, source: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    variables = {str(name): each for name, each in dataset.variables.items() if name != time}
    linked = {
        str(each.attrs.get(link, each.encoding.get(link))) for each in dataset.variables.values() for link in _LINKS
    }
    changing = [
        name
        for name, each in variables.items()
        if name not in dataset.coords
        and dimension in (None, *each.dims)
        and name not in linked
        and each.dtype.kind in "fiubc"
    ]
    if not settings.variables:
        ancillary = {
            name for each in variables.values() for name in str(each.attrs.get("ancillary_variables", "")).split()
        }
        flags = [
            name
            for name in changing
            if name in ancillary or {"flag_values", "flag_masks"} & variables[name].attrs.keys()
        ]
        for name in flags:
            warn(f"{source}: '{name}' describes other variables' quality, so it is left out, and not applied to them.")
        flags += [name for name in changing if variables[name].ndim == 1 and _BOOKKEEPING.fullmatch(name)]
        changing = [name for name in changing if name not in flags and not name.endswith(("_bnds", "_bounds"))]
        if dimension is None and any(variables[name].ndim for name in changing):
            changing = [name for name in changing if variables[name].ndim]
    if not changing:
        raise InputError(f"{source} has no numeric variable" + (f" along '{dimension}'." if dimension else "."))
    chosen = {name: name for name in changing} if settings.split else select_variables(changing, settings, source)
    grid = {
        name: each
        for name, each in variables.items()
        if name not in changing
        and name != "time"
        and not {dimension, "time"} & set(each.dims)
        and each.dtype.kind != "V"
    }
    return {new: variables[old] for old, new in chosen.items()}, grid


def mask_invalid(variable: xr.Variable) -> xr.Variable:
    """NaN for what netCDF fills unwritten values with, and for values outside the CF valid range."""
    from netCDF4 import default_fillvals

    attrs, encoding = variable.attrs, variable.encoding
    stored, scale, offset = (
        np.dtype(encoding.get("dtype", float)),
        encoding.get("scale_factor", 1),
        encoding.get("add_offset", 0),
    )
    limits = np.ravel(attrs.get("valid_range", ()))
    edges = list(limits) if len(limits) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    values, invalid = variable.data, abs(variable.data / default_fillvals["f4"] - 1) < 1e-6
    if stored.kind in "iu" and stored.itemsize > 1 and "_FillValue" not in encoding and "_Unsigned" not in encoding:
        invalid = invalid | (abs((values - offset) / scale - default_fillvals[stored.str[1:]]) < 0.5)
    for sign, edge in zip((-1, 1), map(np.asarray, edges), strict=True):
        if edge.size != 1 or edge.dtype.kind not in "fiu":
            continue
        if edge.dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
            edge = edge.astype(f"u{stored.itemsize}")
        if stored.kind in "iu" and edge.dtype.kind in "iu":  # a range of the packed type is packed too
            invalid = invalid | (sign * ((values - offset) / scale - float(edge.item())) > 0.5)
        else:
            invalid = invalid | (values > edge if sign > 0 else values < edge)
    return variable.to_base_variable().copy(data=np.where(invalid, np.nan, values))
