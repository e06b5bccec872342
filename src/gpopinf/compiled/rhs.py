"""Right-hand sides on (r, lanes) arrays. A lane is a column: it is the innermost axis, so the loops vectorise.

In an ensemble each lane is a draw, with its own column of parameters; there is one lane, or a multiple of `WIDTH`.
With sensitivities there is one column of parameters, and the lanes are q, ∂q/∂q₀ (r), ∂q/∂(constant forcing) (r)
and ∂q/∂θ, which a polynomial may omit.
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
    """Working memory for `evaluate`, (registers, draws), with whatever does not change in time filled in.

    The rows are (1, q, u, features) for a polynomial, and (t, q, u, θ, constants, results) for a program.
    """
    parameter_count, draws = parameters.shape
    variable_count = 1 + states + field.input_values.shape[1]
    if field.polynomial:
        return np.ones((variable_count + len(field.code), draws))

    registers = np.zeros((variable_count + parameter_count + len(field.constants) + len(field.code), draws))
    for lane in range(draws):
        for k in range(parameter_count):
            registers[variable_count + k, lane] = parameters[k, lane]
        for k in range(len(field.constants)):
            registers[variable_count + parameter_count + k, lane] = field.constants[k]
    return registers


@leaf
def evaluate(
    field: Field, parameters: Array, forcing: Array, t: float, y: Array, out: Array, registers: Array, jacobian: Array
) -> None:
    """Write dy/dt = f(t, y; θ) + forcing to `out`, (r, lanes).

    `y` holds sensitivities if it has more lanes than `parameters`. `jacobian`, (r, r), is working memory for them.
    """
    states = y.shape[0]
    draws = parameters.shape[1]
    has_sensitivities = y.shape[1] > draws
    for i in range(states):
        for lane in range(draws):
            registers[1 + i, lane] = y[i, lane]
    if field.input_values.shape[1]:
        _load_inputs(field.input_times, field.input_values, t, registers, 1 + states)

    if field.polynomial:
        _evaluate_polynomial(field.code, parameters, forcing, registers, out)
    else:
        for lane in range(draws):
            registers[0, lane] = t
        run_program(field.code, len(field.code) if has_sensitivities else field.state_code, registers)
        for i in range(states):
            register = field.outputs[i]
            for lane in range(draws):
                out[i, lane] = registers[register, lane] + forcing[i, lane]

    if has_sensitivities:
        _evaluate_sensitivities(field, parameters, y, out, registers, jacobian)


@leaf
def _load_inputs(knots: Array, values: Array, t: float, registers: Array, first_register: int) -> None:
    """Write u(t) to the registers. It is linear between the knots, and constant beyond them."""
    low = 0
    high = len(knots) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] <= t:
            low = middle
        else:
            high = middle

    fraction = min(max((t - knots[low]) / (knots[high] - knots[low]), 0.0), 1.0)
    for k in range(values.shape[1]):
        value = values[low, k] + fraction * (values[high, k] - values[low, k])
        for lane in range(registers.shape[1]):
            registers[first_register + k, lane] = value


@leaf
def _evaluate_polynomial(factors: Array, operators: Array, forcing: Array, registers: Array, out: Array) -> None:
    """out = O d + forcing, where the feature dⱼ is the product of the three registers `factors[j]`.

    `operators`, (r · features, draws), holds each draw's O by rows. The features are left in the last registers.
    """
    width = len(factors)
    draws = operators.shape[1]
    first_feature = len(registers) - width

    if draws == 1:  # here the feature is the axis to vectorise
        for j in range(width):
            first_two_factors = registers[factors[j, 0], 0] * registers[factors[j, 1], 0]
            registers[first_feature + j, 0] = first_two_factors * registers[factors[j, 2], 0]
        for i in range(len(out)):
            total = forcing[i, 0]
            for j in range(width):
                total += operators[i * width + j, 0] * registers[first_feature + j, 0]
            out[i, 0] = total
        return

    for lane in range(0, draws, WIDTH):
        for j in range(width):
            store_product(registers, first_feature + j, factors[j, 0], factors[j, 1], factors[j, 2], lane)
        for i in range(len(out)):
            store_sum(out, forcing, operators, registers, i, first_feature, width, lane)


@compiled
def run_program(code: Array, count: int, registers: Array) -> None:
    """Run the first `count` instructions of `code`, (instructions, 3), on `registers`, (registers, lanes)."""
    first_result = len(registers) - len(code)
    lanes = registers.shape[1]
    for k in range(count):
        instruction = code[k, 0]
        left = code[k, 1]
        right = code[k, 2]
        target = first_result + k

        # The two commonest instructions have loops of their own, which vectorise.
        if instruction == op.ADD:
            for lane in range(lanes):
                registers[target, lane] = registers[left, lane] + registers[right, lane]
        elif instruction == op.MULTIPLY:
            for lane in range(lanes):
                registers[target, lane] = registers[left, lane] * registers[right, lane]
        else:
            for lane in range(lanes):
                registers[target, lane] = _apply(instruction, registers[left, lane], registers[right, lane])


@leaf
def _apply(instruction: int, x: float, y: float) -> float:
    """The result of any instruction but ADD and MULTIPLY on the operands x and y. A unary one ignores y."""
    if instruction == op.DIVIDE:
        return x / y
    if instruction == op.POWER:
        return x**y
    if instruction == op.MINIMUM:
        return min(x, y)
    if instruction == op.MAXIMUM:
        return max(x, y)
    if instruction == op.EXP:
        return math.exp(x)
    if instruction == op.LOG:
        return math.log(x)
    if instruction == op.GUARDED_LOG:  # for ∂(xʸ)/∂y = xʸ log x, which tends to zero with x
        return math.log(x) if x > 0.0 else 0.0
    if instruction == op.SQRT:
        return math.sqrt(x)
    if instruction == op.GUARDED_SQRT:
        return 0.0 if x < 0.0 else math.sqrt(x)
    if instruction == op.GUARDED_POWER:
        return 0.0 if x <= 0.0 and y != np.floor(y) else x**y
    if instruction == op.SIN:
        return math.sin(x)
    if instruction == op.COS:
        return math.cos(x)
    if instruction == op.TAN:
        return math.tan(x)
    if instruction == op.TANH:
        return math.tanh(x)
    if instruction == op.SINH:
        return math.sinh(x)
    if instruction == op.COSH:
        return math.cosh(x)
    if instruction == op.ASIN:
        return math.asin(x)
    if instruction == op.ACOS:
        return math.acos(x)
    if instruction == op.ATAN:
        return math.atan(x)
    if instruction == op.ABS:
        return abs(x)
    if instruction == op.SIGN:
        if x > 0.0:
            return 1.0
        return -1.0 if x < 0.0 else 0.0
    return 1.0 if x >= 0.0 else 0.0  # STEP


@leaf
def _evaluate_sensitivities(
    field: Field, parameters: Array, y: Array, out: Array, registers: Array, jacobian: Array
) -> None:
    """Write the forward sensitivity equations, Ṡ = (∂f/∂q) S + [0 | I | ∂f/∂θ], to every lane of `out` but the first.

    `y` is [q | S], where S = [∂q/∂q₀ | ∂q/∂forcing | ∂q/∂θ]. The registers must hold the evaluation of f at q.
    """
    states, lanes = y.shape
    parameter_count = len(parameters)
    width = len(field.code)

    # ∂f/∂q. A program has computed it, and a polynomial's follows from the product rule.
    for i in range(states):
        for k in range(states):
            entry = 0.0 if field.polynomial else registers[field.outputs[states * (1 + i) + k], 0]
            jacobian[i, k] = entry if math.isfinite(entry) else 0.0  # that of √q is infinite at q = 0
    if field.polynomial:
        for j in range(width):
            for slot in range(3):
                state = field.code[j, slot] - 1
                if 0 <= state < states:
                    second_factor = registers[field.code[j, (slot + 1) % 3], 0]
                    third_factor = registers[field.code[j, (slot + 2) % 3], 0]
                    other_factors = second_factor * third_factor
                    for i in range(states):
                        jacobian[i, state] += parameters[i * width + j, 0] * other_factors

    first_parameter_lane = 1 + 2 * states
    for i in range(states):
        # Row i of (∂f/∂q) S, two terms at a time. The loops cover every lane, so dq/dt is put back afterwards.
        state_derivative = out[i, 0]
        for lane in range(lanes):
            out[i, lane] = 0.0
        for k in range(0, states - 1, 2):
            even_entry = jacobian[i, k]
            odd_entry = jacobian[i, k + 1]
            for lane in range(lanes):
                out[i, lane] += even_entry * y[k, lane] + odd_entry * y[k + 1, lane]
        if states % 2:
            last_entry = jacobian[i, states - 1]
            for lane in range(lanes):
                out[i, lane] += last_entry * y[states - 1, lane]
        out[i, 0] = state_derivative

        # Row i of [0 | I | ∂f/∂θ]. A polynomial's derivatives with respect to row i of O are its features.
        out[i, 1 + states + i] += 1.0
        if field.polynomial:
            features_to_add = width if lanes > first_parameter_lane else 0
            for j in range(features_to_add):
                out[i, first_parameter_lane + i * width + j] += registers[len(registers) - width + j, 0]
        else:
            for k in range(parameter_count):
                output = states * (1 + states) + i * parameter_count + k
                out[i, first_parameter_lane + k] += registers[field.outputs[output], 0]
