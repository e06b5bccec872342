"""Sobol's indices from two samples A and B, and the p samples Aᵢ that are A with column i from B (Saltelli, 2010)."""

import numpy as np

from gpopinf.runtime.arrays import Array


def saltelli_samples(first: Array, second: Array) -> Array:
    """The samples A, B, A₁ … A_p, as (p + 2, n, p), from A and B, each (n, p)."""
    from_second = np.eye(first.shape[1], dtype=bool)[:, None]
    swapped = np.where(from_second, second, first)
    return np.concatenate([first[None], second[None], swapped])


def sobol_indices(values: Array) -> tuple[Array, Array]:
    """The first-order and the total indices, each (p, ...), from the `values`, (p + 2, n, ...), at Saltelli's samples.

    Sᵢ = E[(f(B) − E f) (f(Aᵢ) − f(A))] / var f, and by Jansen's formula Tᵢ = E[(f(Aᵢ) − f(A))²] / (2 var f).
    Both are zero where f does not vary.
    """
    mean = values[:2].mean(axis=(0, 1))
    variance = values[:2].var(axis=(0, 1))
    variance = np.where(variance <= (1e-12 * mean) ** 2, np.inf, variance)

    changes = values[2:] - values[0]
    first_order = np.mean((values[1] - mean) * changes, axis=1) / variance
    total = np.mean(changes**2, axis=1) / 2 / variance
    return first_order, total
