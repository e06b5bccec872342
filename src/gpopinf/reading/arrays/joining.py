"""Joining the steps, restarts or variables of one run into one piece. Each piece comes with a label for messages."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import streaming
from gpopinf.reading.arrays.grids import conformed_to, same_values
from gpopinf.reading.arrays.meshes import CELLS, NAMES, POINTS
from gpopinf.reading.arrays.pieces import has_own_times
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings


def joined(pieces: Iterable[tuple[str, xr.Dataset]], settings: ReadSettings, source: str) -> xr.Dataset:
    """The labelled `pieces`, read one at a time and joined in time. Where times overlap, the later start prevails.

    A piece that shares no variable with the earlier ones begins a series of its own, which must have the same times.
    A variable that is the same in all of several steps becomes a coordinate.
    """
    all_series: list[_Series] = []
    for label, piece in pieces:
        for series in all_series:
            if not are_disjoint(series.first, piece):
                break
        else:
            series = _Series(piece, keeps_constants=settings.variables is not None)
            all_series.append(series)
        series.add(label, piece)
    if not all_series:
        raise InputError(f"{source} lists no steps.")
    return merged([(series.labels[0], series.as_piece(settings, source)) for series in all_series])


def are_disjoint(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Whether two pieces have no variable in common."""
    names = [str(name) for name in second.data_vars]
    return first.data_vars.keys().isdisjoint(names) and not any(match(str(name), names) for name in first.data_vars)


