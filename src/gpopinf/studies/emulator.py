"""Numbers that a run gives, such as its peak, as functions of the parameters; calibrated on runs that were left out."""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.posterior import Stream, student_scales
from gpopinf.gp.kriging import Kriging, fit_kriging
from gpopinf.runtime.arrays import Array

_FOLDS = 12
_MOST_FREEDOM = 7
_CHUNK = 4096  # points


def freedom_of(runs: int) -> float:
    """Of Student's t. Misses beside a Gaussian process's spread have heavy tails, however many runs show them."""
    return float(np.clip(runs - 1, 3, _MOST_FREEDOM))


@dataclass(frozen=True)
class Emulator:
    """y(μ) = gain · coarse(μ) + a Gaussian process, for q numbers. Its error is Student's t."""

    kriging: Kriging
    inflation: Array  # (q,), of the variance
    freedom: float
    coarse: "Emulator | None" = None
    gain: Array | None = None  # (q,)

    def mean(self, points: Array) -> Array:
        """(n, q), at `points`, (n, p)."""
        own = np.vstack([self.kriging.mean(each) for each in _chunks(points)])
        return own if self.coarse is None else np.asarray(own + self.gain * self.coarse.mean(points))

    def variance(self, points: Array) -> Array:
        """The square of the t distribution's scale, (n, q)."""
        own = np.vstack([self.kriging.variance(each) for each in _chunks(points)])
        inherited = 0 if self.coarse is None or self.gain is None else self.gain**2 * self.coarse.variance(points)
        return np.asarray(self.inflation * (own + inherited))

    def sample(self, points: Array, draws: int, seed: int) -> Array:
        """(draws, n, q). Each draw is one smooth function of the points, the same in every call with this seed."""
        normal = [self.kriging.errors(each, Stream.EMULATOR.generator(seed), draws) for each in _chunks(points)]
        tails = student_scales(Stream.HEAVY_TAILS.generator(seed), 2 * draws, self.freedom)[::2, None, None]
        return np.asarray(self.mean(points) + tails * np.sqrt(self.variance(points)) * np.concatenate(normal, axis=1))


def _chunks(points: Array) -> list[Array]:
    return [points[first : first + _CHUNK] for first in range(0, len(points), _CHUNK)]


def fit_emulator(ranges: Array, points: Array, values: Array, levels: Array | None = None) -> Emulator:
    """For `values`, (N, q), at `points`, (N, p). Runs of lower `levels` are used if they lessen the left-out misses."""
    top = np.ones(len(points), dtype=bool) if levels is None else levels == levels.max()
    alone = _calibrated(ranges, points[top], values[top], None)
    if top.all() or levels is None:
        return alone[0]
    guided = _calibrated(
        ranges, points[top], values[top], fit_emulator(ranges, points[~top], values[~top], levels[~top])
    )
    return guided[0] if np.sum(np.log(guided[1] / alone[1])) < 0 else alone[0]


def _calibrated(ranges: Array, points: Array, values: Array, coarse: Emulator | None) -> tuple[Emulator, Array]:
    """With its mean square misses, (q,). Each fold learns the hyperparameters and the gain again."""
    width = values.shape[1]

    def learn(rows: Array, inflation: Array, start: Array | None) -> Emulator:
        own, gain = values[rows], None
        if coarse is not None:
            guide = coarse.mean(points[rows])
            varying = guide - guide.mean(axis=0)
            gain = np.sum(varying * own, axis=0) / (np.sum(varying**2, axis=0) + 1e-300)
            own = own - gain * guide
        kriging = fit_kriging(ranges, points[rows], own, np.arange(width), start)
        return Emulator(kriging, inflation, freedom_of(len(points)), coarse, gain)

    whole = learn(np.arange(len(points)), np.ones(width), None)
    fold = np.unique(points, axis=0, return_inverse=True)[1].ravel() % _FOLDS
    squares, variance = np.zeros((2, *values.shape))
    for out in (fold == k for k in np.unique(fold) if fold.any()):
        part = learn(np.flatnonzero(~out), np.ones(width), whole.kriging.theta)
        squares[out], variance[out] = (values[out] - part.mean(points[out])) ** 2, part.variance(points[out])
    # Leaving runs out can flatter a model, so misses that are smaller than foreseen are not believed.
    inflation = np.maximum(np.mean(squares / (variance + 1e-3 * squares + 1e-300), axis=0), 1)
    return Emulator(whole.kriging, inflation, whole.freedom, coarse, whole.gain), squares.mean(axis=0) + 1e-300
