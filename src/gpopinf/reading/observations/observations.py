"""The observation Dataset: every trajectory, end to end along `time`, with its inputs and its clock."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.dynamics.signal import Signal
from gpopinf.options.kinds import Moment
from gpopinf.reading.arrays import streaming
from gpopinf.reading.arrays.grids import INPUT_VARIABLES, conformed_to, variable_names
from gpopinf.reading.observations.inputs import (
    attach_inputs,
    check_coverage,
    input_names,
    read_inputs,
    signal_of,
    without_states,
)
from gpopinf.reading.observations.kept_warnings import storing_warnings
from gpopinf.reading.observations.reading import describe_source
from gpopinf.reading.observations.runs import Run, read_runs, warn_of_restarts
from gpopinf.reading.parsing.clock import ROUNDING, Clock
from gpopinf.reading.parsing.names import any_by_number, select_variables
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError, counted
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import get_json, kind_of, note, stamp

TRAJECTORY = "gpopinf_trajectory"  # the coordinate that gives each time the index of its trajectory
_MOST_NAMED_VARIABLES = 8  # in the line that says how the data were understood


def trajectory_count(observations: xr.Dataset) -> int:
    """The number of trajectories."""
    return int(observations[TRAJECTORY].values.max()) + 1


@storing_warnings
def read_observations(
    sources: Sequence[Any],
    settings: ReadSettings,
    inputs: Sequence[Any] = (),
    clock: Clock | None = None,
    *,
    needed: Sequence[str] = (),
) -> xr.Dataset:
    """Read one trajectory per source, with one table of `inputs` each. Times are put on `clock`, if one is given.

    `needed` lists the inputs that equations name. They stay inputs even if the data have those columns too.
    """
    return observations_of(read_runs(sources, settings), settings, inputs, clock, needed)


def observations_of(
    runs: Sequence[Run],
    settings: ReadSettings,
    inputs: Sequence[Any] = (),
    clock: Clock | None = None,
    needed: Sequence[str] = (),
) -> xr.Dataset:
    """The same as `read_observations`, for runs that are read already."""
    clock = clock or _common_clock([run.clock for run in runs])

    pieces: list[xr.Dataset] = []
    names: list[str] = []  # of the inputs
    signals: list[Signal] = []
    for run in runs:
        if kind_of(run.piece) == "observations":
            stored_pieces, stored_signals = _stored_trajectories(run, settings, clock)
            pieces += stored_pieces
            signals += stored_signals
            names = input_names(run.piece)
        else:
            pieces.append(_on_clock(run.piece, clock, run.label))
    warn_of_restarts(pieces)
    if not settings.all_required:
        pieces = _with_every_column(pieces)

    if inputs:
        names, signals = _read_signals(inputs, pieces, clock, settings, needed)
    if names and len(signals) != len(pieces):
        raise InputError("only some of the trajectories have inputs; give --inputs once for each.")
    observations = assemble(pieces, clock, names, signals)

    first_piece = runs[0].piece
    description = first_piece.attrs.get("reading") or _describe_reading(observations, first_piece, clock)
    observations.attrs["reading"] = description
    _copy_stored_warnings(runs, observations)
    if "found_positions" in first_piece.attrs:  # stored as a setting, so that later files are read alike
        settings = settings.model_copy(update={"space": first_piece.attrs["found_positions"]})
    return stamp(observations, "observations", settings)


def _common_clock(clocks: list[Clock]) -> Clock:
    """The first clock, with the earliest origin or any stated unit, so that the order of the files does not matter."""
    if clocks[0].origin:
        origins = [clock.origin for clock in clocks if clock.origin]
        return replace(clocks[0], origin=min(origins, key=_chronological_key))
    stated_units = (clock.units for clock in clocks if clock.units)
    return replace(clocks[0], units=next(stated_units, None))


def _chronological_key(date: str) -> tuple[int, str]:
    """A key that sorts ISO dates, whose years may be negative or have more than four digits."""
    year = int(date[: date.index("-", 1)])
    return year, date


def _on_clock(piece: xr.Dataset, clock: Clock, label: str) -> xr.Dataset:
    """`piece`, with its times as sorted numbers on `clock`."""
    times = clock.numbers(piece["time"].values, label, piece["time"].attrs.get("units"))
    if not np.isfinite(times).all():
        raise InputError(f"{label}: some of the times are infinite.")
    piece = piece.assign_coords(time=times)
    if (np.diff(times) < 0).any():
        return piece.isel(time=np.argsort(times, kind="stable"))
    return piece


def _stored_trajectories(run: Run, settings: ReadSettings, clock: Clock) -> tuple[list[xr.Dataset], list[Signal]]:
    """The variables and the inputs of each trajectory in stored observations, with their times moved to `clock`."""
    stored = run.piece
    stored_origin = run.clock.coordinate(np.zeros(1))
    shift = clock.numbers(stored_origin.values, run.label, run.clock.units)[0]

    chosen = select_variables(variable_names(stored), settings, run.label)
    fields = in_memory_or_chunked(stored[list(chosen)].rename(chosen))
    fields = fields.assign_coords(time=stored["time"] + shift)

    pieces = []
    signals = []
    for index in range(trajectory_count(stored)):
        pieces.append(trajectory(fields, index))
        signal = signal_of(stored, index)
        signals.append(Signal.bridging(signal.times + shift, signal.with_blanks()))
    return pieces, signals


def _with_every_column(pieces: list[xr.Dataset]) -> list[xr.Dataset]:
    """The pieces, each with a column of NaN for any variable that only others have."""
    names = dict.fromkeys(name for piece in pieces for name in piece.data_vars)
    completed = []
    for piece in pieces:
        blanks = {name: ("time", np.full(piece.sizes["time"], np.nan)) for name in names if name not in piece}
        completed.append(piece.assign(blanks))
    return completed


def _read_signals(
    inputs: Sequence[Any], pieces: Sequence[xr.Dataset], clock: Clock, settings: ReadSettings, needed: Sequence[str]
) -> tuple[list[str], list[Signal]]:
    """The names of the inputs, which the first table decides, and the signal of each trajectory."""
    if len(inputs) != len(pieces):
        raise InputError(
            f"--inputs is given {counted(len(inputs), 'time')} for {len(pieces)} trajectories; give one each."
        )
    label = describe_source(inputs[0])
    numbered_columns = [name for name in needed if any_by_number([name])]
    names, first_signal = read_inputs(inputs[0], clock, settings, numbered_columns or None)
    names, first_signal = without_states(names, first_signal, pieces[0], label, needed)

    signals = [first_signal]
    for source in inputs[1:]:
        _, signal = read_inputs(source, clock, settings, names)
        signals.append(signal)
    return names, signals


def _describe_reading(observations: xr.Dataset, first_piece: xr.Dataset, clock: Clock) -> str:
    """One line that says what was taken as time, and what as the variables."""
    attrs = first_piece.attrs
    clauses = []
    if "joined" in attrs:
        clauses.append(f"{attrs['joined']} files are one run")

    if "time_reason" in attrs:
        time_clause = f"time is '{clock.name}' ({attrs['time_reason']})"
    else:
        time_clause = "time is counted in even steps"
    unit = "dates" if clock.origin else clock.units
    if unit:
        time_clause += f", in {unit}"
    clauses.append(time_clause)

    clauses.append(f"variables {_describe_variables(observations)}")
    if "found_positions" in attrs:
        clauses.append(f"positions {', '.join(attrs['found_positions'])}")
    if "counters" in attrs:
        clauses.append(f"left out as counters: {attrs['counters']}")
    return "; ".join(clauses)


def _describe_variables(observations: xr.Dataset) -> str:
    """The names of the first few variables, each with its shape in space."""
    names = variable_names(observations)
    descriptions = []
    for name in names[:_MOST_NAMED_VARIABLES]:
        shape = " x ".join(f"{size} {dim}" for dim, size in observations[name].sizes.items() if dim != "time")
        descriptions.append(f"{name} ({shape})" if shape else name)

    text = ", ".join(descriptions)
    if len(names) > _MOST_NAMED_VARIABLES:
        text += f" and {len(names) - _MOST_NAMED_VARIABLES} more"
    return text


def _copy_stored_warnings(runs: Sequence[Run], observations: xr.Dataset) -> None:
    """Add to `observations` the warnings of those runs that come from the package's own files."""
    for attribute in ("warnings", "fit_warnings"):
        texts = []
        for run in runs:
            if kind_of(run.piece):
                texts += get_json(run.piece, attribute, [])
        if texts:
            note(observations, attribute, *texts)


