"""Gaussian process emulators of numbers that a run gives, such as its peak, calibrated by cross-validation."""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.posterior import Stream, student_scales
from gpopinf.gp.kriging import Kriging, fit_kriging
from gpopinf.runtime.arrays import Array

_FOLDS = 12
_MOST_DEGREES_OF_FREEDOM = 7
_CHUNK_POINTS = 4096  # that are evaluated at once


def degrees_of_freedom(runs: int) -> float:
    """The degrees of freedom of the Student's t distribution of errors that so many runs have calibrated.

    They are capped, because a Gaussian process's standardised errors have heavy tails however many runs there are.
    """
    return float(np.clip(runs - 1, 3, _MOST_DEGREES_OF_FREEDOM))


@dataclass(frozen=True)
class Emulator:
    """y(μ) = gain · coarse(μ) + a Gaussian process, for q numbers. Its error follows Student's t distribution."""

    kriging: Kriging
    inflation: Array  # (q,), of the variance
    freedom: float
    coarse: "Emulator | None" = None  # of the runs of lower fidelity, if they are used
    gain: Array | None = None  # (q,)

    def mean(self, points: Array) -> Array:
        """The mean, (n, q), at `points`, (n, p)."""
        mean = np.vstack([self.kriging.mean(chunk) for chunk in _chunks(points)])
        if self.coarse is None:
            return mean
        return np.asarray(mean + self.gain * self.coarse.mean(points))

    def variance(self, points: Array) -> Array:
        """The square of the t distribution's scale, (n, q), at `points`, (n, p)."""
        variance = np.vstack([self.kriging.variance(chunk) for chunk in _chunks(points)])
        inherited = 0 if self.coarse is None or self.gain is None else self.gain**2 * self.coarse.variance(points)
        return np.asarray(self.inflation * (variance + inherited))

    def sample(self, points: Array, draws: int, seed: int) -> Array:
        """Draws, (draws, n, q). Each is one smooth function of the points, the same in every call with this seed."""
        # Each chunk starts the generator again, so that all the chunks evaluate the same random functions.
        chunks = [self.kriging.errors(chunk, Stream.EMULATOR.generator(seed), draws) for chunk in _chunks(points)]
        normal = np.concatenate(chunks, axis=1)
        paired_scales = student_scales(Stream.HEAVY_TAILS.generator(seed), 2 * draws, self.freedom)
        tail_scales = paired_scales[::2, None, None]
        return np.asarray(self.mean(points) + tail_scales * np.sqrt(self.variance(points)) * normal)


def _chunks(points: Array) -> list[Array]:
    return [points[first : first + _CHUNK_POINTS] for first in range(0, len(points), _CHUNK_POINTS)]


def fit_emulator(ranges: Array, points: Array, values: Array, levels: Array | None = None) -> Emulator:
    """Emulate `values`, (N, q), at `points`, (N, p), for parameters within `ranges`, (2, p).

    `levels`, (N,), are the runs' fidelities. The runs below the highest are used only if they lower the geometric
    mean, over the q numbers, of the cross-validated errors.
    """
    is_finest = np.ones(len(points), dtype=bool) if levels is None else levels == levels.max()
    single_level, single_level_errors = _calibrated(ranges, points[is_finest], values[is_finest], None)
    if levels is None or is_finest.all():
        return single_level

    coarse = fit_emulator(ranges, points[~is_finest], values[~is_finest], levels[~is_finest])
    multi_level, multi_level_errors = _calibrated(ranges, points[is_finest], values[is_finest], coarse)
    if np.sum(np.log(multi_level_errors / single_level_errors)) < 0:
        return multi_level
    return single_level


def _calibrated(ranges: Array, points: Array, values: Array, coarse: Emulator | None) -> tuple[Emulator, Array]:
    """Fit an emulator, and inflate its variance by cross-validation. Also returns its mean square errors, (q,).

    Each fold learns the hyperparameters and the gain again. Repeats of one point are left out together.
    """
    width = values.shape[1]

    def learn(rows: Array, start: Array | None) -> Emulator:
        targets = values[rows]
        gain = None
        if coarse is not None:  # regress on the coarse level, and emulate the residual
            coarse_values = coarse.mean(points[rows])
            centred = coarse_values - coarse_values.mean(axis=0)
            gain = np.sum(centred * targets, axis=0) / (np.sum(centred**2, axis=0) + 1e-300)
            targets = targets - gain * coarse_values
        kriging = fit_kriging(ranges, points[rows], targets, np.arange(width), start)
        return Emulator(
            kriging, inflation=np.ones(width), freedom=degrees_of_freedom(len(points)), coarse=coarse, gain=gain
        )

    whole = learn(np.arange(len(points)), None)

    _, point_numbers = np.unique(points, axis=0, return_inverse=True)
    fold_of_run = point_numbers.ravel() % _FOLDS
    square_errors = np.zeros(values.shape)
    variances = np.zeros(values.shape)
    if fold_of_run.any():  # a single fold would leave nothing to learn from
        for fold in np.unique(fold_of_run):
            left_out = fold_of_run == fold
            partial = learn(np.flatnonzero(~left_out), whole.kriging.theta)
            square_errors[left_out] = (values[left_out] - partial.mean(points[left_out])) ** 2
            variances[left_out] = partial.variance(points[left_out])

    # Cross-validation can flatter a model, so errors that are smaller than predicted do not narrow its variance.
    standardised_squares = square_errors / (variances + 1e-3 * square_errors + 1e-300)
    inflation = np.maximum(np.mean(standardised_squares, axis=0), 1)
    emulator = Emulator(whole.kriging, inflation=inflation, freedom=whole.freedom, coarse=coarse, gain=whole.gain)
    return emulator, square_errors.mean(axis=0) + 1e-300
