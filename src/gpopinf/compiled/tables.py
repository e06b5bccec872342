"""The plain arrays through which a model is described to the compiled routines."""

from typing import NamedTuple

from gpopinf.runtime.arrays import Array

# The instructions of a program: those with two operands,
ADD = 0
MULTIPLY = 1
DIVIDE = 2
POWER = 3
MINIMUM = 4
MAXIMUM = 5

# those with one,
EXP = 6
LOG = 7
GUARDED_LOG = 8  # zero unless the operand is positive
SQRT = 9
SIN = 10
COS = 11
TAN = 12
TANH = 13
SINH = 14
COSH = 15
ASIN = 16
ACOS = 17
ATAN = 18
ABS = 19
SIGN = 20
STEP = 21  # Heaviside's function, which is 1 at zero

# and two that are zero where the plain ones are not real.
GUARDED_SQRT = 22
GUARDED_POWER = 23

# Values of `Control.method`.
AUTO = 0  # explicit, until the problem proves to be stiff
EXPLICIT = 1
STIFF = 2


class Field(NamedTuple):
    """A vector field f(t, q; θ) with r states and p inputs.

    A polynomial field is f = O d(q, u), where feature j is the product of the three entries `code[j]` of (1, q, u).

    Otherwise `code` is a program. The registers start as (t, q, u, θ, constants), and each row of `code`, which holds
    an instruction and the registers of two operands, writes one more. `outputs` lists the registers that hold f, and
    then ∂f/∂q and ∂f/∂θ by rows. The first `state_code` instructions are enough for f. If f jumps where any of
    `switches` functions g changes sign, `outputs` continues with g, ∂g/∂q and ∂g/∂θ for each of them.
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
    """The integrator's settings. A solution fails when |q − centre| exceeds `radius` in any state."""

    rtol: float
    atol: Array  # (r,)
    centre: Array  # (r,)
    radius: Array  # (r,)
    max_step: float
    max_steps: int
    method: int  # AUTO, EXPLICIT or STIFF
    stop_at_failure: bool  # whether one failed draw ends its whole block
