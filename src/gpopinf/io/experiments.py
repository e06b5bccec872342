"""An ODE's data as observations: tables that may be long, hold several experiments, or have values below a limit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.errors import InputError, suggestion
from gpopinf.io.cells import kind_of_cell
from gpopinf.io.experiments_layout import found_in, point_out_unused, spread, stacked_by, warn
from gpopinf.io.experiments_sheet import LIMIT, UNSTATED_LIMIT, Sheet, open_sheet
from gpopinf.io.models.ode import LIMIT_SIDE
from gpopinf.io.names import match, netcdf_name, time_rank
from gpopinf.io.observations import read_observations, trajectory_count
from gpopinf.io.reading import describe_source
from gpopinf.io.store import set_json
from gpopinf.ode.equations import Equations
from gpopinf.settings import ColumnSearch, ReadSettings

Part = tuple[Any, dict[str, Any]]  # a source of one experiment, and what is known of it: its group and its value there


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
    if len(times := {entry.pop("time", None) for *_, entry in parts}) == 1 and None not in times:
        reading = reading.model_copy(update={"time": times.pop()})
    if len(inputs) == len(sources):
        inputs = [inputs[k] for k, *_ in parts]
    observations = read_observations([source for _, source, _ in parts], reading, inputs)
    if trajectory_count(observations) == len(parts):
        entries = []
        for k, _, entry in parts:
            words = [f"{entry['group']} {entry['value']}"] if "group" in entry else []
            words += [f"file {k + 1}"] if len(sources) > 1 or not words else []
            entries.append(entry | {"label": " of ".join(words)})
        set_json(observations, experiments=entries)
    return observations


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
    # In another case, t is time and not the state T.
    named = [
        column
        for column, name in found_in(sheet, [*wanted, *extras]).items()
        if column == name or time_rank(column) is None
    ]
    time, evident = sheet.time_column([*named, by or ""])
    long = spread(sheet, spec, [*named, by or "", time or ""])
    sheet = long or sheet
    used = {column: name for column, name in found_in(sheet, [*wanted, *extras]).items() if column != time}
    measured = [column for column, name in used.items() if name in wanted]
    unused = [name for name in sheet.columns if name not in (*used, time)]
    if reading.variables is None:
        point_out_unused(sheet, spec, [used[column] for column in measured], [name for name in unused if name != by])
    if not measured or (time is None and not by) or (reading.time and not match(reading.time, [time or ""])):
        return [(source, {})]
    if time is None:
        raise InputError(f"{sheet.source} needs a column of time, to be split by '{by}'. Name it with --time.")

    limited = any(
        LIMIT.fullmatch(cell) or UNSTATED_LIMIT.fullmatch(cell) for name in measured for cell in sheet.columns[name]
    )
    rivals = [name for name in sheet.columns if name != time and time_rank(name) == 1]  # such as a temperature, T
    own_reading = bool(long or limited or sheet.is_clock(time) or (rivals and reading.time is None))
    if group is None and evident:
        by = stacked_by(
            sheet, sheet.times(time), measured, [name for name in sheet.columns if name not in (*measured, time)]
        )
    if not (by or own_reading):
        return [(source, {})]
    if not evident:
        warn(f"{sheet.source}: the column '{time}' is taken as time. Confirm it with --time.")
    return _parts(sheet, time, used, measured, by)


def _parts(sheet: Sheet, time: str, used: dict[str, str], measured: list[str], by: str | None) -> list[Part]:
    if sheet.settings.dt is not None:
        raise InputError(f"{sheet.source} has its own times, in '{time}', so --dt does not apply.")
    times, variables = sheet.times(time), {}
    for column, name in used.items():
        variables[name], sides = sheet.numbers(column, limits=column in measured)
        if sides.any():
            variables[netcdf_name(name) + LIMIT_SIDE] = np.where(np.isnan(variables[name]), np.nan, sides)
    labels = sheet.labels(by) if by else np.full(len(times), "")
    for row in (row for row, label in enumerate(labels) if by and label == ""):
        raise InputError(f"{sheet.source}, {sheet.places[row]}: the row has no '{by}'. Give it in every row.")
    attrs, parts = {"axis": "T"} | ({"units": "hours"} if sheet.is_clock(time) else {}), []
    for label in pd.unique(labels):
        rows = labels == label
        own = past_midnight(times[rows], sheet) if sheet.is_clock(time) else times[rows]
        piece = xr.Dataset(
            {name: (time, values[rows]) for name, values in variables.items()}, {time: (time, own, attrs)}
        )
        if not by or any(kind_of_cell(cell) != "missing" for name in measured for cell in sheet.columns[name][rows]):
            parts.append((piece, {"time": time} | ({"group": by, "value": label} if by else {})))
    return parts


def past_midnight(hours: Array, sheet: Sheet) -> Array:
    """Times of day, with a day added wherever they fall back by more than half of one."""
    falls = np.diff(hours) < -12
    if not falls.any() or hours.max() >= 24:
        return hours
    warn(f"{sheet.source}: the times of day are taken to run on past midnight. If they do not, give dates with them.")
    return hours + 24 * np.append(0, np.cumsum(falls))
