"""One step of each Runge–Kutta method. Coefficients: Hairer, Nørsett and Wanner, Solving ODEs I and II."""

import math

import numpy as np

from gpopinf.compiled.compiler import inner, leaf
from gpopinf.compiled.rhs import evaluate
from gpopinf.compiled.tables import Field
from gpopinf.runtime.arrays import Array

# Dormand–Prince 5(4), with its quartic interpolant.
_DOPRI_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_DOPRI = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_DOPRI_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_DOPRI_DENSE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)

# An L-stable, stiffly accurate SDIRK 4(3). The diagonal is kept apart.
_DIAGONAL = 1 / 4
_SDIRK_NODES = np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1])
_SDIRK = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
    ]
)
_SDIRK_ERROR = np.array([-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4])
_NEWTON_ITERATIONS = 8
_NEWTON_TOLERANCE = 0.01  # as a share of the error that a step may make


@leaf
def _combine(base: Array, slopes: Array, weights: Array, h: float, out: Array) -> None:
    """out = base + h Σ weights[s] slopes[s]."""
    flat_base, flat_out, flat_slopes, size = base.flat, out.flat, slopes.flat, base.size
    for n in range(size):
        flat_out[n] = flat_base[n]
    for s in range(len(weights)):
        weight, first = h * weights[s], s * size
        if weight != 0.0:
            for n in range(size):
                flat_out[n] += weight * flat_slopes[first + n]


@leaf
def explicit_step(
    field: Field,
    parameters: Array,
    forcing: Array,
    t: float,
    h: float,
    y: Array,
    slopes: Array,
    new: Array,
    error: Array,
    registers: Array,
    jacobian: Array,
) -> float:
    """Step from `y`, whose slope is `slopes[0]`, to `new`. Returns an estimate of h·|λ|."""
    states, lanes = error.shape
    for s in range(1, 7):
        if s == 6:
            for i in range(states):
                for lane in range(lanes):
                    error[i, lane] = new[i, lane]
        _combine(y, slopes, _DOPRI[s], h, new)
        evaluate(field, parameters, forcing, t + h * _DOPRI_NODES[s], new, slopes[s], registers, jacobian)
    slope_change = state_change = 0.0
    for i in range(states):
        for lane in range(lanes):
            slope_change += (slopes[6, i, lane] - slopes[5, i, lane]) ** 2
            state_change += (new[i, lane] - error[i, lane]) ** 2
            total = 0.0
            for s in range(7):
                total += _DOPRI_ERROR[s] * slopes[s, i, lane]
            error[i, lane] = h * total
    return h * math.sqrt(slope_change / state_change) if state_change > 0.0 else 0.0


@inner
def interpolate(y: Array, slopes: Array, h: float, share: float, out: Array) -> None:
    """The solution at `share` of the way through an explicit step."""
    rest = 1.0 - share
    weights = np.empty(7)
    for s in range(7):
        first, last, b = 1.0 * (s == 0), 1.0 * (s == 6), _DOPRI[6, s]
        weights[s] = share * (b + rest * (first - b + share * (2 * b - first - last + rest * _DOPRI_DENSE[s])))
    _combine(y, slopes, weights, h, out)


