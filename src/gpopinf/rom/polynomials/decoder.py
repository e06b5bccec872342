"""Higher coordinates as polynomials of the leading ones: a quadratic manifold (Geelen, Wright and Willcox, 2023)."""

from dataclasses import dataclass

import numpy as np

from gpopinf.arrays import Array
from gpopinf.dynamics.polynomial import Polynomial

_RIDGES = (1e-9, 1e-6, 1e-4, 1e-2, 0.1, 1.0)  # beside the features' mean square
_BLOCKS = 4  # of consecutive snapshots, left out in turn: neighbours in time would flatter any fit
_WORTH_DECODING = 0.7  # the share of a coordinate's variance that the decoder may leave
_REACH = 1.5  # times a coordinate's largest value, past which the polynomial is not believed
_MOST_ROWS = 2000


@dataclass(frozen=True)
class Decoder:
    """The R − r higher coordinates are weights @ d(q / size), within ± `limit`, plus an error of this `variance`."""

    features: Polynomial
    size: float
    weights: Array  # (R − r, d)
    limit: Array  # (R − r,)
    variance: Array  # (R − r,), without the measurement noise

    def __call__(self, paths: Array) -> Array:
        """(draws, T, R − r), for paths (draws, T, r)."""
        decoded, nothing = np.zeros((*paths.shape[:2], len(self.limit))), np.zeros((paths.shape[1], 0))
        for path, out in zip(paths if self.weights.any() else [], decoded, strict=False):
            out[:] = self.features.features(path / self.size, nothing) @ self.weights.T
        return np.clip(decoded, -self.limit, self.limit)


def fit_decoder(leading: Array, higher: Array, noise: Array) -> Decoder:
    """Ridge regression of `higher`, (m, R − r), whose noise variance is `noise`, on products of `leading`, (m, r)."""
    thin = slice(None, None, -(-len(leading) // _MOST_ROWS))
    leading, higher = leading[thin], higher[thin]
    (count, rank), size = leading.shape, float(np.sqrt(np.mean(leading**2)))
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
    return Decoder(features, size, weights, limit, np.maximum(miss - noise, 0.05 * miss))


def _ridge(table: Array, targets: Array, ridges: Array) -> Array:
    left, values, right = np.linalg.svd(table, full_matrices=False)
    return right.T @ ((values / (values**2 + ridges[:, None]))[:, :, None] * (left.T @ targets))
