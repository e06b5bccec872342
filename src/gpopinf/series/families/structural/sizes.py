"""The posterior of the components' sizes, by Metropolis steps from the optima of a few readings of the data.

Maximum likelihood often sets a slope's variance to exactly zero, and the band then collapses. A sample keeps every
size that the data allow. The priors are uniform in the logarithms, from negligible to all of the variation.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpopinf.core.posterior import Stream
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.threads import stop_if_abandoned
from gpopinf.series.families.structural.components import Components

SAMPLES = 8  # that are kept
# Where the searches start, as shares of each size's range: smooth weather, rough weather, a drift, a slope that wanders
_STARTS = np.array(
    [
        [0.7, 0.0, 0.0, 0.5, 0.0, 0.85, 0.3, 0.4],
        [0.7, 0.0, 0.0, 0.5, 0.85, 0.0, 0.5, 0.4],
        [0.7, 0.8, 0.7, 0.9, 0.0, 0.0, 0.3, 0.4],
        [0.7, 0.2, 0.85, 0.3, 0.2, 0.0, 0.3, 0.4],
    ]
)
_SWEEPS = 5  # of the compass search
_BEHIND = 30.0  # log likelihood, at which a search is given up halfway
_STEPS = 24  # of each chain
_LEAST_VARIANCE = 1e-10


class Series(NamedTuple):
    """One run of k coordinates."""

    times: Array  # (m,)
    loadings: Array  # (m, n)
    values: Array  # (m, k)
    noise_scale: Array  # (m,)


def _bounds(times: Array, residual: Array) -> Array:
    """(2, 8), of the logarithms of `Components.of`'s sizes, for series, (m, k), without their seasons."""
    span, changes = max(np.ptp(times), 4.0), np.diff(residual, axis=0)
    first, second = np.mean(changes**2) + _LEAST_VARIANCE, np.mean(np.diff(changes, axis=0) ** 2) / 3 + _LEAST_VARIANCE
    second = min(first, second)
    whole = 3 * residual.var() + first
    ranges = [
        (second * 1e-3, first),
        (second * 1e-3 / span, 2 * first),
        (second * 1e-3 / span**2, 4 * first),
        (span / 4, 1e3 * span),
        (second * 0.01, whole),
        (second * 0.01, whole),
        (0.5, span / 4),
        (1e-4 / span, 10 / span),
    ]
    return np.log(ranges).T


def log_likelihoods(sizes: Array, power: Array, inputs: int, runs: Sequence[Series]) -> Array:
    """Of each coordinate, (k,), less a constant."""
    components, total = Components.of(sizes, power, inputs), np.zeros(1)
    for times, loadings, values, scale in runs:
        prior = components.prior(times[0], values.shape[1])
        _, misses, gains, determinant = components.filter(prior, times, loadings, values, components.white * scale)
        total = total - (gains[:, -1] @ misses**2 + determinant) / 2
    return total


def _climbed(likelihood: Callable[[Array], float]) -> tuple[Array, Array]:
    """The optimum near each of `_STARTS`, and its log likelihood."""
    points, strides = _STARTS.copy(), np.full(_STARTS.shape, 0.15)
    values = np.array([likelihood(each) for each in points])
    for sweep, k, axis in np.ndindex(_SWEEPS, *points.shape):
        if sweep > 1 and values[k] < values.max() - _BEHIND:
            continue
        for stride in (strides[k, axis], -strides[k, axis]):
            moved = points[k].copy()
            moved[axis] = np.clip(moved[axis] + stride, 0, 1)
            if moved[axis] != points[k, axis] and (value := likelihood(moved)) > values[k] + 0.02:
                points[k], values[k], strides[k, axis] = moved, value, stride
                break
        else:
            strides[k, axis] /= 2
    return points, values


def sample_sizes(runs: Sequence[Series], power: Array, inputs: int, residual: Array, seed: int) -> Array:
    """(SAMPLES, 8), for all the coordinates of `runs` alike. `residual` is the first run without its seasons."""
    random, (low, high) = Stream.SIZES.generator(seed), _bounds(runs[0].times, residual)

    def likelihood(point: Array) -> float:
        stop_if_abandoned()
        value = float(log_likelihoods(np.exp(low + point * (high - low)), power, inputs, runs).sum())
        return value if value == value else -1e100

    points, values = _climbed(likelihood)
    shares = np.cumsum(np.exp(values - values.max()))
    kept = np.searchsorted(shares, shares[-1] * (np.arange(SAMPLES) + 0.5) / SAMPLES)
    points, values = points[kept], values[kept]
    for step, k in np.ndindex(_STEPS, SAMPLES):
        moved, axis = points[k].copy(), step % points.shape[1]
        moved[axis] = 1 - abs(1 - abs(moved[axis] + random.normal() * random.choice([0.04, 0.15, 0.4])) % 2)
        if (value := likelihood(moved)) - values[k] > np.log(random.random()):
            points[k], values[k] = moved, value
    return np.asarray(np.exp(low + points[np.argsort(-values)] * (high - low)))
