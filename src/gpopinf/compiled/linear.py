"""Linear systems in closed form: a noise-driven oscillator's Kalman filter and smoother, and responses to inputs.

The oscillator is x'' + 2ζω x' + ω² x = w with var x = 1, and is measured as y = x + v. Its state is (x, x'/ω), whose
stationary covariance is I. The transition over a step is F = [[a, b], [−b, d]]. The damping ζ = 0 stands for the
first-order process x' + ω x = w. A step back in time begins a new trajectory.
"""

import cmath
import math

import numpy as np

from gpopinf.compiled.compiler import compiled, leaf
from gpopinf.runtime.arrays import Array


@leaf
def _transition(phase: float, damping: float) -> tuple[float, float, float]:
    """a, b and d of the transition over the time phase / ω. They are zero for a step back, which forgets the state."""
    if phase < 0.0:
        return 0.0, 0.0, 0.0
    if damping == 0.0:
        return math.exp(-phase), 0.0, 0.0

    damped_frequency = math.sqrt(max(1.0 - damping * damping, 1e-12))  # relative to ω
    decay = math.exp(-damping * phase)
    cosine = decay * math.cos(damped_frequency * phase)
    sine = decay * math.sin(damped_frequency * phase) / damped_frequency
    return cosine + damping * sine, sine, cosine - damping * sine


@compiled
def filter_oscillator(
    times: Array, y: Array, noise: Array, rate: float, damping: float, out: Array, steps: Array
) -> float:
    """Run the Kalman filter on each column of `y`, (m, k), and return log det cov(y).

    `noise`, (m,), is var v, or ∞ where y is not observed. `rate` is ω. `out`, (3, m, k), receives the whitened
    innovations and the two predicted states. Each row of `steps`, (m, 7), receives a, b and d; P₀₀, P₀₁ and P₁₁ of
    the predicted covariance; and the innovation's precision.
    """
    columns = y.shape[1]
    position = np.zeros(columns)
    velocity = np.zeros(columns)
    filtered00 = 1.0  # the entries of the filtered covariance
    filtered01 = 0.0
    filtered11 = 1.0
    log_determinant = 0.0
    for n in range(len(times)):
        phase = rate * (times[n] - times[n - 1]) if n else -1.0
        a, b, d = _transition(phase, damping)

        # Predict the covariance. I is stationary, so P ← F (P − I) Fᵀ + I.
        excess00 = filtered00 - 1.0
        excess11 = filtered11 - 1.0
        p00 = a * a * excess00 + 2 * a * b * filtered01 + b * b * excess11 + 1.0
        p01 = -a * b * excess00 + (a * d - b * b) * filtered01 + b * d * excess11
        p11 = b * b * excess00 - 2 * b * d * filtered01 + d * d * excess11 + 1.0
        precision = 1.0 / (max(p00, 0.0) + noise[n])

        steps[n, 0] = a
        steps[n, 1] = b
        steps[n, 2] = d
        steps[n, 3] = p00
        steps[n, 4] = p01
        steps[n, 5] = p11
        steps[n, 6] = precision

        # Predict and update each column's state.
        whitener = math.sqrt(precision)
        for k in range(columns):
            predicted_position = a * position[k] + b * velocity[k]
            predicted_velocity = d * velocity[k] - b * position[k]
            innovation = y[n, k] - predicted_position
            out[0, n, k] = whitener * innovation
            out[1, n, k] = predicted_position
            out[2, n, k] = predicted_velocity
            position[k] = predicted_position + p00 * precision * innovation
            velocity[k] = predicted_velocity + p01 * precision * innovation

        filtered00 = p00 - p00 * p00 * precision
        filtered01 = p01 - p00 * p01 * precision
        filtered11 = p11 - p01 * p01 * precision
        log_determinant -= math.log(precision) if precision > 0.0 else 0.0
    return log_determinant


