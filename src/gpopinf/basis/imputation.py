"""Imputation: gaps are filled with predictions from the other values, free of noise that could pass for a mode."""

import math

import numpy as np

from gpopinf.basis.gaps import interpolated
from gpopinf.basis.rank import FEW_COLUMNS
from gpopinf.gp.kernel import correlation, lags_between
from gpopinf.gp.search import Bounds, fit_hyperparameters
from gpopinf.runtime.arrays import Array

_HIGHEST_RANK = 40
_MOST_ITERATIONS = 60
_TOLERANCE = 1e-4  # on the RMS change in the filled values, relative to the data's standard deviation
_LEAST_HELD_OUT_SHARE = 0.1
_GP_WINDOW = 200  # the most snapshots that one GP is fitted to
_FEWEST_GP_TIMES = 4


def impute(values: Array, times: Array, owner: Array) -> Array:
    """Fill the NaNs of `values`, (m, n), except in points that were never observed.

    A few columns are each filled from a GP in time. A field is filled from its low-rank part.
    """
    is_observed = ~np.isnan(values).all(axis=0)
    observed = values[:, is_observed]
    filled = values.copy()
    if not np.isnan(observed).any():
        return filled
    if is_observed.sum() <= FEW_COLUMNS:
        filled[:, is_observed] = fill_in_time(observed, times, owner)
    else:
        filled[:, is_observed] = fill_low_rank(observed, times, owner)[0]
    return filled


def fill_low_rank(values: Array, times: Array, owner: Array) -> tuple[Array, Array]:
    """`values`, (m, n), with their gaps filled, and their low-rank part, by expectation–maximisation.

    It starts from interpolation in time. Each step shrinks the singular values as is best for white noise of the size
    of the observed values' residual, so the rank needs no search. The noise level starts at the data's own standard
    deviation, and is lowered gradually.
    """
    snapshots, points = values.shape
    missing = np.isnan(values)
    observed_share = 1 - missing.mean()
    is_nearly_empty = missing.mean(axis=1) > 0.9  # Such a snapshot keeps its interpolation.
    interpolation = interpolated(values, times, owner)
    data_sd = float(np.sqrt(np.mean(interpolation.var(axis=0))))

    filled = interpolation
    noise_sd = data_sd
    for _ in range(_MOST_ITERATIONS):
        low_rank, shrinkage = _denoised(filled, noise_sd**2 * observed_share)

        # The residual is corrected for the k (m + n − k) degrees of freedom of a matrix of rank k.
        effective_rank = shrinkage.sum()
        fitted_share = effective_rank * (snapshots + points - effective_rank) / (observed_share * values.size)
        residual_sd = float(np.sqrt(np.mean((values - low_rank)[~missing] ** 2) / max(1 - fitted_share, 0.05)))

        # The noise level never rises, and at most halves. While no mode stands out of it, it must fall.
        highest_sd = noise_sd if shrinkage.any() else 0.7 * noise_sd
        noise_sd = max(min(residual_sd, highest_sd), 0.5 * noise_sd)

        previous = filled
        filled = np.where(missing, np.where(is_nearly_empty[:, None], interpolation, low_rank), values)
        tolerance = max(_TOLERANCE * data_sd, 0.003 * noise_sd)
        if shrinkage.any() and np.sqrt(np.mean((filled - previous) ** 2)) < tolerance:
            break
    return filled, low_rank


def _denoised(values: Array, noise_variance: float) -> tuple[Array, Array]:
    """`values`, (m, n), after optimal shrinkage of their singular values, and the factor that multiplied each.

    For the aspect ratio β, and y² = (singular value)² / (noise variance · long side), the factor is
    √((y² − β − 1)² − 4β) / y² (Gavish and Donoho, 2017). It is zero up to a little past the noise's edge, (1 + √β)².
    """
    snapshots, points = values.shape
    long_side = max(snapshots, points)
    aspect = min(snapshots, points) / long_side

    # The Gram matrix is formed on the short side.
    is_tall = snapshots > points
    mean = values.mean(axis=0)
    centred = (values - mean).T if is_tall else values - mean
    eigenvalues, eigenvectors = np.linalg.eigh(centred @ centred.T)
    eigenvalues = eigenvalues[::-1][:_HIGHEST_RANK]
    eigenvectors = eigenvectors[:, ::-1][:, :_HIGHEST_RANK]

    y_squared = np.clip(eigenvalues / (noise_variance * long_side + 1e-100), 1, 1e30)
    is_signal = y_squared > 1.1 * (1 + aspect**0.5) ** 2
    shrinkage = np.sqrt(np.maximum((1 - (1 + aspect) / y_squared) ** 2 - 4 * aspect / y_squared**2, 0)) * is_signal

    shrunk = (eigenvectors * shrinkage) @ (eigenvectors.T @ centred)
    return mean + (shrunk.T if is_tall else shrunk), shrinkage


