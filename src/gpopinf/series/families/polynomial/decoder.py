"""Higher coordinates as polynomials of the leading ones: a quadratic manifold (Geelen, Wright and Willcox, 2023)."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.posterior import Stream
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.series.member import Request, Training
from gpopinf.statespace.red_noise import RedNoise, fit_red_noise

_RIDGES = (1e-9, 1e-6, 1e-4, 1e-2, 0.1, 1.0)  # beside the features' mean square
_BLOCKS = 4  # of consecutive snapshots, left out in turn: neighbours in time would flatter any fit
_WORTH_DECODING = 0.7  # the share of a coordinate's variance that the decoder may leave
_REACH = 1.5  # times a coordinate's largest value, past which the polynomial is not believed
_MOST_ROWS = 2000
_DAMPINGS = (1.0, 0.3)
_FORGETFUL = 1e4  # the rate, in spans, of a residual in which no memory was found


@dataclass(frozen=True)
class Decoder:
    """The R − r higher coordinates are weights @ d(q / size), within ± `limit`, plus red noise."""

    features: Polynomial
    size: float
    weights: Array  # (R − r, d)
    limit: Array  # (R − r,)
    processes: tuple[RedNoise, ...]  # (R − r,)

    def __call__(self, paths: Array) -> Array:
        """(draws, T, R − r), for paths (draws, T, r)."""
        decoded, nothing = np.zeros((*paths.shape[:2], len(self.limit))), np.zeros((paths.shape[1], 0))
        for path, out in zip(paths if self.weights.any() else [], decoded, strict=False):
            out[:] = self.features.features(path / self.size, nothing) @ self.weights.T
        return np.clip(decoded, -self.limit, self.limit)

    def residual(self, known: Trajectory, times: Array) -> tuple[Array, Array]:
        """The red noise's mean and variance, each (T, R − r), given `known` snapshots of all R coordinates."""
        leading, higher = np.split(known.values, [self.features.rank], axis=1)
        misses, moments = higher - self(leading[None])[0], np.empty((2, len(times), len(self.processes)))
        for j, process in enumerate(self.processes):
            mean, _, moments[1, :, j] = process.smooth(known.times, known.noise_scale, misses[:, [j]], times)
            moments[0, :, j] = mean[:, 0]
        return moments[0], moments[1]

    def draw(self, leading: Array, known: Trajectory, request: Request, step: float = np.inf) -> Array:
        """(draws, T, R − r), with the red noise, for paths of the `leading` coordinates."""
        times = request.scenario.solved_times
        mean, variance = self.residual(known, times)
        normal = request.normal(Stream.DECODER, known.values.shape[1], min(request.data.step, step))
        error = np.sqrt(variance) * normal[:, :, self.features.rank :]
        for j, process in enumerate(self.processes if request.joint else []):
            red = Stream.RED_NOISE.generator(request.seed, j)
            error[:, :, j] = process.smoothing_errors(known.times, known.noise_scale, times, red, request.draws)
        return np.asarray(self(leading) + mean + error)


def fit_decoder(training: Training, rank: int, noise: Array) -> Decoder:
    """Ridge regression of the coordinates past `rank`, whose noise variance is `noise`, on products of the others."""
    thin = slice(None, None, -(-len(training.values) // _MOST_ROWS))
    leading, higher = training.values[thin, :rank], training.values[thin, rank:]
    count, size = len(leading), float(np.sqrt(np.mean(leading**2)))
    features = Polynomial(rank, "cAHG" if Polynomial(rank, "cAHG").width < count / 4 else "cAH")
    energy, weights = np.mean(higher**2, axis=0), np.zeros((higher.shape[1], features.width))
    miss = energy
    if higher.size and features.width < 2 * count and count >= 3 * _BLOCKS:
        table = features.features(leading / size, np.zeros((count, 0)))
        ridges, misses = np.array(_RIDGES) * np.mean(table**2) * count, np.zeros((len(_RIDGES), higher.shape[1]))
        for block in np.array_split(np.arange(count), _BLOCKS):
            solutions = _ridge(np.delete(table, block, 0), np.delete(higher, block, 0), ridges)
            misses += np.sum((table[block] @ solutions - higher[block]) ** 2, axis=1) / count
        useful = misses.min(axis=0) < _WORTH_DECODING * energy
        weights = _ridge(table, higher, ridges)[misses.argmin(axis=0), :, np.arange(len(energy))] * useful[:, None]
        miss = np.where(useful, misses.min(axis=0), energy)
    limit = _REACH * np.abs(higher).max(axis=0)
    decoder = Decoder(features, size, weights, limit, ())
    residual = training.values[:, rank:] - decoder(training.values[None, :, :rank])[0]
    fits = fit_red_noise(training.elapsed, training.noise_scale, residual, _DAMPINGS)[0] if residual.size else []
    # Each has the variance that the held-out blocks found, and no more noise than the data.
    signal = np.maximum(miss - noise, 0.05 * miss)
    processes = (
        RedNoise(
            _FORGETFUL / training.span if fit.is_white else fit.rate, fit.damping, max(floor / variance, 1e-6), variance
        )
        for fit, variance, floor in zip(fits, signal.tolist(), noise.tolist(), strict=True)
    )
    return replace(decoder, processes=tuple(processes))


def _ridge(table: Array, targets: Array, ridges: Array) -> Array:
    left, values, right = np.linalg.svd(table, full_matrices=False)
    return right.T @ ((values / (values**2 + ridges[:, None]))[:, :, None] * (left.T @ targets))
