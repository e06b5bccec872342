"""The observation Dataset: every trajectory, end to end along `time`, with its inputs and its clock."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf import limits
from gpopinf.dynamics.signal import Signal
from gpopinf.errors import InputError
from gpopinf.io.clock import ROUNDING, Clock
from gpopinf.io.inputs import (
    INPUT_VARIABLES,
    attach_inputs,
    check_coverage,
    input_names,
    read_inputs,
    signal_of,
)
from gpopinf.io.names import match, select_variables
from gpopinf.io.reading import IN_MEMORY_VALUES, chunk_in_space, describe_source, open_source, read_source
from gpopinf.io.store import check_format, kind_of, stamp
from gpopinf.settings import Moment, ReadSettings

TRAJECTORY = "gpopinf_trajectory"
_GRID_SLACK = 1e-4  # of a cell: coordinates that were printed with few digits still agree


def variable_names(observations: xr.Dataset) -> list[str]:
    """The observed variables, without the inputs."""
    return [str(name) for name in observations.data_vars if name not in INPUT_VARIABLES]


def trajectory_count(observations: xr.Dataset) -> int:
    """The number of trajectories."""
    return int(observations[TRAJECTORY].values.max()) + 1


def read_observations(
    sources: Sequence[Any], settings: ReadSettings, inputs: Sequence[Any] = (), clock: Clock | None = None
) -> xr.Dataset:
    """One trajectory per source, with one table of inputs each. Times are put on `clock`, if one is given."""
    if not sources:
        raise InputError("no data was given.")
    labels = [describe_source(source) for source in sources]
    opened = [_opened(source, settings, label) for source, label in zip(sources, labels, strict=True)]
    clock = clock or _earliest([own for _, own in opened])
    pieces: list[xr.Dataset] = []
    names: list[str] = []
    signals: list[Signal] = []
    for (dataset, own), label in zip(opened, labels, strict=True):
        if kind_of(dataset) != "observations":
            pieces.append(_on_clock(dataset, clock, label))
            continue
        zero = own.coordinate(np.zeros(1))
        shift = clock.numbers(zero.values, label, own.units)[0]
        chosen, names = select_variables(variable_names(dataset), settings, label), input_names(dataset)
        fields = in_memory_or_chunked(dataset[list(chosen)].rename(chosen)).assign_coords(time=dataset["time"] + shift)
        for k in range(trajectory_count(dataset)):
            pieces.append(trajectory(fields, k))
            signals.append(replace(signal := signal_of(dataset, k), times=signal.times + shift))
    if not settings.all_required:
        pieces = _with_every_column(pieces)
    if inputs:
        if len(inputs) != len(pieces):
            raise InputError(f"--inputs is given {len(inputs)} time(s) for {len(pieces)} trajectories; give one each.")
        names, first = read_inputs(inputs[0], clock, settings)
        signals = [first, *(read_inputs(source, clock, settings, names)[1] for source in inputs[1:])]
    if names and len(signals) != len(pieces):
        raise InputError("only some of the trajectories have inputs; give --inputs once for each.")
    return stamp(assemble(pieces, clock, names, signals), "observations", settings)


def _opened(source: Any, settings: ReadSettings, label: str) -> tuple[xr.Dataset, Clock]:
    """A source with its times as they come, and the clock that it would have alone."""
    source = open_source(source)
    if isinstance(source, xr.Dataset) and "gpopinf_format" in source.attrs:
        check_format(source, label)
        if kind_of(source) == "observations":
            return source, Clock.of(source)
        if kind_of(source) != "forecast":
            raise InputError(f"{label} is a gpopinf {kind_of(source)} file, not data.")
    piece = read_source(source, settings, label)
    if piece["time"].isnull().any():
        raise InputError(f"{label}: some of the times are missing.")
    return piece, replace(Clock.starting_at(piece["time"], piece.attrs["time_name"]), date_order=settings.date_order)


def _earliest(clocks: list[Clock]) -> Clock:
    """The first clock, with the earliest origin and any stated unit, so that the order of the files does not matter."""
    if clocks[0].origin:
        return replace(clocks[0], origin=min(each.origin for each in clocks if each.origin))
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
    joined = xr.Dataset(
        {
            name: xr.Variable.concat([piece[name].variable for piece in aligned], "time")
            if len(aligned) > 1
            else variable.variable
            for name, variable in pieces[0].data_vars.items()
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


def like(piece: xr.Dataset, reference: xr.Dataset, what: str, other: str) -> xr.Dataset:
    """The variables of `reference`, from `piece` and in the same order of dimensions. The grids must agree."""
    variables = {}
    for name in variable_names(reference):
        found = match(name, variable_names(piece))
        if found is None:
            raise InputError(f"{what} has no variable '{name}', as {other} has. Choose shared ones with --variables.")
        mine, theirs = piece[found], reference[name]
        sizes = [{str(dim): size for dim, size in array.sizes.items() if dim != "time"} for array in (mine, theirs)]
        if sizes[0] != sizes[1]:
            raise InputError(f"{what} is on a different grid: '{name}' has {sizes[0]}, and in {other} {sizes[1]}.")
        for dim in sizes[0]:
            if dim in mine.coords and dim in theirs.coords and not _same_values(mine[dim].values, theirs[dim].values):
                raise InputError(f"{what} is on a different grid: its '{dim}' differs from that of {other}.")
        units = mine.attrs.get("units"), theirs.attrs.get("units")
        if None not in units and units[0] != units[1]:
            raise InputError(f"{what} has '{name}' in {units[0]}, but {other} has it in {units[1]}.")
        variables[name] = mine.variable.transpose(*theirs.dims)
    return xr.Dataset(variables, {"time": piece["time"].values})


def _same_values(first: Any, second: Any) -> bool:
    if first.dtype.kind in "fiu" and second.dtype.kind in "fiu":
        tolerance = _GRID_SLACK * np.ptp(second) / len(second) + 2 * np.finfo(np.float32).eps * np.abs(second).max()
        return bool(np.allclose(first, second, rtol=0, atol=tolerance))
    return bool(np.array_equal(first, second))


def _on_clock(piece: xr.Dataset, clock: Clock, label: str) -> xr.Dataset:
    times = clock.numbers(piece["time"].values, label, piece["time"].attrs.get("units"))
    if not np.isfinite(times).all():
        raise InputError(f"{label}: some of the times are infinite.")
    piece = piece.assign_coords(time=times)
    return piece.isel(time=np.argsort(times, kind="stable")) if (np.diff(times) < 0).any() else piece


def in_memory_or_chunked(observations: xr.Dataset) -> xr.Dataset:
    """Load a lazily opened observation Dataset, or chunk it if it is large."""
    names = variable_names(observations)
    if sum(observations[name].size for name in names) <= IN_MEMORY_VALUES:
        return observations.compute()
    return observations.assign({name: chunk_in_space(observations[name]) for name in names})


def trajectory(observations: xr.Dataset, index: int) -> xr.Dataset:
    """The variables of one trajectory."""
    rows = np.flatnonzero(observations[TRAJECTORY].values == index)
    piece = observations.drop_vars([*INPUT_VARIABLES, TRAJECTORY], errors="ignore")
    return piece.isel(time=slice(rows[0], rows[-1] + 1))


def training_window(observations: xr.Dataset, train_until: Moment | None, fewest: int = limits.MIN_TIMES) -> xr.Dataset:
    """The observations up to `train_until`, without times at which nothing was observed."""
    clock, times, owner = Clock.of(observations), observations["time"].values, observations[TRAJECTORY].values
    keep = np.ones(len(times), dtype=bool)
    if train_until is not None:
        keep = times <= clock.number(train_until, "--train-until") + ROUNDING * np.ptp(times)
    fields = [observations[name] for name in variable_names(observations)]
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