def same_times(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Whether the times of two pieces are equal, and in the same unit."""
    first_times = first["time"]
    second_times = second["time"]
    units = {times.attrs["units"] for times in (first_times, second_times) if "units" in times.attrs}
    only_one_numeric = (first_times.dtype.kind in "fiu") != (second_times.dtype.kind in "fiu")
    if first_times.shape != second_times.shape or len(units) > 1 or only_one_numeric:
        return False
    return same_values(first_times.values, second_times.values)


def merged(pieces: Sequence[tuple[str, xr.Dataset]]) -> xr.Dataset:
    """One piece with the variables of all the labelled `pieces`, which must have the same times and the same grid."""
    (first_label, whole), *others = pieces
    advice = "Give only some of the files, or choose with --variables."
    for label, piece in others:
        if not same_times(whole, piece):
            raise InputError(f"{label} has other variables than {first_label}, and other times too. {advice}")
        if not _same_grid(whole, piece):
            raise InputError(f"{label} has other variables than {first_label}, on another grid. {advice}")
        grid = {name: coordinate.variable for name, coordinate in piece.coords.items() if name not in whole.variables}
        variables = {name: piece.variables[name] for name in piece.data_vars}
        whole = whole.assign_coords(grid).assign(variables)
    return whole


def _same_grid(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Whether the dimensions and the spatial coordinates that both pieces have agree."""
    if any(first.sizes.get(dim, size) != size for dim, size in second.sizes.items()):
        return False
    for name, coordinate in second.coords.items():
        if name not in first.coords or name == "time" or not coordinate.ndim:
            continue
        if first[name].dims != coordinate.dims or not same_values(first[name].values, coordinate.values):
            return False
    return True


class _Series:
    """Collects the pieces that have the variables of the `first`. Their values move to disk if there are many."""

    def __init__(self, first: xr.Dataset, *, keeps_constants: bool) -> None:
        self.first = first
        self.labels: list[str] = []
        self._times: list[xr.DataArray] = []
        self._spools = {str(name): streaming.Spool() for name in first.data_vars}
        self._value_count = 0
        self._mesh_moves = False
        self._late_names: set[str] = set()  # of the variables that only later pieces have

        self._constants: dict[str, Array] = {}  # the first snapshot of each variable that has not changed so far
        if not keeps_constants:
            for name in self._spools:
                self._constants[name] = first[name].transpose("time", ...).values[0]

    def add(self, label: str, piece: xr.Dataset) -> None:
        """Append a piece, after checking it against the first."""
        first = self.first
        if has_own_times(piece) != has_own_times(first):
            raise InputError(
                f"of {self.labels[0]} and {label}, only one has a time. Give both one, or neither and --dt."
            )
        if POINTS in piece.coords and POINTS in first.coords:
            if not np.array_equal(piece[CELLS].values, first[CELLS].values):
                raise InputError(f"{label} has another mesh than the first step. Resample the steps on one mesh.")
            if not same_values(piece[POINTS].values, first[POINTS].values):
                self._mesh_moves = True
        aligned = conformed_to(piece.drop_vars(NAMES, errors="ignore"), first, label, "the first step")

        for name in map(str, piece.data_vars):
            if name not in self._spools and not match(name, list(self._spools)):
                self._late_names.add(name)
        for name in self._spools:
            self._store(name, aligned.variables[name].transpose("time", ...))
        self.labels.append(label)
        self._times.append(piece["time"])

    def _store(self, name: str, block: xr.Variable) -> None:
        """Append the values, (times, ...), of one variable, a chunk at a time, and note whether they have changed."""
        spool = self._spools[name]
        self._value_count += block.size
        if self._value_count > streaming.IN_MEMORY_VALUES:
            spool.spill()

        chunk_length = max(1, streaming.CHUNK_VALUES * len(block) // max(block.size, 1))
        for start in range(0, len(block), chunk_length):
            rows = block[start : start + chunk_length].values
            spool.append(rows)
            if name in self._constants:
                unchanged_rows = np.broadcast_to(self._constants[name], rows.shape)
                if not np.array_equal(rows, unchanged_rows, equal_nan=True):
                    del self._constants[name]

    def as_piece(self, settings: ReadSettings, source: str) -> xr.Dataset:
        """All that was added, in the order of time."""
        first = self.first
        if has_own_times(first):
            order, time = _merged_times(self._times, self.labels, settings, source)
        else:
            order, time = _equally_spaced_times(sum(map(len, self._times)), settings, source)

        if self._mesh_moves:
            warn(
                f"{source}: the mesh moves. The values follow its points, and the forecast is put on the first step's."
            )
        if self._late_names:
            names = ", ".join(sorted(self._late_names))
            warn(f"{source}: {names} is left out, since {self.labels[0]} lacks it. To use it, start at a later step.")

        # If nothing changes, as with a single step, everything stays a variable.
        constants = {} if len(self._constants) == len(self._spools) else self._constants
        fields = {}
        grid = {name: coordinate.variable for name, coordinate in first.coords.items() if "time" not in coordinate.dims}
        for name, spool in self._spools.items():
            template = first.variables[name]
            space = [dim for dim in template.dims if dim != "time"]
            if name in constants and space:
                grid[name] = xr.Variable(space, constants[name], template.attrs)
            else:
                field = xr.Variable(["time", *space], spool.rows(order), template.attrs)
                fields[name] = field.transpose(*template.dims)
        return xr.Dataset(fields, grid | {"time": time}, first.attrs)


def _equally_spaced_times(count: int, settings: ReadSettings, source: str) -> tuple[Array, xr.Variable]:
    """As `_merged_times`, for `count` snapshots without times: all are kept, --dt apart."""
    if settings.dt is None and count > 1:
        raise InputError(f"{source} has no times: give the step between its snapshots with --dt.")
    return np.arange(count), xr.Variable("time", (settings.dt or 0.0) * np.arange(count))


def _merged_times(
    times: Sequence[xr.DataArray], labels: list[str], settings: ReadSettings, source: str
) -> tuple[Array, xr.Variable]:
    """Which of the concatenated snapshots to keep, in the order of time, and their times.

    `times` has those of each piece. A snapshot is dropped if it lies within the span of a piece that starts later.
    """
    clock = Clock.starting_at(times[0], "time")
    numeric_times = []
    for time, label in zip(times, labels, strict=True):
        numeric_times.append(clock.numbers(time.values, label, time.attrs.get("units")))
    all_times = np.concatenate(numeric_times)
    counts = [len(time) for time in times]
    count = sum(counts)
    piece_of_row = np.repeat(np.arange(len(times)), counts)
    starts = np.array([values.min() for values in numeric_times])
    ends = np.array([values.max() for values in numeric_times])

    if settings.dt is not None and count > 1:
        time_steps = np.diff(np.unique(all_times))
        if not np.allclose(time_steps, settings.dt, rtol=1e-3):
            raise InputError(f"{source} has its own times, so --dt does not apply.")

    by_start = np.argsort(starts, kind="stable")
    latest_ends = np.maximum.accumulate(ends[by_start])
    keep = np.ones(count, dtype=bool)
    for earlier, later, latest_end in zip(by_start, by_start[1:], latest_ends, strict=False):
        if starts[earlier] == starts[later]:
            raise InputError(
                f"{labels[earlier]} and {labels[later]} both start at {clock.label(starts[later])}, so they are not "
                "steps or restarts of one run. Give each run as a folder or a pattern in quotes; or, if each file is "
                "one, name the files, without --join."
            )
        if starts[later] <= latest_end:
            from_earlier_piece = starts[piece_of_row] < starts[later]
            superseded = from_earlier_piece & (all_times >= starts[later]) & (all_times <= ends[later])
            keep &= ~superseded

    order = np.flatnonzero(keep)[np.argsort(all_times[keep], kind="stable")]
    original_times = np.concatenate([time.values for time in times])
    return order, xr.Variable("time", original_times[order], times[0].attrs)
