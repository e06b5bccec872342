"""Where a right-hand side jumps, because a function g(t, q; θ) changes sign."""

import math

import numpy as np

from gpopinf.compiled.compiler import inner, leaf
from gpopinf.compiled.rhs import evaluate
from gpopinf.compiled.tables import Field
from gpopinf.runtime.arrays import Array


@leaf
def read_switches(field: Field, registers: Array, states: int, before: Array, sides: Array) -> int:
    """Write whether g ≥ 0 to `sides`, (switches, lanes). Returns a switch that differs from `before`, or −1."""
    changed, width = -1, len(field.outputs) // (states + field.switches)
    for switch in range(field.switches):
        source = field.outputs[(states + switch) * width]
        for lane in range(sides.shape[1]):
            side = 1.0 if registers[source, lane] >= 0.0 else 0.0
            if side != before[switch, lane]:
                changed = switch
            sides[switch, lane] = side
    return changed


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
