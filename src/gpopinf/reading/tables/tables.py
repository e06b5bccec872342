"""Converting a table to a piece: whether its rows are times, which column is time, and which are variables."""

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.pieces import JOIN_ADVICE, is_snapshot, stepped_piece, timed_piece
from gpopinf.reading.parsing.cells import DATED_KINDS
from gpopinf.reading.parsing.dates import unwrap_midnight, warn_of_clock_changes
from gpopinf.reading.parsing.names import time_rank
from gpopinf.reading.parsing.time_choice import GUESSES, Candidate, Choice, choose_time
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.long_tables import long_fields, positions_in_long_table, snapshot
from gpopinf.reading.tables.preamble import Sampling
from gpopinf.reading.tables.table_points import declared_positions, numeric_columns
from gpopinf.reading.tables.timestamps import with_one_timestamp
from gpopinf.reading.tables.wide_tables import read_wide_table
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -999.99)  # what loggers write for a missing value


def from_table(table: Table, *, times_only: bool = False) -> xr.Dataset:
    """Convert a table to a piece, with a variable for each column of numbers.

    The variables are fields if the table has a row for each point. With `times_only`, they need not be read.
    """
    settings = table.settings
    if not len(table.rows):
        raise InputError(f"{table.source} holds no values.")
    piece = read_wide_table(table)
    if piece is not None:
        return piece

    table = with_one_timestamp(table)
    choice = None if is_snapshot(settings) and settings.time is None else _choose_time_column(table)
    if table.sampling and _prefers_stated_sampling(table, table.sampling, choice):
        return _with_stated_sampling(table, table.sampling, times_only=times_only)
    if choice is not None:
        return _with_time_column(table, choice, times_only=times_only)
    if is_snapshot(settings) or settings.space or declared_positions(table):
        return snapshot(table)

    if settings.dt is None:
        raise InputError(
            f"{table.source}: no column is evidently time. Name it with --time (one of "
            f"{', '.join(list(table.columns)[:10])}), "
            f"or give the step between rows with --dt, with --time-axis last if the columns are times. {JOIN_ADVICE}"
        )
    names = [name for name in table.columns if name != table.index]
    variables = {} if times_only else _time_series(table, names)
    return stepped_piece(variables, {}, len(table.rows), settings.dt)


def _with_time_column(table: Table, choice: Choice, *, times_only: bool) -> xr.Dataset:
    """The piece of a table whose times are in the chosen column."""
    source = table.source
    if choice.warning:
        warn(choice.warning)
    if table.settings.dt is not None:
        raise InputError(f"{source} has its own times, in '{choice.name}', so --dt does not apply.")

    times = table.times(choice.name)
    if isinstance(table.columns[choice.name], list) and table.kinds[choice.name] == "clock":
        times = unwrap_midnight(times, source)
    if times.dtype.kind == "M":
        warn_of_clock_changes(times, source)

    names = [name for name in table.columns if name not in (table.index, choice.name)]
    units = table.attrs.get(choice.name, {}).get("units")
    if times_only:
        piece = timed_piece({}, {}, times, choice, units)
    elif positions := positions_in_long_table(table, names, times):
        distinct_times, time_indices = np.unique(times, return_inverse=True)
        fields, coordinates = long_fields(table, names, positions, time_indices)
        piece = timed_piece(fields, coordinates, distinct_times, choice, units)
    else:
        piece = timed_piece(_time_series(table, names), {}, times, choice, units)

    if "date" in choice.name.casefold() and piece["time"].dtype.kind in "fiu":
        warn(f"{source}: '{choice.name}' holds plain numbers, which are used as they are and not as dates.")
    return piece.assign_attrs(time_name="time") if choice.name == table.index else piece


def _choose_time_column(table: Table) -> Choice | None:
    """Choose the column that is time. A DataFrame's unnamed index of numbers is time only if no column is."""
    settings = table.settings
    candidates = []
    index_name = None
    for name, kind in table.kinds.items():
        if kind == "text" and not settings.time and time_rank(name) != 0:
            continue
        dated = kind in DATED_KINDS
        values = None if dated else table.numbers(name, strict=False).real
        if name == table.index and not dated and not settings.time:
            index_name = name
        else:
            candidates.append(Candidate(name, values, table.attrs.get(name, {}), dated))

    # It is customary for time to come first in text files and workbooks, which are the tables with a delimiter.
    has_positions = bool(settings.space or declared_positions(table))
    allow_first_column = bool(table.delimiter) and not has_positions
    choice = choose_time(candidates, settings, table.source, allow_first_column=allow_first_column)
    if choice or index_name is None or settings.dt is not None:
        return choice

    if np.asarray(table.columns[index_name]).dtype.kind != "f":
        warn(
            f"{table.source}: no column is time, so the index is taken as time. If it only labels the "
            "rows, give time or dt."
        )
    return Choice(index_name, "the index")


def _prefers_stated_sampling(table: Table, sampling: Sampling, choice: Choice | None) -> bool:
    """Whether the time step that the header states is better evidence than the column that was chosen."""
    if table.settings.dt is not None or table.settings.time is not None or declared_positions(table):
        return False
    if choice is None:
        return True
    if choice.reason not in GUESSES or sampling.may_be_solver_step:
        return False

    # A column that was only guessed to be time is overruled if it just counts the samples.
    steps = np.diff(table.numbers(choice.name, strict=False))
    return bool((steps == 1).all())


def _with_stated_sampling(table: Table, sampling: Sampling, *, times_only: bool) -> xr.Dataset:
    """The piece of a table whose header states its time step.

    A column that counts the samples is not a variable. If it runs 500, 501, 502..., the first row is sample 500.
    """
    names = [name for name in table.columns if name != table.index]
    sample_numbers = np.arange(float(len(table.rows)))
    counter = _sample_counter(table, names)
    if counter is not None:
        names.remove(counter.name)
        if not counter.counts_rows:
            sample_numbers += table.numbers(counter.name)[0]

    if sampling.may_be_solver_step:
        warn(f"{table.source}: its {sampling.key} is taken as the step between rows. If it is a solver's, give --dt.")
    variables = {} if times_only else _time_series(table, names)
    times = sampling.start + sampling.step * sample_numbers
    choice = Choice("time", f"from the header's {sampling.key}")
    return timed_piece(variables, {}, times, choice, sampling.unit)


def _sample_counter(table: Table, names: list[str]) -> Candidate | None:
    """The first of the columns `names` that rises in steps of one, unless it is the only column."""
    if len(names) > 1:
        for name in names:
            candidate = Candidate(name, table.numbers(name, strict=False))
            if candidate.rising and (candidate.steps == 1).all():
                return candidate
    return None


def _time_series(table: Table, names: list[str]) -> dict[str, tuple[str, Array, dict[str, str]]]:
    """The variables among the columns `names`, each as the dimension, values and attributes that xarray takes."""
    source = table.source
    chosen = numeric_columns(table, names)
    if table.settings.variables is None:
        for name in chosen:
            if time_rank(name) in (0, 2):  # a word or a unit for time, but not a symbol such as T
                warn(f"{source}: '{name}' is read as a variable, not as part of time. Leave it out with --variables.")

    variables = {}
    for column, variable in chosen.items():
        variables[variable] = ("time", table.numbers(column), table.attrs.get(column, {}))

    for name, (_, values, _) in variables.items():
        lowest = np.nanmin(values.real, initial=0)
        if lowest in _SENTINELS:
            warn(f"{source}: '{name}' holds {lowest:g}, read as a number. If it means missing, empty it.")
    return variables
