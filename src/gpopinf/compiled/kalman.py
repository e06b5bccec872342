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
    """The matrices that the filter stores at each node, each (nodes, r, r)."""

    whitener: Array  # L⁻¹, where S = L Lᵀ is the innovation's covariance; zero at the first node
    gain: Array  # K, the Kalman gain
    transition: Array  # F = ∂q/∂(q at the node before)
    response: Array  # G = ∂q/∂w / √Δt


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
    """Write L⁻¹ to the lower triangle of `out`, where L Lᵀ = covariance + diag(noise)."""
    size = len(noise)
    lower = np.zeros((size, size))
    for i in range(size):
        # Row i of L, from the symmetric part of the covariance.
        for j in range(i + 1):
            remainder = 0.5 * (covariance[i, j] + covariance[j, i]) + (noise[i] if i == j else 0.0)
            for k in range(j):
                remainder -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(remainder) if i == j else remainder / lower[j, j]

        # Row i of L⁻¹, by forward substitution.
        for j in range(i + 1):
            remainder = 1.0 * (i == j)
            for k in range(j, i):
                remainder -= lower[i, k] * out[k, j]
            out[i, j] = remainder / lower[i, i]


@compiled
def run_filter(
    integrator: int,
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
    """Filter `y`, (nodes, r), and write the whitened innovations L⁻¹(y − q) to `columns[:, :, 0]`.

    `integrator` is the address of `advance`. `columns`, (nodes, r, width), starts as zero. If its width is 1 + len(θ),
    the other columns receive the whitened innovations' derivatives with respect to θ, at fixed gains.

    `path`, (nodes, 3, r), receives the state at the start, middle and end of the interval up to each node, and `gains`,
    which starts as zero, is filled. The middle is computed only if the width is 1, and is otherwise the end again.
    If `path` is empty, the model is not linearised, and `gains` is only read.

    Returns the last state followed by its derivatives, (r, width), which are NaN if the integration failed, and the
    state's covariance, (r, r).
    """
    states = columns.shape[1]
    width = columns.shape[2]
    linearise = len(path) > 0
    output_times = np.empty(2)

    # The integrator advances [q | ∂q/∂q₀ | ∂q/∂w | ∂q/∂θ]. The two middle blocks serve the linearisation.
    jacobian_lanes = 2 * states if linearise else 0
    augmented = np.zeros((states, width + jacobian_lanes))
    solution = np.zeros((2, states, width + jacobian_lanes))
    estimate = np.zeros((states, width))  # [q | ∂q/∂θ]
    innovation = np.zeros((states, width))
    covariance = np.zeros((states, states))
    no_forcing = np.zeros((states, 1))

    # The prior is diffuse, so the first estimate is the first measurement.
    for i in range(states):
        first_value = y[0, i]
        first_variance = noise[0, i]
        estimate[i, 0] = first_value
        covariance[i, i] = first_variance
        gains.gain[0, i, i] = 1.0

    h = 0.0  # the integrator's next step
    for n in range(1, len(times)):
        # Predict the state and its derivatives, from [q | I | 0 | ∂q/∂θ].
        span = times[n] - times[n - 1]
        for i in range(states):
            augmented[i, 0] = estimate[i, 0]
            for j in range(jacobian_lanes):
                augmented[i, 1 + j] = 1.0 * (i == j)
            for j in range(1, width):
                augmented[i, jacobian_lanes + j] = estimate[i, j]

        middle_time = times[n] - span / 2 if linearise and width == 1 else times[n]
        end_time = times[n]
        output_times[0] = middle_time
        output_times[1] = end_time
        arguments = (field, control, parameters, no_forcing, augmented, times[n - 1], output_times, solution, h)
        h = call_at(integrator, arguments)

        for i in range(states):
            if linearise:
                start_value = estimate[i, 0]
                middle_value = solution[0, i, 0]
                end_value = solution[1, i, 0]
                path[n, 0, i] = start_value
                path[n, 1, i] = middle_value
                path[n, 2, i] = end_value
            estimate[i, 0] = solution[1, i, 0]
            for j in range(1, width):
                estimate[i, j] = solution[1, i, jacobian_lanes + j]
        if math.isnan(estimate[0, 0]):
            break

        # Predict the covariance: P ← F P Fᵀ + G diag(process_noise) Gᵀ.
        if linearise:
            transition = gains.transition[n]
            response = gains.response[n]
            for i in range(states):
                for j in range(states):
                    transition[i, j] = solution[1, i, 1 + j]
                    response[i, j] = solution[1, i, 1 + states + j] / math.sqrt(span) if span > 0.0 else 0.0
            covariance = _product(_product(transition, covariance), _transposed(transition))
            for i in range(states):
                for j in range(states):
                    for k in range(states):
                        covariance[i, j] += response[i, k] * process_noise[k] * response[j, k]

        if math.isnan(y[n, 0]):
            continue

        # Update the covariance. With R = diag(noise), K = P (P + R)⁻¹ and P ← K R, which is made symmetric.
        whitener = gains.whitener[n]
        gain = gains.gain[n]
        if linearise:
            _inverse_cholesky(covariance, noise[n], whitener)
            precision = _product(_transposed(whitener), whitener)
            _add_product(covariance, precision, 1.0, gain)
            for i in range(states):
                for j in range(states):
                    covariance[i, j] = 0.5 * (gain[i, j] * noise[n, j] + gain[j, i] * noise[n, i])

        # Update the state and its derivatives, by the innovation [y − q | −∂q/∂θ].
        for i in range(states):
            for j in range(width):
                innovation[i, j] = -estimate[i, j]
            innovation[i, 0] += y[n, i]
        _add_product(whitener, innovation, 1.0, columns[n])
        _add_product(gain, innovation, 1.0, estimate)
    return estimate, covariance


@compiled
def accumulate(transitions: Array, values: Array, initial: Array) -> None:
    """Run the linear recurrence values[n] += transitions[n] @ values[n − 1] in place, with `initial` as values[−1]."""
    for n in range(len(values)):
        _add_product(transitions[n], values[n - 1] if n else initial, 1.0, values[n])


@compiled
def run_smoother(gains: Gains, columns: Array) -> tuple[Array, Array]:
    """Smooth the disturbances v and w, given the whitened innovations and their probes, (nodes, r, 1 + probes).

    The probes are the innovations' changes along a square root of θ's covariance. With the innovation e, the matrices
    of `Gains`, and Durbin and Koopman's r (`adjoint`) and N (`information`), each node takes, from the last,

        u = S⁻¹e − Kᵀr,    r⁺ = r + u,    N⁺ = S⁻¹ + (I − K)ᵀ N (I − K),    r ← Fᵀr⁺,    N ← FᵀN⁺F.

    Returns two arrays, (2, nodes, r), for v and then for w √Δt. The first holds each smoothed disturbance divided by
    its prior variance: u and Gᵀr⁺. The second holds the variances of those ratios: the diagonals of S⁻¹ + KᵀN K and
    GᵀN⁺G, less the part that θ explains.
    """
    nodes, states, width = columns.shape
    ratios = np.zeros((2, nodes, states))
    variances = np.zeros((2, nodes, states))
    adjoint = np.zeros((states, width))
    information = np.zeros((states, states))
    for n in range(nodes - 1, -1, -1):
        whitener_transposed = _transposed(gains.whitener[n])
        gain = gains.gain[n]
        gain_transposed = _transposed(gain)
        precision = _product(whitener_transposed, gains.whitener[n])

        # The measurement noise v. The next loop adds the diagonal of S⁻¹ to its variances.
        measurement_ratio = _product(whitener_transposed, columns[n])
        _add_product(gain_transposed, adjoint, -1.0, measurement_ratio)
        measurement_covariance = _product(gain_transposed, _product(information, gain))
        _store_moments(measurement_ratio, measurement_covariance, ratios[0, n], variances[0, n])

        # Go back through the update, to r⁺ and N⁺.
        gain_complement = np.empty((states, states))
        for i in range(states):
            variances[0, n, i] += precision[i, i]
            for j in range(width):
                adjoint[i, j] += measurement_ratio[i, j]
            for j in range(states):
                gain_complement[i, j] = 1.0 * (i == j) - gain[i, j]
        updated_information = precision  # S⁻¹ is not needed again, so N⁺ overwrites it
        _add_product(_transposed(gain_complement), _product(information, gain_complement), 1.0, updated_information)

        # The process noise w.
        response_transposed = _transposed(gains.response[n])
        process_covariance = _product(response_transposed, _product(updated_information, gains.response[n]))
        process_ratio = _product(response_transposed, adjoint)
        _store_moments(process_ratio, process_covariance, ratios[1, n], variances[1, n])

        # Go back through the prediction.
        transition_transposed = _transposed(gains.transition[n])
        adjoint = _product(transition_transposed, adjoint)
        information = _product(transition_transposed, _product(updated_information, gains.transition[n]))
    return ratios, variances


@leaf
def _store_moments(ratio: Array, covariance: Array, ratios: Array, variances: Array) -> None:
    """Store the first column of `ratio`, (r, 1 + probes), and the diagonal of `covariance` less the probes' squares."""
    for i in range(len(ratio)):
        explained = 0.0
        for j in range(1, ratio.shape[1]):
            explained += ratio[i, j] ** 2
        value = ratio[i, 0]
        variance = covariance[i, i] - explained
        ratios[i] = value
        variances[i] = variance
