"""The adaptive integrator. The lanes of a block share their steps; a lane that fails is dropped."""

import math

import numpy as np

from gpopinf.compiled.compiler import compiled, inner, leaf
from gpopinf.compiled.rhs import allocate_registers, evaluate
from gpopinf.compiled.steps import explicit_step, implicit_step, interpolate
from gpopinf.compiled.switches import PROBE, cross_switch, may_hide_switch, read_switches
from gpopinf.compiled.tables import AUTO, STIFF, Control, Field
from gpopinf.runtime.arrays import Array

# Hairer's test for stiffness, and how many explicit steps an implicit method must save to be worth it.
_STABILITY_EDGE = 3.25
_STEPS_AT_EDGE = 15
_STEPS_WORTH_SWITCHING = 500
_SWITCH_PRECISION = 1e-10  # of the time to integrate: the longest step that may pass a switch
_SHORTEST_PULSE = 1e3  # in such steps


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
    """Integrate dy/dt = f + forcing from `t`, and write y at the sorted `times` to `out`.

    `y` is (r, lanes) and is overwritten; `out` is (times, r, lanes), and NaN from where a lane failed.
    `h` is the first step, or 0 to choose one. Returns the next step, or 0 if the work was abandoned.
    """
    states, lanes = len(y), parameters.shape[1]
    registers = allocate_registers(field, parameters, states)
    slopes, new = np.empty((7, states, y.shape[1])), np.empty_like(y)
    error, jacobian = np.empty((states, lanes)), np.empty((states, states))
    norms, failed_at = np.empty(lanes), np.full(lanes, len(times))
    end, stiff = times[-1], control.method == STIFF
    written = corner = steps = at_edge = 0
    alive = lanes
    evaluate(field, parameters, forcing, t, y, slopes[0], registers, jacobian)
    sides, new_sides = np.zeros((field.switches, lanes)), np.zeros((field.switches, lanes))
    inner_sides, probe = np.zeros_like(sides), np.empty((2, states, y.shape[1]))
    read_switches(field, registers, states, sides, sides)
    instant, past_switch = max(_SWITCH_PRECISION * (end - t), 1e-14 * abs(end)), -np.inf
    h = h if h > 0.0 else 1e-3 * min(end - t, control.max_step)
    while alive > 0:
        while written < len(times) and times[written] <= t:
            _copy(y, out[written])
            written += 1
        if written == len(times):
            break
        while corner < len(field.corners) and field.corners[corner] <= t:
            corner += 1
        stop = times[written] if stiff else end
        if corner < len(field.corners):
            stop = min(stop, field.corners[corner])
        if past_switch > t:  # bisect, up to a switch that an earlier step passed
            stop = min(stop, past_switch if past_switch - t <= instant else (t + past_switch) / 2)
        h = min(h, control.max_step)
        lands = t + 1.01 * h >= stop
        step = stop - t if lands else h
        stiffness = 0.0
        if stiff:
            implicit_step(
                field, parameters, forcing, t, step, y, slopes, new, error, registers, jacobian,
                control.atol, control.rtol,
            )  # fmt: skip
        else:
            stiffness = explicit_step(field, parameters, forcing, t, step, y, slopes, new, error, registers, jacobian)
        worst = _worst_lane(control, y, new, error, failed_at, len(times), norms)
        accepted = norms[worst] <= 1.0
        factor = min(5.0, max(0.2, 0.9 * max(norms[worst], 1e-20) ** (-1 / 8 if stiff else -1 / 10)))
        h = max(h, step * factor) if accepted and lands else step * factor
        switched = -1
        if accepted and field.switches:
            evaluate(field, parameters, forcing, t + step, new, slopes[6], registers, jacobian)
            switched = read_switches(field, registers, states, sides, new_sides)
            if switched >= 0 and step > 2 * instant:
                past_switch, h = t + step, max(h, step)
                continue
            if switched < 0 and step > _SHORTEST_PULSE * instant:
                if stiff:
                    _between(y, new, PROBE, probe[0])
                else:
                    interpolate(y, slopes, step, PROBE, probe[0])
                evaluate(field, parameters, forcing, t + PROBE * step, probe[0], probe[1], registers, jacobian)
                read_switches(field, registers, states, sides, inner_sides)
                if may_hide_switch(sides, inner_sides, new_sides):
                    h = step / 2
                    continue
        steps += 0 if lands and accepted and switched < 0 else 1
        if accepted:
            reached = stop if lands else t + step
            while not stiff and times[written] < reached:
                interpolate(y, slopes, step, (times[written] - t) / step, out[written])
                written += 1
            if switched >= 0:
                if y.shape[1] > lanes:
                    cross_switch(field, parameters, forcing, switched, t, 1e3 * instant, y, new, slopes, registers)
                    evaluate(field, parameters, forcing, reached, new, slopes[6], registers, jacobian)
                past_switch = -np.inf
            _copy(new_sides, sides)
            t = reached
            _copy(new, y)
            _copy(slopes[6], slopes[0])
            at_edge = at_edge + 1 if stiffness > _STABILITY_EDGE else at_edge
            if control.method == AUTO and at_edge > _STEPS_AT_EDGE and end - t > _STEPS_WORTH_SWITCHING * h:
                stiff = True
        stuck = steps > control.max_steps or (not accepted and h < 1e-15 * max(abs(t), 1e-6 * (end - t)))
        before = alive
        for lane in range(lanes):
            if failed_at[lane] == len(times) and ((stuck and lane == worst) or _outside(control, y, lane)):
                failed_at[lane] = written
                alive -= 1
        if alive < before:
            if control.stop_at_failure or alive == 0:
                break
            parameters, forcing = _replace_failed(parameters, forcing, y, failed_at, len(times))
            registers = allocate_registers(field, parameters, states)
            evaluate(field, parameters, forcing, t, y, slopes[0], registers, jacobian)
            read_switches(field, registers, states, sides, sides)
            steps = min(steps, control.max_steps * 9 // 10)
    for lane in range(y.shape[1]):
        for k in range(min(written, failed_at[min(lane, lanes - 1)]), len(times)):
            for i in range(states):
                out[k, i, lane] = np.nan
    return h if written == len(times) else 0.0


@leaf
def _copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for lane in range(source.shape[1]):
            target[i, lane] = source[i, lane]


@leaf
def _between(first: Array, last: Array, share: float, target: Array) -> None:
    for i in range(first.shape[0]):
        for lane in range(first.shape[1]):
            target[i, lane] = first[i, lane] + share * (last[i, lane] - first[i, lane])


@leaf
def _worst_lane(
    control: Control, y: Array, new: Array, error: Array, failed_at: Array, never: int, norms: Array
) -> int:
    """Fill `norms` with each lane's mean square error over its tolerance, and find the largest."""
    states, lanes = error.shape
    for lane in range(lanes):
        norms[lane] = 0.0
    for i in range(states):
        for lane in range(lanes):
            tolerance = control.atol[i] + control.rtol * max(abs(y[i, lane]), abs(new[i, lane]))
            norms[lane] += (error[i, lane] / tolerance) ** 2 / states
    worst = 0
    for lane in range(lanes):
        if failed_at[lane] < never:
            norms[lane] = -1.0
        elif math.isnan(norms[lane]):
            norms[lane] = np.inf
        if norms[lane] > norms[worst]:
            worst = lane
    return worst


@leaf
def _outside(control: Control, y: Array, lane: int) -> bool:
    outside = False
    for i in range(len(y)):
        outside |= not abs(y[i, lane] - control.centre[i]) <= control.radius[i]
    return outside


@inner
def _replace_failed(parameters: Array, forcing: Array, y: Array, failed_at: Array, never: int) -> tuple[Array, Array]:
    """Make each failed lane a copy of a live one, so that it neither overflows nor shortens the steps."""
    parameters, forcing = parameters.copy(), forcing.copy()
    live = 0
    while failed_at[live] < never:
        live += 1
    for lane in range(len(failed_at)):
        if failed_at[lane] < never:
            for k in range(len(parameters)):
                parameters[k, lane] = parameters[k, live]
            for i in range(len(y)):
                y[i, lane], forcing[i, lane] = y[i, live], forcing[i, live]
    return parameters, forcing