def require_real(observations: xr.Dataset) -> xr.Dataset:
    """Return `observations`, but refuse a complex variable, which equations cannot describe."""
    for name in variable_names(observations):
        if observations.variables[name].dtype.kind == "c":
            raise InputError(f"'{name}' is complex. Save its real and imaginary parts as two variables.")
    return observations


def assemble(
    pieces: Sequence[xr.Dataset], clock: Clock, names: Sequence[str] = (), signals: Sequence[Signal] = ()
) -> xr.Dataset:
    """Join trajectories whose times are sorted numbers, with one signal each of the inputs called `names`."""
    first = pieces[0]
    aligned = [conformed_to(piece, first, f"trajectory {index + 1}", "the first") for index, piece in enumerate(pieces)]
    for name in aligned[0].data_vars:
        dtype_kinds = {piece.variables[name].dtype.kind for piece in aligned}
        if len(dtype_kinds) > 1:
            raise InputError(f"'{name}' is complex in only some of the trajectories.")

    variables = {}
    for name in first.data_vars:
        if len(aligned) > 1:
            variables[name] = xr.Variable.concat([piece.variables[name] for piece in aligned], "time")
        else:
            variables[name] = first.variables[name]
    grid = {name: coordinate.variable for name, coordinate in first.coords.items() if "time" not in coordinate.dims}
    joined = xr.Dataset(variables, grid)

    time_counts = [piece.sizes["time"] for piece in pieces]
    joined.coords["time"] = np.concatenate([piece["time"].values for piece in pieces])
    joined.coords[TRAJECTORY] = ("time", np.repeat(np.arange(len(pieces)), time_counts))
    clock.attach(joined)
    attach_inputs(joined, names, signals)
    return joined


