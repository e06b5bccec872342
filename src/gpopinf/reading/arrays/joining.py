"""The steps, restarts or variables of one run, as one piece."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import streaming
from gpopinf.reading.arrays.grids import like, same_values
from gpopinf.reading.arrays.meshes import CELLS, NAMES, POINTS
from gpopinf.reading.arrays.pieces import has_own_times
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import match
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings


def joined(pieces: Iterable[tuple[str, xr.Dataset]], settings: ReadSettings, source: str) -> xr.Dataset:
    """Labelled pieces, read one at a time. Where times overlap, the piece that starts later holds.

    A piece that shares no variable with the earlier ones begins a series of its own, which must have the same times.
    A variable that is the same in all of several steps becomes a coordinate.
    """
    found: list[_Series] = []
    for label, piece in pieces:
        series = next((each for each in found if not are_disjoint(each.first, piece)), None)
        if series is None:
            found.append(series := _Series(piece, keeps_constants=settings.variables is not None))
        series.add(label, piece)
    if not found:
        raise InputError(f"{source} lists no steps.")
    return merged([(each.labels[0], each.whole(settings, source)) for each in found])


def are_disjoint(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Whether they have no variable in common."""
    names = list(map(str, second.data_vars))
    return first.data_vars.keys().isdisjoint(names) and not any(match(str(name), names) for name in first.data_vars)


def same_times(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Whether two pieces' times are equal, and in one unit."""
    mine, theirs = first["time"], second["time"]
    units = {each.attrs["units"] for each in (mine, theirs) if "units" in each.attrs}
    if mine.shape != theirs.shape or len(units) > 1 or (mine.dtype.kind in "fiu") != (theirs.dtype.kind in "fiu"):
        return False
    return same_values(mine.values, theirs.values)


def merged(pieces: Sequence[tuple[str, xr.Dataset]]) -> xr.Dataset:
    """Labelled pieces with the same times and different variables, as one."""
    (first, whole), *others = pieces
    for label, piece in others:
        advice = "Give only some of the files, or choose with --variables."
        if not same_times(whole, piece):
            raise InputError(f"{label} has other variables than {first}, and other times too. {advice}")
        shared = [name for name, each in piece.coords.items() if name in whole.coords and name != "time" and each.ndim]
        if any(whole.sizes.get(dim, size) != size for dim, size in piece.sizes.items()) or not all(
            whole[name].dims == piece[name].dims and same_values(whole[name].values, piece[name].values)
            for name in shared
        ):
            raise InputError(f"{label} has other variables than {first}, on another grid. {advice}")
        grid = {name: each.variable for name, each in piece.coords.items() if name not in whole.variables}
        whole = whole.assign_coords(grid).assign({name: piece.variables[name] for name in piece.data_vars})
    return whole


class _Series:
    """Pieces that have the variables of the first."""

    def __init__(self, first: xr.Dataset, *, keeps_constants: bool) -> None:
        self.first, self.labels, self.times = first, list[str](), list[xr.DataArray]()
        self._spools = {str(name): streaming.Spool() for name in first.data_vars}
        self._constant = {
            name: first[name].transpose("time", ...).values[0] for name in self._spools if not keeps_constants
        }
        self._values, self._moves, self._late = 0, False, set[str]()

    def add(self, label: str, piece: xr.Dataset) -> None:
        first = self.first
        if has_own_times(piece) != has_own_times(first):
            raise InputError(
                f"of {self.labels[0]} and {label}, only one has a time. Give both one, or neither and --dt."
            )
        if POINTS in piece.coords and POINTS in first.coords:
            if not np.array_equal(piece[CELLS].values, first[CELLS].values):
                raise InputError(f"{label} has another mesh than the first step. Resample the steps on one mesh.")
            self._moves |= not same_values(piece[POINTS].values, first[POINTS].values)
        aligned = like(piece.drop_vars(NAMES, errors="ignore"), first, label, "the first step")
        self._late |= {
            name for name in {*map(str, piece.data_vars)} - {*self._spools} if not match(name, [*self._spools])
        }
        for name, spool in self._spools.items():
            block = aligned.variables[name].transpose("time", ...)
            self._values += block.size
            if self._values > streaming.IN_MEMORY_VALUES:
                spool.spill()
            step = max(1, streaming.CHUNK_VALUES * len(block) // max(block.size, 1))
            for start in range(0, len(block), step):
                spool.append(rows := block[start : start + step].values)
                if name in self._constant and not np.array_equal(
                    rows, np.broadcast_to(self._constant[name], rows.shape), equal_nan=True
                ):
                    del self._constant[name]
        self.labels.append(label)
        self.times.append(piece["time"])

    def whole(self, settings: ReadSettings, source: str) -> xr.Dataset:
        first = self.first
        order, time = _timeline(self.times, self.labels, has_own_times(first), settings, source)
        if self._moves:
            warn(
                f"{source}: the mesh moves. The values follow its points, and the forecast is put on the first step's."
            )
        if self._late:
            names = ", ".join(sorted(self._late))
            warn(f"{source}: {names} is left out, since {self.labels[0]} lacks it. To use it, start at a later step.")
        constant = {} if len(self._constant) == len(self._spools) else self._constant
        fields, grid = {}, {name: value.variable for name, value in first.coords.items() if "time" not in value.dims}
        for name, spool in self._spools.items():
            own = first.variables[name]
            space = [dim for dim in own.dims if dim != "time"]
            if name in constant and space:
                grid[name] = xr.Variable(space, constant[name], own.attrs)
            else:
                fields[name] = xr.Variable(["time", *space], spool.rows(order), own.attrs).transpose(*own.dims)
        return xr.Dataset(fields, grid | {"time": time}, first.attrs)


def _timeline(
    times: Sequence[xr.DataArray], labels: list[str], own: bool, settings: ReadSettings, source: str
) -> tuple[Array, xr.Variable]:
    """The rows to keep, in order, and their times."""
    count = sum(map(len, times))
    if not own:
        if settings.dt is None and count > 1:
            raise InputError(f"{source} has no times: give the step between its snapshots with --dt.")
        return np.arange(count), xr.Variable("time", (settings.dt or 0.0) * np.arange(count))
    clock = Clock.starting_at(times[0], "time")
    numbers = [
        clock.numbers(each.values, label, each.attrs.get("units")) for each, label in zip(times, labels, strict=True)
    ]
    flat, owner = np.concatenate(numbers), np.repeat(np.arange(len(times)), list(map(len, times)))
    starts, ends = np.array([each.min() for each in numbers]), np.array([each.max() for each in numbers])
    if settings.dt is not None and count > 1 and not np.allclose(np.diff(np.unique(flat)), settings.dt, rtol=1e-3):
        raise InputError(f"{source} has its own times, so --dt does not apply.")
    sequence, keep = np.argsort(starts, kind="stable"), np.ones(count, dtype=bool)
    reach = np.maximum.accumulate(ends[sequence])
    for earlier, later, reached in zip(sequence, sequence[1:], reach, strict=False):
        if starts[earlier] == starts[later]:
            raise InputError(
                f"{labels[earlier]} and {labels[later]} both start at {clock.label(starts[later])}, so they are not "
                "steps or restarts of one run. Give each run as a folder or a pattern in quotes; or, if each file is "
                "one, name the files, without --join."
            )
        if starts[later] <= reached:
            keep &= ~((starts[owner] < starts[later]) & (flat >= starts[later]) & (flat <= ends[later]))
    order = np.flatnonzero(keep)[np.argsort(flat[keep], kind="stable")]
    return order, xr.Variable("time", np.concatenate([each.values for each in times])[order], times[0].attrs)