def fill_in_time(values: Array, times: Array, owner: Array) -> Array:
    """`values`, (m, n), with each column's gaps filled from a GP of that column."""
    return np.where(np.isnan(values), leave_one_out(values, times, owner)[0], values)


def leave_one_out(values: Array, times: Array, owner: Array) -> tuple[Array, Array]:
    """Predict each entry of `values`, (m, n), by a GP of its column's other values in a window of its trajectory.

    Returns the means and the standard deviations, which include the noise. Where no GP can be fitted, they are the
    interpolated values and the column's standard deviation.
    """
    mean = interpolated(values, times, owner)
    sd = np.ones_like(values) * np.nanstd(values, axis=0) + 1e-300
    for trajectory in np.unique(owner):
        trajectory_rows = np.flatnonzero(owner == trajectory)
        window_count = math.ceil(len(trajectory_rows) / _GP_WINDOW)
        for rows in np.array_split(trajectory_rows, window_count):
            for column in range(values.shape[1]):
                series = values[rows, column]
                known = ~np.isnan(series)
                if len(np.unique(times[rows][known])) >= _FEWEST_GP_TIMES and np.ptp(series[known]):
                    mean[rows, column], sd[rows, column] = _gp_predictions(times[rows], series, known)
    return mean, sd


def _gp_predictions(times: Array, series: Array, known: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of each entry of `series`, (m,), given the other `known` entries.

    For a known entry they are yᵢ − (K⁻¹y)ᵢ / K⁻¹ᵢᵢ and 1 / √K⁻¹ᵢᵢ. For a gap they are those of the GP's posterior.
    """
    known_times = times[known]
    level = series[known].mean()
    y = series[known] - level
    variance, length, noise, _ = fit_hyperparameters(known_times, y[:, None], Bounds(), polished=0)[0]
    noise = max(noise, 1e-8 * variance)
    covariance = variance * correlation(lags_between(known_times, known_times), length) + noise * np.eye(len(y))
    precision = np.linalg.inv(covariance)
    coefficients = precision @ y

    mean = np.empty(len(series))
    sd = np.empty(len(series))
    mean[known] = level + y - coefficients / precision.diagonal()
    sd[known] = precision.diagonal() ** -0.5

    cross_covariance = variance * correlation(lags_between(times[~known], known_times), length)
    explained_variance = np.sum((cross_covariance @ precision) * cross_covariance, axis=1)
    mean[~known] = level + cross_covariance @ coefficients
    sd[~known] = np.sqrt(np.maximum(variance - explained_variance, 0) + noise)
    return mean, sd


def fill_variance(values: Array, times: Array, owner: Array) -> Array:
    """The mean square error that `impute` causes at each point, (n,), averaged over all the times.

    It is estimated from known values that are held out, so it includes their noise. A point with too few values for
    that is given an error as large as its own magnitude.
    """
    known = ~np.isnan(values)
    known_counts = known.sum(axis=0)
    held_out_share = np.clip(20 / known.sum(), _LEAST_HELD_OUT_SHARE, 0.5)
    held_out = known & (np.random.default_rng(0).random(values.shape) < held_out_share)
    held_out[:, (known & ~held_out).sum(axis=0) == 0] = False  # Every point keeps at least one value.
    squared_errors = np.where(held_out, impute(np.where(held_out, np.nan, values), times, owner) - values, 0) ** 2

    # A few columns each have their own error. The points of a field share one.
    if np.sum(known_counts > 0) <= FEW_COLUMNS:
        test_counts = held_out.sum(axis=0)
        tested_error = squared_errors.sum(axis=0) / np.maximum(test_counts, 1)
        is_tested = test_counts > 2
    else:
        tested_error = np.full(len(known_counts), squared_errors.sum() / max(held_out.sum(), 1))
        is_tested = np.full(len(known_counts), held_out.any())

    magnitude = np.nanmax(np.abs(np.where(known, values, 0)), axis=0)
    untested_error = np.where(magnitude > 0, magnitude, 1) ** 2
    missing_share = 1 - known_counts / len(values)
    return np.asarray(np.where(is_tested, tested_error, untested_error) * missing_share * (known_counts > 0))