@compiled
def smooth_oscillator(out: Array, steps: Array, variance: Array) -> None:
    """Turn the predicted states of `filter_oscillator` into smoothed ones, and fill `variance`, (m,), with that of x.

    This is the backward recursion of Durbin and Koopman, section 4.4, for the vector r and the symmetric matrix N.
    With Z = (1, 0), the innovation e of variance s, and L = I − P ZᵀZ / s, each time takes

        r⁺ = Zᵀe / s + Lᵀr,    N⁺ = ZᵀZ / s + LᵀN L,    r ← Fᵀr⁺,    N ← FᵀN⁺F.

    The smoothed state is the predicted one plus P r⁺, and its covariance is P − P N⁺P.
    """
    r0 = np.zeros(out.shape[2])
    r1 = np.zeros(out.shape[2])
    n00 = 0.0
    n01 = 0.0
    n11 = 0.0
    for t in range(len(steps) - 1, -1, -1):
        a = steps[t, 0]
        b = steps[t, 1]
        d = steps[t, 2]
        p00 = steps[t, 3]
        p01 = steps[t, 4]
        p11 = steps[t, 5]
        precision = steps[t, 6]

        # The second column of L is (0, 1), so r₁ and N₁₁ pass through the update unchanged.
        l00 = 1.0 - p00 * precision
        l10 = -p01 * precision
        n00_plus = precision + l00 * l00 * n00 + 2 * l00 * l10 * n01 + l10 * l10 * n11
        n01_plus = l00 * n01 + l10 * n11
        explained = p00 * p00 * n00_plus + 2 * p00 * p01 * n01_plus + p01 * p01 * n11
        variance[t] = max(p00 - explained, 0.0)

        for k in range(out.shape[2]):
            r0_plus = math.sqrt(precision) * out[0, t, k] + l00 * r0[k] + l10 * r1[k]
            out[1, t, k] += p00 * r0_plus + p01 * r1[k]
            out[2, t, k] += p01 * r0_plus + p11 * r1[k]
            earlier_r0 = a * r0_plus - b * r1[k]
            earlier_r1 = b * r0_plus + d * r1[k]
            r0[k] = earlier_r0
            r1[k] = earlier_r1

        n00 = a * a * n00_plus - 2 * a * b * n01_plus + b * b * n11
        n01 = a * b * n00_plus + (a * d - b * b) * n01_plus - b * d * n11
        n11 = b * b * n00_plus + 2 * b * d * n01_plus + d * d * n11


@compiled
def convolve(times: Array, inputs: Array, rates: Array, out: Array) -> None:
    """Fill out[n, k, j] = ∫ exp(λⱼ (tₙ − s)) uₖ(s) ds, from the first time, for the complex `rates` λ.

    The `inputs` u, (m, p), are linear between `times`, and `out`, (m, p, len(λ)), starts as zero. The exponential
    integrator is then exact: with the step h, z = λ h, φ₁ = (eᶻ − 1) / z and φ₂ = (eᶻ − 1 − z) / z²,

        out[n] = eᶻ out[n − 1] + h (φ₁ − φ₂) u[n − 1] + h φ₂ u[n].
    """
    for j in range(len(rates)):
        cached_step = -1.0  # for which the three weights were computed
        decay = 0j
        start_weight = 0j
        end_weight = 0j
        for n in range(1, len(times)):
            step = times[n] - times[n - 1]
            if abs(step - cached_step) > 1e-9 * step:
                z = rates[j] * step
                cached_step = step
                decay = cmath.exp(z)
                use_series = abs(z) < 1e-3  # where the closed forms lose digits to cancellation
                phi2 = 0.5 + z / 6 + z * z / 24 if use_series else (decay - 1 - z) / (z * z)
                end_weight = step * phi2
                phi1 = 1 + z / 2 + z * z / 6 if use_series else (decay - 1) / z
                start_weight = step * phi1 - end_weight

            for k in range(inputs.shape[1]):
                out[n, k, j] = decay * out[n - 1, k, j] + start_weight * inputs[n - 1, k] + end_weight * inputs[n, k]
