"""An ODE's data as observations: tables that may be long, hold several experiments, or have values below a limit."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.ode.equations.schema import Equations
from gpopinf.ode.reading.layout import SUMMARY, found_in, point_out_unused, spread, stacked_by
from gpopinf.ode.reading.records import only_measurements
from gpopinf.ode.reading.sheet import Sheet, Times, open_sheet
from gpopinf.ode.stored import LIMIT_SIDE
from gpopinf.reading.observations.kept_warnings import keeping_doubts
from gpopinf.reading.observations.observations import read_observations, trajectory_count
from gpopinf.reading.observations.reading import describe_source
from gpopinf.reading.parsing.names import NoSuchColumnsError, match, netcdf_name, time_rank
from gpopinf.runtime.errors import InputError, suggestion, warn
from gpopinf.settings import ColumnSearch, ReadSettings
from gpopinf.storage.store import set_json

_MISSING_MARKS = (-99.0, -999.0, -9999.0)  # what laboratories write for a missing value
_TIME_FOUND = "gpopinf_time_found"
Part = tuple[Any, dict[str, Any]]  # a source of one experiment, and what is known of it: its group and its value there


@keeping_doubts
def read_experiments(
    sources: Sequence[Any], spec: Equations, reading: ReadSettings, inputs: Sequence[Any] = (), group: str | None = None
) -> xr.Dataset:
    """One trajectory for each source, or for each value in its column `group`, which replaces that of `spec`.

    The attribute `experiments` has each one's label. One table of `inputs` serves all the experiments of its source.
    """
    extras = [*spec.conditions, *(sd for sd in spec.known_errors.values() if isinstance(sd, str))]
    split = [_split(source, spec, reading, extras, group or spec.group) for source in sources]
    parts = [(k, *part) for k, own in enumerate(split) for part in own]
    limits = [
        str(name)
        for _, source, _ in parts
        if isinstance(source, xr.Dataset)
        for name in source.data_vars
        if str(name).endswith(LIMIT_SIDE)
    ]
    if reading.variables is None:
        reading = ColumnSearch.of(reading, [*spec.columns, *extras, *limits])
    elif limits or extras:
        reading = ColumnSearch.of(reading, [*reading.variables, *extras, *limits])
    if len(inputs) == len(sources):
        inputs = [inputs[k] for k, *_ in parts]
    try:
        observations = read_observations([source for _, source, _ in parts], reading, inputs, needed=spec.conditions)
    except NoSuchColumnsError as error:
        if reading.all_required:
            raise
        raise InputError(f"{error} Or say what its columns measure under `observe` in the equations.") from None
    known = [name for name in extras if name in observations]
    observations.attrs["reading"] = _reworded(observations.attrs["reading"], parts[0][1], limits, known)
    if trajectory_count(observations) == len(parts):
        entries = []
        for k, _, entry in parts:
            words = [f"{entry['group']} {entry['value']}"] if "group" in entry else []
            words += [f"file {k + 1}"] if len(sources) > 1 or not words else []
            entries.append(entry | {"label": " of ".join(words)})
        set_json(observations, experiments=entries)
    return observations


def _reworded(reading: str, first: Any, limits: list[str], known: list[str]) -> str:
    """How the user's table was understood, where `reading` speaks of the Dataset that was made of it."""
    if isinstance(first, xr.Dataset) and _TIME_FOUND in first.attrs:
        reading = reading.replace("by its metadata", first.attrs[_TIME_FOUND], 1)
    for name in (*limits, *known):
        reading = re.sub(f", {re.escape(name)}(?=[,;]| and |$)", "", reading)
    return reading + f"; known values {', '.join(known)}" * bool(known)


