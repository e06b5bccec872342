"""A map of r hidden series z on an even grid: its extended Kalman filter, and its free runs.

    z[k] = Θ f(z[k−1] … z[k−order], table[k]) + w,    d[k] = memory · d[k−1] + e,    y = h(z) + d + v

The features f are the lags, the table's row, monomials in m clipped projections s of those, and tanh(W (1, s)).
h adds smooth hinges to z. θ is Θ, W and the hinges' slopes, each by rows. The state is `window` lags, newest first,
and then d.
"""

import math
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.compiler import compiled, leaf
from gpopinf.runtime.arrays import Array

HINGE_WIDTH = 0.15  # over which a hinge turns, beside the sd of its series


class Map(NamedTuple):
    """All of the map but θ."""

    outputs: int
    order: int
    projection: Array  # (m, order · r + the table's width)
    limits: Array  # (2, m)
    monomials: Array  # (terms, 3): three entries of (1, s)
    units: int
    knots: Array  # (r, hinges)


class Readings(NamedTuple):
    """M scalars. Each is rows[i] @ y at the state of step at[i], with z interpolated by weights[i] over its lags."""

    at: Array  # (M,), sorted
    weights: Array  # (M, window)
    rows: Array  # (M, r)
    targets: Array  # (M,)


class Trace(NamedTuple):
    """The filter, linearised along its way."""

    predicted: Array  # (M,), each reading before it is seen
    precision: Array  # (M,), of its innovation
    cross: Array  # (M, n), its covariance with the state
    loadings: Array  # (M, n), its derivative in the state
    slopes: Array  # (steps, r, order · r), of z[k] in the lags


@leaf
def _features(form: Map, theta: Array, state: Array, given: Array, s: Array, f: Array) -> None:
    """Fill `s` with (1, s), and `f` with the features."""
    lags, m = form.order * form.outputs, len(form.projection)
    linear = lags + len(given)
    for i in range(lags):
        f[i] = state[i]
    for i in range(len(given)):
        f[lags + i] = given[i]
    s[0] = 1.0
    for a in range(m):
        total = 0.0
        for i in range(linear):
            total += form.projection[a, i] * f[i]
        s[1 + a] = min(max(total, form.limits[0, a]), form.limits[1, a])
    for i in range(len(form.monomials)):
        f[linear + i] = s[form.monomials[i, 0]] * s[form.monomials[i, 1]] * s[form.monomials[i, 2]]
    for j in range(form.units):
        total = 0.0
        for a in range(m + 1):
            total += theta[form.outputs * len(f) + j * (m + 1) + a] * s[a]
        f[len(f) - form.units + j] = 1.0 - 2.0 / (1.0 + math.exp(2.0 * total))


@leaf
def _step(form: Map, theta: Array, f: Array, state: Array, length: int) -> None:
    """Move the first `length` entries of the state back by one lag, and put Θ f in front."""
    for i in range(length - 1, form.outputs - 1, -1):
        state[i] = state[i - form.outputs]
    for j in range(form.outputs):
        total = 0.0
        for i in range(len(f)):
            total += theta[j * len(f) + i] * f[i]
        state[j] = total


@leaf
def _slopes(form: Map, theta: Array, s: Array, f: Array, by_s: Array, slopes: Array) -> None:
    """Fill `slopes`, (r, order · r). `by_s`, (m + 1,), is scratch."""
    width, m = len(f), len(form.projection)
    first = width - form.units - len(form.monomials)
    for j in range(form.outputs):
        for a in range(m + 1):
            by_s[a] = 0.0
        for i in range(len(form.monomials)):
            a, b, c = form.monomials[i, 0], form.monomials[i, 1], form.monomials[i, 2]
            coefficient = theta[j * width + first + i]
            by_s[a] += coefficient * s[b] * s[c]
            by_s[b] += coefficient * s[a] * s[c]
            by_s[c] += coefficient * s[a] * s[b]
        for unit in range(form.units):
            i = width - form.units + unit
            gain = theta[j * width + i] * (1.0 - f[i] * f[i])
            for a in range(m + 1):
                by_s[a] += gain * theta[form.outputs * width + unit * (m + 1) + a]
        for i in range(slopes.shape[1]):
            slopes[j, i] = theta[j * width + i]
        for a in range(m):
            if form.limits[0, a] < s[1 + a] < form.limits[1, a]:
                for i in range(slopes.shape[1]):
                    slopes[j, i] += by_s[1 + a] * form.projection[a, i]


