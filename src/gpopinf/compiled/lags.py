"""A nonlinear autoregression of r hidden series z on equally spaced times: its extended Kalman filter and free runs.

    z[k] = Θ f(z[k−1] … z[k−order], table[k]) + w,    d[k] = memory · d[k−1] + e,    y = h(z) + d + v

The features f are the lags, the table's row of inputs, monomials in m clipped projections s of those, and the hidden
units tanh(W (1, s)). d is red noise. h adds smooth hinges to each series: h(z) = z + Σⱼ cⱼ √((z − knotⱼ)² + width²).
θ is Θ, W and the hinges' coefficients c, each by rows. The state has n entries: `window` lags of z, the newest first,
and then d.
"""

import math
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.compiler import compiled, leaf
from gpopinf.runtime.arrays import Array

HINGE_WIDTH = 0.15  # over which a hinge turns, relative to the standard deviation of its series


class Map(NamedTuple):
    """The structure of the map: everything but θ."""

    outputs: int  # r
    order: int
    projection: Array  # (m, order · r + the table's width)
    limits: Array  # (2, m), between which the projections are clipped
    monomials: Array  # (terms, 3): the indices of three factors in (1, s)
    units: int  # the number of tanh units
    knots: Array  # (r, hinges)


class Readings(NamedTuple):
    """M scalar measurements. Each is rows[i] @ y at step at[i], with z interpolated over its lags by weights[i]."""

    at: Array  # (M,), sorted
    weights: Array  # (M, window)
    rows: Array  # (M, r)
    targets: Array  # (M,), the measured values


class Trace(NamedTuple):
    """The filter's predictions, and its linearisation at each reading and each step."""

    predicted: Array  # (M,), each reading before it is seen
    precision: Array  # (M,), of its innovation
    cross_covariance: Array  # (M, n), its covariance with the state
    loadings: Array  # (M, n), its derivative with respect to the state
    lag_jacobians: Array  # (steps, r, order · r), the Jacobian of z[k] with respect to the lags


@leaf
def _compute_features(form: Map, theta: Array, state: Array, inputs: Array, projections: Array, f: Array) -> None:
    """Fill `projections`, (m + 1,), with (1, s), and `f` with the features. `inputs` is the table's row."""
    lag_count = form.order * form.outputs
    m = len(form.projection)
    linear_count = lag_count + len(inputs)
    for i in range(lag_count):
        f[i] = state[i]
    for i in range(len(inputs)):
        f[lag_count + i] = inputs[i]

    projections[0] = 1.0
    for p in range(m):
        unclipped = 0.0
        for i in range(linear_count):
            unclipped += form.projection[p, i] * f[i]
        projections[1 + p] = min(max(unclipped, form.limits[0, p]), form.limits[1, p])

    for i in range(len(form.monomials)):
        first_two_factors = projections[form.monomials[i, 0]] * projections[form.monomials[i, 1]]
        f[linear_count + i] = first_two_factors * projections[form.monomials[i, 2]]

    for unit in range(form.units):
        activation = 0.0
        for p in range(m + 1):
            activation += theta[form.outputs * len(f) + unit * (m + 1) + p] * projections[p]
        f[len(f) - form.units + unit] = 1.0 - 2.0 / (1.0 + math.exp(2.0 * activation))  # tanh


@leaf
def _advance_lags(form: Map, theta: Array, f: Array, state: Array, length: int) -> None:
    """Shift the first `length` entries of the state back by one lag, and put Θ f in front."""
    for i in range(length - 1, form.outputs - 1, -1):
        state[i] = state[i - form.outputs]
    for j in range(form.outputs):
        z = 0.0
        for i in range(len(f)):
            z += theta[j * len(f) + i] * f[i]
        state[j] = z


