"""What a refined forecast adds to its model's draws, as the backtest measured it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpopinf.arrays import Array

_LEAST_NOVELTY = 0.25  # a forecast like the training runs still gets this share of a left-out run's miss


class PointVariances(NamedTuple):
    """What the basis leaves out at each point, each (n,)."""

    residual: Array  # the noise that the point's entries of the basis were fitted through
    inside: Array  # the signal outside the basis, in the training window
    ahead: Array  # the same past it, at the reference lead


def spread_of(paths: Array) -> Array:
    """The RMS distance of (draws, times, r) paths from their mean, at each time."""
    return np.sqrt(paths.var(axis=0).sum(axis=1))


@dataclass(frozen=True)
class Inflation:
    """Lead is the time since the forecast was last tied to data. Variances are in scaled variables."""

    factor: float  # of the draws about their mean, at a lead of `ramp` or more
    ramp: float
    reference_lead: float
    growth: float  # the variance outside the basis goes as (lead / reference_lead)^growth
    ceiling: float  # on that factor
    reference_spread: float | None  # of the draws for a left-out trajectory, if the backtest left any out
    trust: float  # the model's lasting weight against the mean; 1 unless it lacks skill
    trust_time: float  # in which its weight falls from 1 to `trust`
    climate_sd: list[float]  # (r,), of the states about the mean
    rough_sd: list[float]  # (r,), signal that the model takes for noise
    low: list[float]  # (r,), the range of the training states
    high: list[float]

    def outside_factor(self, lead: Array, paths: Array) -> Array:
        """The multiple of `ahead_variance` that applies at each lead, for these draws.

        A left-out trajectory tends to be an extreme one. The draws' spread says how this one compares.
        """
        factor = (lead / self.reference_lead) ** self.growth
        if self.reference_spread:
            factor = factor * np.maximum(spread_of(paths) / self.reference_spread, _LEAST_NOVELTY)
        return np.minimum(lead / self.ramp, 1) * np.minimum(factor, self.ceiling)

    def weight(self, lead: Array) -> Array:
        """The model's weight against the mean at each lead."""
        return self.trust + (1 - self.trust) * np.exp(-lead / self.trust_time)

    def overshoot(self, states: Array, start: Array) -> Array:
        """How far states, (times, r), lie outside the range of the training data and the start."""
        return np.maximum(states - np.maximum(self.high, start), 0) + np.maximum(
            np.minimum(self.low, start) - states, 0
        )

    def apply(self, paths: Array, lead: Array, start: Array, normal: Array) -> Array:
        """Widen (draws, times, r) paths. `normal`, (draws, r), is independent of them.

        Where a draw has left the bound, one of the climate takes its place, so that instability widens the band.
        """
        climate_sd = np.array(self.climate_sd)
        climate = (climate_sd * normal)[:, None]
        paths = np.where(np.isnan(paths), climate, paths)
        mean, spread = paths.mean(axis=0), spread_of(paths)
        room = np.maximum(1, np.sqrt(2) * np.linalg.norm(climate_sd) / np.maximum(spread, 1e-300))
        inflation = np.minimum(1 + (self.factor - 1) * np.minimum(lead / self.ramp, 1), room)
        weight = self.weight(lead)[:, None]
        # The data say nothing of the dynamics outside their range: let the band reach back to its edge.
        unknown = np.where(lead[:, None] > 0, self.overshoot(mean, start) / 2, 0)
        added = np.sqrt((1 - weight**2) * climate_sd**2 + np.square(self.rough_sd) + unknown**2)
        return weight * (mean + inflation[:, None] * (paths - mean)) + added * normal[:, None]
