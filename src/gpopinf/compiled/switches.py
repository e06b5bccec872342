"""Switches: the times at which a right-hand side jumps, because a switching function g(t, q; θ) changes sign."""

import math

import numpy as np

from gpopinf.compiled.compiler import inner, leaf
from gpopinf.compiled.rhs import evaluate
from gpopinf.compiled.tables import Field
from gpopinf.runtime.arrays import Array

# The fraction of a step at which g is sampled. It is the golden section, so that no period fits both it and the step.
PROBE = 0.381966

# How far g may be from its chord there, relative to its distance from zero. A parabola or a kink that touches zero
# is at least three times as far.
_LARGEST_BEND = 0.25


@leaf
def read_switches(field: Field, registers: Array, states: int, previous_g: Array, g: Array) -> int:
    """Copy `g`, (switches, lanes), from the registers. Returns a switch whose sign differs from `previous_g`, or −1."""
    changed = -1
    outputs_per_function = len(field.outputs) // (states + field.switches)
    for switch in range(field.switches):
        register = field.outputs[(states + switch) * outputs_per_function]
        for lane in range(g.shape[1]):
            if (registers[register, lane] >= 0.0) != (previous_g[switch, lane] >= 0.0):
                changed = switch
            g[switch, lane] = registers[register, lane]
    return changed


@leaf
def may_hide_switch(g_start: Array, g_probe: Array, g_end: Array) -> bool:
    """Whether any g bends so much, relative to its distance from zero, that it could have crossed and come back.

    Each argument is (switches, lanes): g at a step's start, at `PROBE` of the way, and at its end.
    """
    for switch in range(g_start.shape[0]):
        for lane in range(g_start.shape[1]):
            start = g_start[switch, lane]
            end = g_end[switch, lane]
            bend = abs(g_probe[switch, lane] - start - PROBE * (end - start))
            if bend > _LARGEST_BEND * min(abs(start), abs(end)) + 1e-9 * abs(end - start):
                return True
    return False


@inner
def cross_switch(
    field: Field,
    parameters: Array,
    forcing: Array,
    switch: int,
    t: float,
    time_delta: float,
    y: Array,
    y_new: Array,
    stages: Array,
    registers: Array,
) -> None:
    """Add to the sensitivities S in `y_new` their jump at a switch, whose time depends on the state and on θ:

        S⁺ = S⁻ + (f⁺ − f⁻)(∂g/∂q S⁻ + ∂g/∂θ) / ġ⁻

    `y`, (r, lanes), is just before the switch, at `t`, and `y_new` just after it, with f⁺ in `stages[6]`.
    ġ⁻ is a forward difference over `time_delta`, so that it includes any change of the inputs.
    `stages[0]` and `stages[1]` are overwritten.
    """
    states, lanes = y.shape
    g_output = (states + switch) * (1 + states + len(parameters))  # followed by ∂g/∂q and ∂g/∂θ
    jacobian = np.empty((states, states))
    evaluate(field, parameters, forcing, t, y, stages[0], registers, jacobian)
    g_before = registers[field.outputs[g_output], 0]

    # ∂g/∂q S⁻ + ∂g/∂θ, and an Euler step of the state.
    g_sensitivity = np.zeros(lanes)
    y_ahead = y.copy()
    for i in range(states):
        y_ahead[i, 0] += time_delta * stages[0, i, 0]
        for lane in range(1, lanes):
            g_sensitivity[lane] += registers[field.outputs[g_output + 1 + i], 0] * y[i, lane]
    for k in range(len(parameters)):
        g_sensitivity[1 + 2 * states + k] += registers[field.outputs[g_output + 1 + states + k], 0]

    evaluate(field, parameters, forcing, t + time_delta, y_ahead, stages[1], registers, jacobian)
    g_rate = (registers[field.outputs[g_output], 0] - g_before) / time_delta

    for i in range(states):
        for lane in range(1, lanes):
            jump = (stages[6, i, 0] - stages[0, i, 0]) * g_sensitivity[lane] / g_rate
            if math.isfinite(jump):
                y_new[i, lane] += jump