@leaf
def _linearise(form: Map, theta: Array, projections: Array, f: Array, gradient: Array, lag_jacobian: Array) -> None:
    """Fill `lag_jacobian`, (r, order · r), with ∂(Θ f)/∂(lags). `gradient`, (m + 1,), is working memory."""
    width = len(f)
    m = len(form.projection)
    first_monomial = width - form.units - len(form.monomials)
    for j in range(form.outputs):
        # The gradient of series j's monomials and units with respect to (1, s).
        for p in range(m + 1):
            gradient[p] = 0.0
        for i in range(len(form.monomials)):
            first = form.monomials[i, 0]
            second = form.monomials[i, 1]
            third = form.monomials[i, 2]
            coefficient = theta[j * width + first_monomial + i]
            gradient[first] += coefficient * projections[second] * projections[third]
            gradient[second] += coefficient * projections[first] * projections[third]
            gradient[third] += coefficient * projections[first] * projections[second]
        for unit in range(form.units):
            feature = width - form.units + unit
            unit_derivative = theta[j * width + feature] * (1.0 - f[feature] * f[feature])
            for p in range(m + 1):
                gradient[p] += unit_derivative * theta[form.outputs * width + unit * (m + 1) + p]

        # The linear terms, and the chain rule through each projection that is not clipped.
        for i in range(lag_jacobian.shape[1]):
            lag_jacobian[j, i] = theta[j * width + i]
        for p in range(m):
            if form.limits[0, p] < projections[1 + p] < form.limits[1, p]:
                for i in range(lag_jacobian.shape[1]):
                    lag_jacobian[j, i] += gradient[1 + p] * form.projection[p, i]


