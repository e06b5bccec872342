"""An ODE's data as observations: tables that may be in long format, hold several experiments, or be censored."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.ode.equations.schema import Equations
from gpopinf.ode.reading.layout import SUMMARY, find_group_column, matching_columns, pivot_long, warn_of_unused
from gpopinf.ode.reading.records import only_measurements
from gpopinf.ode.reading.sheet import Sheet, Times, open_sheet
from gpopinf.ode.stored import LIMIT_SIDE
from gpopinf.reading.observations.kept_warnings import storing_warnings
from gpopinf.reading.observations.observations import read_observations, trajectory_count
from gpopinf.reading.observations.reading import describe_source
from gpopinf.reading.parsing.names import NoSuchColumnsError, match, netcdf_name, time_rank
from gpopinf.runtime.errors import InputError, suggestion, warn
from gpopinf.settings import ColumnSearch, ReadSettings
from gpopinf.storage.store import set_json

_MISSING_VALUE_CODES = (-99.0, -999.0, -9999.0)  # what laboratories write for a missing value
_TIME_REASON = "gpopinf_time_found"  # the attribute that says how a table's column of time was chosen


class _Part(NamedTuple):
    """The data of one experiment."""

    source: Any
    entry: dict[str, Any]  # if it was split from a table: the column, as "group", and its "value" there


@storing_warnings
def read_experiments(
    sources: Sequence[Any], spec: Equations, reading: ReadSettings, inputs: Sequence[Any] = (), group: str | None = None
) -> xr.Dataset:
    """Read one trajectory for each source, or for each value in its column `group`, which replaces that of `spec`.

    The attribute `experiments` has each one's label. One table of `inputs` serves all the experiments of its source.
    """
    error_columns = [sd for sd in spec.known_errors.values() if isinstance(sd, str)]
    extra_names = [*spec.conditions, *error_columns]
    parts: list[_Part] = []
    source_numbers: list[int] = []  # of each part
    for number, source in enumerate(sources):
        for part in _split(source, spec, reading, extra_names, group or spec.group):
            parts.append(part)
            source_numbers.append(number)

    limit_names = _limit_variables(parts)
    if reading.variables is None:
        reading = ColumnSearch.of(reading, [*spec.columns, *extra_names, *limit_names])
    elif limit_names or extra_names:
        reading = ColumnSearch.of(reading, [*reading.variables, *extra_names, *limit_names])
    if len(inputs) == len(sources):
        inputs = [inputs[number] for number in source_numbers]

    try:
        observations = read_observations([part.source for part in parts], reading, inputs, needed=spec.conditions)
    except NoSuchColumnsError as error:
        if reading.all_required:
            raise
        raise InputError(f"{error} Or say what its columns measure under `observe` in the equations.") from None

    known_names = [name for name in extra_names if name in observations]
    observations.attrs["reading"] = _reworded(observations.attrs["reading"], parts[0].source, limit_names, known_names)
    if trajectory_count(observations) == len(parts):
        entries = []
        for part, number in zip(parts, source_numbers, strict=True):
            entries.append(part.entry | {"label": _label(part.entry, number, len(sources))})
        set_json(observations, experiments=entries)
    return observations


def _limit_variables(parts: list[_Part]) -> list[str]:
    """The names of the variables that mark censored values."""
    names = []
    for part in parts:
        if isinstance(part.source, xr.Dataset):
            names += [str(name) for name in part.source.data_vars if str(name).endswith(LIMIT_SIDE)]
    return names


def _label(entry: dict[str, Any], source_number: int, source_count: int) -> str:
    """An experiment's label, such as "file 2", "subject 7" or "subject 7 of file 2"."""
    file_label = f"file {source_number + 1}"
    if "group" not in entry:
        return file_label
    group_label = f"{entry['group']} {entry['value']}"
    return f"{group_label} of {file_label}" if source_count > 1 else group_label


def _reworded(description: str, first_source: Any, limit_names: list[str], known_names: list[str]) -> str:
    """How the user's table was understood, given the `description` of the Dataset that was made from it."""
    if isinstance(first_source, xr.Dataset) and _TIME_REASON in first_source.attrs:
        description = description.replace("by its metadata", first_source.attrs[_TIME_REASON], 1)
    for name in (*limit_names, *known_names):
        description = re.sub(f", {re.escape(name)}(?=[,;]| and |$)", "", description)
    if known_names:
        description += f"; known values {', '.join(known_names)}"
    return description


