"""Gaussian processes over the parameters, averaged over their kernels, since a few runs cannot choose one.

    y(z) ~ GP(ȳ, s k),    k(z, z') = 1 + 4 z·z' + a exp(−‖z − z'‖² / 2ℓ²) + η [the same run]

z is the parameters on one of their scales, or only some of them. Each kernel and each s is weighted by its evidence,
which is Bayesian model averaging. Below there are H kernels, S values of s, N runs and C functions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.studies.space import Space

# (a, ℓ, η), from an almost linear function to unrelated runs
_SHAPES = (
    (1e-3, 0.7, 0),
    (0.05, 0.7, 0),
    (3, 1.2, 0),
    (1, 0.6, 0),
    (0.05, 0.3, 0),
    (1, 0.3, 0),
    (0, 1, 1e-2),
    (0, 1, 3),
)
_SIGNAL_VARIANCES = np.geomspace(1e-3, 1e2, 11)  # s, relative to the values' variance
_MOST_RUNS = 150


class _Posterior(NamedTuple):
    """Each kernel's posterior, averaged over s, in the eigenvectors V of its whitened Gram matrix.

    With the eigenvalues λ and the noise variance σ², the expectations E are over the posterior of s.
    """

    vectors: Array  # (H, N, N), V with the whitening included
    probabilities: Array  # (H, C), of the kernels
    signal_variance: Array  # (H, C), E s
    mean_weights: Array  # (H, N, C), E[s / (s λ + σ²)] Vᵀ(y − ȳ)
    variance_weights: Array  # (H, N, C), E[s² / (s λ + σ²)]
    centre: Array  # (C,), ȳ


@dataclass(frozen=True)
class Interpolant:
    """C functions, observed at `points`, (N, p), as `values`, (N, C), with the variances noise_scale[n] · noise[c]."""

    space: Space
    points: Array
    values: Array
    noise: Array
    noise_scale: Array

    def thinned(self) -> "Interpolant":
        """Keep at most `_MOST_RUNS` equally spaced runs, since each kernel's memory grows as their number squared."""
        stride = -(-len(self.points) // _MOST_RUNS)  # rounded up
        rows = slice(None, None, stride)
        return replace(self, points=self.points[rows], values=self.values[rows], noise_scale=self.noise_scale[rows])

    @cached_property
    def _masks(self) -> Array:
        """The sets of parameters that may matter, as rows of ones and zeros: all, each alone, and all but each."""
        alone = np.eye(self.space.width)
        masks = np.unique(np.vstack([np.ones(len(alone)), alone, 1 - alone]), axis=0)
        return np.asarray(masks[masks.any(axis=1)])

    def _kernels(self, points: Array) -> tuple[Array, Array]:
        """k between `points` and the runs, (H, n, N), without η; and k at `points`, (H, n), with it.

        There is a kernel for each combination of a scale, a row of `_SHAPES` and a mask.
        """
        amplitude, length, nugget = np.array(_SHAPES, dtype=float).T[:, :, None, None, None]
        cross = []
        diagonal = []
        for powers in self.space.scales():
            at_points = self.space.normalised(points, powers) * self._masks[:, None]
            at_runs = self.space.normalised(self.points, powers) * self._masks[:, None]
            square_distances = np.sum((at_points[:, :, None] - at_runs[:, None]) ** 2, axis=3)
            linear = 1 + 4 * at_points @ at_runs.transpose(0, 2, 1)
            cross.append(linear + amplitude * np.exp(-square_distances / (2 * length**2)))
            diagonal.append(1 + 4 * np.sum(at_points**2, axis=2) + (amplitude + nugget)[..., 0])
        return np.reshape(cross, (-1, len(points), len(self.points))), np.reshape(diagonal, (-1, len(points)))

    @cached_property
    def _posterior(self) -> _Posterior:
        # Scaling each run makes the noise white, so that one eigendecomposition serves every s and every function.
        whitening = self.noise_scale**-0.5
        gram, diagonal = self._kernels(self.points)
        np.einsum("hnn->hn", gram)[:] = diagonal
        eigenvalues, vectors = np.linalg.eigh(gram * whitening * whitening[:, None])
        vectors = vectors * whitening[:, None]

        centre = np.average(self.values, axis=0, weights=whitening**2)
        projected = vectors.transpose(0, 2, 1) @ (self.values - centre)
        variance = np.average((self.values - centre) ** 2, axis=0, weights=whitening**2)
        noise = np.maximum(self.noise, 1e-10 * variance + 1e-100)

        # The log evidence of each s, kernel and function, (S, H, 1, C).
        signal_variances = _SIGNAL_VARIANCES[:, None, None, None] * (variance + noise * self.noise_scale.min())
        total_variances = signal_variances * np.maximum(eigenvalues, 0)[:, :, None] + noise
        evidence = -0.5 * np.sum(projected**2 / total_variances + np.log(total_variances), axis=2, keepdims=True)

        # The probability of each s given the kernel, and the unnormalised probability of each kernel.
        signal_probabilities = np.exp(evidence - evidence.max(axis=0))
        signal_probabilities /= signal_probabilities.sum(axis=0)
        kernel_weights = np.exp(evidence - evidence.max(axis=(0, 1))).sum(axis=0)[:, 0]

        gain = signal_probabilities * signal_variances / total_variances
        return _Posterior(
            vectors=vectors,
            probabilities=kernel_weights / kernel_weights.sum(axis=0),
            signal_variance=np.sum(signal_probabilities * signal_variances, axis=0)[:, 0],
            mean_weights=gain.sum(axis=0) * projected,
            variance_weights=np.sum(gain * signal_variances, axis=0),
            centre=centre,
        )

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The posterior mean and standard deviation at `points`, each (n, C)."""
        posterior = self._posterior
        cross, diagonal = self._kernels(points)

        # The moments under each kernel, (H, n, C).
        rotated = cross @ posterior.vectors
        means = rotated @ posterior.mean_weights
        prior_variances = diagonal[:, :, None] * posterior.signal_variance[:, None]
        variances = np.maximum(prior_variances - rotated**2 @ posterior.variance_weights, 0)

        # The moments of their mixture. No value is known better than the weighted mean of all the runs.
        probabilities = posterior.probabilities[:, None]
        mean = np.sum(probabilities * means, axis=0)
        variance = np.sum(probabilities * (variances + (means - mean) ** 2), axis=0)
        least_variance = self.noise / np.sum(1 / self.noise_scale)
        return posterior.centre + mean, np.sqrt(np.maximum(variance, least_variance))
