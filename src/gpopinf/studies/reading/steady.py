"""Runs without time: a field in each file, or a table with a row of results for each run."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arguments.parameters import Rows, read_rows
from gpopinf.reading.observations.kept_warnings import captured_warnings, reissue
from gpopinf.reading.observations.reading import describe_source, read_raw
from gpopinf.reading.observations.runs import Run, read_runs
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import is_position, netcdf_name, select_variables, time_rank
from gpopinf.reading.parsing.time_choice import GUESSES
from gpopinf.reading.tables.columns import Table
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import kind_of


def _may_be_steady(settings: ReadSettings) -> bool:
    """Whether no setting says that the data have a time."""
    return not (settings.time or settings.dt or settings.time_axis or settings.join)


def snapshot(source: Any, settings: ReadSettings) -> Run | None:
    """The run in `source`, at time zero, if that holds one time or none.

    The source is read as usual first. If that fails, or takes a position for the time, it is read as one time step.
    """
    if not _may_be_steady(settings):
        return None

    as_one_step = settings.model_copy(update={"join": True, "dt": 1.0})
    for options in (settings, as_one_step):
        with suppress(InputError):
            with captured_warnings() as held_warnings:
                run, *further_runs = read_runs([source], options)
            time_is_a_position = run.piece.attrs.get("time_reason") in GUESSES and is_position(run.clock.name)
            if not further_runs and run.piece.sizes["time"] == 1:
                reissue(held_warnings)
                return Run(source, _at_time_zero(run.piece), Clock())
            if not time_is_a_position:
                return None
    return None


def _at_time_zero(piece: xr.Dataset) -> xr.Dataset:
    """Replace the time coordinates of one snapshot by zero. A Dataset that gpopinf wrote is left as it is."""
    if kind_of(piece):
        return piece
    time_coordinates = [name for name in piece.coords if piece[name].dims == ("time",)]
    return piece.drop_vars(time_coordinates).assign_coords(time=[0.0])


def snapshots(sources: Sequence[Any], settings: ReadSettings) -> list[Run] | None:
    """A steady run for each of several sources, or None unless the first is steady."""
    if len(sources) < 2:
        return None
    first_run = snapshot(sources[0], settings)
    if first_run is None:
        return None

    runs = [first_run]
    for source in sources[1:]:
        run = snapshot(source, settings)
        if run is None:
            read_runs([source], settings)  # if the source cannot be read at all, this raises the better error
            raise InputError(f"{describe_source(source)} has several times, but the first run is steady.")
        runs.append(run)
    return runs


def results_table(source: Any, names: list[str], settings: ReadSettings) -> tuple[list[Run], Rows] | None:
    """Read a table without times as a run for each row, with the parameters in the columns `names`.

    Returns None if `source` is not such a table.
    """
    if not _may_be_steady(settings):
        return None
    label = describe_source(source)
    columns = _column_names(source, settings, label)
    if not columns or not set(names) <= set(columns):
        return None
    if any(time_rank(name) is not None for name in columns if name not in names):
        return None

    rows = read_rows(source, settings, "the data", names)
    points = rows.values[:, [rows.names.index(name) for name in names]]
    if names and 2 * len(np.unique(points, axis=0)) <= len(points):
        return None  # many rows have the same parameters, so they are the points or the steps of a few runs

    results = select_variables([name for name in rows.names if name not in names], settings, label)
    if not results:
        raise InputError(f"{label} has no column of results beside the parameters.")

    runs = []
    for row in rows.values:
        variables = {}
        for column, variable in results.items():
            variables[netcdf_name(variable)] = ("time", row[[rows.names.index(column)]])
        piece = xr.Dataset(variables, coords={"time": [0.0]}, attrs={"time_name": "time"})
        runs.append(Run(source, piece, Clock()))
    return runs, Rows(names, points)


def _column_names(source: Any, settings: ReadSettings, label: str) -> list[str]:
    """The columns of a table with a header, or of a dict of equally long vectors. Any other source has none."""
    try:
        with captured_warnings():
            table = read_raw(source, settings.model_copy(update={"variables": None}), label)
    except InputError:
        return []

    if isinstance(source, dict):
        shapes = {np.shape(values) for values in source.values()}
        is_table = len(shapes) == 1 and len(shapes.pop()) == 1
        return list(source) if is_table else []
    if isinstance(table, Table) and table.has_header:
        return list(table.columns)
    return []
