"""Arrays too large for memory. The POD reads all times of a few points, and files are often stored the other way."""

import tempfile
import weakref
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array

IN_MEMORY_VALUES = 20_000_000  # larger data is read in chunks, through dask
CHUNK_VALUES = 4_000_000  # 32 MB, so that each thread can hold a few
# A file with no more stored chunks than this along time is read in place, each of them a bounded number of times.
_MOST_TIME_CHUNKS = 8


class OnDisk:
    """An array that is read only where it is indexed. `chunks` is the shape of its stored chunks, if it has any."""

    def __init__(
        self, read: Callable[[Any], Any], shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...] | None = None
    ) -> None:
        self._read = read
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self.chunks = chunks
        self.ndim = len(shape)
        self.size = prod(shape)

    def __getitem__(self, key: Any) -> Array:
        return np.asarray(self._read(key))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        everything = (slice(None),) * self.ndim
        return np.asarray(self[everything], dtype)


class Spool:
    """A buffer that concatenates blocks, (times, ...): in memory, or after `spill` in an anonymous temporary file."""

    def __init__(self) -> None:
        self._blocks: list[Array] = []
        self._file: Any = None
        self._row_count = 0  # in the file

    def append(self, block: Array) -> None:
        """Add a block of later times."""
        if self._file is None:
            self._blocks.append(block)
            return

        # The file is rewritten with a wider type if, for example, a real first step is followed by complex ones.
        if self._row_count and not np.can_cast(block.dtype, self._dtype):
            earlier_rows = self._mapped()
            wider_dtype = np.result_type(block.dtype, self._dtype)
            self._open()
            for row in earlier_rows:
                self.append(row[None].astype(wider_dtype))

        if not self._row_count:
            self._dtype: Any = block.dtype
            self._row_shape: tuple[int, ...] = block.shape[1:]
        self._file.write(np.ascontiguousarray(block, self._dtype).data)
        self._row_count += len(block)

    def spill(self) -> None:
        """Move the blocks to disk, where all later ones will go too."""
        if self._file is None:
            self._open()
            while self._blocks:
                self.append(self._blocks.pop(0))

    def rows(self, order: Array | None = None) -> Any:
        """The rows with the indices `order`, or all: an array, or after `spill` a dask array in spatial chunks."""
        if self._file is None:
            all_rows = np.concatenate(self._blocks)
            return all_rows[:] if order is None else all_rows[order]
        indices = np.arange(self._row_count) if order is None else order

        def read(key: Any) -> Array:
            time_key, *space_key = key
            return self._mapped()[(indices[time_key], *space_key)]

        return streamed(OnDisk(read, (len(indices), *self._row_shape), self._dtype), 0)

    def _open(self) -> None:
        """Begin a new, empty file."""
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._row_count = 0
        weakref.finalize(self, self._file.close)

    def _mapped(self) -> Array:
        """The file as an array. It is mapped anew for each read, so that its pages do not pile up in memory."""
        self._file.flush()
        return np.memmap(self._file, self._dtype, "r", shape=(self._row_count, *self._row_shape))

    def __reduce__(self) -> Any:
        """Pickle the values themselves, because another process cannot open the file."""
        blocks = self._blocks if self._file is None else [np.array(self._mapped())]
        # Arrays that `rows` has already returned read through `_mapped`, so the copy replaces that method.
        return Spool, (), {"_blocks": blocks, "_mapped": blocks[0].view}


def _chunk_shape(shape: tuple[int, ...], time_axis: int) -> tuple[int, ...]:
    """The shape of a chunk of about `CHUNK_VALUES`. It spans all times, unless they are too many for an exact POD."""
    space = shape[:time_axis] + shape[time_axis + 1 :]
    if shape[time_axis] <= limits.EXACT_POD:
        time_count = shape[time_axis]
    else:
        time_count = max(limits.EXACT_POD // 4, CHUNK_VALUES // prod(space))
    point_count = max(1, CHUNK_VALUES // time_count)

    # The last axes are filled first, so that a chunk's points are contiguous.
    sizes = []
    for k, size in enumerate(space):
        stride = prod(space[k + 1 :])
        sizes.append(min(size, max(1, point_count // stride)))
    sizes.insert(time_axis, time_count)
    return tuple(sizes)


def streamed(array: OnDisk, axis: int) -> Any:
    """`array` as a dask array whose chunks hold neighbouring points at all times, or at hundreds if there are many.

    `axis` is that of time. An array that is stored in chunks of a few times is first copied to a Spool, so that each
    stored chunk is decompressed only once.
    """
    import dask.array

    time_count = array.shape[axis]
    if array.chunks and array.chunks[axis] * _MOST_TIME_CHUNKS < time_count:
        spool = Spool()
        spool.spill()
        times_per_chunk = array.chunks[axis]
        chunks_per_read = max(1, CHUNK_VALUES * time_count // (array.size * times_per_chunk))
        times_per_read = times_per_chunk * chunks_per_read
        key = [slice(None)] * array.ndim
        for start in range(0, time_count, times_per_read):
            key[axis] = slice(start, start + times_per_read)
            spool.append(np.moveaxis(array[tuple(key)], axis, 0))
        return dask.array.moveaxis(spool.rows(), 0, axis)

    meta = np.empty((0,) * array.ndim, array.dtype)
    return dask.array.from_array(array, _chunk_shape(array.shape, axis), name=False, fancy=False, meta=meta)


def chunk_in_space(variable: xr.Variable) -> xr.Variable:
    """As `streamed`, for a variable that is in memory, opened lazily, or a dask array."""
    axis = variable.dims.index("time")
    stored_chunks: Any
    if variable.chunks:
        stored_chunks = tuple(map(max, variable.chunks))
    else:
        stored_chunks = variable.encoding.get("chunksizes") or variable.encoding.get("chunks")

    has_chunks = stored_chunks and len(stored_chunks) == variable.ndim
    if has_chunks and stored_chunks[axis] * _MOST_TIME_CHUNKS < variable.shape[axis]:
        on_disk = OnDisk(lambda key: variable[key].values, variable.shape, variable.dtype, stored_chunks)
        return variable.copy(data=streamed(on_disk, axis))
    chunk_shape = _chunk_shape(variable.shape, axis)
    return variable.chunk(dict(zip(variable.dims, chunk_shape, strict=True)))
