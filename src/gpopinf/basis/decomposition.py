"""What every method of POD shares: the centring, the scales, and the result."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpopinf.basis.gaps import fill_gaps
from gpopinf.runtime.arrays import Array, check_finite
from gpopinf.runtime.errors import InputError

NEGLIGIBLE = 1e-7  # a singular value, beside the largest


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


def scales_of(
    moments: Mapping[str, tuple[float, Array]], m: int, given: Mapping[str, float] | None
) -> dict[str, float]:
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


def kept_modes(values: Array, count: int, least: float = NEGLIGIBLE) -> int:
    """How many of the first `count` singular `values` exceed `least` times the largest."""
    if not values[0] > 0:
        raise InputError("nothing in the data changes with time, so there are no dynamics to learn.")
    return min(count, int(np.sum(values > least * values[0])))


def signs_of(left: Array) -> Array:
    """Signs that make each coordinate's first large value positive, whatever the units."""
    first_large = (np.abs(left) > 0.7 * np.abs(left).max(axis=0)).argmax(axis=0)
    return np.sign(left[first_large, np.arange(left.shape[1])])


def leftover_of(variance: Array, modes: Array, coordinates: Array) -> Array:
    """The part of each point's `variance` that lies outside the modes, (n,)."""
    leftover = variance.copy()
    for mode, energy in zip(modes, np.mean(coordinates**2, axis=0), strict=True):
        leftover -= energy * mode**2
    return np.maximum(leftover, 0)


def with_tail(values: Array, energy: float, side: int) -> Array:
    """The leading singular `values`, then equal ones, up to `side` in all, whose squares bring the sum to `energy`."""
    rest = max(side - len(values), 0)
    return np.append(values, np.full(rest, np.sqrt(max(energy - values @ values, 0) / max(rest, 1))))
