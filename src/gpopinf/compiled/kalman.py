"""The extended Kalman filter along one trajectory, and its disturbance smoother.

The model is dq/dt = f(q; θ) + w and y = q + v. Between two nodes w is constant, with variance
process_noise / Δt; v has variance `noise`, (nodes, r). Both are diagonal. A node whose row of y is NaN is not observed.
The smoother follows Durbin and Koopman, Time Series Analysis by State Space Methods, chapters 4 and 7.
"""

import math
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.compiler import compiled, inner, leaf
from gpopinf.compiled.linking import call_at
from gpopinf.compiled.tables import Control, Field
from gpopinf.runtime.arrays import Array


class Gains(NamedTuple):
    """What the filter leaves at each node, each (nodes, r, r)."""

    whitener: Array  # L⁻¹, where L Lᵀ is the innovation's covariance; zero at the first node
    gain: Array
    transition: Array  # ∂q/∂(q at the node before)
    response: Array  # ∂q/∂w / √Δt


@leaf
def _add_product(left: Array, right: Array, factor: float, out: Array) -> None:
    """out += factor · left @ right."""
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            entry = factor * left[i, k]
            if entry != 0.0:
                for j in range(right.shape[1]):
                    out[i, j] += entry * right[k, j]


@inner
def _product(left: Array, right: Array) -> Array:
    out = np.zeros((left.shape[0], right.shape[1]))
    _add_product(left, right, 1.0, out)
    return out


@inner
def _transposed(matrix: Array) -> Array:
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]
    return out


@inner
def _inverse_cholesky(covariance: Array, noise: Array, out: Array) -> None:
    """out = L⁻¹, where L Lᵀ = covariance + diag(noise)."""
    size = len(noise)
    lower = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            total = 0.5 * (covariance[i, j] + covariance[j, i]) + (noise[i] if i == j else 0.0)
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(total) if i == j else total / lower[j, j]
        for j in range(i + 1):
            total = 1.0 * (i == j)
            for k in range(j, i):
                total -= lower[i, k] * out[k, j]
            out[i, j] = total / lower[i, i]


@compiled
def run_filter(
    advance: int,
    field: Field,
    control: Control,
    parameters: Array,
    times: Array,
    y: Array,
    noise: Array,
    process_noise: Array,
    gains: Gains,
    columns: Array,
    path: Array,
) -> tuple[Array, Array]:
    """Filter `y`, (nodes, r), and write the whitened innovations to `columns[:, :, 0]`, which starts as zero.

    `advance` is the address of that kernel.
    `path`, (nodes, 3, r), receives the state at the start, middle and end of the interval up to each node, and `gains`
    is filled; if `path` is empty, `gains` is only read. If `columns` has 1 + len(θ) columns, the rest receive the
    innovations' derivatives at fixed gains. Returns the last state beside its derivatives, (r, columns), and its
    covariance; NaN if the integration failed.
    """
    states, width = columns.shape[1], columns.shape[2]
    linearise, wanted = len(path) > 0, np.empty(2)
    extra = 2 * states if linearise else 0
    lanes, ahead = np.zeros((states, width + extra)), np.zeros((2, states, width + extra))
    estimate, miss = np.zeros((states, width)), np.zeros((states, width))
    covariance, forcing = np.zeros((states, states)), np.zeros((states, 1))
    for i in range(states):
        estimate[i, 0], covariance[i, i] = y[0, i], noise[0, i]
        gains.gain[0, i, i] = 1.0
    h = 0.0
    for n in range(1, len(times)):
        span = times[n] - times[n - 1]
        for i in range(states):
            lanes[i, 0] = estimate[i, 0]
            for j in range(extra):
                lanes[i, 1 + j] = 1.0 * (i == j)
            for j in range(1, width):
                lanes[i, extra + j] = estimate[i, j]
        wanted[0], wanted[1] = times[n] - span / 2 if linearise and width == 1 else times[n], times[n]
        h = call_at(advance, (field, control, parameters, forcing, lanes, times[n - 1], wanted, ahead, h))
        for i in range(states):
            if linearise:
                path[n, 0, i], path[n, 1, i], path[n, 2, i] = estimate[i, 0], ahead[0, i, 0], ahead[1, i, 0]
            estimate[i, 0] = ahead[1, i, 0]
            for j in range(1, width):
                estimate[i, j] = ahead[1, i, extra + j]
        if math.isnan(estimate[0, 0]):
            break
        if linearise:
            transition, response = gains.transition[n], gains.response[n]
            for i in range(states):
                for j in range(states):
                    transition[i, j] = ahead[1, i, 1 + j]
                    response[i, j] = ahead[1, i, 1 + states + j] / math.sqrt(span) if span > 0.0 else 0.0
            covariance = _product(_product(transition, covariance), _transposed(transition))
            for i in range(states):
                for j in range(states):
                    for k in range(states):
                        covariance[i, j] += response[i, k] * process_noise[k] * response[j, k]
        if math.isnan(y[n, 0]):
            continue
        whitener, gain = gains.whitener[n], gains.gain[n]
        if linearise:
            _inverse_cholesky(covariance, noise[n], whitener)
            _add_product(covariance, _product(_transposed(whitener), whitener), 1.0, gain)
            for i in range(states):
                for j in range(states):
                    covariance[i, j] = 0.5 * (gain[i, j] * noise[n, j] + gain[j, i] * noise[n, i])
        for i in range(states):
            for j in range(width):
                miss[i, j] = -estimate[i, j]
            miss[i, 0] += y[n, i]
        _add_product(whitener, miss, 1.0, columns[n])
        _add_product(gain, miss, 1.0, estimate)
    return estimate, covariance


