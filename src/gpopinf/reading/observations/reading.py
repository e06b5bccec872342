"""Any one source of data, as a piece: a Dataset with a `time` dimension."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.reading.arrays import streaming
from gpopinf.reading.arrays.array_files import from_arrays
from gpopinf.reading.arrays.components import split_variable
from gpopinf.reading.arrays.datasets import from_dataset, mask_invalid
from gpopinf.reading.arrays.groups import Groups, from_groups
from gpopinf.reading.arrays.joining import joined
from gpopinf.reading.arrays.pieces import is_snapshot
from gpopinf.reading.formats.catalogue import EXODUS, TABLE, format_of
from gpopinf.reading.formats.exodus import is_exodus
from gpopinf.reading.parsing.names import (
    BARE_NAME,
    NoSuchColumnsError,
    SomeVariables,
    hints_at_time,
    is_counter,
    labels_rows,
    netcdf_name,
    select_variables,
    time_rank,
    unused,
)
from gpopinf.reading.parsing.time_choice import Candidate
from gpopinf.reading.tables.columns import Table, frame_table
from gpopinf.reading.tables.tables import from_table
from gpopinf.runtime.arrays import check_finite
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.netcdf import open_netcdf
from gpopinf.storage.store import get_json

_SILENT_IMAGINARY = 1e-6  # of the real part: what an inverse FFT in single precision leaves
_NEGLIGIBLE_IMAGINARY = 1e-4  # of the real part's variation: what a spectral solver leaves


def is_path(source: Any) -> bool:
    """Whether a source is a file's name, and not the data themselves."""
    return isinstance(source, str | os.PathLike)


def describe_source(source: Any) -> str:
    """What messages call a source."""
    return str(source) if is_path(source) else "the data"


def file_format(path: Any) -> str:
    """`table` for a plain text table, and otherwise the name in `formats.catalogue`."""
    return "table" if (kind := format_of(path)) is TABLE else kind.name


def open_source(source: Any) -> Any:
    """A file of the package's own as a lazy Dataset; anything else as it is."""
    if (
        is_path(source)
        and file_format(source) == "NetCDF"
        and "gpopinf_format" in (dataset := open_netcdf(source)).attrs
    ):
        return dataset
    return source


def reading_like(model: xr.Dataset, source: Any, reading: ReadSettings) -> ReadSettings:
    """The options given, and for the rest those with which the model's own data were read."""
    stored, kind = get_json(model, "settings"), file_format(source) if is_path(source) else None
    kept = ["date_order", "decimal"]
    if isinstance(source, np.ndarray) or kind in ("npy", "MATLAB", "HDF5", "npz"):
        kept += ["dt", "time_axis", "split", *["time"] * (kind not in (None, "npy"))]
    elif kind in ("table", "Excel", "Parquet"):
        kept += ["space", *["dt", "time_axis", "split"] * (stored.get("time_axis") == "last")]
    return ReadSettings(**{name: stored.get(name) for name in kept} | reading.model_dump(exclude_none=True))


