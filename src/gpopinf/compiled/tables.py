"""The plain arrays through which a model is described to the kernels."""

from typing import NamedTuple

from gpopinf.runtime.arrays import Array

# Instructions of a program; the binary ones come first.
ADD, MULTIPLY, DIVIDE, POWER, MINIMUM, MAXIMUM = range(6)
EXP, LOG, GUARDED_LOG, SQRT, SIN, COS, TAN, TANH, SINH, COSH, ASIN, ACOS, ATAN, ABS, SIGN, STEP = range(6, 22)
GUARDED_SQRT, GUARDED_POWER = range(22, 24)  # zero where the plain ones are not real

# Values of `Control.method`.
AUTO, EXPLICIT, STIFF = range(3)


class Field(NamedTuple):
    """A vector field f(t, q; θ) with r states and p inputs.

    A polynomial one has f = O d(q, u), where feature j is the product of the three entries `code[j]` of
    (1, q, u). Otherwise `code` is a program: row k, (instruction, a, b), writes a new register. The
    registers start as (t, q, u, θ, constants). `outputs` names those that hold f, then ∂f/∂q and ∂f/∂θ
    by rows, and the first `state_code` instructions are enough for f. If f jumps where any of `switches`
    functions g changes sign, `outputs` goes on with each one's g, ∂g/∂q and ∂g/∂θ.
    """

    polynomial: bool
    code: Array  # (instructions, 3)
    state_code: int
    constants: Array
    outputs: Array
    input_times: Array  # (knots,)
    input_values: Array  # (knots, p), linear between the knots
    corners: Array  # times at which a step must end, because an input turns sharply
    switches: int = 0


class Control(NamedTuple):
    """How to integrate. A solution fails when |q − centre| passes `radius`."""

    rtol: float
    atol: Array  # (r,)
    centre: Array  # (r,)
    radius: Array  # (r,)
    max_step: float
    max_steps: int
    method: int
    stop_at_failure: bool
