"""Runs without time: a field in each file, or a table with a row of results for each run."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arguments.parameters import Rows, read_rows
from gpopinf.reading.observations.kept_warnings import held_back, issue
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
    return not (settings.time or settings.dt or settings.time_axis or settings.join)


def snapshot(source: Any, settings: ReadSettings) -> Run | None:
    """The run in `source`, at time zero, if that holds one time or none."""
    if not _may_be_steady(settings):
        return None
    for options in (settings, settings.model_copy(update={"join": True, "dt": 1.0})):
        with suppress(InputError):
            with held_back() as caught:
                run, *others = read_runs([source], options)
            by_position = run.piece.attrs.get("time_reason") in GUESSES and is_position(run.clock.name)
            if not others and run.piece.sizes["time"] == 1:
                issue(caught)
                piece = run.piece.drop_vars([name for name in run.piece.coords if run.piece[name].dims == ("time",)])
                piece = piece.assign_coords(time=[0.0]) if not kind_of(run.piece) else run.piece
                return Run(source, piece, Clock())
            if not by_position:
                return None
    return None


def snapshots(sources: Sequence[Any], settings: ReadSettings) -> list[Run] | None:
    """A run for each source, if the first is steady."""
    if len(sources) < 2 or (first := snapshot(sources[0], settings)) is None:
        return None
    runs = [first]
    for source in sources[1:]:
        if (run := snapshot(source, settings)) is None:
            read_runs([source], settings)  # which names any fault
            raise InputError(f"{describe_source(source)} has several times, but the first run is steady.")
        runs.append(run)
    return runs


def results_table(source: Any, names: list[str], settings: ReadSettings) -> tuple[list[Run], Rows] | None:
    """If `source` is a table without times: a run for each row, and the values of the parameters among its columns."""
    if not _may_be_steady(settings):
        return None
    label = describe_source(source)
    try:
        with held_back():
            table = read_raw(source, settings.model_copy(update={"variables": None}), label)
    except InputError:
        return None
    if isinstance(source, dict):
        shapes = {np.shape(each) for each in source.values()}
        columns = list(source) if len(shapes) == 1 and len(shapes.pop()) == 1 else []
    else:
        columns = list(table.columns) if isinstance(table, Table) and table.has_header else []
    if not columns or not {*names} <= {*columns}:
        return None
    others = [name for name in columns if name not in names]
    if any(time_rank(name) is not None for name in others):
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
        values = {netcdf_name(new): ("time", row[[rows.names.index(old)]]) for old, new in results.items()}
        runs.append(Run(source, xr.Dataset(values, {"time": [0.0]}, {"time_name": "time"}), Clock()))
    return runs, Rows(names, points)
