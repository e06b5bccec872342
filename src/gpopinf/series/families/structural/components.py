"""One coordinate's components, in units of its sd and of the data's usual step.

    y = level + red + Σₕ (aₕ cos ωₕt + bₕ sin ωₕt) + β·u + white,    d level = slope dt + noise

The slope may last for ever or fade, and the red noise may be rough or smooth. The amplitudes a and b are random walks.
"""

from typing import NamedTuple, Self

import numpy as np

from gpopinf.compiled.components import MOVING, filter_components, run_components, smooth_components
from gpopinf.core.posterior import paired_normal
from gpopinf.runtime.arrays import Array

_UNKNOWN_LEVEL = 25.0  # its variance before any data
_MOST_NORMALS = 4_000_000  # held at once


def waves(times: Array, frequencies: Array) -> Array:
    """The cosines and then the sines, (m, 2 H)."""
    phases = 2 * np.pi * np.outer(times, frequencies)
    return np.hstack([np.cos(phases), np.sin(phases)])


def loadings_of(times: Array, frequencies: Array, inputs: Array) -> Array:
    """(m, n): what each state adds to y. The states are the two pairs of `compiled.components`, a, b and β."""
    return np.hstack([np.tile([1.0, 0.0, 1.0, 0.0], (len(times), 1)), waves(times, frequencies), inputs])


class Belief(NamedTuple):
    """A Gaussian over the n states, at a time."""

    time: float
    mean: Array  # (n, k), for each of k columns of data
    covariance: Array  # (n, n)


class Components(NamedTuple):
    """The noises of `compiled.components`."""

    white: float
    sizes: Array  # (6,)
    drift: Array  # (n,)
    covariance: Array  # (n, n), of the states before any data

    @classmethod
    def of(cls, sizes: Array, power: Array, inputs: int) -> Self:
        """`sizes`, (8,), are the white noise's variance, the kernel's own, and the seasons' drift beside their power.

        `power`, (H,), is the variance of each frequency's amplitudes.
        """
        white, _, slope, _, rough, smooth, _, season = sizes.tolist()
        wander = season * np.sqrt(power * power.sum() / max(len(power), 1))
        drift = np.concatenate([np.zeros(MOVING), wander, wander, np.zeros(inputs)])
        moving = [_UNKNOWN_LEVEL, slope, rough + smooth, 2 * smooth]
        covariance = np.diag(np.concatenate([moving, power, power, np.ones(inputs)]))
        covariance[2, 3] = covariance[3, 2] = smooth
        return cls(white, np.array(sizes[1:7], dtype=float), drift, covariance)

    def prior(self, time: float, columns: int = 1) -> Belief:
        """Before any data."""
        return Belief(time, np.zeros((len(self.drift), columns)), self.covariance.copy())

    def filter(
        self, belief: Belief, times: Array, loadings: Array, y: Array, noise: Array
    ) -> tuple[Belief, Array, Array, float]:
        """Take in `y`, (m, k), with the variances `noise`. Then the kernel's `misses`, `gains` and log determinant."""
        mean, covariance, steps = belief.mean.copy(), belief.covariance.copy(), times.copy()
        steps[1:] -= times[:-1]
        steps[:1] -= belief.time
        misses, gains = np.empty(y.shape), np.empty((len(y), len(mean) + 1))
        determinant = filter_components(
            steps, loadings, y, noise, self.sizes, self.drift, mean, covariance, misses, gains
        )
        return Belief(times[-1] if len(times) else belief.time, mean, covariance), misses, gains, determinant

    def paths(
        self,
        belief: Belief,
        times: Array,
        loadings: Array,
        y: Array,
        noise: Array,
        draws: int,
        random: np.random.Generator,
    ) -> Array:
        """Of the signal, (m, draws), given `belief` and the `y`, (m,), whose `noise` is finite.

        It is the simulation smoother of Durbin and Koopman (2002): a path of the prior, plus the smoothed difference
        between the data and that path's own noisy readings.
        """
        steps, seen = np.diff(times, prepend=belief.time), np.isfinite(noise)
        signal = self._free_paths(belief, steps, loadings, draws, random)
        if not seen.any():
            return signal
        readings = signal + np.sqrt(np.where(seen, noise, 0))[:, None] * paired_normal(random, draws, len(y)).T
        difference = np.ascontiguousarray((y[:, None] - readings) * seen[:, None])
        blank = belief._replace(mean=np.zeros((len(self.drift), draws)))
        _, misses, gains, _ = self.filter(blank, times, loadings, difference, noise)
        smooth_components(steps, loadings, self.sizes, misses, gains)
        return signal + difference - misses

    def _free_paths(
        self, belief: Belief, steps: Array, loadings: Array, draws: int, random: np.random.Generator
    ) -> Array:
        spectrum, vectors = np.linalg.eigh(belief.covariance)
        state = (
            belief.mean + (vectors * np.sqrt(np.maximum(spectrum, 0))) @ paired_normal(random, draws, len(spectrum)).T
        )
        signal, length = np.zeros((len(steps), draws)), max(1, _MOST_NORMALS // state.size)
        for first in range(0, len(steps), length):
            rows = slice(first, first + length)
            normal = np.ascontiguousarray(paired_normal(random, draws, loadings[rows].size).T).reshape(-1, *state.shape)
            run_components(steps[rows], loadings[rows], self.sizes, self.drift, normal, state, signal[rows])
        return signal
