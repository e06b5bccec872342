"""From rates to a member: the residual's red noise, shrunk amplitudes, and Laplace's approximation for both."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.series.families.exponentials.member import Exponentials
from gpopinf.series.families.exponentials.projection import Samples
from gpopinf.series.families.exponentials.terms import Design, Terms
from gpopinf.statespace.red_noise import fit_red_noise, refined

_SHRINKING_STEPS = 6
_MOST_SHRINKAGE = 4.0  # prior precision over the data's; more would claim to know that an amplitude is zero
_RATE_SD = 3.0  # in radians or e-foldings over the span: a rate that is less certain than this was not found at all


def member_of(family: str, samples: Samples, terms: Terms, dampings: Sequence[float]) -> Exponentials:
    """`dampings` are those that the residual's process may have."""
    fit, (count, rank) = samples.project(terms), samples.all_values.shape
    functions, amplitudes = fit.design, fit.inverse @ samples.all_values
    residual = samples.all_values - functions.values @ amplitudes
    width, spent = len(amplitudes), len(amplitudes) + len(terms.parameters) / min(rank, 2)
    processes = fit_red_noise(samples.times, samples.noise_scale, residual, dampings, floor=samples.floor)[0]
    if not len(terms.fixed):  # the process is the whole model, so its memory is worth more than a grid's precision
        processes = [
            each if each.is_white else refined(each, samples.times, samples.noise_scale, column, samples.floor)
            for each, column in zip(processes, residual.T, strict=True)
        ]
    processes = [replace(each, variance=each.variance * count / max(count - spent, 1)) for each in processes]

    change = functions.by_parameters(terms, amplitudes)
    grams = np.empty((rank, width + len(change) + 1, width + len(change) + 1))
    for j, process in enumerate(processes):
        columns = np.column_stack([functions.values, change[:, :, j].T, samples.all_values[:, j]])
        white = process.whiten(samples.times, samples.noise_scale, columns)
        grams[j] = white.T @ white
    gram, cross, projected = grams[:, :width, :width], grams[:, :width, width:-1], grams[:, :width, -1:]
    covariance = _shrunk_covariance(gram, projected, functions)
    pull = covariance @ cross
    information = grams[:, width:-1, width:-1] - cross.transpose(0, 2, 1) @ pull
    variances = np.mean(residual**2, axis=0) + samples.floor  # the rates were fitted with equal weights, not these
    information = np.tensordot(np.minimum(1, 2 * variances / variances.mean()), information, 1)
    rate_factor = _root(_inverse(information + np.eye(len(change)) / _RATE_SD**2))
    return Exponentials(
        family=family,
        terms=terms,
        span=samples.span,
        input_sizes=samples.input_sizes,
        runs=len(samples.runs),
        amplitudes=(covariance @ projected)[:, :, 0],
        amplitude_factor=_root(covariance),
        rate_factor=rate_factor,
        coupling=-pull @ rate_factor,
        processes=tuple(processes),
    )


def _shrunk_covariance(gram: Array, projected: Array, functions: Design) -> Array:
    """(R, k, k), under a prior with one variance for each term, channel and coordinate, set by MacKay's updates."""
    group = functions.term * (functions.channel.max() + 1) + functions.channel
    group = np.where(functions.term < 0, -1 - np.arange(len(group)), group)
    same, identity = (group[:, None] == group).astype(float), np.eye(len(group))
    own = np.einsum("jkk->jk", gram)
    own = own + 1e-12 * own.max(axis=1, keepdims=True)
    alpha = 1e-10 * own
    for _ in range(_SHRINKING_STEPS if len(group) > 1 else 0):
        covariance = _inverse(gram + alpha[:, :, None] * identity)
        determined = (1 - alpha * np.einsum("jkk->jk", covariance)) @ same
        alpha = np.maximum(determined, 1e-6) / ((covariance @ projected)[:, :, 0] ** 2 @ same + 1e-300)
        alpha = np.clip(alpha * (np.arange(len(group)) > 0), 1e-10 * own, _MOST_SHRINKAGE * own)  # not the constant
    return _inverse(gram + alpha[:, :, None] * identity)


def _inverse(matrices: Array) -> Array:
    scale = np.sqrt(np.abs(np.einsum("...kk->...k", matrices)))
    scale = scale[..., None] * scale[..., None, :]
    return np.asarray(np.linalg.inv(matrices / scale) / scale)


def _root(matrices: Array) -> Array:
    scale = np.sqrt(np.abs(np.einsum("...kk->...k", matrices)))[..., None]
    spectrum, vectors = np.linalg.eigh(matrices / scale / np.swapaxes(scale, -1, -2))
    return scale * vectors * np.sqrt(np.maximum(spectrum, 0))[..., None, :]
