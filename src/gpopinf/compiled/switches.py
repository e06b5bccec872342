"""Where a right-hand side jumps, because a function g(t, q; θ) changes sign."""

import math

import numpy as np

from gpopinf.compiled.compiler import inner, leaf
from gpopinf.compiled.rhs import evaluate
from gpopinf.compiled.tables import Field
from gpopinf.runtime.arrays import Array

PROBE = 0.381966  # the golden section, so that no period fits both a step and this part of it
_BEND = 0.25  # a parabola or a kink that touches zero bends by three times this, at least


@leaf
def read_switches(field: Field, registers: Array, states: int, before: Array, sides: Array) -> int:
    """Write g to `sides`, (switches, lanes). Returns a switch whose sign differs from `before`, or −1."""
    changed, width = -1, len(field.outputs) // (states + field.switches)
    for switch in range(field.switches):
        source = field.outputs[(states + switch) * width]
        for lane in range(sides.shape[1]):
            if (registers[source, lane] >= 0.0) != (before[switch, lane] >= 0.0):
                changed = switch
            sides[switch, lane] = registers[source, lane]
    return changed


@leaf
def may_hide_switch(first: Array, inside: Array, last: Array) -> bool:
    """Whether a g bends so much, beside its distance from zero, that it could have crossed and come back.

    Each argument is g, (switches, lanes): at a step's start, at `PROBE` of the way, and at its end.
    """
    for switch in range(first.shape[0]):
        for lane in range(first.shape[1]):
            a, b = first[switch, lane], last[switch, lane]
            bend = abs(inside[switch, lane] - a - PROBE * (b - a))
            if bend > _BEND * min(abs(a), abs(b)) + 1e-9 * abs(b - a):
                return True
    return False


@inner
def cross_switch(
    field: Field,
    parameters: Array,
    forcing: Array,
    switch: int,
    t: float,
    nudge: float,
    y: Array,
    new: Array,
    slopes: Array,
    registers: Array,
) -> None:
    """Add to the sensitivities in `new` what the switch's own movement does: (f⁺ − f⁻)(∂g/∂q S + ∂g/∂θ) / ġ⁻.

    `y` is just before the switch, at `t`, and `new` just after it, with f⁺ in `slopes[6]`.
    ġ⁻ is a difference over the time `nudge`, so that it includes any change of the inputs.
    """
    states, lanes = y.shape
    first, jacobian = (states + switch) * (1 + states + len(parameters)), np.empty((states, states))
    evaluate(field, parameters, forcing, t, y, slopes[0], registers, jacobian)
    before, shift, ahead = registers[field.outputs[first], 0], np.zeros(lanes), y.copy()
    for i in range(states):
        ahead[i, 0] += nudge * slopes[0, i, 0]
        for lane in range(1, lanes):
            shift[lane] += registers[field.outputs[first + 1 + i], 0] * y[i, lane]
    for k in range(len(parameters)):
        shift[1 + 2 * states + k] += registers[field.outputs[first + 1 + states + k], 0]
    evaluate(field, parameters, forcing, t + nudge, ahead, slopes[1], registers, jacobian)
    speed = (registers[field.outputs[first], 0] - before) / nudge
    for i in range(states):
        for lane in range(1, lanes):
            jump = (slopes[6, i, 0] - slopes[0, i, 0]) * shift[lane] / speed
            if math.isfinite(jump):
                new[i, lane] += jump
