"""Centred, scaled POD, of arrays in memory or chunk by chunk."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh, svd

from gpopinf import limits
from gpopinf.arrays import Array, check_finite
from gpopinf.errors import InputError
from gpopinf.rom.basis.gaps import fill_gaps
from gpopinf.startup import dask_module
from gpopinf.threads import thread_count

_NEGLIGIBLE = 1e-7  # a singular value, beside the largest
_GRAM_TIMES = 4000  # the most snapshots for the chunked method, whose matrix is m × m
_DIRECT_SIDE = 1500  # past this on both sides, the SVD is randomised


@dataclass(frozen=True)
class Pod:
    """snapshots / scale ≈ mean + coordinates @ modes. A point that was never observed has a NaN mean."""

    scales: dict[str, float]
    mean: Array  # (n,)
    modes: Array  # (k, n)
    coordinates: Array  # (m, k)
    singular_values: Array
    variance: Array  # (n,), in time
    leftover: Array  # (n,), the part of `variance` outside the k modes


def compute_pod(
    fields: Mapping[str, Any], times: Array, owner: Array, scales: Mapping[str, float] | None, count: int
) -> Pod:
    """At most `count` modes of (time, ...) arrays. Without `scales`, each is divided by its RMS about its mean."""
    chunked = any(not isinstance(field, np.ndarray) for field in fields.values())
    if chunked and len(times) <= _GRAM_TIMES:
        return _by_snapshots(fields, times, owner, scales, count)
    if sum(field.size for field in fields.values()) > limits.ARRAY_VALUES:
        raise InputError(
            f"more than {_GRAM_TIMES} snapshots can only be reduced in memory, up to "
            f"{limits.ARRAY_VALUES:,} values. Use fewer snapshots or points."
        )
    centred = {name: _centre(np.asarray(field), times, owner, name) for name, field in fields.items()}
    sizes = _scales({name: (np.sum(block**2), mean) for name, (block, mean) in centred.items()}, len(times), scales)
    matrix = np.hstack([block / sizes[name] for name, (block, _) in centred.items()])
    if min(matrix.shape) <= _DIRECT_SIDE:
        left, values, modes = svd(matrix, full_matrices=False, check_finite=False)
    else:
        from sklearn.utils.extmath import randomized_svd

        left, values, modes = randomized_svd(matrix, 4 * count, random_state=0)
    signs = _signs(left[:, : _kept(values, count)])
    count = len(signs)
    modes, coordinates = modes[:count] * signs[:, None], left[:, :count] * values[:count] * signs
    variance = np.mean(matrix**2, axis=0)
    modes[:, variance == 0] = 0
    mean = np.concatenate([mean / sizes[name] for name, (_, mean) in centred.items()])
    return Pod(sizes, mean, modes, coordinates, values, variance, _leftover(variance, modes, coordinates))


def _centre(block: Array, times: Array, owner: Array, name: str) -> tuple[Array, Array]:
    """(m, points) deviations with their gaps filled, and the mean. A constant point deviates by exactly zero."""
    values = block.reshape(len(block), -1).astype(float)
    if not np.isfinite(values.sum()):
        check_finite(values, f"'{name}'")
        values = fill_gaps(values, times, owner)
    first = values[0].copy()
    values -= first
    offset = values.mean(axis=0)
    values -= offset
    values[:, np.isnan(offset)] = 0
    return values, first + offset


def _scales(moments: Mapping[str, tuple[float, Array]], m: int, given: Mapping[str, float] | None) -> dict[str, float]:
    """From each variable's sum of squared deviations and its mean."""
    scales = {}
    for name, (energy, mean) in moments.items():
        if np.isnan(mean).all():
            raise InputError(f"'{name}' has no values at all. Leave it out with --variables.")
        size = float(np.sqrt(energy / (m * np.isfinite(mean).sum())))
        constant = size <= 1e-14 * np.nanmax(np.abs(mean))  # what varies is rounding
        automatic = (float(np.nanmax(np.abs(mean))) or 1.0) if constant else size
        scales[name] = automatic if given is None else given.get(name, 1.0)
    return scales


