"""The POD of dask arrays, (time, ...), computed a few chunks at a time on whichever scheduler is active.

X, (m, n), stands for the centred snapshots of all the variables, which are never held in memory at once.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, qr

from gpopinf.basis.decomposition import (
    RANK_TOLERANCE,
    Pod,
    centre,
    count_significant,
    leftover_variance,
    mode_signs,
    variable_scales,
    with_flat_tail,
)
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report
from gpopinf.runtime.threads import thread_count

_OVERSAMPLING = 12  # further random directions, which take up what lies just past the last mode
_POWER_STEPS = 2  # each multiplies a mode's advantage over the rest by the squared ratio of their singular values


class _Tile(NamedTuple):
    """A chunk of one variable, and its place among the m times and the n stacked points."""

    name: str
    rows: slice
    points: slice
    block: Any  # a dask.delayed array


class _Tiles:
    """All the chunks of the variables. `passes` is the number of calls of `map` to come, for the progress report.

    With `whole_time`, the arrays are rechunked so that each tile spans all the times.
    """

    def __init__(self, fields: Mapping[str, Any], times: Array, owner: Array, passes: int, whole_time: bool) -> None:
        import dask.array

        self._times = times
        self._owner = owner
        self._passes = passes
        self._passes_done = 0
        self.tiles: list[_Tile] = []
        self.points_by_name: dict[str, slice] = {}
        self.point_count = 0
        for name, field in fields.items():
            self._add_variable(name, dask.array.asarray(field).rechunk({0: -1} if whole_time else {}))

    def _add_variable(self, name: str, array: Any) -> None:
        """Append the tiles of one dask array. Its points are numbered chunk by chunk."""
        first_point = self.point_count
        time_edges = np.cumsum([0, *array.chunks[0]])
        widths = np.ones(1, dtype=int)  # the number of points in each chunk
        for chunk_sizes in array.chunks[1:]:
            widths = np.outer(widths, chunk_sizes).ravel()

        blocks_by_place = array.to_delayed().reshape(len(time_edges) - 1, -1).T
        for width, blocks in zip(widths.tolist(), blocks_by_place, strict=True):
            points = slice(self.point_count, self.point_count + width)
            self.point_count += width
            for k, block in enumerate(blocks):
                self.tiles.append(_Tile(name, slice(time_edges[k], time_edges[k + 1]), points, block))
        self.points_by_name[name] = slice(first_point, self.point_count)

    def map(
        self, function: Callable[..., Any], arguments: Callable[[_Tile], Sequence[Array]] = lambda _: ()
    ) -> Iterator[tuple[_Tile, Any]]:
        """Make one pass, and yield each tile in order with its result.

        `function` receives the tile's deviations from its own mean, that mean, and then `arguments(tile)`.
        """
        import dask.array

        batch_size = 4 * thread_count()
        tile_count = len(self.tiles)
        for first in range(0, tile_count, batch_size):
            report("Computing the POD basis", self._passes_done * tile_count + first, self._passes * tile_count)
            batch = self.tiles[first : first + batch_size]
            tasks = []
            for tile in batch:
                times = self._times[tile.rows]
                owner = self._owner[tile.rows]
                extra = _scattered(arguments(tile))
                tasks.append(dask.delayed(_apply_centred)(function, tile.block, times, owner, tile.name, *extra))
            yield from zip(batch, dask.compute(*tasks, num_workers=min(thread_count(), 4)), strict=True)
        self._passes_done += 1

    def scales(
        self, mean: Array, squares: Array, requested: Mapping[str, float] | None
    ) -> tuple[dict[str, float], Array]:
        """Each variable's scale, and each point's, (n,), from the points' means and sums of squared deviations."""
        moments = {name: (squares[points].sum(), mean[points]) for name, points in self.points_by_name.items()}
        scales = variable_scales(moments, len(self._times), requested)
        widths = [points.stop - points.start for points in self.points_by_name.values()]
        return scales, np.repeat(list(scales.values()), widths)


def _scattered(arrays: Sequence[Array]) -> Sequence[Any]:
    """On a cluster, send `arrays` to the workers as data, which keeps them out of the task graph."""
    import dask.array

    if not arrays or dask.config.get("scheduler", None) != "dask.distributed":
        return arrays
    from distributed import get_client

    return list(get_client().scatter([np.array(array) for array in arrays], hash=False))


def _apply_centred(
    function: Callable[..., Any], block: Array, times: Array, owner: Array, name: str, *extra: Array
) -> Any:
    deviations, tile_mean = centre(block, times, owner, name)
    return function(deviations, tile_mean, *extra)


def _moments(deviations: Array, tile_mean: Array) -> tuple[Array, Array]:
    """Each point's mean and sum of squared deviations."""
    return tile_mean, np.einsum("tp,tp->p", deviations, deviations)


def _gram_and_moments(deviations: Array, tile_mean: Array) -> tuple[Array, Array, Array]:
    """The tile's part of X Xᵀ, followed by its `_moments`."""
    return deviations @ deviations.T, *_moments(deviations, tile_mean)


def _product(deviations: Array, tile_mean: Array, mean: Array, directions: Array) -> Array:
    """The tile's part of X @ directions. X is centred on the overall `mean`, not on the tile's."""
    return deviations @ directions + np.nan_to_num(tile_mean - mean) @ directions


