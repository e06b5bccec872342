"""Hyperparameters by maximum marginal likelihood, for many series that share their times.

With K = σ²(R_ℓ + ρI), one eigendecomposition of R_ℓ gives the likelihood of every series at every ρ, and
σ² has a closed form. A scan over ℓ finds the basins; Newton's method polishes the best.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from gpopinf.gp.blocks import composite_weight, likelihood_blocks
from gpopinf.gp.kernel import NOISE_FLOOR, Hyperparameters, correlation, lags_between
from gpopinf.gp.polish import polish
from gpopinf.runtime.arrays import Array

_RATIOS = np.geomspace(NOISE_FLOOR, 1e6, 55)
_RIVAL = 4.0  # a second basin is polished too if the scan puts it this close to the first


@dataclass(frozen=True)
class Bounds:
    """Limits on the hyperparameters. Those left out follow the data's own scales."""

    variance: tuple[float, float] | None = None
    length_scale: tuple[float, float] | None = None
    noise: tuple[float, float] | None = None

    def around(self, times: Array, values: Array) -> Array:
        """(3, 2): the limits on σ², ℓ and χ for one series."""
        size, span = float(np.mean(values**2)) or 1.0, float(np.ptp(times))
        return np.array(
            [
                self.variance or (1e-8 * size, 1e6 * size),
                self.length_scale or (0.01 * span / len(times), 100 * span),
                self.noise or (1e-16 * size, 10 * size),
            ]
        )


def fit_hyperparameters(times: Array, values: Array, bounds: Bounds, polished: int) -> list[Hyperparameters]:
    """One GP per column of `values`, (m, series). Columns past the first `polished` keep the scan's result."""
    blocks = likelihood_blocks(len(times))
    weight = composite_weight(len(times))
    lags = [lags_between(times[block], times[block]) for block in blocks]
    limits = np.array([bounds.around(times, column) for column in values.T])
    lengths = _length_grid(times, *limits[0, 1])
    scan = np.array([_scan(lags, [values[block] for block in blocks], length, limits) for length in lengths])
    fits = []
    for k, column in enumerate(values.T):
        candidates = [Hyperparameters(*scan[index, :, k]) for index in _basins(scan[:, 3, k])]
        if k < polished:
            pieces = [column[block] for block in blocks]
            candidates = [polish(lags, pieces, start, limits[k]) for start in candidates]
        best = max(candidates, key=lambda fit: fit.log_likelihood)
        fits.append(best._replace(log_likelihood=weight * best.log_likelihood))
    return fits


def white_log_likelihood(values: Array) -> Array:
    """The likelihood of each column as zero-mean white noise, on the footing of `fit_hyperparameters`."""
    used = np.concatenate(likelihood_blocks(len(values)))
    size = np.maximum(np.mean(values[used] ** 2, axis=0), np.finfo(float).tiny)
    return -0.5 * len(values) * (np.log(2 * np.pi * size) + 1)


def _length_grid(times: Array, low: float, high: float) -> Array:
    """Fine between the typical spacing and the span, where the likelihood changes fast; coarse outside."""
    spacing, span = np.median(np.diff(np.unique(times))), np.ptp(times)
    fine = np.geomspace(spacing / 1.5, span, int(np.ceil(np.log(1.5 * span / spacing) / np.log(1.4))) + 1)
    grid = np.concatenate([spacing * np.array([0.01, 0.04, 0.12, 0.3]), fine, span * np.array([2, 5, 30])])
    return np.unique(np.clip(grid, low, high))


def _scan(lags: list[Array], values: list[Array], length: float, limits: Array) -> Array:
    """(4, series): each series' best σ², ℓ, χ and log likelihood at this length."""
    count = sum(len(block) for block in values)
    fit, log_determinant = np.zeros((len(_RATIOS), len(limits))), np.zeros((len(_RATIOS), 1))
    for lag, block in zip(lags, values, strict=True):
        spectrum, vectors = eigh(correlation(lag, length), driver="evd", check_finite=False)
        shifted = np.maximum(spectrum, 0) + _RATIOS[:, None]
        fit += (1 / shifted) @ (vectors.T @ block) ** 2
        log_determinant += np.log(shifted).sum(axis=1, keepdims=True)
    low = np.maximum(limits[:, 0, 0], limits[:, 2, 0] / _RATIOS[:, None])
    high = np.minimum(limits[:, 0, 1], limits[:, 2, 1] / _RATIOS[:, None])
    variance = np.clip(fit / count, low, high)
    likelihood = -0.5 * (fit / variance + count * np.log(2 * np.pi * variance) + log_determinant)
    likelihood[low > high] = -np.inf
    best = likelihood.argmax(axis=0), np.arange(len(limits))
    return np.array([variance[best], np.full(len(limits), length), variance[best] * _RATIOS[best[0]], likelihood[best]])


def _basins(profile: Array) -> list[int]:
    padded = np.pad(profile, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((profile > padded[:-2]) & (profile >= padded[2:]) & (profile > profile.max() - _RIVAL))
    return sorted(peaks.tolist(), key=lambda index: -profile[index])[:3] or [0]