@inner
def implicit_step(
    field: Field,
    parameters: Array,
    forcing: Array,
    t: float,
    h: float,
    y: Array,
    slopes: Array,
    new: Array,
    error: Array,
    registers: Array,
    jacobian: Array,
    atol: Array,
    rtol: float,
) -> None:
    """Step from `y` to `new` by simplified Newton iterations. A lane that does not converge errs by ∞."""
    states, lanes = error.shape
    known, rate, defect, change = np.empty_like(y), np.empty_like(y), np.empty_like(y), np.empty_like(y)
    inverse = _newton_inverse(field, parameters, forcing, t, h, y, registers, jacobian, atol, rtol)
    converged = np.ones(lanes, dtype=np.bool_)
    guess = np.zeros(5)
    for s in range(5):
        _combine(y, slopes, _SDIRK[s], h, known)
        _combine(known, slopes, guess, h, new)
        for iteration in range(_NEWTON_ITERATIONS):
            evaluate(field, parameters, forcing, t + h * _SDIRK_NODES[s], new, rate, registers, jacobian)
            for i in range(states):
                for lane in range(y.shape[1]):
                    defect[i, lane] = known[i, lane] + h * _DIAGONAL * rate[i, lane] - new[i, lane]
            _multiply(inverse, defect, change)
            settled = iteration > 0
            for i in range(states):
                for lane in range(y.shape[1]):
                    new[i, lane] += change[i, lane]
                for lane in range(lanes):
                    if not abs(change[i, lane]) <= _NEWTON_TOLERANCE * (atol[i] + rtol * abs(new[i, lane])):
                        settled = False
                        converged[lane] &= iteration < _NEWTON_ITERATIONS - 1
            if settled:
                break
        for i in range(states):
            for lane in range(y.shape[1]):
                slopes[s, i, lane] = (new[i, lane] - known[i, lane]) / (h * _DIAGONAL)
        guess[max(s - 1, 0)] = 0.0
        guess[s] = _DIAGONAL
    _combine(np.zeros_like(y), slopes, _SDIRK_ERROR, h, defect)
    _multiply(inverse, defect, change)  # damps the estimate in the stiff components
    for i in range(states):
        for lane in range(lanes):
            error[i, lane] = change[i, lane] if converged[lane] else np.inf


@inner
def _newton_inverse(
    field: Field,
    parameters: Array,
    forcing: Array,
    t: float,
    h: float,
    y: Array,
    registers: Array,
    jacobian: Array,
    atol: Array,
    rtol: float,
) -> Array:
    """(I − hγ ∂f/∂q)⁻¹ for each column of parameters, (lanes, r, r), by differences."""
    states, lanes = len(y), parameters.shape[1]
    moved, rate, moved_rate = np.empty((states, lanes)), np.empty((states, lanes)), np.empty((states, lanes))
    for i in range(states):
        for lane in range(lanes):
            moved[i, lane] = y[i, lane]
    evaluate(field, parameters, forcing, t, moved, rate, registers, jacobian)
    matrices = np.empty((lanes, states, states))
    for k in range(states):
        for lane in range(lanes):
            moved[k, lane] += 1e-8 * (abs(y[k, lane]) + atol[k] / rtol)
        evaluate(field, parameters, forcing, t, moved, moved_rate, registers, jacobian)
        for lane in range(lanes):
            for i in range(states):
                slope = (moved_rate[i, lane] - rate[i, lane]) / (moved[k, lane] - y[k, lane])
                matrices[lane, i, k] = 1.0 * (i == k) - h * _DIAGONAL * slope
            moved[k, lane] = y[k, lane]
    for lane in range(lanes):
        _invert(matrices[lane])
    return matrices


@inner
def _invert(matrix: Array) -> None:
    """Gauss–Jordan in place, with row pivoting. A singular matrix gives NaN, where LAPACK would raise."""
    size = len(matrix)
    pivots = np.empty(size, dtype=np.int64)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        pivots[k] = pivot
        for j in range(size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        scale, matrix[k, k] = 1.0 / matrix[k, k], 1.0
        for j in range(size):
            matrix[k, j] *= scale
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    for k in range(size - 1, -1, -1):
        for i in range(size):
            matrix[i, k], matrix[i, pivots[k]] = matrix[i, pivots[k]], matrix[i, k]


@leaf
def _multiply(matrices: Array, vectors: Array, out: Array) -> None:
    """Each lane times its own matrix. Sensitivities share the only one."""
    for lane in range(vectors.shape[1]):
        own = min(lane, len(matrices) - 1)
        for i in range(len(vectors)):
            total = 0.0
            for k in range(len(vectors)):
                total += matrices[own, i, k] * vectors[k, lane]
            out[i, lane] = total
