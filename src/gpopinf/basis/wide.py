"""Outliers and gaps in a field of very many points, block by block, at little more than the cost of reading it.

Only points with a spike in time are judged as outliers. A sample of the points gives the covariance C between the
snapshots, and each point's gaps are their Gaussian conditional mean: they minimise yᵀ C⁻¹ y.
"""

from typing import NamedTuple

import numpy as np

from gpopinf.basis.imputation import fill_low_rank
from gpopinf.basis.outliers import find_outliers, has_spike
from gpopinf.runtime.arrays import Array

SAMPLE = 2000  # points of the whole field
_CONTEXT = 400  # ordinary points, beside which the suspects are judged
_AT_ONCE = 250_000  # values, so that they stay in the cache
_ITERATIONS, _SETTLED = 40, 1e-6


class Survey(NamedTuple):
    """What one block, (m, n), holds."""

    wild: Array  # flat indices
    gaps: Array  # (m,): how many values each snapshot lacks, outliers included
    points: int  # that were observed
    sample: Array  # (m, k), without its outliers


def survey(block: Array, times: Array, owner: Array, keep_outliers: bool, wanted: int) -> Survey:
    """`wanted` is the size of its sample."""
    values, wild = block.reshape(len(block), -1), np.zeros(0, dtype=int)
    width, missing = values.shape[1], np.isnan(values)
    seen = ~missing.all(axis=0)
    context = np.flatnonzero(seen)[:: max(1, seen.sum() // _CONTEXT)]
    if not keep_outliers and seen.any() and (suspect := has_spike(values, values[:, context])).any():
        columns = np.union1d(np.flatnonzero(np.convolve(suspect, np.ones(5))[2:-2]), context)
        rows, places = np.nonzero(find_outliers(values[:, columns].astype(float), times, owner))
        wild = rows * width + columns[places]
        missing.flat[wild] = True
    chosen = np.flatnonzero(seen)[:: max(1, seen.sum() // wanted)]
    sample = np.where(missing[:, chosen], np.nan, values[:, chosen].astype(float))
    return Survey(wild, missing.sum(axis=1) - np.sum(~seen), int(seen.sum()), sample)


def shared_shapes(sample: Array, times: Array, owner: Array) -> Array:
    """W, (m, k), such that C⁻¹ ∝ I − W Wᵀ. A point's own level is free."""
    sample = sample[:, ~np.isnan(sample).all(axis=0)]
    filled, smooth = fill_low_rank(sample, times, owner)
    shapes, sizes, _ = np.linalg.svd(smooth - smooth.mean(axis=0), full_matrices=False)
    noise = np.mean((filled - smooth) ** 2) * sample.shape[1] + 1e-8 * sizes[0] ** 2 + 1e-300
    weighted = (shapes * sizes / np.sqrt(sizes**2 + noise))[:, sizes**2 > 1e-3 * noise]
    return np.column_stack([np.full(len(times), len(times) ** -0.5), weighted])


def mended(block: Array, wild: Array, shapes: Array) -> Array:
    """A copy with its outliers and gaps filled, except in points that were never observed."""
    values = np.array(block, order="C", dtype=np.result_type(block, np.float32)).reshape(len(block), -1)
    values.flat[wild] = np.nan
    missing = np.isnan(values)
    gappy = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0))
    gappy = gappy[np.argsort(missing.sum(axis=0)[gappy], kind="stable")]  # like ones converge together
    for columns in np.array_split(gappy, len(gappy) * len(values) // _AT_ONCE + 1):
        values[:, columns] = _conditional(values[:, columns].astype(float), missing[:, columns], shapes)
    return values.reshape(block.shape)


def _conditional(values: Array, missing: Array, shapes: Array) -> Array:
    """By conjugate gradients for every point at once. One with g gaps needs at most g steps."""

    def times_precision(series: Array) -> Array:
        return np.asarray((series - shapes @ (shapes.T @ series)) * missing)

    values[missing] = 0
    values += missing * (values.sum(axis=0) / np.sum(~missing, axis=0))
    direction = residual = -times_precision(values)
    first = squares = np.einsum("tp,tp->p", residual, residual)
    for _ in range(min(_ITERATIONS, missing.sum(axis=0).max(initial=0))):
        if not (active := squares > _SETTLED**2 * first).any():
            break
        turned = times_precision(direction)
        step = active * squares / np.maximum(np.einsum("tp,tp->p", direction, turned), 1e-300)
        values += step * direction
        residual, before = residual - step * turned, squares
        squares = np.einsum("tp,tp->p", residual, residual)
        direction = residual + active * squares / np.maximum(before, 1e-300) * direction
    return values