@leaf
def _advance(slopes: Array, memory: float, matrix: Array, scratch: Array) -> None:
    """Multiply `matrix`, (n, k), from the left by the step's derivative in the state. `scratch` is (r, at least k)."""
    r, (n, columns) = len(slopes), matrix.shape
    for j in range(r):
        for k in range(columns):
            scratch[j, k] = 0.0
            matrix[n - r + j, k] *= memory
        for i in range(slopes.shape[1]):
            slope = slopes[j, i]
            if slope != 0.0:
                for k in range(columns):
                    scratch[j, k] += slope * matrix[i, k]
    for i in range(n - r - 1, r - 1, -1):
        for k in range(columns):
            matrix[i, k] = matrix[i - r, k]
    for j in range(r):
        for k in range(columns):
            matrix[j, k] = scratch[j, k]


@compiled
def run_lag_filter(
    form: Map,
    theta: Array,
    columns: Array,
    table: Array,
    shocks: Array,
    red: Array,
    memory: float,
    readings: Readings,
    noise: Array,
    state: Array,
    covariance: Array,
    sensitivity: Array,
    trace: Trace,
    jacobian: Array,
) -> None:
    """Take `state`, its `covariance` and its `sensitivity`, (n, P), from step 0 to the last row of `table`.

    `shocks`, (steps, r), `red`, (r,), and `noise`, (M,), are the variances of w, d and v. With an empty `covariance`
    the gains in `trace` are kept. `jacobian`, (M, P), gets the predictions' derivatives at fixed gains, in which
    θ[i] has the column `columns[i]`, or none if that is negative. P may be zero.
    """
    r, n, m, unknowns = form.outputs, len(state), len(form.projection), jacobian.shape[1]
    width, hinges = form.projection.shape[1] + len(form.monomials) + form.units, form.knots.shape[1]
    first_hinge, adapting = r * width + form.units * (m + 1), len(covariance) > 0
    s, by_s, f, scratch = np.empty(m + 1), np.empty(m + 1), np.empty(width), np.empty((r, max(n, unknowns)))
    predicted, precision, cross, loadings, all_slopes = trace
    at, weights, rows, targets = readings
    i = 0
    for step in range(len(table)):
        slopes = all_slopes[step]
        if step:
            _features(form, theta, state, table[step], s, f)
            _step(form, theta, f, state, n - r)
            for j in range(r):
                state[n - r + j] *= memory
            if adapting or unknowns:
                _slopes(form, theta, s, f, by_s, slopes)
        if step and adapting:
            _advance(slopes, memory, covariance, scratch)
            for a in range(n):
                for b in range(a):
                    covariance[a, b], covariance[b, a] = covariance[b, a], covariance[a, b]
            _advance(slopes, memory, covariance, scratch)
            for j in range(r):
                covariance[j, j] += shocks[step, j]
                covariance[n - r + j, n - r + j] += red[j] * (1.0 - memory * memory)
                for a in range(n):  # rounding's asymmetry would grow with any instability
                    covariance[a, j] = covariance[j, a]
        if step and unknowns:
            _advance(slopes, memory, sensitivity, scratch)
            for j in range(r):
                for a in range(width):
                    if columns[j * width + a] >= 0:
                        sensitivity[j, columns[j * width + a]] += f[a]
                for unit in range(form.units):
                    a = width - form.units + unit
                    gain = theta[j * width + a] * (1.0 - f[a] * f[a])
                    for b in range(m + 1):
                        sensitivity[j, columns[r * width + unit * (m + 1) + b]] += gain * s[b]

        while i < len(at) and at[i] == step:
            predicted[i] = 0.0
            for k in range(unknowns):
                jacobian[i, k] = 0.0
            for j in range(r):
                z, slope = 0.0, 1.0
                for lag in range(weights.shape[1]):
                    z += weights[i, lag] * state[lag * r + j]
                seen = z + state[n - r + j]
                for a in range(hinges if rows[i, j] != 0.0 else 0):
                    past, index = z - form.knots[j, a], first_hinge + j * hinges + a
                    rounded = math.sqrt(past * past + HINGE_WIDTH**2)
                    seen += theta[index] * rounded
                    slope += theta[index] * past / rounded
                    if unknowns:
                        jacobian[i, columns[index]] = rows[i, j] * rounded
                predicted[i] += rows[i, j] * seen
                loadings[i, n - r + j] = rows[i, j]
                for lag in range(weights.shape[1]):
                    loadings[i, lag * r + j] = rows[i, j] * slope * weights[i, lag]
            if adapting:
                variance = 0.0
                for b in range(n):
                    cross[i, b] = 0.0
                for a in range(n):
                    loading = loadings[i, a]
                    for b in range(n if loading != 0.0 else 0):
                        cross[i, b] += loading * covariance[a, b]
                for a in range(n):
                    variance += loadings[i, a] * cross[i, a]
                precision[i] = 1.0 / (max(variance, 0.0) + noise[i])
                for a in range(n):
                    gain = cross[i, a] * precision[i]
                    for b in range(n):
                        covariance[a, b] -= gain * cross[i, b]
            for a in range(n):
                loading = loadings[i, a]
                for k in range(unknowns if loading != 0.0 else 0):
                    jacobian[i, k] += loading * sensitivity[a, k]
            for a in range(n):
                gain = cross[i, a] * precision[i]
                state[a] += gain * (targets[i] - predicted[i])
                for k in range(unknowns):
                    sensitivity[a, k] -= gain * jacobian[i, k]
            i += 1


