"""The observation Dataset: every trajectory, end to end along `time`, with its inputs and its clock."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.dynamics.signal import Signal
from gpopinf.options.kinds import Moment
from gpopinf.reading.arrays import streaming
from gpopinf.reading.arrays.grids import INPUT_VARIABLES
from gpopinf.reading.arrays.grids import like as like
from gpopinf.reading.arrays.grids import variable_names as variable_names
from gpopinf.reading.observations.inputs import (
    attach_inputs,
    check_coverage,
    input_names,
    read_inputs,
    signal_of,
    without_states,
)
from gpopinf.reading.observations.kept_warnings import keeping_doubts
from gpopinf.reading.observations.reading import describe_source
from gpopinf.reading.observations.runs import Run, read_runs, warn_of_restarts
from gpopinf.reading.parsing.clock import ROUNDING, Clock
from gpopinf.reading.parsing.names import any_by_number, select_variables
from gpopinf.runtime import limits
from gpopinf.runtime.errors import InputError, counted
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import get_json, kind_of, note, stamp

TRAJECTORY = "gpopinf_trajectory"
_NAMED = 8  # variables, in the line on how the data were understood


def trajectory_count(observations: xr.Dataset) -> int:
    """The number of trajectories."""
    return int(observations[TRAJECTORY].values.max()) + 1


@keeping_doubts
def read_observations(
    sources: Sequence[Any],
    settings: ReadSettings,
    inputs: Sequence[Any] = (),
    clock: Clock | None = None,
    *,
    needed: Sequence[str] = (),
) -> xr.Dataset:
    """One trajectory per source, with one table of inputs each. Times are put on `clock`, if one is given.

    The inputs that equations name are `needed`, and stay even if the data have those columns too.
    """
    return observations_of(read_runs(sources, settings), settings, inputs, clock, needed)


def observations_of(
    runs: Sequence[Run],
    settings: ReadSettings,
    inputs: Sequence[Any] = (),
    clock: Clock | None = None,
    needed: Sequence[str] = (),
) -> xr.Dataset:
    """As `read_observations`, for runs that are read already."""
    clock = clock or _earliest([run.clock for run in runs])
    pieces: list[xr.Dataset] = []
    names: list[str] = []
    signals: list[Signal] = []
    for source, dataset, own in runs:
        label = describe_source(source)
        if kind_of(dataset) != "observations":
            pieces.append(_on_clock(dataset, clock, label))
            continue
        zero = own.coordinate(np.zeros(1))
        shift = clock.numbers(zero.values, label, own.units)[0]
        chosen, names = select_variables(variable_names(dataset), settings, label), input_names(dataset)
        fields = in_memory_or_chunked(dataset[list(chosen)].rename(chosen)).assign_coords(time=dataset["time"] + shift)
        for k in range(trajectory_count(dataset)):
            pieces.append(trajectory(fields, k))
            signals.append(Signal.bridging((signal := signal_of(dataset, k)).times + shift, signal.with_blanks()))
    warn_of_restarts(pieces)
    if not settings.all_required:
        pieces = _with_every_column(pieces)
    if inputs:
        if len(inputs) != len(pieces):
            raise InputError(
                f"--inputs is given {counted(len(inputs), 'time')} for {len(pieces)} trajectories; give one each."
            )
        label = describe_source(inputs[0])
        found = read_inputs(inputs[0], clock, settings, [name for name in needed if any_by_number([name])] or None)
        names, first = without_states(*found, pieces[0], label, needed)
        signals = [first, *(read_inputs(source, clock, settings, names)[1] for source in inputs[1:])]
    if names and len(signals) != len(pieces):
        raise InputError("only some of the trajectories have inputs; give --inputs once for each.")
    observations = assemble(pieces, clock, names, signals)
    head = runs[0].piece
    observations.attrs["reading"] = head.attrs.get("reading") or _understood(observations, head, clock)
    for name in ("warnings", "fit_warnings"):
        if stored := [text for run in runs if kind_of(run.piece) for text in get_json(run.piece, name, [])]:
            note(observations, name, *stored)
    if "found_positions" in head.attrs:  # so that later files are read alike
        settings = settings.model_copy(update={"space": head.attrs["found_positions"]})
    return stamp(observations, "observations", settings)


def _understood(observations: xr.Dataset, first: xr.Dataset, clock: Clock) -> str:
    """One line on what was taken as time, and what as the variables."""
    names, unit = variable_names(observations), "dates" if clock.origin else clock.units
    time = (
        f"time is '{clock.name}' ({first.attrs['time_reason']})"
        if "time_reason" in first.attrs
        else "time is counted in even steps"
    )
    shapes = [
        " x ".join(f"{size} {dim}" for dim, size in observations[name].sizes.items() if dim != "time")
        for name in names[:_NAMED]
    ]
    shown = [f"{name} ({shape})" if shape else name for name, shape in zip(names, shapes, strict=False)]
    more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    files = f"{first.attrs['joined']} files are one run; " if "joined" in first.attrs else ""
    more += f"; positions {', '.join(first.attrs['found_positions'])}" if "found_positions" in first.attrs else ""
    more += f"; left out as counters: {first.attrs['counters']}" if "counters" in first.attrs else ""
    return f"{files}{time}{f', in {unit}' if unit else ''}; variables {', '.join(shown)}{more}"


def require_real(observations: xr.Dataset) -> xr.Dataset:
    """`observations`, unless a variable is complex, which equations cannot describe."""
    for name in (name for name in variable_names(observations) if observations.variables[name].dtype.kind == "c"):
        raise InputError(f"'{name}' is complex. Save its real and imaginary parts as two variables.")
    return observations


def _earliest(clocks: list[Clock]) -> Clock:
    """The first clock, with the earliest origin and any stated unit, so that the order of the files does not matter."""
    if clocks[0].origin:
        return replace(
            clocks[0],
            origin=min(
                (each.origin for each in clocks if each.origin),
                key=lambda text: (int(text[: text.index("-", 1)]), text),
            ),
        )
    return replace(clocks[0], units=next((each.units for each in clocks if each.units), None))


def _with_every_column(pieces: list[xr.Dataset]) -> list[xr.Dataset]:
    names = dict.fromkeys(name for piece in pieces for name in piece.data_vars)
    return [
        piece.assign({name: ("time", np.full(piece.sizes["time"], np.nan)) for name in names if name not in piece})
        for piece in pieces
    ]


def assemble(
    pieces: Sequence[xr.Dataset], clock: Clock, names: Sequence[str] = (), signals: Sequence[Signal] = ()
) -> xr.Dataset:
    """Join trajectories whose times are sorted numbers."""
    aligned = [like(piece, pieces[0], f"trajectory {k + 1}", "the first") for k, piece in enumerate(pieces)]
    for name in (
        name for name in aligned[0].data_vars if len({each.variables[name].dtype.kind for each in aligned}) > 1
    ):
        raise InputError(f"'{name}' is complex in only some of the trajectories.")
    joined = xr.Dataset(
        {
            name: xr.Variable.concat([piece.variables[name] for piece in aligned], "time")
            if len(aligned) > 1
            else pieces[0].variables[name]
            for name in pieces[0].data_vars
        },
        {name: value.variable for name, value in pieces[0].coords.items() if "time" not in value.dims},
    )
    joined.coords["time"] = np.concatenate([piece["time"].values for piece in pieces])
    joined.coords[TRAJECTORY] = (
        "time",
        np.repeat(np.arange(len(pieces)), [piece.sizes["time"] for piece in pieces]),
    )
    clock.attach(joined)
    attach_inputs(joined, names, signals)
    return joined


def _on_clock(piece: xr.Dataset, clock: Clock, label: str) -> xr.Dataset:
    times = clock.numbers(piece["time"].values, label, piece["time"].attrs.get("units"))
    if not np.isfinite(times).all():
        raise InputError(f"{label}: some of the times are infinite.")
    piece = piece.assign_coords(time=times)
    return piece.isel(time=np.argsort(times, kind="stable")) if (np.diff(times) < 0).any() else piece


def in_memory_or_chunked(observations: xr.Dataset) -> xr.Dataset:
    """Load a lazily opened observation Dataset, or chunk it if it is large."""
    names = variable_names(observations)
    if sum(observations.variables[name].size for name in names) <= streaming.IN_MEMORY_VALUES:
        return observations.compute()
    return observations.assign({name: streaming.chunk_in_space(observations.variables[name]) for name in names})


def trajectory(observations: xr.Dataset, index: int) -> xr.Dataset:
    """The variables of one trajectory."""
    rows = np.flatnonzero(observations[TRAJECTORY].values == index)
    piece = observations.drop_vars([*INPUT_VARIABLES, TRAJECTORY], errors="ignore")
    return piece.isel(time=slice(rows[0], rows[-1] + 1))


def training_window(observations: xr.Dataset, train_until: Moment | None, fewest: int = limits.MIN_TIMES) -> xr.Dataset:
    """The observations up to `train_until`, without times at which nothing was observed."""
    clock, times, owner = Clock.of(observations), observations["time"].values, observations[TRAJECTORY].values
    keep, fewest = np.ones(len(times), dtype=bool), 1 if "steady" in observations.attrs else fewest
    if train_until is not None:
        keep = times <= clock.number(train_until, "--train-until") + ROUNDING * np.ptp(times)
    fields = [observations.variables[name] for name in variable_names(observations)]
    if all(field.chunks is None for field in fields):
        blank = [np.isnan(field.transpose("time", ...).values).reshape(len(times), -1).all(axis=1) for field in fields]
        keep &= ~np.all(blank, axis=0)
    for k in range(trajectory_count(observations)):
        own = times[keep & (owner == k)]
        if len(np.unique(own)) < fewest:
            cut = "" if train_until is None else " up to --train-until"
            raise InputError(
                f"too few times: trajectory {k + 1} has data at {len(np.unique(own))}{cut}, "
                f"and at least {fewest} are needed."
            )
        check_coverage(signal_of(observations, k), own[0], own[-1], clock, f"trajectory {k + 1}")
    rows = np.flatnonzero(keep)
    window = observations.isel(time=slice(0, len(rows)) if rows[-1] == len(rows) - 1 else rows)
    return window.assign_attrs(data_end=float(observations.attrs.get("data_end", times.max())))
