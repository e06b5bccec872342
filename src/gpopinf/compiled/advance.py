"""The adaptive integrator: Dormand–Prince 5(4), or an implicit Runge–Kutta method for a stiff problem.

A lane is one column of the state: a draw of an ensemble, or a sensitivity (see `rhs.py`). The lanes of a block share
their steps, and a lane that fails is dropped.
"""

import math

import numpy as np

from gpopinf.compiled.compiler import compiled, inner, leaf
from gpopinf.compiled.rhs import allocate_registers, evaluate
from gpopinf.compiled.steps import explicit_step, implicit_step, interpolate
from gpopinf.compiled.switches import PROBE, cross_switch, may_hide_switch, read_switches
from gpopinf.compiled.tables import AUTO, STIFF, Control, Field
from gpopinf.runtime.arrays import Array

# Hairer's test for stiffness: h |λ| is past the edge of the explicit method's stability region in many steps.
_STABILITY_EDGE = 3.25
_MOST_STEPS_AT_EDGE = 15
_STEPS_WORTH_SWITCHING = 500  # explicit steps that the implicit method must save

# The next step is the optimal one times a safety factor, and within these multiples of the last.
_SAFETY_FACTOR = 0.9
_SMALLEST_STEP_RATIO = 0.2
_LARGEST_STEP_RATIO = 5.0

_SWITCH_PRECISION = 1e-10  # the longest step that may pass a switch, relative to the time to integrate
_SHORTEST_PULSE = 1e3  # in such steps; a shorter step is not probed for a hidden pair of switches