@compiled
def run_lag_map(form: Map, thetas: Array, states: Array, table: Array, bound: float, paths: Array) -> None:
    """Free runs from `states`, (draws, order · r), which are moved on. `paths`, (draws, steps, r), holds w and gets z.

    A run is NaN from where |z| passes `bound`.
    """
    s = np.empty(len(form.projection) + 1)
    f = np.empty(form.projection.shape[1] + len(form.monomials) + form.units)
    for draw in range(len(paths)):
        theta, state = thetas[draw], states[draw]
        for step in range(len(table)):
            _features(form, theta, state, table[step], s, f)
            _step(form, theta, f, state, len(state))
            for j in range(form.outputs):
                z = state[j] + paths[draw, step, j]
                paths[draw, step, j] = state[j] = z if abs(z) <= bound else np.nan


@compiled
def smooth_lags(
    trace: Trace, at: Array, memory: float, errors: Array, shocks: Array, misses: Array, out: Array
) -> None:
    """The simulation smoother of Durbin and Koopman (2002), for k draws of the filter's linearised model.

    `errors`, (n, k), of the first state, become those of the last. `shocks`, (steps, 2 r, k), are w and then e.
    `misses`, (M, k), are each draw's v, and `out`, (M, k), the innovations. It gets what to add to the predictions.
    """
    (n, draws), r = errors.shape, trace.slopes.shape[1]
    _, precision, cross, loadings, slopes = trace
    scratch, pull, own, i = np.empty((r, draws)), np.zeros((n, draws)), np.empty(draws), 0
    for step in range(len(slopes)):
        if step:
            _advance(slopes[step], memory, errors, scratch)
            for j in range(r):
                for k in range(draws):
                    errors[j, k] += shocks[step, j, k]
                    errors[n - r + j, k] += shocks[step, r + j, k]
        while i < len(at) and at[i] == step:
            for k in range(draws):
                own[k] = 0.0
            for a in range(n):
                for k in range(draws):
                    own[k] += loadings[i, a] * errors[a, k]
            for a in range(n):
                for k in range(draws):
                    errors[a, k] -= cross[i, a] * precision[i] * (own[k] + misses[i, k])
            for k in range(draws):
                misses[i, k], out[i, k] = out[i, k] - own[k] - misses[i, k], own[k]
            i += 1
    for step in range(len(slopes) - 1, -1, -1):
        while i > 0 and at[i - 1] == step:
            i -= 1
            for a in range(n):
                for k in range(draws):
                    misses[i, k] -= cross[i, a] * pull[a, k]
            for a in range(n):
                for k in range(draws):
                    pull[a, k] += loadings[i, a] * precision[i] * misses[i, k]
                    out[i, k] += cross[i, a] * pull[a, k]
        for j in range(r):  # by the transpose of the step's derivative
            for k in range(draws):
                scratch[j, k] = pull[j, k]
                pull[n - r + j, k] *= memory
        for a in range(n - r):
            for k in range(draws):
                pull[a, k] = pull[a + r, k] if a + r < n - r else 0.0
            for j in range(r if a < slopes.shape[2] else 0):
                for k in range(draws):
                    pull[a, k] += slopes[step, j, a] * scratch[j, k]
