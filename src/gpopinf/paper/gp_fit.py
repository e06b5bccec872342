"""Algorithm 2, GPFit (Algorithm 4.1 as typeset): GP regression with derivative estimation.

    line 2       `fit_gps`             θ* = (σ², ℓ, χ), by maximum marginal likelihood
    lines 3-8    `exact_estimate`      ỹ, z̃ and the covariance of z̃
    lines 9-10   `GpEstimate.whiten`   multiplication by a square root of W^zz

Line 2 is a stage of its own, because it does not depend on the estimation times. By default it is solved by the scan
of `gp/search.py`, with χ ≥ 10⁻¹² σ². Above 800 observations it uses a composite likelihood (`gp/blocks.py`), and
`long_records.py` approximates lines 3-8. Where rounding prevents a factorisation, `cholesky` raises χ or τ.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.linalg import cho_solve, lapack, solve_triangular

from gpopinf.core.findings import Finding
from gpopinf.core.trajectory import Trajectory
from gpopinf.gp.blocks import EXACT_UP_TO
from gpopinf.gp.kernel import Hyperparameters, correlation, lags_between
from gpopinf.gp.restarts import fit_with_restarts
from gpopinf.gp.search import Bounds, fit_hyperparameters, white_log_likelihood
from gpopinf.paper.messages import MESSAGES
from gpopinf.reading.observations.trajectories import series_only, trajectories_of
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import tracked
from gpopinf.settings import GPSettings
from gpopinf.storage.store import stamp

_FEWEST_TIMES = 3
_STORED = (*Hyperparameters._fields, "white_log_likelihood")  # each as the variable gp_<name>
_MOST_JITTER_RAISES = 400  # far more than any matrix of ordinary scale needs


def fit_gps(series: xr.Dataset, settings: GPSettings) -> xr.Dataset:
    """Line 2: θ* = argmax L(θ; t, y), equation (4.1), for each column of each trajectory.

    Returns the series with `gp_variance`, `gp_length_scale`, `gp_noise`, `gp_log_likelihood` and
    `gp_white_log_likelihood`, each (trajectory, column). They are NaN for a column with too few times.
    """
    dataset = series_only(series)
    trajectories = trajectories_of(dataset)

    # A coarse scan is enough for modes that no model would use, and for a study, which only pools its runs' noise.
    if "run_parameters" in dataset.attrs:
        polished_columns = 0
    else:
        polished_columns = dataset.attrs.get("usable_modes", dataset.sizes["column"])

    tables = []
    for trajectory in tracked("Fitting the GPs", trajectories):
        tables.append(_maximise_likelihoods(trajectory, polished_columns, settings))
    table = np.array(tables)
    for index, name in enumerate(_STORED):
        dataset[f"gp_{name}"] = (("trajectory", "column"), table[:, :, index])

    if max(len(trajectory.times) for trajectory in trajectories) > EXACT_UP_TO:
        MESSAGES.record(dataset, Finding("approximate_gps", {"count": EXACT_UP_TO}))
    return stamp(dataset, "gps", settings)


def _maximise_likelihoods(trajectory: Trajectory, polished_columns: int, settings: GPSettings) -> Array:
    """The values of `_STORED` for each column, (columns, 5). Columns observed at the same times share one search."""
    bounds = Bounds(**settings.gp_bounds.model_dump())
    observed = ~np.isnan(trajectory.values)
    columns_by_pattern: dict[bytes, list[int]] = defaultdict(list)
    for column, pattern in enumerate(observed.T):
        columns_by_pattern[pattern.tobytes()].append(column)

    table = np.full((trajectory.values.shape[1], len(_STORED)), np.nan)
    for columns in columns_by_pattern.values():
        rows = observed[:, columns[0]]
        times = trajectory.times[rows]
        values = trajectory.values[rows][:, columns]
        if len(np.unique(times)) < _FEWEST_TIMES:
            continue
        fits = fit_hyperparameters(times, values, bounds, polished_columns)
        if settings.gp_search == "restarts":
            for index, column_values in enumerate(values.T[:polished_columns]):
                fits[index] = fit_with_restarts(times, column_values, bounds, settings.seed)
        table[columns] = np.column_stack([fits, white_log_likelihood(values)])
    return table


def exact_estimate(times: Array, values: Array, gp: Hyperparameters, estimation_times: Array) -> "GpEstimate":
    """Lines 3-8: condition one GP on the `values` y at the `times` t, each (m,), and evaluate it at t', (m',).

        ỹ = κ(t', t) (K^yy)⁻¹ y                        equation (4.2)
        z̃ = K^zy (K^yy)⁻¹ y                            equation (4.4)
        (W^zz)⁻¹ = K^zz − K^zy (K^yy)⁻¹ (K^zy)ᵀ        equation (3.9)

    Without any values, the result is the GP's prior.
    """
    length = gp.length_scale

    # Line 5: K^zz = ∂₁∂₂κ(t', t').
    lags = lags_between(estimation_times, estimation_times)
    k_zz = gp.variance * (1 - (lags / length) ** 2) / length**2 * correlation(lags, length)
    if not len(times):
        zeros = np.zeros(len(estimation_times))
        prior_sd = np.full(len(estimation_times), np.sqrt(gp.variance))
        return GpEstimate(zeros, zeros, prior_sd, [k_zz])

    # Line 3: K^yy = κ(t, t) + χI, kept as its Cholesky factor L.
    k_observed = gp.variance * correlation(lags_between(times, times), length)
    k_yy_factor = cholesky(k_observed, gp.noise)

    # Line 4: K^zy = ∂₁κ(t', t).
    lags = lags_between(estimation_times, times)
    k_cross = gp.variance * correlation(lags, length)
    k_zy = -lags / length**2 * k_cross

    # Lines 6 and 7: ỹ and z̃.
    coefficients = cho_solve((k_yy_factor, True), values, check_finite=False)
    states = k_cross @ coefficients
    derivatives = k_zy @ coefficients

    # Line 8: C = K^zy (K^yy)⁻¹ (K^zy)ᵀ. Formed from L⁻¹ (K^zy)ᵀ, it is symmetric already, as line 9 needs it to be.
    derivative_root = solve_triangular(k_yy_factor, k_zy.T, lower=True, check_finite=False)
    derivative_covariance = k_zz - derivative_root.T @ derivative_root

    # The algorithm does not need the standard deviation of ỹ, but the figures show it.
    state_root = solve_triangular(k_yy_factor, k_cross.T, lower=True, check_finite=False)
    state_variance = gp.variance - (state_root**2).sum(axis=0)
    state_sd = np.sqrt(np.maximum(state_variance, 0))
    return GpEstimate(states, derivatives, state_sd, [derivative_covariance])


@dataclass(frozen=True)
class GpEstimate:
    """Line 11: what one GP gives at the m' estimation times."""

    states: Array  # ỹ, (m',)
    derivatives: Array  # z̃, (m',)
    state_sd: Array  # (m',)
    derivative_covariances: list[Array]  # the diagonal blocks of (W^zz)⁻¹: one block, unless m or m' is large

    @property
    def derivative_sd(self) -> Array:
        """The standard deviation of z̃, (m',)."""
        variances = np.concatenate([block.diagonal() for block in self.derivative_covariances])
        return np.sqrt(np.maximum(variances, 0))

    def whiten(self, matrix: Array, jitter: float) -> Array:
        """Lines 9-10: L⁻¹ `matrix`, (m', k), where L Lᵀ = (W^zz)⁻¹ + τI and τ is the `jitter`.

        The paper takes the symmetric square root of W^zz, from an eigendecomposition. Any square root gives the same
        posterior, and the Cholesky factor is cheaper.
        """
        block_edges = np.cumsum([len(block) for block in self.derivative_covariances])[:-1]
        whitened = []
        for covariance, rows in zip(self.derivative_covariances, np.split(matrix, block_edges), strict=True):
            factor = cholesky(covariance, jitter)
            whitened.append(solve_triangular(factor, rows, lower=True, check_finite=False))
        return np.vstack(whitened)


def cholesky(matrix: Array, jitter: float = 0.0) -> Array:
    """The lower Cholesky factor of `matrix` + τI, (n, n). τ rises tenfold from `jitter` until rounding allows one."""
    smallest_jitter = 1e-16 * np.abs(matrix.diagonal()).max() or np.finfo(float).tiny
    for _ in range(_MOST_JITTER_RAISES):
        shifted = matrix.copy()
        shifted.flat[:: len(matrix) + 1] += jitter
        factor, failed = lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
        if not failed:
            return factor
        jitter = max(10 * jitter, smallest_jitter)
    raise np.linalg.LinAlgError("a covariance matrix is not finite")
