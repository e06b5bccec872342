"""GP hyperparameters by maximum marginal likelihood, for many series that share their times.

This module solves equation (4.1) of the paper, which is line 2 of Algorithm 2 in `paper/gp_fit.py`:

    θ* = argmax  −½ yᵀ K⁻¹ y − ½ log |K| − (m/2) log 2π,    K = κ(t, t) + χI,    θ = (σ², ℓ, χ)

The problem is not convex. The paper uses scikit-learn's local optimiser, as `restarts.py` does; this module scans.
Write K = σ²(R_ℓ + ρI), where R_ℓ is the correlation matrix and ρ = χ/σ². One eigendecomposition of R_ℓ then gives the
likelihood of every series at every ρ, and the best σ² has a closed form. A scan over ℓ finds the peaks of this profile
likelihood, and the quasi-Newton method of `polish.py` refines the highest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from gpopinf.gp.blocks import composite_weight, likelihood_blocks
from gpopinf.gp.kernel import NOISE_FLOOR, Hyperparameters, correlation, lags_between
from gpopinf.gp.polish import polish
from gpopinf.runtime.arrays import Array

_NOISE_RATIOS = np.geomspace(NOISE_FLOOR, 1e6, 55)  # the grid of ρ
_PEAK_MARGIN = 4.0  # in log likelihood: a lower peak is polished too if the scan puts it this close to the highest
_MOST_PEAKS = 3


@dataclass(frozen=True)
class Bounds:
    """Limits on the hyperparameters. Those left out follow the data's own scales."""

    variance: tuple[float, float] | None = None
    length_scale: tuple[float, float] | None = None
    noise: tuple[float, float] | None = None

    def around(self, times: Array, values: Array) -> Array:
        """The lower and upper limits on σ², ℓ and χ for one series, (3, 2)."""
        mean_square = float(np.mean(values**2)) or 1.0
        span = float(np.ptp(times))
        return np.array(
            [
                self.variance or (1e-8 * mean_square, 1e6 * mean_square),
                self.length_scale or (0.01 * span / len(times), 100 * span),
                self.noise or (1e-16 * mean_square, 10 * mean_square),
            ]
        )


def fit_hyperparameters(times: Array, values: Array, bounds: Bounds, polished: int) -> list[Hyperparameters]:
    """Solve equation (4.1) for each column of `values`, (m, series), observed at the `times`, (m,).

    Only the first `polished` columns are refined by the local optimiser. The others keep the scan's result.
    """
    blocks = likelihood_blocks(len(times))
    weight = composite_weight(len(times))
    block_lags = [lags_between(times[block], times[block]) for block in blocks]
    block_values = [values[block] for block in blocks]
    limits = np.array([bounds.around(times, column) for column in values.T])

    # The limits on ℓ are the same for every series. The scan is (lengths, 4, series).
    lengths = _length_grid(times, *limits[0, 1])
    scan = np.array([_best_at_length(block_lags, block_values, length, limits) for length in lengths])

    fits = []
    for k, column in enumerate(values.T):
        profile_likelihood = scan[:, 3, k]
        candidates = [Hyperparameters(*scan[peak, :, k]) for peak in _highest_peaks(profile_likelihood)]
        if k < polished:
            column_blocks = [column[block] for block in blocks]
            candidates = [polish(block_lags, column_blocks, start, limits[k]) for start in candidates]
        best = max(candidates, key=lambda fit: fit.log_likelihood)
        fits.append(best._replace(log_likelihood=weight * best.log_likelihood))
    return fits


def white_log_likelihood(values: Array) -> Array:
    """The log likelihood of each column of `values`, (m, series), as zero-mean white noise: −(m/2) (log 2πs² + 1).

    The variance s² comes from the observations that `fit_hyperparameters` uses, so that the two can be compared.
    """
    rows = np.concatenate(likelihood_blocks(len(values)))
    variance = np.maximum(np.mean(values[rows] ** 2, axis=0), np.finfo(float).tiny)
    return -0.5 * len(values) * (np.log(2 * np.pi * variance) + 1)


def _length_grid(times: Array, low: float, high: float) -> Array:
    """The values of ℓ to scan: dense from the median spacing to the span, where the likelihood changes fast."""
    spacing = np.median(np.diff(np.unique(times)))
    span = np.ptp(times)

    # Successive values of the dense part differ by a factor of at most 1.4.
    dense_count = int(np.ceil(np.log(1.5 * span / spacing) / np.log(1.4))) + 1
    dense = np.geomspace(spacing / 1.5, span, dense_count)
    shorter = spacing * np.array([0.01, 0.04, 0.12, 0.3])
    longer = span * np.array([2, 5, 30])
    return np.unique(np.clip(np.concatenate([shorter, dense, longer]), low, high))


def _best_at_length(block_lags: list[Array], block_values: list[Array], length: float, limits: Array) -> Array:
    """Each series' best σ², ℓ, χ and log likelihood at a fixed ℓ, (4, series). `limits` is (series, 3, 2).

    With R_ℓ = V Λ Vᵀ, the quadratic form is S = Σᵢ (vᵢᵀy)² / (λᵢ + ρ), and the log likelihood is

        −½ (S/σ² + m log 2πσ² + Σᵢ log(λᵢ + ρ)),

    which is greatest at σ² = S/m.
    """
    count = sum(len(values) for values in block_values)
    series_count = len(limits)

    quadratic_form = np.zeros((len(_NOISE_RATIOS), series_count))
    log_determinant = np.zeros((len(_NOISE_RATIOS), 1))
    for lags, values in zip(block_lags, block_values, strict=True):
        eigenvalues, eigenvectors = eigh(correlation(lags, length), driver="evd", check_finite=False)
        shifted = np.maximum(eigenvalues, 0) + _NOISE_RATIOS[:, None]
        quadratic_form += (1 / shifted) @ (eigenvectors.T @ values) ** 2
        log_determinant += np.log(shifted).sum(axis=1, keepdims=True)

    # Both σ² and χ = ρσ² must lie within their limits, which rules out some values of ρ.
    least_variance = np.maximum(limits[:, 0, 0], limits[:, 2, 0] / _NOISE_RATIOS[:, None])
    most_variance = np.minimum(limits[:, 0, 1], limits[:, 2, 1] / _NOISE_RATIOS[:, None])
    variance = np.clip(quadratic_form / count, least_variance, most_variance)
    log_likelihood = -0.5 * (quadratic_form / variance + count * np.log(2 * np.pi * variance) + log_determinant)
    log_likelihood[least_variance > most_variance] = -np.inf

    best_ratio = log_likelihood.argmax(axis=0)
    series = np.arange(series_count)
    best_variance = variance[best_ratio, series]
    best_noise = best_variance * _NOISE_RATIOS[best_ratio]
    return np.array([best_variance, np.full(series_count, length), best_noise, log_likelihood[best_ratio, series]])


def _highest_peaks(profile: Array) -> list[int]:
    """The indices of the local maxima of a profile likelihood that are close to its maximum, the highest first."""
    padded = np.pad(profile, 1, constant_values=-np.inf)
    is_peak = (profile > padded[:-2]) & (profile >= padded[2:])
    is_high = profile > profile.max() - _PEAK_MARGIN
    peaks = np.flatnonzero(is_peak & is_high).tolist()
    if not peaks:
        return [0]
    return sorted(peaks, key=lambda index: -profile[index])[:_MOST_PEAKS]
