"""Right-hand sides on (r, lanes) arrays. The lane is the innermost axis, so the loops vectorise.

In an ensemble each lane is a draw, with its own column of parameters; there is one lane, or a
multiple of `WIDTH`. With sensitivities there is one column of parameters, and the lanes are q, ∂q/∂q₀ (r),
∂q/∂(constant forcing) (r) and ∂q/∂θ, which a polynomial may omit.
"""

import math

import numpy as np

from gpopinf.compiled import tables as op
from gpopinf.compiled.compiler import compiled, inner, leaf
from gpopinf.compiled.tables import Field
from gpopinf.compiled.vectors import WIDTH, store_product, store_sum
from gpopinf.runtime.arrays import Array


@inner
def allocate_registers(field: Field, parameters: Array, states: int) -> Array:
    """Working memory for `evaluate`, with whatever does not change in time filled in."""
    count, lanes = parameters.shape
    first = 1 + states + field.input_values.shape[1]
    if field.polynomial:
        return np.ones((first + len(field.code), lanes))
    registers = np.zeros((first + count + len(field.constants) + len(field.code), lanes))
    for lane in range(lanes):
        for k in range(count):
            registers[first + k, lane] = parameters[k, lane]
        for k in range(len(field.constants)):
            registers[first + count + k, lane] = field.constants[k]
    return registers


@leaf
def evaluate(
    field: Field, parameters: Array, forcing: Array, t: float, y: Array, out: Array, registers: Array, jacobian: Array
) -> None:
    """Write dy/dt to `out`. `y` holds sensitivities if it has more lanes than `parameters`."""
    states, lanes = y.shape[0], parameters.shape[1]
    sensitive = y.shape[1] > lanes
    for i in range(states):
        for lane in range(lanes):
            registers[1 + i, lane] = y[i, lane]
    if field.input_values.shape[1]:
        _load_inputs(field.input_times, field.input_values, t, registers, 1 + states)
    if field.polynomial:
        _polynomial(field.code, parameters, forcing, registers, out)
    else:
        for lane in range(lanes):
            registers[0, lane] = t
        run_program(field.code, len(field.code) if sensitive else field.state_code, registers)
        for i in range(states):
            source = field.outputs[i]
            for lane in range(lanes):
                out[i, lane] = registers[source, lane] + forcing[i, lane]
    if sensitive:
        _sensitivities(field, parameters, y, out, registers, jacobian)


@leaf
def _load_inputs(knots: Array, values: Array, t: float, registers: Array, first: int) -> None:
    low, high = 0, len(knots) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] <= t:
            low = middle
        else:
            high = middle
    share = min(max((t - knots[low]) / (knots[high] - knots[low]), 0.0), 1.0)
    for k in range(values.shape[1]):
        value = values[low, k] + share * (values[high, k] - values[low, k])
        for lane in range(registers.shape[1]):
            registers[first + k, lane] = value


@leaf
def _polynomial(factors: Array, operators: Array, forcing: Array, z: Array, out: Array) -> None:
    width, lanes = len(factors), operators.shape[1]
    first = len(z) - width
    if lanes == 1:  # here the feature is the axis to vectorise
        for j in range(width):
            z[first + j, 0] = z[factors[j, 0], 0] * z[factors[j, 1], 0] * z[factors[j, 2], 0]
        for i in range(len(out)):
            total = forcing[i, 0]
            for j in range(width):
                total += operators[i * width + j, 0] * z[first + j, 0]
            out[i, 0] = total
        return
    for lane in range(0, lanes, WIDTH):
        for j in range(width):
            store_product(z, first + j, factors[j, 0], factors[j, 1], factors[j, 2], lane)
        for i in range(len(out)):
            store_sum(out, forcing, operators, z, i, first, width, lane)