def _split(
    source: Any, spec: Equations, reading: ReadSettings, extra_names: list[str], group: str | bool | None
) -> list[_Part]:
    """Split a source into its experiments. One that needs nothing of this module is left to the ordinary readers.

    `group` is the column to split by, False for no splitting, or None to look for such a column.
    """
    unchanged = [_Part(source, {})]
    sheet = open_sheet(source, reading)
    if sheet is None:
        if group:
            raise InputError(
                f"{describe_source(source)} is not a table with named columns, so it cannot be split by '{group}'."
            )
        return unchanged
    group_column = _named_group_column(sheet, group)

    observed_names = [name for name in spec.columns if reading.variables is None or match(name, reading.variables)]
    wanted_names = [*observed_names, *extra_names]
    matches = matching_columns(sheet, wanted_names)
    taken = [column for column, name in matches.items() if not _is_time(column, name, reading)]
    times = _find_times(sheet, taken, group_column)
    if times is None:
        return unchanged

    pivoted = pivot_long(sheet, spec, [*taken, group_column or "", times.column])
    wide = pivoted or sheet
    used = {column: name for column, name in matching_columns(wide, wanted_names).items() if column != times.column}
    measured = [column for column, name in used.items() if name in observed_names]
    if not measured:
        return unchanged

    cleaned = only_measurements(wide, measured, [*used, times.column, group_column or ""])
    if reading.variables is None:
        unused = [name for name in cleaned.columns if name not in (*used, times.column, group_column)]
        warn_of_unused(cleaned, spec, [used[column] for column in measured], unused)
    if group is None:
        others = [name for name in cleaned.columns if name not in (*measured, times.column)]
        candidates = [name for name in others if cleaned.table.kinds[name] != "clock"]
        group_column = find_group_column(cleaned, times.values, measured, candidates)
        if group_column:
            times = cleaned.times([*taken, group_column], cleaned.labels(group_column)) or times

    if not group_column and cleaned is sheet and _suits_ordinary_readers(sheet, times, used, measured):
        return unchanged
    for remark in times.remarks:
        warn(remark)
    return _split_rows(cleaned, _as_dataset(cleaned, times, used, measured), times, measured, group_column)


def _named_group_column(sheet: Sheet, group: str | bool | None) -> str | None:
    if not isinstance(group, str):
        return None
    column = match(group, list(sheet.columns))
    if column is None:
        raise InputError(f"{sheet.source} has no column '{group}' to group by. {suggestion(group, sheet.columns)}")
    return column


def _is_time(column: str, name: str, reading: ReadSettings) -> bool:
    """Whether a column that matches a name in the equations is time all the same, as a column t is for a state T."""
    if column == reading.time:
        return True
    return column != name and time_rank(column) is not None and not column.startswith(name)


def _find_times(sheet: Sheet, taken: list[str], group_column: str | None) -> Times | None:
    """The sheet's times; or None, which leaves the sheet and any error about it to the ordinary readers."""
    try:
        groups = sheet.labels(group_column) if group_column else None
        times = sheet.times([*taken, group_column or ""], groups)
    except InputError:
        if group_column or taken:
            raise
        return None
    if times is None and group_column:
        raise InputError(
            f"{sheet.source} needs a column of time, to be split by '{group_column}'. Name it with --time."
        )
    return times


def _suits_ordinary_readers(sheet: Sheet, times: Times, used: dict[str, str], measured: list[str]) -> bool:
    """Whether the table has no column that could be mistaken for time, no times of day, and no censored values."""
    has_time_like_name = any(time_rank(column) is not None for column in used)  # such as a state T
    has_times_of_day = sheet.table.kinds[times.column] == "clock" and times.values.dtype.kind == "f"
    return not (has_time_like_name or has_times_of_day or any(map(sheet.has_limits, measured)))


def _as_dataset(sheet: Sheet, times: Times, used: dict[str, str], measured: list[str]) -> xr.Dataset:
    """The `used` columns under their names in the equations. Each censored column gains a variable that marks it."""
    time_dim = netcdf_name(times.column)
    variables = {}
    for column, name in used.items():
        if column in measured:
            values, sides = sheet.with_limits(column)
        else:
            values = sheet.table.numbers(column)
            sides = np.zeros(1)
        variables[name] = xr.Variable(time_dim, values, sheet.table.attrs.get(column, {}))
        for code in np.intersect1d(values, _MISSING_VALUE_CODES):
            warn(f"{sheet.source}: '{name}' holds {code:g}, read as a number. If it means missing, empty it.")
        if sides.any():
            variables[netcdf_name(name) + LIMIT_SIDE] = xr.Variable(time_dim, np.where(np.isnan(values), np.nan, sides))

    coords = {time_dim: (time_dim, times.values, times.attrs | {"axis": "T"})}
    return xr.Dataset(variables, coords, attrs={_TIME_REASON: times.reason})


def _split_rows(
    sheet: Sheet, dataset: xr.Dataset, times: Times, measured: list[str], group_column: str | None
) -> list[_Part]:
    """Split the sheet's `dataset` by the values in `group_column`, leaving out rows of totals and averages."""
    if group_column is None:
        return [_Part(dataset, {})]

    labels = sheet.checked_labels(group_column)
    has_measurement = np.any([sheet.filled(column) for column in measured], axis=0)
    unlabelled_rows = np.flatnonzero((labels == "") & has_measurement).tolist()
    if unlabelled_rows:
        place = sheet.table.place(unlabelled_rows[0])
        raise InputError(f"{place}: the row has no '{group_column}'. Give it in every row.")

    groups = list(pd.unique(labels[has_measurement]))
    summaries = [label for label in groups if SUMMARY.fullmatch(label)]
    if summaries and len(summaries) < len(groups):
        listed = ", ".join(map(repr, summaries))
        warn(f"{sheet.source}: rows whose '{group_column}' is {listed} are left out, as a summary.")
        groups = [label for label in groups if label not in summaries]

    time_dim = netcdf_name(times.column)
    return [
        _Part(dataset.isel({time_dim: labels == label}), {"group": group_column, "value": label}) for label in groups
    ]