@leaf
def _apply_transition(lag_jacobian: Array, memory: float, matrix: Array, scratch: Array) -> None:
    """Multiply `matrix`, (n, k), from the left by F, the Jacobian of one step. `scratch` is (r, at least k).

    F is a companion matrix for the lags, whose first r rows are `lag_jacobian`, and memory · I for d.
    """
    r = len(lag_jacobian)
    n, columns = matrix.shape
    for j in range(r):
        for k in range(columns):
            scratch[j, k] = 0.0
            matrix[n - r + j, k] *= memory
        for i in range(lag_jacobian.shape[1]):
            entry = lag_jacobian[j, i]
            if entry != 0.0:
                for k in range(columns):
                    scratch[j, k] += entry * matrix[i, k]

    # Shift the lags back, and put the new rows in front.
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
    column_of: Array,
    table: Array,
    process_variance: Array,
    red_variance: Array,
    memory: float,
    readings: Readings,
    noise: Array,
    state: Array,
    covariance: Array,
    sensitivity: Array,
    trace: Trace,
    jacobian: Array,
) -> None:
    """Run the extended Kalman filter from step 0 to the last row of `table`, one scalar reading at a time.

    `state`, (n,), its `covariance`, (n, n), and its `sensitivity` to the P unknowns, (n, P), are updated in place.
    `process_variance`, (steps, r), `red_variance`, (r,), and `noise`, (M,), are the variances of w, d and v.
    `trace` is filled, but with an empty `covariance` the gains that it already holds are used.

    `jacobian`, (M, P), receives the predictions' derivatives at fixed gains. θ[i] has the column `column_of[i]`, or
    none if that is negative, which only an entry of Θ may be. P may be zero.
    """
    r = form.outputs
    n = len(state)
    m = len(form.projection)
    unknowns = jacobian.shape[1]
    width = form.projection.shape[1] + len(form.monomials) + form.units
    hinges = form.knots.shape[1]
    first_hinge = r * width + form.units * (m + 1)  # in θ
    updates_gains = len(covariance) > 0

    projections = np.empty(m + 1)
    gradient = np.empty(m + 1)
    f = np.empty(width)
    scratch = np.empty((r, max(n, unknowns)))
    predicted, precision, cross_covariance, loadings, lag_jacobians = trace
    reading_steps, weights, rows, targets = readings

    reading = 0
    for step in range(len(table)):
        # Predict the state.
        lag_jacobian = lag_jacobians[step]
        if step:
            _compute_features(form, theta, state, table[step], projections, f)
            _advance_lags(form, theta, f, state, n - r)
            for j in range(r):
                state[n - r + j] *= memory
            if updates_gains or unknowns:
                _linearise(form, theta, projections, f, gradient, lag_jacobian)

        # Predict its covariance C, as F (F C)ᵀ plus the variances of w and e.
        if step and updates_gains:
            _apply_transition(lag_jacobian, memory, covariance, scratch)
            for i in range(n):
                for k in range(i):
                    covariance[i, k], covariance[k, i] = covariance[k, i], covariance[i, k]
            _apply_transition(lag_jacobian, memory, covariance, scratch)
            for j in range(r):
                covariance[j, j] += process_variance[step, j]
                covariance[n - r + j, n - r + j] += red_variance[j] * (1.0 - memory * memory)
                for i in range(n):  # the asymmetry that rounding leaves would grow with any instability
                    covariance[i, j] = covariance[j, i]

        # Predict its sensitivity S, as F S plus the derivatives of Θ f with respect to Θ and W.
        if step and unknowns:
            _apply_transition(lag_jacobian, memory, sensitivity, scratch)
            for j in range(r):
                for i in range(width):
                    if column_of[j * width + i] >= 0:
                        sensitivity[j, column_of[j * width + i]] += f[i]
                for unit in range(form.units):
                    feature = width - form.units + unit
                    unit_derivative = theta[j * width + feature] * (1.0 - f[feature] * f[feature])
                    for p in range(m + 1):
                        sensitivity[j, column_of[r * width + unit * (m + 1) + p]] += unit_derivative * projections[p]

        while reading < len(reading_steps) and reading_steps[reading] == step:
            # Predict the reading, with its derivatives with respect to the hinges' coefficients and the state.
            predicted[reading] = 0.0
            for k in range(unknowns):
                jacobian[reading, k] = 0.0
            for j in range(r):
                z = 0.0
                dy_dz = 1.0
                for lag in range(weights.shape[1]):
                    z += weights[reading, lag] * state[lag * r + j]
                y = z + state[n - r + j]

                hinges_to_add = hinges if rows[reading, j] != 0.0 else 0
                for hinge in range(hinges_to_add):
                    past_knot = z - form.knots[j, hinge]
                    index = first_hinge + j * hinges + hinge
                    smooth_distance = math.sqrt(past_knot * past_knot + HINGE_WIDTH**2)
                    y += theta[index] * smooth_distance
                    dy_dz += theta[index] * past_knot / smooth_distance
                    if unknowns:
                        jacobian[reading, column_of[index]] = rows[reading, j] * smooth_distance

                predicted[reading] += rows[reading, j] * y
                loadings[reading, n - r + j] = rows[reading, j]
                for lag in range(weights.shape[1]):
                    loadings[reading, lag * r + j] = rows[reading, j] * dy_dz * weights[reading, lag]

            # Update the covariance. With the loadings l and c = C l, it loses c cᵀ / (lᵀc + var v).
            if updates_gains:
                signal_variance = 0.0
                for k in range(n):
                    cross_covariance[reading, k] = 0.0
                for i in range(n):
                    loading = loadings[reading, i]
                    entries_to_add = n if loading != 0.0 else 0  # most loadings are zero
                    for k in range(entries_to_add):
                        cross_covariance[reading, k] += loading * covariance[i, k]
                for i in range(n):
                    signal_variance += loadings[reading, i] * cross_covariance[reading, i]
                precision[reading] = 1.0 / (max(signal_variance, 0.0) + noise[reading])
                for i in range(n):
                    gain = cross_covariance[reading, i] * precision[reading]
                    for k in range(n):
                        covariance[i, k] -= gain * cross_covariance[reading, k]

            # The prediction also depends on θ through the state, by lᵀS.
            for i in range(n):
                loading = loadings[reading, i]
                entries_to_add = unknowns if loading != 0.0 else 0
                for k in range(entries_to_add):
                    jacobian[reading, k] += loading * sensitivity[i, k]

            # Update the state and its sensitivity.
            for i in range(n):
                gain = cross_covariance[reading, i] * precision[reading]
                state[i] += gain * (targets[reading] - predicted[reading])
                for k in range(unknowns):
                    sensitivity[i, k] -= gain * jacobian[reading, k]
            reading += 1


