"""Higher coordinates as polynomials of the leading ones: a quadratic manifold (Geelen, Wright and Willcox, 2023)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.posterior import Stream
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.series.member import Request, Training
from gpopinf.statespace.red_noise import RedNoise, fit_red_noise

_RIDGES = (1e-9, 1e-6, 1e-4, 1e-2, 0.1, 1.0)  # relative to the features' mean square
_BLOCKS = 4  # of consecutive snapshots, which are left out in turn. Neighbours in time would flatter any fit.
_MOST_UNEXPLAINED = 0.7  # the share of a coordinate's variance that the polynomial may leave, if it is to be used
_LIMIT_FACTOR = 1.5  # times a coordinate's largest magnitude. The polynomial is clipped there.
_MOST_SNAPSHOTS = 2000  # in the regression
_DAMPINGS = (1.0, 0.3)  # that are tried for the red noise
_WHITE_RATE = 1e4  # per span: the rate of the red noise that stands for a residual without autocorrelation


@dataclass(frozen=True)
class Decoder:
    """The R − r higher coordinates are weights @ d(q / size), clipped at ± `limit`, plus red noise."""

    features: Polynomial  # d
    size: float  # the RMS of the leading coordinates q
    weights: Array  # (R − r, d)
    limit: Array  # (R − r,)
    processes: tuple[RedNoise, ...]  # (R − r,)

    def __call__(self, paths: Array) -> Array:
        """The polynomial part, (draws, T, R − r), for `paths` of the leading coordinates, (draws, T, r)."""
        decoded = np.zeros((*paths.shape[:2], len(self.limit)))
        if self.weights.any():
            no_inputs = np.zeros((paths.shape[1], 0))
            for k, path in enumerate(paths):
                decoded[k] = self.features.features(path / self.size, no_inputs) @ self.weights.T
        return np.clip(decoded, -self.limit, self.limit)

    def residual(self, known: Trajectory, times: Array) -> tuple[Array, Array]:
        """The red noise's mean and variance at `times`, each (T, R − r), given `known` snapshots of all coordinates."""
        leading, higher = np.split(known.values, [self.features.rank], axis=1)
        residuals = higher - self(leading[None])[0]

        means, variances = np.empty((2, len(times), len(self.processes)))
        for j, process in enumerate(self.processes):
            mean, _, variance = process.smooth(known.times, known.noise_scale, residuals[:, [j]], times)
            means[:, j] = mean[:, 0]
            variances[:, j] = variance
        return means, variances

    def draw(self, leading: Array, known: Trajectory, request: Request, step: float = np.inf) -> Array:
        """Draw the higher coordinates with their red noise, (draws, T, R − r), for paths of the `leading` ones."""
        times = request.scenario.solved_times
        mean, variance = self.residual(known, times)
        normal = request.normal(Stream.DECODER, known.values.shape[1], min(request.data.step, step))
        error = np.sqrt(variance) * normal[:, :, self.features.rank :]

        # Whole paths need the red noise's own correlation in time.
        if request.joint:
            for j, process in enumerate(self.processes):
                random = Stream.RED_NOISE.generator(request.seed, j)
                error[:, :, j] = process.smoothing_errors(known.times, known.noise_scale, times, random, request.draws)
        return np.asarray(self(leading) + mean + error)


def fit_decoder(training: Training, rank: int, noise: Array) -> Decoder:
    """Fit the coordinates past `rank` by ridge regression on monomials of the others, and their residuals by red noise.

    `noise`, (R − r,), is the variance of their measurement noise.
    """
    stride = math.ceil(len(training.values) / _MOST_SNAPSHOTS)
    leading = training.values[::stride, :rank]
    higher = training.values[::stride, rank:]
    count = len(leading)
    size = float(np.sqrt(np.mean(leading**2)))

    cubic = Polynomial(rank, "cAHG")
    features = cubic if cubic.width < count / 4 else Polynomial(rank, "cAH")
    if higher.size and features.width < 2 * count and count >= 3 * _BLOCKS:
        design = features.features(leading / size, np.zeros((count, 0)))
        weights, errors = _cross_validated_ridge(design, higher)
    else:
        weights = np.zeros((higher.shape[1], features.width))
        errors = np.mean(higher**2, axis=0)

    decoder = Decoder(features, size, weights, limit=_LIMIT_FACTOR * np.abs(higher).max(axis=0), processes=())
    residuals = training.values[:, rank:] - decoder(training.values[None, :, :rank])[0]
    return replace(decoder, processes=_residual_processes(training, residuals, errors, noise))


def _cross_validated_ridge(design: Array, targets: Array) -> tuple[Array, Array]:
    """Regress each of `targets`, (m, k), on `design`, (m, d), with the penalty that blocked cross-validation prefers.

    Returns the weights, (k, d), and the held-out mean square errors, (k,). A target that is poorly explained gets
    weights of zero, and so its error is its mean square.
    """
    count, target_count = targets.shape
    ridges = np.array(_RIDGES) * np.mean(design**2) * count

    errors = np.zeros((len(_RIDGES), target_count))
    for block in np.array_split(np.arange(count), _BLOCKS):
        solutions = _ridge(np.delete(design, block, axis=0), np.delete(targets, block, axis=0), ridges)
        errors += np.sum((design[block] @ solutions - targets[block]) ** 2, axis=1) / count

    energy = np.mean(targets**2, axis=0)
    least_errors = errors.min(axis=0)
    useful = least_errors < _MOST_UNEXPLAINED * energy
    weights = _ridge(design, targets, ridges)[errors.argmin(axis=0), :, np.arange(target_count)]
    return weights * useful[:, None], np.where(useful, least_errors, energy)


def _ridge(design: Array, targets: Array, ridges: Array) -> Array:
    """(DᵀD + λI)⁻¹ DᵀY for each λ in `ridges`, (ridges, d, k), by an SVD of the `design` D, (m, d)."""
    left, singular_values, right = np.linalg.svd(design, full_matrices=False)
    gains = singular_values / (singular_values**2 + ridges[:, None])
    return right.T @ (gains[:, :, None] * (left.T @ targets))


def _residual_processes(training: Training, residuals: Array, errors: Array, noise: Array) -> tuple[RedNoise, ...]:
    """Fit red noise to each of the `residuals`, (m, R − r).

    Only its rate and damping are fitted. Its variance is the cross-validated error less the data's `noise`, and its
    own measurement noise is the data's.
    """
    fits = fit_red_noise(training.elapsed, training.noise_scale, residuals, _DAMPINGS)[0] if residuals.size else []
    variances = np.maximum(errors - noise, 0.05 * errors)

    processes = []
    for fit, variance, noise_variance in zip(fits, variances.tolist(), noise.tolist(), strict=True):
        rate = _WHITE_RATE / training.span if fit.is_white else fit.rate
        noise_ratio = max(noise_variance / variance, 1e-6)
        processes.append(RedNoise(rate=rate, damping=fit.damping, ratio=noise_ratio, variance=variance))
    return tuple(processes)