@compiled
def run_program(code: Array, count: int, z: Array) -> None:
    """Run the first `count` instructions of `code`, (instructions, 3), on the registers `z`, (registers, lanes)."""
    first, lanes = len(z) - len(code), z.shape[1]
    for k in range(count):
        instruction, a, b, target = code[k, 0], code[k, 1], code[k, 2], first + k
        if instruction == op.ADD:
            for lane in range(lanes):
                z[target, lane] = z[a, lane] + z[b, lane]
        elif instruction == op.MULTIPLY:
            for lane in range(lanes):
                z[target, lane] = z[a, lane] * z[b, lane]
        else:
            for lane in range(lanes):
                z[target, lane] = _apply(instruction, z[a, lane], z[b, lane])


@leaf
def _apply(instruction: int, a: float, b: float) -> float:
    if instruction == op.DIVIDE:
        return a / b
    if instruction == op.POWER:
        return a**b
    if instruction == op.MINIMUM:
        return min(a, b)
    if instruction == op.MAXIMUM:
        return max(a, b)
    if instruction == op.EXP:
        return math.exp(a)
    if instruction == op.LOG:
        return math.log(a)
    if instruction == op.GUARDED_LOG:  # the factor in ∂(a^b)/∂b, which tends to zero with a
        return math.log(a) if a > 0.0 else 0.0
    if instruction == op.SQRT:
        return math.sqrt(a)
    if instruction == op.GUARDED_SQRT:
        return 0.0 if a < 0.0 else math.sqrt(a)
    if instruction == op.GUARDED_POWER:
        return 0.0 if a <= 0.0 and b != np.floor(b) else a**b
    if instruction == op.SIN:
        return math.sin(a)
    if instruction == op.COS:
        return math.cos(a)
    if instruction == op.TAN:
        return math.tan(a)
    if instruction == op.TANH:
        return math.tanh(a)
    if instruction == op.SINH:
        return math.sinh(a)
    if instruction == op.COSH:
        return math.cosh(a)
    if instruction == op.ASIN:
        return math.asin(a)
    if instruction == op.ACOS:
        return math.acos(a)
    if instruction == op.ATAN:
        return math.atan(a)
    if instruction == op.ABS:
        return abs(a)
    if instruction == op.SIGN:
        return 1.0 if a > 0.0 else -1.0 if a < 0.0 else 0.0
    return 1.0 if a >= 0.0 else 0.0


@leaf
def _sensitivities(field: Field, parameters: Array, y: Array, out: Array, z: Array, jacobian: Array) -> None:
    """Ṡ = (∂f/∂q) S + ∂f/∂(forcing, θ), in every lane but the first."""
    states, lanes = y.shape
    count, width = len(parameters), len(field.code)
    for i in range(states):
        for k in range(states):
            entry = 0.0 if field.polynomial else z[field.outputs[states * (1 + i) + k], 0]
            jacobian[i, k] = entry if math.isfinite(entry) else 0.0  # as √q has at q = 0
    if field.polynomial:
        for j in range(width):
            for slot in range(3):
                k = field.code[j, slot] - 1
                if 0 <= k < states:
                    others = z[field.code[j, (slot + 1) % 3], 0] * z[field.code[j, (slot + 2) % 3], 0]
                    for i in range(states):
                        jacobian[i, k] += parameters[i * width + j, 0] * others
    offset = 1 + 2 * states
    for i in range(states):
        rate = out[i, 0]
        for lane in range(lanes):
            out[i, lane] = 0.0
        for k in range(0, states - 1, 2):
            a, b = jacobian[i, k], jacobian[i, k + 1]
            for lane in range(lanes):
                out[i, lane] += a * y[k, lane] + b * y[k + 1, lane]
        if states % 2:
            a = jacobian[i, states - 1]
            for lane in range(lanes):
                out[i, lane] += a * y[states - 1, lane]
        out[i, 0] = rate
        out[i, 1 + states + i] += 1.0
        if field.polynomial:
            for j in range(width if lanes > offset else 0):
                out[i, offset + i * width + j] += z[len(z) - width + j, 0]
        else:
            for k in range(count):
                out[i, offset + k] += z[field.outputs[states * (1 + states) + i * count + k], 0]
