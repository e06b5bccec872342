"""Linear systems in closed form: a noise-driven oscillator's Kalman filter, and responses to inputs.

The oscillator is x'' + 2ζω x' + ω² x = w with var x = 1, seen as y = x + v. Its state is (x, x'/ω).
ζ = 0 stands for the first-order process x' + ω x = w. A step back in time begins a new trajectory.
"""

import cmath
import math

import numpy as np

from gpopinf.compiled.compiler import compiled, leaf
from gpopinf.runtime.arrays import Array


@leaf
def _transition(phase: float, damping: float) -> tuple[float, float, float]:
    """(a, b, d) of the transition [[a, b], [−b, d]] over the time phase / ω."""
    if phase < 0.0:
        return 0.0, 0.0, 0.0
    if damping == 0.0:
        return math.exp(-phase), 0.0, 0.0
    turn, fade = math.sqrt(max(1.0 - damping * damping, 1e-12)), math.exp(-damping * phase)
    cosine, sine = fade * math.cos(turn * phase), fade * math.sin(turn * phase) / turn
    return cosine + damping * sine, sine, cosine - damping * sine


@compiled
def run_oscillator(
    times: Array, y: Array, noise: Array, rate: float, damping: float, out: Array, steps: Array
) -> float:
    """Filter the columns of `y`, (m, k), whose noise variance is `noise`, (m,), or ∞ where not observed.

    `out`, (3, m, k), receives the whitened innovations and the predicted state, and `steps`, (m, 7), the transition,
    the predicted covariance and the innovation's precision. Returns the log determinant of y's covariance.
    """
    columns = y.shape[1]
    x, v = np.zeros(columns), np.zeros(columns)
    p, q, r, log_determinant = 1.0, 0.0, 1.0, 0.0
    for n in range(len(times)):
        a, b, d = _transition(rate * (times[n] - times[n - 1]) if n else -1.0, damping)
        p, r = p - 1.0, r - 1.0  # P − I evolves without the noise, as I is stationary
        p, q, r = (
            a * a * p + 2 * a * b * q + b * b * r + 1.0,
            -a * b * p + (a * d - b * b) * q + b * d * r,
            b * b * p - 2 * b * d * q + d * d * r + 1.0,
        )
        precision = 1.0 / (max(p, 0.0) + noise[n])
        steps[n, 0], steps[n, 1], steps[n, 2], steps[n, 3] = a, b, d, p
        steps[n, 4], steps[n, 5], steps[n, 6] = q, r, precision
        root = math.sqrt(precision)
        for k in range(columns):
            ahead, speed = a * x[k] + b * v[k], d * v[k] - b * x[k]
            miss = y[n, k] - ahead
            out[0, n, k], out[1, n, k], out[2, n, k] = root * miss, ahead, speed
            x[k], v[k] = ahead + p * precision * miss, speed + q * precision * miss
        p, q, r = p - p * p * precision, q - p * q * precision, r - q * q * precision
        log_determinant -= math.log(precision) if precision > 0.0 else 0.0
    return log_determinant


@compiled
def smooth_oscillator(out: Array, steps: Array, variance: Array) -> None:
    """Turn the predicted states of `run_oscillator` into smoothed ones, and fill `variance`, (m,), with that of x.

    It is the backward recursion of Durbin and Koopman, section 4.4, with r = (f, g) and N = [[h, i], [i, j]].
    """
    f, g = np.zeros(out.shape[2]), np.zeros(out.shape[2])
    h = i = j = 0.0
    for n in range(len(steps) - 1, -1, -1):
        a, b, d, p = steps[n, 0], steps[n, 1], steps[n, 2], steps[n, 3]
        q, r, precision = steps[n, 4], steps[n, 5], steps[n, 6]
        kept, lost = 1.0 - p * precision, -q * precision
        h, i = precision + kept * kept * h + 2 * kept * lost * i + lost * lost * j, kept * i + lost * j
        variance[n] = max(p - (p * p * h + 2 * p * q * i + q * q * j), 0.0)
        for k in range(out.shape[2]):
            first = math.sqrt(precision) * out[0, n, k] + kept * f[k] + lost * g[k]
            out[1, n, k] += p * first + q * g[k]
            out[2, n, k] += q * first + r * g[k]
            f[k], g[k] = a * first - b * g[k], b * first + d * g[k]
        h, i, j = (
            a * a * h - 2 * a * b * i + b * b * j,
            a * b * h + (a * d - b * b) * i - b * d * j,
            b * b * h + 2 * b * d * i + d * d * j,
        )


@compiled
def convolve(times: Array, inputs: Array, rates: Array, out: Array) -> None:
    """out[n, k, j] = ∫ exp(λⱼ (tₙ − s)) uₖ(s) ds from the first time, for `inputs`, (m, p), linear between `times`."""
    for j in range(len(rates)):
        last, fade, early, late = -1.0, 0j, 0j, 0j
        for n in range(1, len(times)):
            step = times[n] - times[n - 1]
            if abs(step - last) > 1e-9 * step:
                z, last = rates[j] * step, step
                fade = cmath.exp(z)
                small = abs(z) < 1e-3
                late = step * (0.5 + z / 6 + z * z / 24 if small else (fade - 1 - z) / (z * z))
                early = step * (1 + z / 2 + z * z / 6 if small else (fade - 1) / z) - late
            for k in range(inputs.shape[1]):
                out[n, k, j] = fade * out[n - 1, k, j] + early * inputs[n - 1, k] + late * inputs[n, k]
