"""The POD of dask arrays, (time, ...), a few chunks at a time, on whichever scheduler is active."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, qr

from gpopinf.basis.decomposition import (
    NEGLIGIBLE,
    Pod,
    centre,
    kept_modes,
    leftover_of,
    scales_of,
    signs_of,
    with_tail,
)
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report
from gpopinf.runtime.threads import thread_count

_OVERSAMPLING = 12  # further directions, which take up what lies just past the last mode
_POWER_STEPS = 2  # each squares the ratio by which a mode stands out of the rest


class _Tile(NamedTuple):
    """A chunk of one variable, and its place among the m times and the n stacked points."""

    name: str
    rows: slice
    points: slice
    block: Any


class _Tiles:
    """All the chunks, for a method that makes this many `passes` over them."""

    def __init__(self, fields: Mapping[str, Any], times: Array, owner: Array, passes: int, whole_time: bool) -> None:
        import dask.array

        self._times, self._owner, self._passes, self._done = times, owner, passes, 0
        self.tiles: list[_Tile] = []
        self.variables: dict[str, slice] = {}
        self.points = 0
        for name, field in fields.items():
            array = dask.array.asarray(field).rechunk({0: -1} if whole_time else {})
            edges, widths, first = np.cumsum([0, *array.chunks[0]]), np.ones(1, dtype=int), self.points
            for chunks in array.chunks[1:]:
                widths = np.outer(widths, chunks).ravel()
            for width, blocks in zip(widths.tolist(), array.to_delayed().reshape(len(edges) - 1, -1).T, strict=True):
                points, self.points = slice(self.points, self.points + width), self.points + width
                self.tiles += [_Tile(name, slice(*edges[k : k + 2]), points, each) for k, each in enumerate(blocks)]
            self.variables[name] = slice(first, self.points)

    def map(
        self, function: Callable[..., Any], arguments: Callable[[_Tile], Sequence[Array]] = lambda _: ()
    ) -> Iterator[tuple[_Tile, Any]]:
        """One pass, in order. `function` gets a tile's deviations from its own mean, that mean, and `arguments`."""
        import dask.array

        batch = 4 * thread_count()
        for first in range(0, len(self.tiles), batch):
            report("Computing the POD basis", self._done * len(self.tiles) + first, self._passes * len(self.tiles))
            tiles = self.tiles[first : first + batch]
            tasks = [
                dask.delayed(_apply)(
                    function, tile.block, self._times[tile.rows], self._owner[tile.rows], tile.name, *_sent(own)
                )
                for tile, own in zip(tiles, map(arguments, tiles), strict=True)
            ]
            yield from zip(tiles, dask.compute(*tasks, num_workers=min(thread_count(), 4)), strict=True)
        self._done += 1

    def sizes(self, mean: Array, squares: Array, scales: Mapping[str, float] | None) -> tuple[dict[str, float], Array]:
        """Each variable's scale, and each point's, (n,), from the points' means and sums of squared deviations."""
        moments = {name: (squares[points].sum(), mean[points]) for name, points in self.variables.items()}
        sizes = scales_of(moments, len(self._times), scales)
        return sizes, np.repeat(list(sizes.values()), [each.stop - each.start for each in self.variables.values()])


def _sent(arrays: Sequence[Array]) -> Sequence[Any]:
    """On a cluster they go to the workers as data, which keeps them out of the task graph."""
    import dask.array

    if not arrays or dask.config.get("scheduler", None) != "dask.distributed":
        return arrays
    from distributed import get_client

    return list(get_client().scatter([np.array(each) for each in arrays], hash=False))


def _apply(function: Callable[..., Any], block: Array, times: Array, owner: Array, name: str, *more: Array) -> Any:
    return function(*centre(block, times, owner, name), *more)


def _moments(deviations: Array, mean: Array) -> tuple[Array, Array]:
    return mean, np.einsum("tp,tp->p", deviations, deviations)


def _gram(deviations: Array, mean: Array) -> tuple[Array, Array, Array]:
    return deviations @ deviations.T, *_moments(deviations, mean)


def _times_modes(deviations: Array, own: Array, mean: Array, modes: Array) -> Array:
    return deviations @ modes + np.nan_to_num(own - mean) @ modes


