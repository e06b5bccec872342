"""Reading any one source of data as a piece, which is a Dataset with a `time` dimension."""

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
    unused_name,
)
from gpopinf.reading.parsing.time_choice import Candidate
from gpopinf.reading.tables.columns import Table, frame_table
from gpopinf.reading.tables.tables import from_table
from gpopinf.runtime.arrays import check_finite
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.netcdf import open_netcdf
from gpopinf.storage.store import get_json

_SILENT_IMAGINARY = 1e-6  # relative to the real part: what an inverse FFT in single precision leaves
_NEGLIGIBLE_IMAGINARY = 1e-4  # relative to the real part's variation in time: what a spectral solver leaves


def is_path(source: Any) -> bool:
    """Whether a source is a file's name, and not the data themselves."""
    return isinstance(source, str | os.PathLike)


def describe_source(source: Any) -> str:
    """What messages call a source."""
    return str(source) if is_path(source) else "the data"


def file_format(path: Any) -> str:
    """The name of a file's format in `reading.formats.catalogue`, or `table` for a plain text table."""
    kind = format_of(path)
    return "table" if kind is TABLE else kind.name


def open_source(source: Any) -> Any:
    """Open a file that the package wrote as a lazy Dataset. Any other source is returned as it is."""
    if is_path(source) and file_format(source) == "NetCDF":
        dataset = open_netcdf(source)
        if "gpopinf_format" in dataset.attrs:
            return dataset
    return source


def inherit_read_settings(model: xr.Dataset, source: Any, reading: ReadSettings) -> ReadSettings:
    """The settings in `reading`, completed by those with which the model's data were read, where they suit `source`."""
    stored = get_json(model, "settings")
    format_name = file_format(source) if is_path(source) else None

    inherited_names = ["date_order", "decimal"]
    if isinstance(source, np.ndarray) or format_name == "npy":
        inherited_names += ["dt", "time_axis", "split"]
    elif format_name in ("MATLAB", "HDF5", "npz"):
        inherited_names += ["dt", "time_axis", "split", "time"]
    elif format_name in ("table", "Excel", "Parquet"):
        inherited_names.append("space")
        if stored.get("time_axis") == "last":
            inherited_names += ["dt", "time_axis", "split"]

    inherited = {name: stored.get(name) for name in inherited_names}
    return ReadSettings(**(inherited | reading.model_dump(exclude_none=True)))