@contextmanager
def _damage_reported(label: str, kind: str) -> Iterator[None]:
    """The libraries raise errors of every type for a file that is cut short."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"{label} cannot be read as {kind}; it may be truncated or damaged ({error or type(error).__name__})."
        ) from error


def read_raw(source: Any, settings: ReadSettings, label: str) -> Any:
    """What a source holds, before its meaning is sought. See `formats.catalogue.Format`."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.Series) and (settings.dt is None or is_snapshot(settings)):  # or it is a bare array
        source = source.to_frame(BARE_NAME if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return frame_table(source, settings, label)
    if isinstance(source, xr.DataArray):
        return source.to_dataset(name=source.name or BARE_NAME)
    if not is_path(source):
        return source if isinstance(source, xr.Dataset) else _as_arrays(source)
    kind = format_of(source)
    if kind.read is None:
        raise InputError(f"{label} is {kind.name}, which is not read. {kind.advice}")
    if kind.extra and find_spec(kind.extra[0]) is None:
        raise InputError(f'{label} is {kind.name}, which needs an extra: pip install "gpopinf[{kind.extra[1]}]"')

    def guarded(steps: Iterator[Any]) -> Iterator[Any]:
        with _damage_reported(label, kind.name):
            yield from steps

    with _damage_reported(label, kind.name):
        raw = kind.read(source, settings)
    if (
        isinstance(raw, Groups)
        and is_exodus(raw[""])
        and EXODUS.read
        and not {*(settings.variables or ())} & {*raw[""]}
    ):
        raw = EXODUS.read(source, settings)
    return guarded(raw) if isinstance(raw, Iterator) else raw


def read_source(source: Any, settings: ReadSettings, label: str) -> xr.Dataset:
    """From a path, Dataset, DataArray, DataFrame, array or mapping of arrays. Times are left as they come."""
    whole = settings.model_copy(update={"variables": None}) if settings.split else settings
    raw = read_raw(source, whole, label)
    if isinstance(raw, Table):
        piece = from_table(raw)
    elif isinstance(raw, xr.Dataset):
        piece = from_dataset(raw, whole, label)
    elif isinstance(raw, Groups):
        piece = from_groups(raw, whole, label)
    elif isinstance(raw, Iterator):
        piece = joined(_step_pieces(raw, whole, label), whole, label)
    else:
        piece = from_arrays(raw, whole, label)
    if settings.split:
        if set(piece.data_vars) != set(settings.split):
            piece = split_variable(piece, settings.split, label)
        chosen = select_variables(settings.split, settings, label)
        piece = piece.drop_vars(set(settings.split) - set(chosen)).rename(chosen)
    if not all(piece.variables[name].size for name in piece.data_vars):
        raise InputError(f"{label} holds no values.")
    piece = _without_unwritten(_cleaned(piece, label), label)
    if settings.variables is None:
        _warn_of_clocks(piece := _without_counters(piece), label)
    return piece


def _step_pieces(steps: Iterator[Any], settings: ReadSettings, label: str) -> Iterator[tuple[str, xr.Dataset]]:
    """An index may list each variable's steps apart, so an entry need have only some of those asked for."""
    some, names = SomeVariables.of(settings), dict[str, None]()
    for name, step in steps:
        names |= dict.fromkeys(map(str, step.data_vars))
        with suppress(NoSuchColumnsError):
            yield name, from_dataset(step, some, name)
    if names:
        select_variables(list(names), settings, label)


def _without_counters(piece: xr.Dataset) -> xr.Dataset:
    """Without the numbers of the rows or of a solver's iterations, unless there is nothing else."""
    counters = {}
    for name in map(str, piece.data_vars):
        field = piece.variables[name]
        own = str(field.attrs.get("long_name", name)) if name[0] == "_" else name
        if not (is_counter(own) or labels_rows(own)) or field.ndim > 1 or field.dtype.kind == "c":
            continue
        values = Candidate(name, field.values)
        if not (field.values % 1).any() and (values.even or "iter" in own.casefold()):
            counters[name] = own
    if not counters or len(counters) == len(piece.data_vars):
        return piece
    return piece.drop_vars(counters).assign_attrs(counters=", ".join(counters.values()))


def _warn_of_clocks(piece: xr.Dataset, label: str) -> None:
    """A count of steps, or a second clock, is hardly meant to be forecast."""
    for name in map(str, piece.data_vars):
        own = str(piece.variables[name].attrs.get("long_name", name)) if name[0] == "_" else name
        if time_rank(own) in (0, 2) or not (is_counter(own) or hints_at_time(own)):
            continue
        field = piece.variables[name]
        values = Candidate(name, field.isel({dim: 0 for dim in field.dims if dim != "time"}).values)
        if values.even or (values.rising and not is_counter(own)):
            warn(f"{label}: '{own}' runs with time, but is read as a variable. Leave it out with --variables.")


def _without_unwritten(piece: xr.Dataset, label: str) -> xr.Dataset:
    """A run that stops early leaves zeros at the end of arrays that were made for all of it, the times too."""
    times = piece["time"].values
    if times.dtype.kind not in "fiu" or times[-1] != 0 or not times.any():
        return piece
    count = int(np.flatnonzero(times)[-1]) + 1
    if count < 2 or times[count - 1] < 0 or not (times[1:count] > times[: count - 1]).all():
        return piece
    lone_start = times[0] != 0 and count == len(times) - 1  # one row for time zero may well come last
    if lone_start or any(each.isel(time=slice(count, None)).fillna(0).any() for each in piece.data_vars.values()):
        return piece
    warn(f"{label}: the last {len(times) - count} times and their values are all zero, and are left out as unwritten.")
    return piece.isel(time=slice(count))


def _as_arrays(source: Any) -> dict[str, Any]:
    named = source if isinstance(source, Mapping) else {BARE_NAME: source}
    arrays = {
        str(name): np.ma.filled(value.astype(np.result_type(value.dtype, float)), np.nan)
        if np.ma.isMaskedArray(value)
        else np.atleast_1d(value)
        for name, value in named.items()
    }
    if any(array.dtype.kind not in "fiubcMm" for array in arrays.values()):
        raise InputError("the data must be a path, a Dataset, a DataFrame, or arrays of numbers.")
    return arrays


def _cleaned(piece: xr.Dataset, label: str) -> xr.Dataset:
    """Floating-point values, in memory or in chunks, under names that NetCDF allows."""
    large = sum(piece.variables[name].size for name in piece.data_vars) > streaming.IN_MEMORY_VALUES
    variables: dict[str, xr.Variable] = {}
    for name in map(str, piece.data_vars):
        variable, attrs = piece.variables[name], dict(piece.variables[name].attrs)
        try:
            values = (streaming.chunk_in_space(variable) if large else variable.compute()).data
        except (OSError, RuntimeError) as error:
            raise InputError(f"{label} cannot be read to its end; it may be truncated or damaged ({error}).") from None
        if values.dtype.kind != "c":
            values = values.astype(float) if values.dtype.kind != "f" or values.dtype.itemsize < 4 else values
            values = mask_invalid(xr.Variable(variable.dims, values, attrs, variable.encoding)).data
        if not large:
            check_finite(values, f"{label}: '{name}'")
        if (legal := unused(netcdf_name(name), variables)) != name:
            attrs.setdefault("long_name", name)
        variables[legal] = xr.Variable(variable.dims, values, attrs)
    cleaned = xr.Dataset(variables, {name: piece.variables[name].compute() for name in piece.coords}, piece.attrs)
    names = {name: netcdf_name(str(name)) for name in [*cleaned.dims, *cleaned.coords]}
    return cleaned.rename({name: legal for name, legal in names.items() if legal != name})


def without_residues(piece: xr.Dataset, label: str) -> xr.Dataset:
    """Complex variables as real ones, where the imaginary part is only a solver's rounding."""
    real = {}
    for name in (name for name in piece.data_vars if piece.variables[name].dtype.kind == "c"):
        field = piece.variables[name]
        residue, size, variation = (
            float(abs(each).max()) for each in (field.imag, field.real, field.real - field.real.mean("time"))
        )
        if residue <= max(_SILENT_IMAGINARY * size, _NEGLIGIBLE_IMAGINARY * variation):
            real[name] = field.real
            if residue > _SILENT_IMAGINARY * size:
                warn(
                    f"{label}: the imaginary part of '{name}' is {residue / size:.1g} of the real part, and is dropped."
                )
    return piece.assign(real) if real else piece