@compiled
def advance(
    field: Field,
    control: Control,
    parameters: Array,
    forcing: Array,
    y: Array,
    t: float,
    times: Array,
    out: Array,
    h: float,
) -> float:
    """Integrate dy/dt = f(t, y; θ) + forcing from `t`, and write y at the sorted `times` to `out`.

    `parameters` is (len(θ), draws), and `forcing` is (r, draws). `y` is (r, lanes) and is overwritten; it has a lane
    for each draw, or one draw and its sensitivities. `out` is (times, r, lanes), and NaN from where a lane failed.
    `h` is the first step, or 0 to choose one. Returns the next step, or 0 if the integration was abandoned.
    """
    states = len(y)
    draws = parameters.shape[1]
    registers = allocate_registers(field, parameters, states)
    stages = np.empty((7, states, y.shape[1]))  # dy/dt at each stage: 0 is the step's start, and 6 its end
    y_new = np.empty_like(y)
    error = np.empty((states, draws))
    jacobian = np.empty((states, states))
    error_norms = np.empty(draws)
    failed_at = np.full(draws, len(times))  # each draw's first row of `out` that is NaN

    end = times[-1]
    is_stiff = control.method == STIFF
    written = 0  # rows of `out`
    next_corner = 0
    step_count = 0
    steps_at_edge = 0
    live_count = draws
    evaluate(field, parameters, forcing, t, y, stages[0], registers, jacobian)

    # The switching functions g at a step's start, at its end, and at a probe within it.
    g_start = np.zeros((field.switches, draws))
    g_end = np.zeros((field.switches, draws))
    g_probe = np.zeros_like(g_start)
    probe = np.empty((2, states, y.shape[1]))  # y and dy/dt
    read_switches(field, registers, states, g_start, g_start)
    switch_tolerance = max(_SWITCH_PRECISION * (end - t), 1e-14 * abs(end))
    past_switch = -np.inf  # a time that is known to lie beyond the next switch

    h = h if h > 0.0 else 1e-3 * min(end - t, control.max_step)
    while live_count > 0:
        while written < len(times) and times[written] <= t:
            _copy(y, out[written])
            written += 1
        if written == len(times):
            break

        # Find the time that the step must not pass. The implicit method has no interpolant, so it stops at each output.
        while next_corner < len(field.corners) and field.corners[next_corner] <= t:
            next_corner += 1
        stop = times[written] if is_stiff else end
        if next_corner < len(field.corners):
            stop = min(stop, field.corners[next_corner])
        if past_switch > t:  # bisect, up to a switch that an earlier step passed
            bisection_stop = past_switch if past_switch - t <= switch_tolerance else (t + past_switch) / 2
            stop = min(stop, bisection_stop)
        h = min(h, control.max_step)
        reaches_stop = t + 1.01 * h >= stop
        step = stop - t if reaches_stop else h

        # Try the step.
        stiffness = 0.0
        if is_stiff:
            implicit_step(
                field, parameters, forcing, t, step, y, stages, y_new, error, registers, jacobian,
                control.atol, control.rtol,
            )  # fmt: skip
        else:
            stiffness = explicit_step(field, parameters, forcing, t, step, y, stages, y_new, error, registers, jacobian)

        # Choose the next one. The error estimate is O(h⁴) if implicit and O(h⁵) if explicit, and its norm is squared.
        worst = _worst_lane(control, y, y_new, error, failed_at, len(times), error_norms)
        accepted = error_norms[worst] <= 1.0
        worst_norm = max(error_norms[worst], 1e-20)
        exponent = -1 / 8 if is_stiff else -1 / 10
        step_ratio = min(_LARGEST_STEP_RATIO, max(_SMALLEST_STEP_RATIO, _SAFETY_FACTOR * worst_norm**exponent))
        h = max(h, step * step_ratio) if accepted and reaches_stop else step * step_ratio

        # Try again if the step is too long to locate a switch that it passed, or if it may have passed a pair of them.
        crossed_switch = -1
        if accepted and field.switches:
            evaluate(field, parameters, forcing, t + step, y_new, stages[6], registers, jacobian)
            crossed_switch = read_switches(field, registers, states, g_start, g_end)
            if crossed_switch >= 0 and step > 2 * switch_tolerance:
                past_switch = t + step
                h = max(h, step)
                continue
            if crossed_switch < 0 and step > _SHORTEST_PULSE * switch_tolerance:
                if is_stiff:
                    _interpolate_linearly(y, y_new, PROBE, probe[0])
                else:
                    interpolate(y, stages, step, PROBE, probe[0])
                evaluate(field, parameters, forcing, t + PROBE * step, probe[0], probe[1], registers, jacobian)
                read_switches(field, registers, states, g_start, g_probe)
                if may_hide_switch(g_start, g_probe, g_end):
                    h = step / 2
                    continue

        # A step that ends at an output or a corner does not count against the limit.
        step_count += 0 if reaches_stop and accepted and crossed_switch < 0 else 1

        if accepted:
            t_new = stop if reaches_stop else t + step
            while not is_stiff and times[written] < t_new:
                interpolate(y, stages, step, (times[written] - t) / step, out[written])
                written += 1

            if crossed_switch >= 0:
                if y.shape[1] > draws:  # the sensitivities jump
                    time_delta = 1e3 * switch_tolerance
                    cross_switch(field, parameters, forcing, crossed_switch, t, time_delta, y, y_new, stages, registers)
                    evaluate(field, parameters, forcing, t_new, y_new, stages[6], registers, jacobian)
                past_switch = -np.inf

            _copy(g_end, g_start)
            t = t_new
            _copy(y_new, y)
            _copy(stages[6], stages[0])

            steps_at_edge = steps_at_edge + 1 if stiffness > _STABILITY_EDGE else steps_at_edge
            if control.method == AUTO and steps_at_edge > _MOST_STEPS_AT_EDGE and end - t > _STEPS_WORTH_SWITCHING * h:
                is_stiff = True

        # Drop the draws that have left the bounds, and the worst one if the steps are too many or too short.
        is_stuck = step_count > control.max_steps or (not accepted and h < 1e-15 * max(abs(t), 1e-6 * (end - t)))
        previous_live_count = live_count
        for lane in range(draws):
            if failed_at[lane] == len(times) and ((is_stuck and lane == worst) or _is_out_of_bounds(control, y, lane)):
                failed_at[lane] = written
                live_count -= 1
        if live_count < previous_live_count:
            if control.stop_at_failure or live_count == 0:
                break
            parameters, forcing = _replace_failed(parameters, forcing, y, failed_at, len(times))
            registers = allocate_registers(field, parameters, states)
            evaluate(field, parameters, forcing, t, y, stages[0], registers, jacobian)
            read_switches(field, registers, states, g_start, g_start)
            step_count = min(step_count, control.max_steps * 9 // 10)  # the others may go on for a while

    # Sensitivities fail with their draw.
    for lane in range(y.shape[1]):
        first_invalid = min(written, failed_at[min(lane, draws - 1)])
        for k in range(first_invalid, len(times)):
            for i in range(states):
                out[k, i, lane] = np.nan
    return h if written == len(times) else 0.0


@leaf
def _copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for lane in range(source.shape[1]):
            target[i, lane] = source[i, lane]


@leaf
def _interpolate_linearly(first: Array, last: Array, fraction: float, out: Array) -> None:
    for i in range(first.shape[0]):
        for lane in range(first.shape[1]):
            out[i, lane] = first[i, lane] + fraction * (last[i, lane] - first[i, lane])


@leaf
def _worst_lane(
    control: Control, y: Array, y_new: Array, error: Array, failed_at: Array, never: int, norms: Array
) -> int:
    """Return the draw with the largest error norm, and write each draw's norm to `norms`.

    The norm is the mean over the states of (error / tolerance)². It is ∞ in place of NaN, and −1 for a draw that has
    failed, which is one whose `failed_at` is less than `never`.
    """
    states, draws = error.shape
    for lane in range(draws):
        norms[lane] = 0.0
    for i in range(states):
        for lane in range(draws):
            tolerance = control.atol[i] + control.rtol * max(abs(y[i, lane]), abs(y_new[i, lane]))
            norms[lane] += (error[i, lane] / tolerance) ** 2 / states

    worst = 0
    for lane in range(draws):
        if failed_at[lane] < never:
            norms[lane] = -1.0
        elif math.isnan(norms[lane]):
            norms[lane] = np.inf
        if norms[lane] > norms[worst]:
            worst = lane
    return worst


@leaf
def _is_out_of_bounds(control: Control, y: Array, lane: int) -> bool:
    """Whether any state of this lane is NaN, or further than the radius from the centre."""
    is_outside = False
    for i in range(len(y)):
        is_outside |= not abs(y[i, lane] - control.centre[i]) <= control.radius[i]
    return is_outside


@inner
def _replace_failed(parameters: Array, forcing: Array, y: Array, failed_at: Array, never: int) -> tuple[Array, Array]:
    """Make each failed lane a copy of a live one, so that it neither overflows nor shortens the steps.

    `y` is changed in place. Returns changed copies of `parameters` and `forcing`, which belong to the caller.
    """
    parameters = parameters.copy()
    forcing = forcing.copy()
    live_lane = 0
    while failed_at[live_lane] < never:
        live_lane += 1

    for lane in range(len(failed_at)):
        if failed_at[lane] < never:
            for k in range(len(parameters)):
                parameters[k, lane] = parameters[k, live_lane]
            for i in range(len(y)):
                live_state = y[i, live_lane]
                live_forcing = forcing[i, live_lane]
                y[i, lane] = live_state
                forcing[i, lane] = live_forcing
    return parameters, forcing
