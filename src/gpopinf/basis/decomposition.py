"""What every method of computing the POD shares: the centring, the scales, and the result."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpopinf.basis.gaps import fill_gaps
from gpopinf.runtime.arrays import Array, check_finite
from gpopinf.runtime.errors import InputError

RANK_TOLERANCE = 1e-7  # a smaller singular value, relative to the largest, counts as zero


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


def centre(block: Array, times: Array, owner: Array, name: str) -> tuple[Array, Array]:
    """The deviations of `block`, (m, ...), from its time mean, as (m, points) with any gaps filled; and that mean."""
    values = block.reshape(len(block), -1).astype(float)
    if not np.isfinite(values.sum()):
        check_finite(values, f"'{name}'")
        values = fill_gaps(values, times, owner)

    # Subtracting the first snapshot first makes a constant point's deviations exactly zero.
    first = values[0].copy()
    values -= first
    offset = values.mean(axis=0)
    values -= offset
    values[:, np.isnan(offset)] = 0
    return values, first + offset


def variable_scales(
    moments: Mapping[str, tuple[float, Array]], snapshots: int, requested: Mapping[str, float] | None
) -> dict[str, float]:
    """Each variable's scale: its RMS about its mean, or the `requested` one, which is 1 for a variable left out.

    `moments` holds each variable's total sum of squared deviations, and its mean at each point.
    """
    scales = {}
    for name, (sum_of_squares, mean) in moments.items():
        if np.isnan(mean).all():
            raise InputError(f"'{name}' has no values at all. Leave it out with --variables.")
        rms = float(np.sqrt(sum_of_squares / (snapshots * np.isfinite(mean).sum())))
        magnitude = float(np.nanmax(np.abs(mean)))
        if requested is not None:
            scales[name] = requested.get(name, 1.0)
        elif rms <= 1e-14 * magnitude:  # The variable is constant, but for rounding.
            scales[name] = magnitude or 1.0
        else:
            scales[name] = rms
    return scales


def count_significant(singular_values: Array, most: int, tolerance: float = RANK_TOLERANCE) -> int:
    """How many of the first `most` singular values exceed `tolerance` times the largest."""
    if not singular_values[0] > 0:
        raise InputError("nothing in the data changes with time, so there are no dynamics to learn.")
    return min(most, int(np.sum(singular_values > tolerance * singular_values[0])))


def mode_signs(left: Array) -> Array:
    """The signs, (k,), that make the first large entry of each left singular vector, (m, k), positive.

    Unlike the signs that an SVD returns, they do not depend on the data's units.
    """
    is_large = np.abs(left) > 0.7 * np.abs(left).max(axis=0)
    return np.sign(left[is_large.argmax(axis=0), np.arange(left.shape[1])])


def leftover_variance(variance: Array, modes: Array, coordinates: Array) -> Array:
    """The part of each point's `variance` that lies outside the modes, (n,)."""
    leftover = variance.copy()
    for mode, energy in zip(modes, np.mean(coordinates**2, axis=0), strict=True):
        leftover -= energy * mode**2
    return np.maximum(leftover, 0)


def with_flat_tail(singular_values: Array, sum_of_squares: float, length: int) -> Array:
    """The leading `singular_values`, padded to `length` with equal values that complete their `sum_of_squares`."""
    tail_length = max(length - len(singular_values), 0)
    tail_squares = max(sum_of_squares - singular_values @ singular_values, 0)
    return np.append(singular_values, np.full(tail_length, np.sqrt(tail_squares / max(tail_length, 1))))