@compiled
def accumulate(carry: Array, values: Array, before: Array) -> None:
    """values[n] += carry[n] @ values[n − 1], in turn, with `before` as values[−1]."""
    for n in range(len(values)):
        _add_product(carry[n], values[n - 1] if n else before, 1.0, values[n])


@compiled
def run_smoother(gains: Gains, columns: Array) -> tuple[Array, Array]:
    """Smooth the disturbances of whitened innovations, (nodes, r, 1 + probes).

    The probes are the innovations' changes along a square root of θ's covariance. Returns, for v and for w
    at each node, (2, nodes, r): the smoothed disturbance over its variance, and the variance of that ratio.
    """
    nodes, states, width = columns.shape
    ratios, variances = np.zeros((2, nodes, states)), np.zeros((2, nodes, states))
    adjoint, information = np.zeros((states, width)), np.zeros((states, states))
    for n in range(nodes - 1, -1, -1):
        back, gain = _transposed(gains.whitener[n]), gains.gain[n]
        gain_back, precision = _transposed(gain), _product(back, gains.whitener[n])
        ratio = _product(back, columns[n])
        _add_product(gain_back, adjoint, -1.0, ratio)
        spread = _product(gain_back, _product(information, gain))
        _record(ratio, spread, ratios[0, n], variances[0, n])
        kept = np.empty((states, states))
        for i in range(states):
            variances[0, n, i] += precision[i, i]
            for j in range(width):
                adjoint[i, j] += ratio[i, j]
            for j in range(states):
                kept[i, j] = 1.0 * (i == j) - gain[i, j]
        _add_product(_transposed(kept), _product(information, kept), 1.0, precision)
        back = _transposed(gains.response[n])
        spread = _product(back, _product(precision, gains.response[n]))
        _record(_product(back, adjoint), spread, ratios[1, n], variances[1, n])
        back = _transposed(gains.transition[n])
        adjoint, information = (_product(back, adjoint), _product(back, _product(precision, gains.transition[n])))
    return ratios, variances


@leaf
def _record(ratio: Array, spread: Array, ratios: Array, variances: Array) -> None:
    for i in range(len(ratio)):
        explained = 0.0
        for j in range(1, ratio.shape[1]):
            explained += ratio[i, j] ** 2
        ratios[i], variances[i] = ratio[i, 0], spread[i, i] - explained