def _split(
    source: Any, spec: Equations, reading: ReadSettings, extras: list[str], group: str | bool | None
) -> list[Part]:
    """A source that needs nothing of this module is left to the ordinary readers."""
    if (sheet := open_sheet(source, reading)) is None:
        if group:
            raise InputError(
                f"{describe_source(source)} is not a table with named columns, so it cannot be split by '{group}'."
            )
        return [(source, {})]
    by = match(group, list(sheet.columns)) if isinstance(group, str) else None
    if isinstance(group, str) and by is None:
        raise InputError(f"{sheet.source} has no column '{group}' to group by. {suggestion(group, sheet.columns)}")
    wanted = [name for name in spec.columns if reading.variables is None or match(name, reading.variables)]
    taken = [
        column for column, name in found_in(sheet, [*wanted, *extras]).items() if not _is_time(column, name, reading)
    ]
    try:
        times = sheet.times([*taken, by or ""], sheet.labels(by) if by else None)
    except InputError:
        if by or taken:
            raise
        times = None
    if times is None:
        if by:
            raise InputError(f"{sheet.source} needs a column of time, to be split by '{by}'. Name it with --time.")
        return [(source, {})]
    long = spread(sheet, spec, [*taken, by or "", times.column])
    sheet = long or sheet
    used = {column: name for column, name in found_in(sheet, [*wanted, *extras]).items() if column != times.column}
    if not (measured := [column for column, name in used.items() if name in wanted]):
        return [(source, {})]
    as_read, sheet = sheet, only_measurements(sheet, measured, [*used, times.column, by or ""])
    if reading.variables is None:
        unused = [name for name in sheet.columns if name not in (*used, times.column, by)]
        point_out_unused(sheet, spec, [used[column] for column in measured], unused)
    if group is None:
        others = [
            name
            for name in sheet.columns
            if name not in (*measured, times.column) and sheet.table.kinds[name] != "clock"
        ]
        if by := stacked_by(sheet, times.values, measured, others):
            times = sheet.times([*taken, by], sheet.labels(by)) or times
    like_time = any(time_rank(name) is not None for name in used)  # such as a state T
    is_clock = sheet.table.kinds[times.column] == "clock" and times.values.dtype.kind == "f"
    if not (by or long or sheet is not as_read or like_time or is_clock or any(map(sheet.has_limits, measured))):
        return [(source, {})]
    for remark in times.remarks:
        warn(remark)
    return _parts(sheet, times, used, measured, by)


def _is_time(column: str, name: str, reading: ReadSettings) -> bool:
    """Whether a column that matches a name in the equations is time all the same, as t is beside a state T."""
    return column == reading.time or (column != name and time_rank(column) is not None and not column.startswith(name))


def _parts(sheet: Sheet, times: Times, used: dict[str, str], measured: list[str], by: str | None) -> list[Part]:
    time, variables = netcdf_name(times.column), {}
    for column, name in used.items():
        values, sides = sheet.with_limits(column) if column in measured else (sheet.table.numbers(column), np.zeros(1))
        variables[name] = xr.Variable(time, values, sheet.table.attrs.get(column, {}))
        for mark in np.intersect1d(values, _MISSING_MARKS):
            warn(f"{sheet.source}: '{name}' holds {mark:g}, read as a number. If it means missing, empty it.")
        if sides.any():
            variables[netcdf_name(name) + LIMIT_SIDE] = xr.Variable(time, np.where(np.isnan(values), np.nan, sides))
    whole = xr.Dataset(
        variables, {time: (time, times.values, times.attrs | {"axis": "T"})}, {_TIME_FOUND: times.reason}
    )
    if by is None:
        return [(whole, {})]
    labels, filled = sheet.checked_labels(by), np.any([sheet.filled(name) for name in measured], axis=0)
    for row in np.flatnonzero((labels == "") & filled).tolist():
        raise InputError(f"{sheet.table.place(row)}: the row has no '{by}'. Give it in every row.")
    names = list(pd.unique(labels[filled]))
    if (totals := [name for name in names if SUMMARY.fullmatch(name)]) and len(totals) < len(names):
        warn(f"{sheet.source}: rows whose '{by}' is {', '.join(map(repr, totals))} are left out, as a summary.")
        names = [name for name in names if name not in totals]
    return [(whole.isel({time: labels == label}), {"group": by, "value": label}) for label in names]
