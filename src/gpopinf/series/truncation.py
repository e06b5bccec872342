"""The variance that a reduced model's basis leaves out, at each point and lead."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpopinf.core.posterior import Stream
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.red_noise import fluctuations

_PATTERNS = 4  # of the last modes, whose shapes stand for those of the modes that were cut off
_BLOCK = 256  # paths whose amplitudes are drawn together
_AT_ONCE = 2_000_000  # values
_LEAST_NOVELTY = 0.25  # a forecast like the training runs still gets this share of a left-out run's miss


def spread_of(paths: Array) -> Array:
    """The RMS distance of (draws, times, r) paths from their mean, at each time."""
    pieces = np.array_split(paths, min(paths.size // _AT_ONCE + 1, paths.shape[1]), axis=1)
    return np.sqrt(np.concatenate([each.var(axis=0).sum(axis=1) for each in pieces]))


def overshoot(states: Array, low: Array, high: Array) -> Array:
    """How far states, (times, r), lie outside a range."""
    return np.maximum(states - high, 0) + np.maximum(low - states, 0)


@dataclass(frozen=True)
class TruncationError:
    """Lead is the time since the forecast was last tied to data. Variances are (n,), in scaled variables."""

    residual: Array  # the noise that each point's entries of the basis were fitted through
    inside: Array  # the signal outside the basis, in the training window
    ahead: Array  # the same past it, at the reference lead
    ramp: float  # the lead by which what a backtest measures has set in
    reference_lead: float
    growth: float  # `ahead` goes as (lead / reference_lead)^growth
    ceiling: float  # on that factor
    reference_spread: float | None  # of the draws for a left-out trajectory, if the backtest left any out
    leading: int | None = None  # the coordinates over which that spread is taken, if not all

    def ahead_at(self, lead: float) -> Array:
        """`ahead` at another lead, (n,), without the ramp or any allowance for the draws' spread."""
        return np.asarray(self.ahead * min((lead / self.reference_lead) ** self.growth, self.ceiling))

    def factor(self, lead: Array, paths: Array) -> Array:
        """The multiple of `ahead` that applies at each lead, for these draws.

        A left-out trajectory tends to be an extreme one. The draws' spread says how this one compares.
        """
        factor = (lead / self.reference_lead) ** self.growth
        if self.reference_spread:
            factor = factor * np.maximum(spread_of(paths[:, :, : self.leading]) / self.reference_spread, _LEAST_NOVELTY)
        return np.minimum(lead / self.ramp, 1) * np.minimum(factor, self.ceiling)

    def along(self, modes: Array, series: Array, times: Array, paths: Array, lead: Array, missed: Array) -> "Truncated":
        """For `paths` of a model of `series`, (m, r). `missed`, (n,), is the part of a new start outside the basis."""
        scaled = paths.mean(axis=0) / np.sqrt(np.sum(series**2, axis=0))
        inside = self.inside
        if missed.any():  # as far as it exceeds the usual noise
            inside = np.maximum(inside, missed**2 * max(0, 1 - self.residual.sum() / max(np.sum(missed**2), 1e-300)))
        loadings = np.column_stack([np.full(len(times), len(series) ** -0.5), scaled])
        return Truncated(self, modes[-_PATTERNS:], times, loadings, inside, self.factor(lead, paths))


@dataclass(frozen=True)
class Truncated:
    """The truncation error of one forecast, at T times and n points. It has two parts.

    The mean and the modes were fitted through noise, so each point has an error √residual · (loadings @ z), with
    z ~ N(0, I) of its own. The signal outside the basis is smooth: it changes over the lead `ramp`, and its shapes are
    not stored, so it is given those of the last modes.
    """

    error: TruncationError
    patterns: Array  # (k, n)
    times: Array  # (T,)
    loadings: Array  # (T, 1 + R)
    inside: Array  # (n,)
    factor: Array  # (T,), on `error.ahead`

    def _signal(self, rows: slice, points: slice) -> Array:
        return np.maximum(self.inside[points], self.factor[rows, None] * self.error.ahead[points])

    def variance(self, rows: slice, points: slice) -> Array:
        """(times, points)."""
        leverage = np.sum(self.loadings[rows] ** 2, axis=1)
        return np.asarray(leverage[:, None] * self.error.residual[points] + self._signal(rows, points))

    def path(self, number: int, seed: int, points: slice) -> Array:
        """The errors along one path, (T, points)."""
        patterns = self.patterns[:, points].astype(float)
        patterns = patterns / (np.linalg.norm(patterns, axis=0) + 1e-300)
        own = Stream.TRUNCATION.generator(seed, number, points.start + 1)
        in_modes = self.loadings @ own.standard_normal((self.loadings.shape[1], patterns.shape[1]))
        block, row = divmod(number, _BLOCK)
        outside = self._amplitudes(seed, block)[row] @ patterns
        return np.asarray(in_modes * np.sqrt(self.error.residual[points]) + outside * self._signal_sd[:, points])

    @cached_property
    def _signal_sd(self) -> Array:
        return np.sqrt(self._signal(slice(None), slice(None)))

    @cached_property
    def _amplitudes(self) -> Callable[[int, int], Array]:
        """(seed, block) → the patterns' amplitudes in a block of paths, (_BLOCK, T, k)."""

        def drawn(seed: int, block: int) -> Array:
            generator = Stream.TRUNCATION.generator(seed, block, 0)
            return fluctuations(self.error.ramp, self.times, generator, 2 * _BLOCK, len(self.patterns))[::2]

        return lru_cache(1)(drawn)