def _transposed_product(deviations: Array, tile_mean: Array, mean: Array, series: Array) -> Array:
    """The tile's part of Xᵀ @ series."""
    return deviations.T @ series + np.outer(np.nan_to_num(tile_mean - mean), series.sum(axis=0))


def by_snapshots(
    fields: Mapping[str, Any], times: Array, owner: Array, requested_scales: Mapping[str, float] | None, count: int
) -> Pod:
    """`compute_pod` by Sirovich's method of snapshots: one pass for X Xᵀ = U Σ² Uᵀ, and one for the modes Σ⁻¹ Uᵀ X."""
    tiles = _Tiles(fields, times, owner, passes=2, whole_time=True)

    # Each variable has its own Gram matrix, because its scale is not known until the pass is over.
    grams = {name: np.zeros((len(times), len(times))) for name in fields}
    mean = np.empty(tiles.point_count)
    squares = np.empty(tiles.point_count)
    for tile, (tile_gram, tile_mean, tile_squares) in tiles.map(_gram_and_moments):
        grams[tile.name] += tile_gram
        mean[tile.points] = tile_mean
        squares[tile.points] = tile_squares
    scales, point_scales = tiles.scales(mean, squares, requested_scales)

    eigenvalues, eigenvectors = eigh(sum(gram / scales[name] ** 2 for name, gram in grams.items()))
    singular_values = np.sqrt(np.maximum(eigenvalues[::-1], 0))
    count = count_significant(singular_values, count, 10 * RANK_TOLERANCE)
    left = eigenvectors[:, ::-1][:, :count]
    left = left * mode_signs(left)

    def mean_and_series(tile: _Tile) -> tuple[Array, Array]:
        return mean[tile.points], left / singular_values[:count]

    modes = np.empty((count, tiles.point_count), dtype=np.float32)
    for tile, product in tiles.map(_transposed_product, mean_and_series):
        modes[:, tile.points] = product.T / scales[tile.name]

    coordinates = left * singular_values[:count]
    variance = squares / len(times) / point_scales**2
    return Pod(
        scales=scales,
        mean=mean / point_scales,
        modes=modes,
        coordinates=coordinates,
        singular_values=singular_values,
        variance=variance,
        leftover=leftover_variance(variance, modes, coordinates),
    )


def by_sketch(
    fields: Mapping[str, Any], times: Array, owner: Array, requested_scales: Mapping[str, float] | None, count: int
) -> Pod:
    """`compute_pod` by randomised subspace iteration (Halko, Martinsson and Tropp, 2011), in memory linear in m + n."""
    tiles = _Tiles(fields, times, owner, passes=2 * _POWER_STEPS + 2, whole_time=False)
    mean, squares = _point_moments(tiles)
    scales, point_scales = tiles.scales(mean, squares, requested_scales)
    full_rank = min(len(times), tiles.point_count)
    sketch_size = min(count + _OVERSAMPLING, full_rank)
    directions = np.random.default_rng(0).standard_normal((sketch_size, tiles.point_count)).T

    def mean_and_directions(tile: _Tile) -> tuple[Array, Array]:
        return mean[tile.points], directions[tile.points]

    def mean_and_series(tile: _Tile) -> tuple[Array, Array]:
        return mean[tile.points], left[tile.rows]

    # Alternate between the SVD of X @ directions and new orthonormal directions from Xᵀ U.
    for step in range(_POWER_STEPS + 1):
        sketch = np.zeros((len(times), sketch_size))
        for tile, product in tiles.map(_product, mean_and_directions):
            sketch[tile.rows] += product / scales[tile.name]
        left, singular_values, rotation = np.linalg.svd(sketch, full_matrices=False)
        if step < _POWER_STEPS:
            directions[:] = 0
            for tile, product in tiles.map(_transposed_product, mean_and_series):
                directions[tile.points] += product / scales[tile.name]
            directions = qr(directions, overwrite_a=True, mode="economic", check_finite=False)[0]

    count = count_significant(singular_values, count, 10 * RANK_TOLERANCE)
    signs = mode_signs(left[:, :count])
    variance = squares / len(times) / point_scales**2
    signed_rotation = signs[:, None] * rotation[:count]
    modes = (signed_rotation @ directions.T).astype(np.float32) * (variance > 0)
    coordinates = (left * singular_values)[:, :count] * signs
    return Pod(
        scales=scales,
        mean=mean / point_scales,
        modes=modes,
        coordinates=coordinates,
        singular_values=with_flat_tail(singular_values, variance.sum() * len(times), full_rank),
        variance=variance,
        leftover=leftover_variance(variance, modes, coordinates),
    )


def _point_moments(tiles: _Tiles) -> tuple[Array, Array]:
    """Each point's mean and sum of squared deviations, pooled over its tiles as Chan, Golub and LeVeque (1983) do."""
    counts = np.zeros(tiles.point_count)
    mean = np.zeros(tiles.point_count)
    squares = np.zeros(tiles.point_count)
    for tile, (tile_mean, tile_squares) in tiles.map(_moments):
        tile_counts = np.isfinite(tile_mean) * (tile.rows.stop - tile.rows.start)
        earlier_counts = counts[tile.points].copy()
        shift = np.nan_to_num(tile_mean - mean[tile.points])
        tile_share = tile_counts / np.maximum(earlier_counts + tile_counts, 1)

        squares[tile.points] += tile_squares + earlier_counts * tile_share * shift**2
        mean[tile.points] += tile_share * shift
        counts[tile.points] += tile_counts
    return np.where(counts > 0, mean, np.nan), squares
