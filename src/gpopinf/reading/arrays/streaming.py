"""Arrays too large for memory. The POD wants every time of a few points, and files often hold the opposite."""

import tempfile
import weakref
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array

IN_MEMORY_VALUES = 20_000_000  # larger data is read in chunks, through dask
CHUNK_VALUES = 4_000_000  # 32 MB, so that each thread can hold a few
_SLABS = 8  # a file with fewer stored chunks than this along time is read in place, each a bounded number of times


class OnDisk:
    """An array that is read only where it is indexed. `chunks` is the shape of its stored chunks, if it has any."""

    def __init__(self, read: Any, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...] | None = None) -> None:
        self._read, self.shape, self.dtype, self.chunks = read, shape, np.dtype(dtype), chunks
        self.ndim, self.size = len(shape), prod(shape)

    def __getitem__(self, key: Any) -> Array:
        return np.asarray(self._read(key))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[(slice(None),) * self.ndim], dtype)


class Spool:
    """Blocks, (times, ...), laid end to end: in memory, or after `spill` in a temporary file without a name."""

    def __init__(self) -> None:
        self._blocks: list[Array] = []
        self._file: Any = None
        self._count = 0

    def append(self, block: Array) -> None:
        """Add later times."""
        if self._file is None:
            self._blocks.append(block)
            return
        if self._count and not np.can_cast(block.dtype, self._dtype):  # a real first step, say, then complex ones
            earlier, dtype = self._mapped(), np.result_type(block.dtype, self._dtype)
            self._open()
            for row in earlier:
                self.append(row[None].astype(dtype))
        if not self._count:
            self._dtype: Any = block.dtype
            self._space: tuple[int, ...] = block.shape[1:]
        self._file.write(np.ascontiguousarray(block, self._dtype).data)
        self._count += len(block)

    def spill(self) -> None:
        """Move to disk, with all later blocks."""
        if self._file is None:
            self._open()
            while self._blocks:
                self.append(self._blocks.pop(0))

    def rows(self, order: Array | None = None) -> Any:
        """These times, or all: an array, or a dask array in chunks of space."""
        if self._file is None:
            return np.concatenate(self._blocks)[slice(None) if order is None else order]
        rows = np.arange(self._count) if order is None else order
        whole = OnDisk(lambda key: self._mapped()[(rows[key[0]], *key[1:])], (len(rows), *self._space), self._dtype)
        return streamed(whole, 0)

    def _open(self) -> None:
        self._file, self._count = tempfile.TemporaryFile(), 0  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def _mapped(self) -> Array:
        """Mapped anew for each read, so that its pages do not pile up in memory."""
        self._file.flush()
        return np.memmap(self._file, self._dtype, "r", shape=(self._count, *self._space))

    def __reduce__(self) -> Any:
        """Another process cannot open the file, and gets the values."""
        blocks = self._blocks if self._file is None else [np.array(self._mapped())]
        return Spool, (), {"_blocks": blocks, "_mapped": blocks[0].view}


def _space_chunks(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    space = shape[:axis] + shape[axis + 1 :]
    rows = shape[axis] if shape[axis] <= limits.EXACT_POD else max(limits.EXACT_POD // 4, CHUNK_VALUES // prod(space))
    budget = max(1, CHUNK_VALUES // rows)
    chunks = [min(size, max(1, budget // prod(space[k + 1 :]))) for k, size in enumerate(space)]
    return (*chunks[:axis], rows, *chunks[axis:])


def streamed(array: OnDisk, axis: int) -> Any:
    """A dask array whose chunks hold a run of neighbouring points at all times, `axis`, or at hundreds of many.

    An array that is stored in chunks of a few times is first copied to a Spool, so that each is unpacked once.
    """
    import dask.array

    if array.chunks and array.chunks[axis] * _SLABS < array.shape[axis]:
        spool, stored = Spool(), array.chunks[axis]
        spool.spill()
        step = stored * max(1, CHUNK_VALUES * array.shape[axis] // (array.size * stored))
        for first in range(0, array.shape[axis], step):
            key = tuple(slice(first, first + step) if k == axis else slice(None) for k in range(array.ndim))
            spool.append(np.moveaxis(array[key], axis, 0))
        return dask.array.moveaxis(spool.rows(), 0, axis)
    meta = np.empty((0,) * array.ndim, array.dtype)
    return dask.array.from_array(array, _space_chunks(array.shape, axis), name=False, fancy=False, meta=meta)


def chunk_in_space(variable: xr.Variable) -> xr.Variable:
    """As `streamed`, for a variable that is in memory, opened lazily, or a dask array."""
    axis = variable.dims.index("time")
    stored = (
        tuple(map(max, variable.chunks))
        if variable.chunks
        else variable.encoding.get("chunksizes") or variable.encoding.get("chunks")
    )
    if stored and len(stored) == variable.ndim and stored[axis] * _SLABS < variable.shape[axis]:
        return variable.copy(
            data=streamed(OnDisk(lambda key: variable[key].values, variable.shape, variable.dtype, stored), axis)
        )
    return variable.chunk(dict(zip(variable.dims, _space_chunks(variable.shape, axis), strict=True)))