def read_raw(source: Any, settings: ReadSettings, label: str) -> Any:
    """What a source holds, before time and the variables are identified. See `reading.formats.catalogue.Format`."""
    if isinstance(source, Table):
        return source
    # With --dt, a Series is a bare array and not a table, unless it is one snapshot.
    if isinstance(source, pd.Series) and (settings.dt is None or is_snapshot(settings)):
        source = source.to_frame(BARE_NAME if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return frame_table(source, settings, label)
    if isinstance(source, xr.DataArray):
        return source.to_dataset(name=source.name or BARE_NAME)
    if isinstance(source, xr.Dataset):
        return source
    if is_path(source):
        return _read_file(source, settings, label)
    return _as_arrays(source)


def _read_file(path: Any, settings: ReadSettings, label: str) -> Any:
    """What the reader of the file's format returns."""
    kind = format_of(path)
    if kind.read is None:
        raise InputError(f"{label} is {kind.name}, which is not read. {kind.advice}")
    if kind.extra:
        module, extra = kind.extra
        if find_spec(module) is None:
            raise InputError(f'{label} is {kind.name}, which needs an extra: pip install "gpopinf[{extra}]"')

    with _damage_reported(label, kind.name):
        raw = kind.read(path, settings)

    # An Exodus file is NetCDF too, and is read as plain NetCDF only if the user names one of its arrays.
    if isinstance(raw, Groups) and is_exodus(raw[""]) and EXODUS.read:
        named_arrays = set(settings.variables or ()) & set(raw[""])
        if not named_arrays:
            raw = EXODUS.read(path, settings)

    if isinstance(raw, Iterator):
        return _steps_with_damage_reported(raw, label, kind.name)
    return raw


@contextmanager
def _damage_reported(label: str, format_name: str) -> Iterator[None]:
    """Turn a reader's errors into an InputError. The libraries raise errors of every type for a truncated file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise InputError(
            f"{label} cannot be read as {format_name}; it may be truncated or damaged ({reason})."
        ) from error


def _steps_with_damage_reported(steps: Iterator[Any], label: str, format_name: str) -> Iterator[Any]:
    """The same `steps`. They are read lazily, so their errors arise only during the iteration."""
    with _damage_reported(label, format_name):
        yield from steps


def _as_arrays(source: Any) -> dict[str, Any]:
    """An array, or a mapping of arrays, as NumPy arrays by name. Masked values become NaN."""
    named = source if isinstance(source, Mapping) else {BARE_NAME: source}
    arrays = {}
    for name, values in named.items():
        if np.ma.isMaskedArray(values):
            floating_type = np.result_type(values.dtype, float)
            arrays[str(name)] = np.ma.filled(values.astype(floating_type), np.nan)
        else:
            arrays[str(name)] = np.atleast_1d(values)

    if any(array.dtype.kind not in "fiubcMm" for array in arrays.values()):
        raise InputError("the data must be a path, a Dataset, a DataFrame, or arrays of numbers.")
    return arrays


def read_source(source: Any, settings: ReadSettings, label: str) -> xr.Dataset:
    """The piece in a path, Dataset, DataArray, DataFrame, array or mapping of arrays. Times are left as they come."""
    # With --split, --variables chooses among the parts, which exist only after the whole array is read.
    unsplit_settings = settings.model_copy(update={"variables": None}) if settings.split else settings
    raw = read_raw(source, unsplit_settings, label)
    piece = _as_piece(raw, unsplit_settings, label)
    if settings.split:
        if set(piece.data_vars) != set(settings.split):
            piece = split_variable(piece, settings.split, label)
        chosen = select_variables(settings.split, settings, label)
        piece = piece.drop_vars(set(settings.split) - set(chosen)).rename(chosen)
    if not all(piece.variables[name].size for name in piece.data_vars):
        raise InputError(f"{label} holds no values.")

    piece = _cleaned(piece, label)
    piece = _without_unwritten_times(piece, label)
    if settings.variables is None:
        piece = _without_counters(piece)
        _warn_of_time_like_variables(piece, label)
    return piece


def _as_piece(raw: Any, settings: ReadSettings, label: str) -> xr.Dataset:
    """Identify time and the variables in what `read_raw` returned."""
    if isinstance(raw, Table):
        return from_table(raw)
    if isinstance(raw, xr.Dataset):
        return from_dataset(raw, settings, label)
    if isinstance(raw, Groups):
        return from_groups(raw, settings, label)
    if isinstance(raw, Iterator):
        return joined(_step_pieces(raw, settings, label), settings, label)
    return from_arrays(raw, settings, label)


def _step_pieces(steps: Iterator[Any], settings: ReadSettings, label: str) -> Iterator[tuple[str, xr.Dataset]]:
    """The label and the piece of each step.

    An index may list each variable's steps separately, so a step need have only some of the variables asked for.
    """
    step_settings = SomeVariables.of(settings)
    available_names: dict[str, None] = {}  # an ordered set
    for step_label, step in steps:
        available_names |= dict.fromkeys(map(str, step.data_vars))
        with suppress(NoSuchColumnsError):
            yield step_label, from_dataset(step, step_settings, step_label)
    if available_names:
        select_variables(list(available_names), settings, label)  # refuses a variable that no step has


def _cleaned(piece: xr.Dataset, label: str) -> xr.Dataset:
    """`piece` with floating-point values, in memory or in chunks, and under names that NetCDF allows."""
    is_large = sum(piece.variables[name].size for name in piece.data_vars) > streaming.IN_MEMORY_VALUES
    variables: dict[str, xr.Variable] = {}
    for name in map(str, piece.data_vars):
        variable = piece.variables[name]
        attrs = dict(variable.attrs)
        try:
            values = streaming.chunk_in_space(variable).data if is_large else variable.compute().data
        except (OSError, RuntimeError) as error:
            raise InputError(f"{label} cannot be read to its end; it may be truncated or damaged ({error}).") from None

        if values.dtype.kind != "c":
            if values.dtype.kind != "f" or values.dtype.itemsize < 4:
                values = values.astype(float)
            values = mask_invalid(xr.Variable(variable.dims, values, attrs, variable.encoding)).data
        if not is_large:
            check_finite(values, f"{label}: '{name}'")

        legal_name = unused_name(netcdf_name(name), variables)
        if legal_name != name:
            attrs.setdefault("long_name", name)
        variables[legal_name] = xr.Variable(variable.dims, values, attrs)

    coordinates = {name: piece.variables[name].compute() for name in piece.coords}
    cleaned = xr.Dataset(variables, coordinates, piece.attrs)
    legal_names = {name: netcdf_name(str(name)) for name in [*cleaned.dims, *cleaned.coords]}
    return cleaned.rename({name: legal for name, legal in legal_names.items() if legal != name})


def _without_unwritten_times(piece: xr.Dataset, label: str) -> xr.Dataset:
    """`piece` without final rows in which the time and every value are zero.

    A simulation that stops early leaves such rows in arrays that were allocated for the whole run.
    """
    times = piece["time"].values
    if times.dtype.kind not in "fiu" or times[-1] != 0 or not times.any():
        return piece
    written_count = int(np.flatnonzero(times)[-1]) + 1
    written_times = times[:written_count]
    if written_count < 2 or written_times[-1] < 0 or not (written_times[1:] > written_times[:-1]).all():
        return piece

    unwritten_count = len(times) - written_count
    if times[0] != 0 and unwritten_count == 1:  # The one row for time zero may well come last.
        return piece
    if any(field.isel(time=slice(written_count, None)).fillna(0).any() for field in piece.data_vars.values()):
        return piece

    warn(f"{label}: the last {unwritten_count} times and their values are all zero, and are left out as unwritten.")
    return piece.isel(time=slice(written_count))


def _name_in_source(piece: xr.Dataset, name: str) -> str:
    """A variable's name in the source, if `_cleaned` had to put an underscore before it, as it does for `#`."""
    if name[0] == "_":
        return str(piece.variables[name].attrs.get("long_name", name))
    return name


def _without_counters(piece: xr.Dataset) -> xr.Dataset:
    """`piece` without the variables that number the rows or a solver's iterations, unless it has no others."""
    counters = {}
    for name in map(str, piece.data_vars):
        field = piece.variables[name]
        source_name = _name_in_source(piece, name)
        is_named_as_counter = is_counter(source_name) or labels_rows(source_name)
        if not is_named_as_counter or field.ndim > 1 or field.dtype.kind == "c":
            continue
        candidate = Candidate(name, field.values)
        has_whole_values = not (field.values % 1).any()
        if has_whole_values and (candidate.equally_spaced or "iter" in source_name.casefold()):
            counters[name] = source_name

    if not counters or len(counters) == len(piece.data_vars):
        return piece
    return piece.drop_vars(counters).assign_attrs(counters=", ".join(counters.values()))


def _warn_of_time_like_variables(piece: xr.Dataset, label: str) -> None:
    """Warn of a variable that is a count of steps or a second clock, since it is hardly meant to be forecast."""
    for name in map(str, piece.data_vars):
        source_name = _name_in_source(piece, name)
        if time_rank(source_name) in (0, 2):  # names such as `time` and `date`, and such as `year` and `hour`
            continue
        if not (is_counter(source_name) or hints_at_time(source_name)):
            continue
        field = piece.variables[name]
        first_point = {dim: 0 for dim in field.dims if dim != "time"}
        candidate = Candidate(name, field.isel(first_point).values)
        if candidate.equally_spaced or (candidate.rising and not is_counter(source_name)):
            warn(f"{label}: '{source_name}' runs with time, but is read as a variable. Leave it out with --variables.")


def without_negligible_imaginary(piece: xr.Dataset, label: str) -> xr.Dataset:
    """`piece`, with each complex variable made real if its imaginary part is only a solver's rounding error."""
    real_parts = {}
    for name in piece.data_vars:
        field = piece.variables[name]
        if field.dtype.kind != "c":
            continue
        imaginary_size = float(abs(field.imag).max())
        real_size = float(abs(field.real).max())
        variation = float(abs(field.real - field.real.mean("time")).max())

        if imaginary_size <= max(_SILENT_IMAGINARY * real_size, _NEGLIGIBLE_IMAGINARY * variation):
            real_parts[name] = field.real
            if imaginary_size > _SILENT_IMAGINARY * real_size:
                ratio = imaginary_size / real_size
                warn(f"{label}: the imaginary part of '{name}' is {ratio:.1g} of the real part, and is dropped.")
    return piece.assign(real_parts) if real_parts else piece