@compiled
def run_lag_map(form: Map, thetas: Array, states: Array, table: Array, bound: float, paths: Array) -> None:
    """Run the map freely for each row of `thetas`, from `states`, (draws, order · r), which are advanced in place.

    `paths`, (draws, steps, r), holds the process noise w, which is replaced by z. A run is NaN from where |z| exceeds
    `bound`.
    """
    projections = np.empty(len(form.projection) + 1)
    f = np.empty(form.projection.shape[1] + len(form.monomials) + form.units)
    for draw in range(len(paths)):
        theta = thetas[draw]
        state = states[draw]
        for step in range(len(table)):
            _compute_features(form, theta, state, table[step], projections, f)
            _advance_lags(form, theta, f, state, len(state))
            for j in range(form.outputs):
                z = state[j] + paths[draw, step, j]
                bounded_z = z if abs(z) <= bound else np.nan
                paths[draw, step, j] = bounded_z
                state[j] = bounded_z


@compiled
def smooth_lags(
    trace: Trace, reading_steps: Array, memory: float, errors: Array, shocks: Array, residuals: Array, out: Array
) -> None:
    """The simulation smoother of Durbin and Koopman (2002), for k draws of the filter's linearised model.

    `errors`, (n, k), holds draws of the first state's error, and becomes those of the last. `shocks`, (steps, 2 r, k),
    holds draws of w and then e. `residuals`, (M, k), holds draws of v, and is overwritten. `out`, (M, k), holds the
    innovations, and receives what must be added to the predicted readings to give draws of them without v.
    """
    n, draws = errors.shape
    r = trace.lag_jacobians.shape[1]
    _, precision, cross_covariance, loadings, lag_jacobians = trace
    scratch = np.empty((r, draws))
    adjoint = np.zeros((n, draws))  # Durbin and Koopman's r
    prediction_errors = np.empty(draws)

    # Forwards: simulate the filter's errors, and subtract the simulated innovations from the real ones.
    reading = 0
    for step in range(len(lag_jacobians)):
        if step:
            _apply_transition(lag_jacobians[step], memory, errors, scratch)
            for j in range(r):
                for k in range(draws):
                    errors[j, k] += shocks[step, j, k]
                    errors[n - r + j, k] += shocks[step, r + j, k]

        while reading < len(reading_steps) and reading_steps[reading] == step:
            for k in range(draws):
                prediction_errors[k] = 0.0
            for i in range(n):
                for k in range(draws):
                    prediction_errors[k] += loadings[reading, i] * errors[i, k]
            for i in range(n):
                for k in range(draws):
                    errors[i, k] -= (
                        cross_covariance[reading, i]
                        * precision[reading]
                        * (prediction_errors[k] + residuals[reading, k])
                    )
            for k in range(draws):
                innovation_difference = out[reading, k] - prediction_errors[k] - residuals[reading, k]
                prediction_error = prediction_errors[k]
                residuals[reading, k] = innovation_difference
                out[reading, k] = prediction_error
            reading += 1

    # Backwards: smooth those differences, and add the result to the simulated errors.
    for step in range(len(lag_jacobians) - 1, -1, -1):
        while reading > 0 and reading_steps[reading - 1] == step:
            reading -= 1
            for i in range(n):
                for k in range(draws):
                    residuals[reading, k] -= cross_covariance[reading, i] * adjoint[i, k]
            for i in range(n):
                for k in range(draws):
                    adjoint[i, k] += loadings[reading, i] * precision[reading] * residuals[reading, k]
                    out[reading, k] += cross_covariance[reading, i] * adjoint[i, k]

        # Multiply the adjoint by Fᵀ, the transpose of the step's Jacobian.
        for j in range(r):
            for k in range(draws):
                scratch[j, k] = adjoint[j, k]
                adjoint[n - r + j, k] *= memory
        for i in range(n - r):
            for k in range(draws):
                adjoint[i, k] = adjoint[i + r, k] if i + r < n - r else 0.0
            dependent_series = r if i < lag_jacobians.shape[2] else 0  # none depends on a lag beyond the order
            for j in range(dependent_series):
                for k in range(draws):
                    adjoint[i, k] += lag_jacobians[step, j, i] * scratch[j, k]
