"""Outliers and gaps in a field of very many points, block by block, at little more than the cost of reading it.

Only points with a spike in time are tested for outliers. A sample of the points gives the covariance C between the
snapshots. The gaps in each point's series y are filled with their Gaussian conditional mean, which minimises yᵀ C⁻¹ y.
"""

from typing import NamedTuple

import numpy as np

from gpopinf.basis.imputation import fill_low_rank
from gpopinf.basis.outliers import find_outliers, has_spike
from gpopinf.runtime.arrays import Array

SAMPLE_POINTS = 2000  # of the whole field, from which C is estimated
_REFERENCE_POINTS = 400  # ordinary points, against which the suspects are judged
_BATCH_VALUES = 250_000  # that are filled at once, so that they stay in the cache
_MOST_ITERATIONS = 40
_TOLERANCE = 1e-6  # on the norm of the conjugate gradients' residual, relative to the first


class Survey(NamedTuple):
    """The outliers and gaps of one block, (m, n), and a sample of its points."""

    outliers: Array  # flat indices
    gap_counts: Array  # (m,): how many values each snapshot lacks, outliers included
    observed_points: int
    sample: Array  # (m, k), without its outliers


def survey(block: Array, times: Array, owner: Array, keep_outliers: bool, sample_size: int) -> Survey:
    """Find the outliers and gaps of `block`, (m, ...), and sample about `sample_size` of its points."""
    values = block.reshape(len(block), -1)
    missing = np.isnan(values)
    is_observed = ~missing.all(axis=0)
    observed = np.flatnonzero(is_observed)

    outliers = np.zeros(0, dtype=int)
    if not keep_outliers and len(observed):
        outliers = _outlier_indices(values, _thinned(observed, _REFERENCE_POINTS), times, owner)
        missing.flat[outliers] = True

    sampled = _thinned(observed, sample_size)
    return Survey(
        outliers=outliers,
        gap_counts=missing.sum(axis=1) - np.sum(~is_observed),
        observed_points=len(observed),
        sample=np.where(missing[:, sampled], np.nan, values[:, sampled].astype(float)),
    )


def _thinned(indices: Array, count: int) -> Array:
    """At least `count` of the `indices`, if there are so many, at a constant stride."""
    return indices[:: max(1, len(indices) // count)]


def _outlier_indices(values: Array, reference: Array, times: Array, owner: Array) -> Array:
    """The flat indices of the outliers in `values`, (m, n).

    Only the points with a spike, their two neighbours on each side, and the `reference` points are examined.
    """
    is_suspect = has_spike(values, values[:, reference])
    if not is_suspect.any():
        return np.zeros(0, dtype=int)
    near_suspects = np.flatnonzero(np.convolve(is_suspect, np.ones(5))[2:-2])
    examined = np.union1d(near_suspects, reference)
    rows, columns = np.nonzero(find_outliers(values[:, examined].astype(float), times, owner))
    return rows * values.shape[1] + examined[columns]


def precision_factor(sample: Array, times: Array, owner: Array) -> Array:
    """W, (m, k), such that C⁻¹ ∝ I − W Wᵀ, from a `sample` of points, (m, n).

    C is the sample's low-rank part plus white noise, and the Woodbury identity gives its inverse. The first column of
    W is constant, which leaves each point's mean level free.
    """
    sample = sample[:, ~np.isnan(sample).all(axis=0)]
    filled, low_rank = fill_low_rank(sample, times, owner)
    left, singular_values, _ = np.linalg.svd(low_rank - low_rank.mean(axis=0), full_matrices=False)
    noise = np.mean((filled - low_rank) ** 2) * sample.shape[1] + 1e-8 * singular_values[0] ** 2 + 1e-300

    columns = left * singular_values / np.sqrt(singular_values**2 + noise)
    is_significant = singular_values**2 > 1e-3 * noise
    constant = np.full(len(times), len(times) ** -0.5)
    return np.column_stack([constant, columns[:, is_significant]])


def filled_block(block: Array, outliers: Array, factor: Array) -> Array:
    """A copy of `block` with its outliers and gaps filled, except in points that were never observed.

    `outliers` holds the flat indices of the outliers, and `factor` is W from `precision_factor`.
    """
    values = np.array(block, order="C", dtype=np.result_type(block, np.float32)).reshape(len(block), -1)
    values.flat[outliers] = np.nan
    missing = np.isnan(values)

    # Points with a similar number of gaps converge together, so they share a batch.
    gappy = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0))
    gappy = gappy[np.argsort(missing.sum(axis=0)[gappy], kind="stable")]
    batch_count = len(gappy) * len(values) // _BATCH_VALUES + 1
    for columns in np.array_split(gappy, batch_count):
        values[:, columns] = _conditional_mean(values[:, columns].astype(float), missing[:, columns], factor)
    return values.reshape(block.shape)


def _conditional_mean(values: Array, missing: Array, factor: Array) -> Array:
    """Fill the `missing` entries of each column y of `values`, in place, so as to minimise yᵀ (I − W Wᵀ) y.

    W is `factor`. Conjugate gradients run on all the columns at once; one with g gaps needs at most g steps.
    """

    def times_precision(series: Array) -> Array:
        """(I − W Wᵀ) @ series, at the gaps only."""
        return np.asarray((series - factor @ (factor.T @ series)) * missing)

    # Start from each point's mean.
    values[missing] = 0
    values += missing * (values.sum(axis=0) / np.sum(~missing, axis=0))

    residual = -times_precision(values)
    direction = residual
    squared_norms = np.einsum("tp,tp->p", residual, residual)
    converged_norms = _TOLERANCE**2 * squared_norms
    most_gaps = missing.sum(axis=0).max(initial=0)
    for _ in range(min(_MOST_ITERATIONS, most_gaps)):
        active = squared_norms > converged_norms
        if not active.any():
            break
        product = times_precision(direction)
        step = active * squared_norms / np.maximum(np.einsum("tp,tp->p", direction, product), 1e-300)
        values += step * direction
        residual = residual - step * product

        previous_norms = squared_norms
        squared_norms = np.einsum("tp,tp->p", residual, residual)
        direction = residual + active * squared_norms / np.maximum(previous_norms, 1e-300) * direction
    return values
