"""A table as a piece: which column is time, which are variables, and whether the rows are times at all."""

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.pieces import JOIN_ADVICE, is_snapshot, stepped_piece, timed_piece
from gpopinf.reading.parsing.dates import past_midnight, warn_of_clock_changes
from gpopinf.reading.parsing.names import time_rank
from gpopinf.reading.parsing.time_choice import GUESSES, Candidate, Choice, choose_time
from gpopinf.reading.tables.columns import Table
from gpopinf.reading.tables.long_tables import long_fields, positions_in_long_table, snapshot
from gpopinf.reading.tables.preamble import Sampling
from gpopinf.reading.tables.table_points import declared_positions, numeric_columns
from gpopinf.reading.tables.timestamps import with_one_timestamp
from gpopinf.reading.tables.wide_tables import with_times_across
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -999.99)  # what loggers write for a missing value


def from_table(table: Table, *, times_only: bool = False) -> xr.Dataset:
    """One variable for each column of numbers, or fields if the table has a row for each point."""
    settings, source = table.settings, table.source
    if not len(table.rows):
        raise InputError(f"{source} holds no values.")
    if (piece := with_times_across(table)) is not None:
        return piece
    table = with_one_timestamp(table)
    choice = None if is_snapshot(settings) and settings.time is None else _time_column(table)
    if table.sampling and _is_sampled(table, table.sampling, choice):
        return _sampled(table, table.sampling, times_only=times_only)
    if choice and choice.doubt:
        warn(choice.doubt)
    if choice is None and (is_snapshot(settings) or settings.space or declared_positions(table)):
        return snapshot(table)
    if choice is None and settings.dt is None:
        raise InputError(
            f"{source}: no column is evidently time. Name it with --time (one of "
            f"{', '.join(list(table.columns)[:10])}), "
            f"or give the step between rows with --dt, with --time-axis last if the columns are times. {JOIN_ADVICE}"
        )
    names = [name for name in table.columns if name != table.index and (choice is None or name != choice.name)]
    if choice is None:
        return stepped_piece({} if times_only else _series(table, names), {}, len(table.rows), settings.dt)
    if settings.dt is not None:
        raise InputError(f"{source} has its own times, in '{choice.name}', so --dt does not apply.")
    times, units = table.times(choice.name), table.attrs.get(choice.name, {}).get("units")
    if isinstance(table.columns[choice.name], list) and table.kinds[choice.name] == "clock":
        times = past_midnight(times, source)
    if times.dtype.kind == "M":
        warn_of_clock_changes(times, source)
    if times_only:
        piece = timed_piece({}, {}, times, choice, units)
    elif positions := positions_in_long_table(table, names, times):
        times, when = np.unique(times, return_inverse=True)
        fields = long_fields(table, names, positions, when)
        piece = timed_piece(*fields, times, choice, units)
    else:
        piece = timed_piece(_series(table, names), {}, times, choice, units)
    if "date" in choice.name.casefold() and piece["time"].dtype.kind in "fiu":
        warn(f"{source}: '{choice.name}' holds plain numbers, which are used as they are and not as dates.")
    return piece.assign_attrs(time_name="time") if choice.name == table.index else piece


def _time_column(table: Table) -> Choice | None:
    settings, candidates = table.settings, []
    for name, kind in table.kinds.items():
        if kind != "text" or settings.time or time_rank(name) == 0:
            dated = kind in ("date", "clock")
            values = None if dated else table.numbers(name, strict=False).real
            candidates.append(Candidate(name, values, table.attrs.get(name, {}), dated))
    # The labels of a DataFrame's rows are time only by their type, or if no column is.
    labels = [each for each in candidates if each.name == table.index and not each.dated and not settings.time]
    columns = [each for each in candidates if each not in labels]
    first_may_do = bool(table.delimiter)  # a custom of text files and workbooks
    first_may_do &= not (settings.space or declared_positions(table))
    choice = choose_time(columns, settings, table.source, first_may_do=first_may_do)
    if choice or not labels or settings.dt is not None:
        return choice
    if np.asarray(table.columns[labels[0].name]).dtype.kind != "f":
        warn(
            f"{table.source}: no column is time, so the index is taken as time. If it only labels the "
            "rows, give time or dt."
        )
    return Choice(labels[0].name, "the index")


def _is_sampled(table: Table, sampling: Sampling, choice: Choice | None) -> bool:
    """Whether the step that the header states is better evidence than the column that was chosen."""
    if table.settings.dt is not None or table.settings.time is not None or declared_positions(table):
        return False
    if choice is None or choice.reason not in GUESSES or sampling.may_be_a_solvers:
        return choice is None
    return bool((np.diff(table.numbers(choice.name, strict=False)) == 1).all())  # it only counts the samples


def _sampled(table: Table, sampling: Sampling, *, times_only: bool) -> xr.Dataset:
    """A column that counts the samples, as 0, 1, 2 or 500, 501, 502, says which the rows are."""
    names, rows = [name for name in table.columns if name != table.index], np.arange(float(len(table.rows)))
    for name in names if len(names) > 1 else ():
        if (counter := Candidate(name, table.numbers(name, strict=False))).rising and (counter.steps == 1).all():
            rows += 0 if counter.counts_rows else table.numbers(name)[0]
            names = [each for each in names if each != name]
            break
    if sampling.may_be_a_solvers:
        warn(f"{table.source}: its {sampling.key} is taken as the step between rows. If it is a solver's, give --dt.")
    choice = Choice("time", f"from the header's {sampling.key}")
    variables = {} if times_only else _series(table, names)
    return timed_piece(variables, {}, sampling.start + sampling.step * rows, choice, sampling.unit)


def _series(table: Table, names: list[str]) -> dict[str, tuple[str, Array, dict[str, str]]]:
    settings, source = table.settings, table.source
    chosen = numeric_columns(table, names)
    for name in (name for name in chosen if settings.variables is None and time_rank(name) in (0, 2)):
        warn(f"{source}: '{name}' is read as a variable, not as part of time. Leave it out with --variables.")
    variables = {new: ("time", table.numbers(old), table.attrs.get(old, {})) for old, new in chosen.items()}
    for name, (_, values, _) in variables.items():
        if (lowest := np.nanmin(values.real, initial=0)) in _SENTINELS:
            warn(f"{source}: '{name}' holds {lowest:g}, read as a number. If it means missing, empty it.")
    return variables