def _kept(values: Array, count: int) -> int:
    if not values[0] > 0:
        raise InputError("nothing in the data changes with time, so there are no dynamics to learn.")
    return min(count, int(np.sum(values > _NEGLIGIBLE * values[0])))


def _signs(left: Array) -> Array:
    """Signs that make each coordinate's first large value positive, whatever the units."""
    first_large = (np.abs(left) > 0.7 * np.abs(left).max(axis=0)).argmax(axis=0)
    return np.sign(left[first_large, np.arange(left.shape[1])])


def _leftover(variance: Array, modes: Array, coordinates: Array) -> Array:
    leftover = variance.copy()
    for mode, energy in zip(modes, np.mean(coordinates**2, axis=0), strict=True):
        leftover -= energy * mode**2
    return np.maximum(leftover, 0)


def _by_snapshots(
    fields: Mapping[str, Any], times: Array, owner: Array, scales: Mapping[str, float] | None, count: int
) -> Pod:
    """Sirovich's method in two passes over dask chunks: the m × m Gram matrix, then the modes."""
    dask = dask_module()
    chunks = [
        (name, chunk)
        for name, field in fields.items()
        for chunk in dask.array.asarray(field).rechunk({0: -1}).to_delayed().ravel()
    ]
    grams = {name: np.zeros((len(times), len(times))) for name in fields}
    means, variances = [], []
    for name, (gram, mean, variance) in _each(_chunk_moments, chunks, times, owner):
        grams[name] += gram
        means.append((name, mean))
        variances.append((name, variance))
    joined = {name: np.concatenate([mean for key, mean in means if key == name]) for name in fields}
    sizes = _scales({name: (grams[name].trace(), joined[name]) for name in fields}, len(times), scales)
    energies, left = eigh(sum(gram / sizes[name] ** 2 for name, gram in grams.items()))
    values, left = np.sqrt(np.maximum(energies[::-1], 0)), left[:, ::-1]
    count = _kept(np.where(values > 10 * _NEGLIGIBLE * values[0], values, 0), count)
    left = left[:, :count] * _signs(left[:, :count])
    variance = np.concatenate([variance / sizes[name] ** 2 for name, variance in variances])
    modes, first = np.empty((count, len(variance)), dtype=np.float32), 0
    for name, piece in _each(_chunk_modes, chunks, times, owner, left / values[:count]):
        modes[:, first : first + piece.shape[1]] = piece / sizes[name]
        first += piece.shape[1]
    mean, coordinates = np.concatenate([joined[name] / sizes[name] for name in fields]), left * values[:count]
    return Pod(sizes, mean, modes, coordinates, values, variance, _leftover(variance, modes, coordinates))


def _each(function: Callable[..., Any], chunks: Sequence[tuple[str, Any]], *arguments: Any) -> Any:
    """Results in order, a few chunks at a time, on whichever dask scheduler is active."""
    dask = dask_module()
    batch = 4 * thread_count()
    for first in range(0, len(chunks), batch):
        names, blocks = zip(*chunks[first : first + batch], strict=True)
        tasks = [dask.delayed(function)(block, name, *arguments) for name, block in zip(names, blocks, strict=True)]
        yield from zip(names, dask.compute(*tasks, num_workers=min(thread_count(), 4)), strict=True)


def _chunk_moments(block: Array, name: str, times: Array, owner: Array) -> tuple[Array, Array, Array]:
    centred, mean = _centre(block, times, owner, name)
    return centred @ centred.T, mean, np.einsum("tp,tp->p", centred, centred) / len(times)


def _chunk_modes(block: Array, name: str, times: Array, owner: Array, weights: Array) -> Array:
    return weights.T @ _centre(block, times, owner, name)[0]


def noise_edge(singular_values: Array, snapshots: int, points: int) -> float:
    """The singular value below which a mode cannot be told from white noise of the median one's size.

    Gavish and Donoho (2014) give the factor, as a cubic in the aspect ratio.
    """
    side = min(snapshots - 1, points)
    aspect = side / max(snapshots - 1, points)
    median = singular_values[min(side // 2, len(singular_values) - 1)]
    return float((0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43) * median)