def _times_series(deviations: Array, own: Array, mean: Array, series: Array) -> Array:
    return deviations.T @ series + np.outer(np.nan_to_num(own - mean), series.sum(axis=0))


def by_snapshots(
    fields: Mapping[str, Any], times: Array, owner: Array, scales: Mapping[str, float] | None, count: int
) -> Pod:
    """Sirovich's method in two passes: the m × m Gram matrix, then the modes."""
    data = _Tiles(fields, times, owner, 2, whole_time=True)
    grams, (mean, squares) = {name: np.zeros((len(times), len(times))) for name in fields}, np.empty((2, data.points))
    for tile, (gram, *moments) in data.map(_gram):
        grams[tile.name] += gram
        mean[tile.points], squares[tile.points] = moments
    sizes, size = data.sizes(mean, squares, scales)
    energies, left = eigh(sum(gram / sizes[name] ** 2 for name, gram in grams.items()))
    values, left = np.sqrt(np.maximum(energies[::-1], 0)), left[:, ::-1]
    count = kept_modes(values, count, 10 * NEGLIGIBLE)
    left, modes = left[:, :count] * signs_of(left[:, :count]), np.empty((count, data.points), dtype=np.float32)
    for tile, piece in data.map(_times_series, lambda tile: (mean[tile.points], left / values[:count])):
        modes[:, tile.points] = piece.T / sizes[tile.name]
    coordinates, variance = left * values[:count], squares / len(times) / size**2
    return Pod(sizes, mean / size, modes, coordinates, values, variance, leftover_of(variance, modes, coordinates))


def by_sketch(
    fields: Mapping[str, Any], times: Array, owner: Array, scales: Mapping[str, float] | None, count: int
) -> Pod:
    """Randomised subspace iteration (Halko, Martinsson and Tropp, 2011), in memory linear in m + n."""
    data = _Tiles(fields, times, owner, 2 * _POWER_STEPS + 2, whole_time=False)
    mean, squares = _point_moments(data)
    sizes, size = data.sizes(mean, squares, scales)
    side = min(len(times), data.points)
    directions = np.random.default_rng(0).standard_normal((min(count + _OVERSAMPLING, side), data.points)).T

    def on_directions(tile: _Tile) -> tuple[Array, Array]:
        return mean[tile.points], directions[tile.points]

    def on_series(tile: _Tile) -> tuple[Array, Array]:
        return mean[tile.points], left[tile.rows]

    for step in range(_POWER_STEPS + 1):
        series = np.zeros((len(times), directions.shape[1]))
        for tile, piece in data.map(_times_modes, on_directions):
            series[tile.rows] += piece / sizes[tile.name]
        left, values, turn = np.linalg.svd(series, full_matrices=False)
        if step < _POWER_STEPS:
            directions[:] = 0
            for tile, piece in data.map(_times_series, on_series):
                directions[tile.points] += piece / sizes[tile.name]
            directions = qr(directions, overwrite_a=True, mode="economic", check_finite=False)[0]
    signs, variance = signs_of(left[:, : kept_modes(values, count, 10 * NEGLIGIBLE)]), squares / len(times) / size**2
    modes = ((signs[:, None] * turn[: len(signs)]) @ directions.T).astype(np.float32) * (variance > 0)
    coordinates, values = (left * values)[:, : len(signs)] * signs, with_tail(values, variance.sum() * len(times), side)
    return Pod(sizes, mean / size, modes, coordinates, values, variance, leftover_of(variance, modes, coordinates))


def _point_moments(data: _Tiles) -> tuple[Array, Array]:
    """Each point's mean and sum of squared deviations, pooled over its tiles as Chan, Golub and LeVeque (1983) do."""
    seen, mean, squares = np.zeros((3, data.points))
    for tile, (own, own_squares) in data.map(_moments):
        added, before = np.isfinite(own) * (tile.rows.stop - tile.rows.start), seen[tile.points].copy()
        shift, share = np.nan_to_num(own - mean[tile.points]), added / np.maximum(before + added, 1)
        squares[tile.points] += own_squares + before * share * shift**2
        mean[tile.points] += share * shift
        seen[tile.points] += added
    return np.where(seen > 0, mean, np.nan), squares