def in_memory_or_chunked(observations: xr.Dataset) -> xr.Dataset:
    """Load a lazily opened observation Dataset, or chunk it if it is large."""
    names = variable_names(observations)
    if sum(observations.variables[name].size for name in names) <= streaming.IN_MEMORY_VALUES:
        return observations.compute()
    return observations.assign({name: streaming.chunk_in_space(observations.variables[name]) for name in names})


def trajectory(observations: xr.Dataset, index: int) -> xr.Dataset:
    """The variables of one trajectory."""
    rows = np.flatnonzero(observations[TRAJECTORY].values == index)
    fields = observations.drop_vars([*INPUT_VARIABLES, TRAJECTORY], errors="ignore")
    return fields.isel(time=slice(rows[0], rows[-1] + 1))


def training_window(observations: xr.Dataset, train_until: Moment | None, fewest: int = limits.MIN_TIMES) -> xr.Dataset:
    """The observations up to `train_until`, without times at which nothing was observed.

    Each trajectory must keep at least `fewest` distinct times, or one if the data are steady, and its inputs must
    cover them. The attribute `data_end` records the last time of the uncut data.
    """
    clock = Clock.of(observations)
    times = observations["time"].values
    trajectory_indices = observations[TRAJECTORY].values
    if "steady" in observations.attrs:
        fewest = 1

    keep = np.ones(len(times), dtype=bool)
    if train_until is not None:
        keep = times <= clock.number(train_until, "--train-until") + ROUNDING * np.ptp(times)
    fields = [observations.variables[name] for name in variable_names(observations)]
    if all(field.chunks is None for field in fields):  # Chunked fields are too large to read for this.
        blank = [np.isnan(field.transpose("time", ...).values).reshape(len(times), -1).all(axis=1) for field in fields]
        keep &= ~np.all(blank, axis=0)

    for index in range(trajectory_count(observations)):
        kept_times = times[keep & (trajectory_indices == index)]
        distinct_count = len(np.unique(kept_times))
        if distinct_count < fewest:
            cut = "" if train_until is None else " up to --train-until"
            raise InputError(
                f"too few times: trajectory {index + 1} has data at {distinct_count}{cut}, "
                f"and at least {fewest} are needed."
            )
        check_coverage(signal_of(observations, index), kept_times[0], kept_times[-1], clock, f"trajectory {index + 1}")

    # Where the kept rows are the leading ones, a slice avoids a copy of the fields.
    rows = np.flatnonzero(keep)
    are_leading_rows = rows[-1] == len(rows) - 1
    window = observations.isel(time=slice(0, len(rows)) if are_leading_rows else rows)
    return window.assign_attrs(data_end=float(observations.attrs.get("data_end", times.max())))
