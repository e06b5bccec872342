"""The variance that a reduced model's basis leaves out, at each point and lead."""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.model import Unresolved
from gpopinf.runtime.arrays import Array

_LEAST_NOVELTY = 0.25  # a forecast like the training runs still gets this share of a left-out run's miss


def spread_of(paths: Array) -> Array:
    """The RMS distance of (draws, times, r) paths from their mean, at each time."""
    return np.sqrt(paths.var(axis=0).sum(axis=1))


def overshoot(states: Array, low: Array, high: Array) -> Array:
    """How far states, (times, r), lie outside a range."""
    return np.maximum(states - high, 0) + np.maximum(low - states, 0)


@dataclass(frozen=True)
class Outside:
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

    def unresolved(self, series: Array, paths: Array, lead: Array, missed: Array) -> Unresolved:
        """For `paths` of a model of `series`, (m, r). `missed`, (n,), is the part of a new start outside the basis."""
        leverage = 1 / len(series) + np.sum(paths.mean(axis=0) ** 2 / np.sum(series**2, axis=0), axis=1)
        factor, inside = self.factor(lead, paths), self.inside
        if missed.any():  # as far as it exceeds the usual noise
            inside = np.maximum(inside, missed**2 * max(0, 1 - self.residual.sum() / max(np.sum(missed**2), 1e-300)))

        def variance(rows: slice, points: slice) -> Array:
            unmodelled = np.maximum(inside[points], factor[rows, None] * self.ahead[points])
            return leverage[rows, None] * self.residual[points] + unmodelled

        return variance
