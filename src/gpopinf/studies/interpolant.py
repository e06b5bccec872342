"""Gaussian processes over the parameters, averaged over their kernels, since a few runs cannot choose one.

    y(z) ~ GP(ȳ, s k),    k(z, z') = 1 + 4 z·z' + a exp(−‖z − z'‖² / 2ℓ²) + η [the same run]

z is the parameters on one of their scales, or only some of them. Each kernel and each s is weighed by its evidence.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.studies.space import Space

# (a, ℓ, η), from all but straight to unrelated runs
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
_MOST_RUNS = 150
_SIZES = np.geomspace(1e-3, 1e2, 11)  # s, beside the values' variance


class _Averaged(NamedTuple):
    """For H kernels and C columns, in each kernel's eigenvectors."""

    vectors: Array  # (H, N, N)
    weights: Array  # (H, C), the kernels' posterior probabilities
    size: Array  # (H, C), E s
    pull: Array  # (H, N, C), of the mean
    shrink: Array  # (H, N, C), of the variance
    centre: Array  # (C,)


@dataclass(frozen=True)
class Interpolant:
    """C functions, seen at `points`, (N, p), as `values`, (N, C), with the variances noise_scale[n] · noise[c]."""

    space: Space
    points: Array
    values: Array
    noise: Array
    noise_scale: Array

    def affordable(self) -> "Interpolant":
        """Of an even share of very many runs, since each of its kernels takes memory as their square."""
        rows = slice(None, None, -(-len(self.points) // _MOST_RUNS))
        return replace(self, points=self.points[rows], values=self.values[rows], noise_scale=self.noise_scale[rows])

    @cached_property
    def _masks(self) -> Array:
        """The sets of parameters that may matter: all, each alone, and all but each."""
        alone = np.eye(self.space.width)
        masks = np.unique(np.vstack([np.ones(len(alone)), alone, 1 - alone]), axis=0)
        return np.asarray(masks[masks.any(axis=1)])

    def _kernels(self, points: Array) -> tuple[Array, Array]:
        """k between `points` and the runs, (H, n, N), without η; and k at `points`, (H, n), with it."""
        a, length, nugget = np.array(_SHAPES, dtype=float).T[:, :, None, None, None]
        cross, own = [], []
        for powers in self.space.scales():
            left, right = (self.space.unit(each, powers) * self._masks[:, None] for each in (points, self.points))
            squares = np.sum((left[:, :, None] - right[:, None]) ** 2, axis=3)
            cross.append(1 + 4 * left @ right.transpose(0, 2, 1) + a * np.exp(-squares / (2 * length**2)))
            own.append(1 + 4 * np.sum(left**2, axis=2) + (a + nugget)[..., 0])
        return np.reshape(cross, (-1, len(points), len(self.points))), np.reshape(own, (-1, len(points)))

    @cached_property
    def _averaged(self) -> _Averaged:
        root, (gram, diagonal) = self.noise_scale**-0.5, self._kernels(self.points)
        np.einsum("hnn->hn", gram)[:] = diagonal
        spectrum, vectors = np.linalg.eigh(gram * root * root[:, None])
        vectors, centre = vectors * root[:, None], np.average(self.values, axis=0, weights=root**2)
        projected = vectors.transpose(0, 2, 1) @ (self.values - centre)
        variance = np.average((self.values - centre) ** 2, axis=0, weights=root**2)
        noise = np.maximum(self.noise, 1e-10 * variance + 1e-100)
        sizes = _SIZES[:, None, None, None] * (variance + noise * self.noise_scale.min())
        total = sizes * np.maximum(spectrum, 0)[:, :, None] + noise
        evidence = -0.5 * np.sum(projected**2 / total + np.log(total), axis=2, keepdims=True)
        within = np.exp(evidence - evidence.max(axis=0))
        within /= within.sum(axis=0)
        weights = np.exp(evidence - evidence.max(axis=(0, 1))).sum(axis=0)[:, 0]
        gain = within * sizes / total
        size, shrink = np.sum(within * sizes, axis=0)[:, 0], np.sum(gain * sizes, axis=0)
        return _Averaged(vectors, weights / weights.sum(axis=0), size, gain.sum(axis=0) * projected, shrink, centre)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation at `points`, each (n, C)."""
        found, (cross, own) = self._averaged, self._kernels(points)
        rotated, weights = cross @ found.vectors, found.weights[:, None]
        means = rotated @ found.pull
        variances = np.maximum(own[:, :, None] * found.size[:, None] - rotated**2 @ found.shrink, 0)
        mean = np.sum(weights * means, axis=0)
        variance = np.sum(weights * (variances + (means - mean) ** 2), axis=0)
        return found.centre + mean, np.sqrt(np.maximum(variance, self.noise / np.sum(1 / self.noise_scale)))
