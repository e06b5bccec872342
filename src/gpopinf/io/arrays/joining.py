"""The steps or restarts of one run, as one piece."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from gpopinf.io.arrays.grids import like, same_values
from gpopinf.io.arrays.meshes import CELLS, POINTS
from gpopinf.io.arrays.pieces import has_own_times
from gpopinf.io.files import streaming
from gpopinf.io.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings


def joined(pieces: Iterable[tuple[str, xr.Dataset]], settings: ReadSettings, source: str) -> xr.Dataset:
    """Labelled pieces, read one at a time. Where times overlap, the piece that starts later holds.

    A variable that is the same in all of several steps becomes a coordinate.
    """
    labels: list[str] = []
    times, values, moves = [], 0, False
    for label, piece in pieces:
        if not labels:
            first, spools = piece, {str(name): streaming.Spool() for name in piece.data_vars}
            constant = {
                name: first[name].transpose("time", ...).values[0] for name in spools if settings.variables is None
            }
        if has_own_times(piece) != has_own_times(first):
            raise InputError(f"of {labels[0]} and {label}, only one has a time. Give both one, or neither and --dt.")
        if POINTS in piece.coords and POINTS in first.coords:
            if not same_values(piece[CELLS].values, first[CELLS].values):
                raise InputError(f"{label} has another mesh than the first step. Resample the steps on one mesh.")
            moves |= not same_values(piece[POINTS].values, first[POINTS].values)
        aligned = like(piece.drop_vars(POINTS, errors="ignore"), first, label, "the first step")
        for name, spool in spools.items():
            block = aligned.variables[name].transpose("time", ...)
            values += block.size
            if values > streaming.IN_MEMORY_VALUES:
                spool.spill()
            step = max(1, streaming.CHUNK_VALUES * len(block) // block.size)
            for start in range(0, len(block), step):
                spool.append(rows := block[start : start + step].values)
                if name in constant and not np.array_equal(
                    rows, np.broadcast_to(constant[name], rows.shape), equal_nan=True
                ):
                    del constant[name]
        labels.append(label)
        times.append(piece["time"])
    if not labels:
        raise InputError(f"{source} lists no steps.")
    if moves:
        warn(f"{source}: the mesh moves. The values follow its points, and the forecast is put on the first step's.")
    order, time = _timeline(times, labels, has_own_times(first), settings, source)
    constant = {} if len(constant) == len(spools) else constant
    fields, grid = {}, {name: value.variable for name, value in first.coords.items() if "time" not in value.dims}
    for name, spool in spools.items():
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
                "steps or restarts of one run. Give separate runs one file each, without --join."
            )
        if starts[later] <= reached:
            keep &= ~((starts[owner] < starts[later]) & (flat >= starts[later]) & (flat <= ends[later]))
    order = np.flatnonzero(keep)[np.argsort(flat[keep], kind="stable")]
    return order, xr.Variable("time", np.concatenate([each.values for each in times])[order], times[0].attrs)
