"""From fitted rates to a member: the residual's red noise, and a Gaussian posterior of the amplitudes and the rates.

The amplitudes are fitted again by generalised least squares under that red noise, with a prior that shrinks the
useless ones. Their joint posterior with the rates is Laplace's approximation.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.series.families.exponentials.member import Exponentials
from gpopinf.series.families.exponentials.projection import Samples
from gpopinf.series.families.exponentials.terms import Design, Terms
from gpopinf.statespace.red_noise import RedNoise, fit_red_noise, refined

_SHRINKAGE_ITERATIONS = 6
_MOST_SHRINKAGE = 4.0  # the prior's precision relative to the data's; more would claim that an amplitude is known zero
_RATE_PRIOR_SD = 3.0  # in radians or e-foldings over the span: a rate that is less certain was not found at all


def member_of(family: str, samples: Samples, terms: Terms, dampings: Sequence[float]) -> Exponentials:
    """Build the member that has these rates. `dampings` are those that the residual's red noise may have.

    For one coordinate, let F be the design matrix and G the derivative of the fit in the rates' parameters p,
    both whitened by its red noise. Given p, its amplitudes have the covariance C = (FᵀF + diag α)⁻¹, and their mean
    moves by −C FᵀG δp. The coordinate adds the Schur complement GᵀG − GᵀF C FᵀG to the precision of p.
    """
    fit = samples.project(terms)
    functions = fit.design
    amplitudes = fit.inverse @ samples.all_values
    residual = samples.all_values - functions.values @ amplitudes
    function_count = len(amplitudes)
    processes = _residual_processes(samples, terms, residual, function_count, dampings)

    # The Gram matrix of the whitened [F | G | y], for each coordinate.
    derivatives = functions.by_parameters(terms, amplitudes)
    gram_size = function_count + len(derivatives) + 1
    grams = np.empty((residual.shape[1], gram_size, gram_size))
    for j, process in enumerate(processes):
        columns = np.column_stack([functions.values, derivatives[:, :, j].T, samples.all_values[:, j]])
        whitened = process.whiten(samples.times, samples.noise_scale, columns)
        grams[j] = whitened.T @ whitened
    function_gram = grams[:, :function_count, :function_count]  # FᵀF
    cross_gram = grams[:, :function_count, function_count:-1]  # FᵀG
    derivative_gram = grams[:, function_count:-1, function_count:-1]  # GᵀG
    projected_data = grams[:, :function_count, -1:]  # Fᵀy

    covariance = _shrunk_covariance(function_gram, projected_data, functions)
    sensitivity = covariance @ cross_gram
    schur_complements = derivative_gram - cross_gram.transpose(0, 2, 1) @ sensitivity

    # The rates were fitted with equal weights, so a coordinate with a small residual must not count in full.
    residual_variances = np.mean(residual**2, axis=0) + samples.floor
    weights = np.minimum(1, 2 * residual_variances / residual_variances.mean())
    rate_precision = np.tensordot(weights, schur_complements, 1) + np.eye(len(derivatives)) / _RATE_PRIOR_SD**2
    rate_factor = _scaled_root(_scaled_inverse(rate_precision))

    return Exponentials(
        family=family,
        terms=terms,
        span=samples.span,
        input_sizes=samples.input_sizes,
        runs=len(samples.runs),
        amplitudes=(covariance @ projected_data)[:, :, 0],
        amplitude_factor=_scaled_root(covariance),
        rate_factor=rate_factor,
        coupling=-sensitivity @ rate_factor,
        processes=tuple(processes),
    )


def _residual_processes(
    samples: Samples, terms: Terms, residual: Array, function_count: int, dampings: Sequence[float]
) -> list[RedNoise]:
    """The red noise of each column of `residual`, (m, R), corrected for the degrees of freedom that the fit used."""
    row_count, rank = residual.shape
    used_degrees = function_count + len(terms.parameters) / min(rank, 2)
    on_grid = fit_red_noise(samples.times, samples.noise_scale, residual, dampings, floor=samples.floor)[0]

    processes = []
    for process, column in zip(on_grid, residual.T, strict=True):
        # Without terms the process is the whole model, so its memory deserves more than a grid's precision.
        if not len(terms.fixed) and not process.is_white:
            process = refined(process, samples.times, samples.noise_scale, column, samples.floor)
        variance = process.variance * row_count / max(row_count - used_degrees, 1)
        processes.append(replace(process, variance=variance))
    return processes


def _shrunk_covariance(gram: Array, projected_data: Array, functions: Design) -> Array:
    """The amplitudes' posterior covariance C = (FᵀF + diag α)⁻¹, (R, k, k), from FᵀF, (R, k, k), and Fᵀy, (R, k, 1).

    The prior has one precision α for each term, channel and coordinate. MacKay's updates set it to
    Σ (1 − α Cᵢᵢ) / Σ μᵢ², where μ = C Fᵀy and the sums run over the amplitudes that share it.
    """
    group = functions.term * (functions.channel.max() + 1) + functions.channel
    function_count = len(group)
    group = np.where(functions.term < 0, -1 - np.arange(function_count), group)  # 1 and each u stand alone
    same_group = (group[:, None] == group).astype(float)
    is_shrunk = np.arange(function_count) > 0  # all but the constant
    identity = np.eye(function_count)

    diagonal = np.einsum("jkk->jk", gram)
    data_precision = diagonal + 1e-12 * diagonal.max(axis=1, keepdims=True)
    least_alpha = 1e-10 * data_precision
    alpha = least_alpha
    if function_count > 1:
        for _ in range(_SHRINKAGE_ITERATIONS):
            covariance = _scaled_inverse(gram + alpha[:, :, None] * identity)
            well_determined = (1 - alpha * np.einsum("jkk->jk", covariance)) @ same_group
            mean = (covariance @ projected_data)[:, :, 0]
            alpha = np.maximum(well_determined, 1e-6) / (mean**2 @ same_group + 1e-300)
            alpha = np.clip(alpha * is_shrunk, least_alpha, _MOST_SHRINKAGE * data_precision)
    return _scaled_inverse(gram + alpha[:, :, None] * identity)


def _scaled_inverse(matrices: Array) -> Array:
    """The inverses of `matrices`, (..., n, n), computed after scaling their diagonals to one."""
    root_diagonal = np.sqrt(np.abs(np.einsum("...kk->...k", matrices)))
    scale = root_diagonal[..., None] * root_diagonal[..., None, :]
    return np.asarray(np.linalg.inv(matrices / scale) / scale)


def _scaled_root(matrices: Array) -> Array:
    """F with F Fᵀ = C for each of the covariances C, (..., n, n), from the eigenvectors of its correlation matrix."""
    scale = np.sqrt(np.abs(np.einsum("...kk->...k", matrices)))[..., None]
    eigenvalues, eigenvectors = np.linalg.eigh(matrices / scale / np.swapaxes(scale, -1, -2))
    return scale * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]
