"""Small numerical routines that several products share. Stored models draw through them, so their rounding matters."""

import numpy as np

from gpopinf.runtime.arrays import Array


def eigen_root(covariances: Array) -> Array:
    """F = V Λ^½ for each C = V Λ Vᵀ, (..., n, n), so that F Fᵀ = C. Eigenvalues below zero count as zero."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    return np.asarray(eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :])


def symmetric_root(covariances: Array) -> Array:
    """S = V Λ^½ Vᵀ for each C = V Λ Vᵀ, (..., n, n), so that S S = C.

    Unlike `eigen_root`, it does not depend on the signs of the eigenvectors, so it varies smoothly with C.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    scaled_vectors = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]
    return np.asarray(scaled_vectors @ np.swapaxes(eigenvectors, -1, -2))


def lag_one_correlation(values: Array, least_sum_of_squares: float) -> float:
    """Σ xₖ xₖ₊₁ / Σ xₖ², along the first axis of zero-mean `values` and pooled over the others.

    The denominator is at least `least_sum_of_squares`, so that values far below their expected size count as white.
    """
    lagged_products = np.sum(values[1:] * values[:-1])
    return float(lagged_products / max(np.sum(values**2), least_sum_of_squares))


def spaced_indices(first: int, last: int, most: int) -> Array:
    """At most `most` distinct integers from `first` to `last` inclusive, as equally spaced as possible."""
    return np.unique(np.linspace(first, last, most).round().astype(int))


def resampled_indices(weights: Array, positions: Array) -> Array:
    """The index of the item at each of `positions` in [0, 1), when `weights`, which sum to one, are laid end to end.

    Equally spaced positions give systematic resampling.
    """
    return np.asarray(np.searchsorted(np.cumsum(weights), positions).clip(max=len(weights) - 1))
