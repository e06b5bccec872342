"""One step of each Runge–Kutta method, with coefficients from Hairer, Nørsett and Wanner, Solving ODEs I and II.

`y` and `y_new` are (r, lanes), and `stages`, (7, r, lanes), holds dy/dt at each stage. `error`, (r, draws), receives
the embedded estimate of the local error, which leaves out any sensitivities.
"""

import math

import numpy as np

from gpopinf.compiled.compiler import inner, leaf
from gpopinf.compiled.rhs import evaluate
from gpopinf.compiled.tables import Field
from gpopinf.runtime.arrays import Array

# Dormand–Prince 5(4): the nodes, the Butcher matrix, and the weights of the error and of the quartic interpolant.
_DOPRI_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_DOPRI_MATRIX = np.array(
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

# An L-stable, stiffly accurate, singly diagonally implicit method of order 4(3). The matrix omits its diagonal, γ.
_SDIRK_DIAGONAL = 1 / 4
_SDIRK_NODES = np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1])
_SDIRK_MATRIX = np.array(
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
_NEWTON_TOLERANCE = 0.01  # as a fraction of the error that a step may make


@leaf
def _combine(base: Array, stages: Array, weights: Array, h: float, out: Array) -> None:
    """out = base + h Σₛ weights[s] stages[s]."""
    flat_base = base.flat
    flat_out = out.flat
    flat_stages = stages.flat
    size = base.size
    for n in range(size):
        flat_out[n] = flat_base[n]
    for s in range(len(weights)):
        weight = h * weights[s]
        offset = s * size
        if weight != 0.0:
            for n in range(size):
                flat_out[n] += weight * flat_stages[offset + n]


@leaf
def explicit_step(
    field: Field,
    parameters: Array,
    forcing: Array,
    t: float,
    h: float,
    y: Array,
    stages: Array,
    y_new: Array,
    error: Array,
    registers: Array,
    jacobian: Array,
) -> float:
    """Take a Dormand–Prince step from `y`, whose time derivative is in `stages[0]`, to `y_new`.

    Returns Hairer's estimate of h |λ|, for the dominant eigenvalue λ of ∂f/∂q. The last two stages are both at t + h,
    so |λ| is about the distance between their time derivatives divided by that between their states.
    """
    states, draws = error.shape
    for s in range(1, 7):
        if s == 6:  # `error` keeps the state of stage 5 for that estimate
            for i in range(states):
                for lane in range(draws):
                    error[i, lane] = y_new[i, lane]
        _combine(y, stages, _DOPRI_MATRIX[s], h, y_new)
        evaluate(field, parameters, forcing, t + h * _DOPRI_NODES[s], y_new, stages[s], registers, jacobian)

    derivative_change = 0.0  # both are squared distances
    state_change = 0.0
    for i in range(states):
        for lane in range(draws):
            derivative_change += (stages[6, i, lane] - stages[5, i, lane]) ** 2
            state_change += (y_new[i, lane] - error[i, lane]) ** 2
            error_rate = 0.0
            for s in range(7):
                error_rate += _DOPRI_ERROR[s] * stages[s, i, lane]
            error[i, lane] = h * error_rate
    return h * math.sqrt(derivative_change / state_change) if state_change > 0.0 else 0.0


@inner
def interpolate(y: Array, stages: Array, h: float, fraction: float, out: Array) -> None:
    """Write to `out` the dense output of an explicit step from `y`, at this `fraction` of the way through it."""
    rest = 1.0 - fraction
    weights = np.empty(7)
    for s in range(7):
        is_first = 1.0 * (s == 0)
        is_last = 1.0 * (s == 6)
        step_weight = _DOPRI_MATRIX[6, s]

        # The cubic Hermite interpolant and a quartic correction, in nested form.
        quadratic_term = is_first - step_weight
        higher_terms = 2 * step_weight - is_first - is_last + rest * _DOPRI_DENSE[s]
        weights[s] = fraction * (step_weight + rest * (quadratic_term + fraction * higher_terms))
    _combine(y, stages, weights, h, out)


@inner
def implicit_step(
    field: Field,
    parameters: Array,
    forcing: Array,
    t: float,
    h: float,
    y: Array,
    stages: Array,
    y_new: Array,
    error: Array,
    registers: Array,
    jacobian: Array,
    atol: Array,
    rtol: float,
) -> None:
    """Take an implicit step from `y` to `y_new`. The error is ∞ for a draw whose iterations do not converge.

    Stage s solves Y = y + h Σⱼ aₛⱼ stages[j] + h γ f(Y), over j < s, by simplified Newton iterations, which all use
    ∂f/∂q at `y`. The method is stiffly accurate, so the last Y is the solution.
    """
    states, draws = error.shape
    explicit_part = np.empty_like(y)
    derivative = np.empty_like(y)
    residual = np.empty_like(y)
    correction = np.empty_like(y)
    inverse = _newton_inverse(field, parameters, forcing, t, h, y, registers, jacobian, atol, rtol)
    converged = np.ones(draws, dtype=np.bool_)
    guess_weights = np.zeros(5)

    for s in range(5):
        _combine(y, stages, _SDIRK_MATRIX[s], h, explicit_part)
        _combine(explicit_part, stages, guess_weights, h, y_new)

        for iteration in range(_NEWTON_ITERATIONS):
            evaluate(field, parameters, forcing, t + h * _SDIRK_NODES[s], y_new, derivative, registers, jacobian)
            for i in range(states):
                for lane in range(y.shape[1]):
                    implied_state = explicit_part[i, lane] + h * _SDIRK_DIAGONAL * derivative[i, lane]
                    residual[i, lane] = implied_state - y_new[i, lane]
            _multiply_lanes(inverse, residual, correction)

            all_converged = iteration > 0
            for i in range(states):
                for lane in range(y.shape[1]):
                    y_new[i, lane] += correction[i, lane]
                for lane in range(draws):
                    if not abs(correction[i, lane]) <= _NEWTON_TOLERANCE * (atol[i] + rtol * abs(y_new[i, lane])):
                        all_converged = False
                        converged[lane] &= iteration < _NEWTON_ITERATIONS - 1
            if all_converged:
                break

        # The stage's equation gives its time derivative, which is also the first guess of the next stage's.
        for i in range(states):
            for lane in range(y.shape[1]):
                stages[s, i, lane] = (y_new[i, lane] - explicit_part[i, lane]) / (h * _SDIRK_DIAGONAL)
        guess_weights[max(s - 1, 0)] = 0.0
        guess_weights[s] = _SDIRK_DIAGONAL

    # The error estimate reuses two work arrays. Multiplying by the inverse damps it in the stiff components.
    _combine(np.zeros_like(y), stages, _SDIRK_ERROR, h, residual)
    _multiply_lanes(inverse, residual, correction)
    for i in range(states):
        for lane in range(draws):
            error[i, lane] = correction[i, lane] if converged[lane] else np.inf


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
    """(I − h γ ∂f/∂q)⁻¹ for each draw, (draws, r, r), with ∂f/∂q from forward differences."""
    states = len(y)
    draws = parameters.shape[1]
    perturbed = np.empty((states, draws))
    f = np.empty((states, draws))
    perturbed_f = np.empty((states, draws))
    for i in range(states):
        for lane in range(draws):
            perturbed[i, lane] = y[i, lane]
    evaluate(field, parameters, forcing, t, perturbed, f, registers, jacobian)

    matrices = np.empty((draws, states, states))
    for k in range(states):
        for lane in range(draws):
            perturbed[k, lane] += 1e-8 * (abs(y[k, lane]) + atol[k] / rtol)
        evaluate(field, parameters, forcing, t, perturbed, perturbed_f, registers, jacobian)
        for lane in range(draws):
            for i in range(states):
                df_dq = (perturbed_f[i, lane] - f[i, lane]) / (perturbed[k, lane] - y[k, lane])
                matrices[lane, i, k] = 1.0 * (i == k) - h * _SDIRK_DIAGONAL * df_dq
            perturbed[k, lane] = y[k, lane]

    for lane in range(draws):
        _invert(matrices[lane])
    return matrices


@inner
def _invert(matrix: Array) -> None:
    """Invert `matrix` in place, by Gauss–Jordan elimination with row pivoting.

    A singular matrix gives NaN, where LAPACK would raise.
    """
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

        # Eliminate column k, whose place is taken by a column of the identity that turns into the inverse's.
        scale = 1.0 / matrix[k, k]
        matrix[k, k] = 1.0
        for j in range(size):
            matrix[k, j] *= scale
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]

    # Swapping rows of the matrix has swapped columns of its inverse.
    for k in range(size - 1, -1, -1):
        for i in range(size):
            matrix[i, k], matrix[i, pivots[k]] = matrix[i, pivots[k]], matrix[i, k]


@leaf
def _multiply_lanes(matrices: Array, vectors: Array, out: Array) -> None:
    """Multiply each lane of `vectors`, (r, lanes), by its draw's matrix, of (draws, r, r). Sensitivities share one."""
    for lane in range(vectors.shape[1]):
        draw = min(lane, len(matrices) - 1)
        for i in range(len(vectors)):
            total = 0.0
            for k in range(len(vectors)):
                total += matrices[draw, i, k] * vectors[k, lane]
            out[i, lane] = total
