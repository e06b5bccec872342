"""Solutions of a model for many parameter draws, or for one with its sensitivities."""

import math
from functools import cache

import numpy as np

from gpopinf.compiled import tables
from gpopinf.compiled.advance import advance
from gpopinf.compiled.linking import address_of
from gpopinf.compiled.tables import Control, Field
from gpopinf.compiled.vectors import WIDTH
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.threads import map_threads

BLOCK = 32  # draws that share their steps; fixed, so that the numbers do not depend on the thread count
_METHODS = {"auto": tables.AUTO, "explicit": tables.EXPLICIT, "stiff": tables.STIFF}
_UNBOUNDED = 1e12  # times a state's size
_WORK_WORTH_THREADS = 200_000  # draws x parameters x times


def make_control(
    size: Array,
    *,
    rtol: float = 1e-6,
    floor: float = 1.0,
    centre: Array | None = None,
    radius: Array | None = None,
    max_step: float = np.inf,
    max_steps: int = 200_000,
    method: str = "auto",
    stop_at_failure: bool = False,
) -> Control:
    """The integrator's settings, which keep each step's error under rtol · (floor · size + |q|).

    `size`, (r,), is typical of each state. A solution is dropped once |q − centre| exceeds `radius` in any state.
    """
    size = np.asarray(size, dtype=float)
    return Control(
        rtol=float(rtol),
        atol=rtol * floor * size,
        centre=np.zeros(len(size)) if centre is None else np.array(centre, dtype=float),
        radius=_UNBOUNDED * size if radius is None else np.array(radius, dtype=float),
        max_step=float(max_step),
        max_steps=int(max_steps),
        method=_METHODS[method],
        stop_at_failure=stop_at_failure,
    )


@cache
def integrator_address() -> int:
    """The address of `advance`, for a compiled routine that calls it on a polynomial's field and contiguous arrays."""
    field = Polynomial(1, "A").field(Signal.none())
    vector = np.ones(1)
    matrix = np.ones((1, 1))
    return address_of(advance, field, make_control(vector), matrix, matrix, matrix, 0.0, vector, matrix[None], 0.0)


def solve_ensemble(
    field: Field,
    control: Control,
    parameters: Array,
    initial: Array,
    start: float,
    times: Array,
    *,
    forcing: Array | None = None,
    block: int = BLOCK,
) -> Array:
    """Solve dq/dt = f(t, q; θ) + forcing from q(start) = initial, for each row θ of `parameters`.

    `initial` and `forcing` are (r,) or (draws, r); `times` is sorted and not before `start`.
    Returns (draws, times, r), NaN from where a draw left the bound or could not be integrated.
    """
    draws = len(parameters)
    states = len(control.atol)
    initial = np.broadcast_to(initial, (draws, states))
    forcing = np.broadcast_to(0.0 if forcing is None else forcing, (draws, states))
    times = np.array(times, dtype=float)
    solutions = np.empty((draws, len(times), states))

    def solve_block(first: int) -> None:
        # The draws are the innermost axis. They fill whole vectors, for which the last draw is repeated.
        count = min(block, draws - first)
        lanes = 1 if count == 1 else math.ceil(count / WIDTH) * WIDTH
        rows = np.minimum(first + np.arange(lanes), first + count - 1)
        block_parameters = np.array(parameters[rows].T, dtype=float, order="C")
        block_forcing = np.array(forcing[rows].T, dtype=float, order="C")
        block_initial = np.array(initial[rows].T, dtype=float, order="C")
        output = np.empty((len(times), states, lanes))
        advance(field, control, block_parameters, block_forcing, block_initial, float(start), times, output, 0.0)
        solutions[first : first + count] = output[:, :, :count].transpose(2, 0, 1)

    block_starts = range(0, draws, block)
    if parameters.size * len(times) < _WORK_WORTH_THREADS or block == 1:
        for first in block_starts:
            solve_block(first)
    else:
        map_threads(solve_block, block_starts)
    return solutions


def solve_sensitivities(
    field: Field, control: Control, parameters: Array, initial: Array, start: float, times: Array
) -> tuple[Array, Array, Array]:
    """Solve dq/dt = f(t, q; θ) for one θ, together with its forward sensitivity equations.

    Returns q, (times, r); ∂q/∂q(start), (times, r, r); and ∂q/∂θ, (times, r, len(θ)). They are NaN where it failed.
    """
    no_forcing = np.zeros(len(initial))
    path, by_start, _, by_parameters = solve_forced(field, control, parameters, initial, start, times, no_forcing)
    return path, by_start, by_parameters


def solve_forced(
    field: Field, control: Control, parameters: Array, initial: Array, start: float, times: Array, forcing: Array
) -> tuple[Array, Array, Array, Array]:
    """As `solve_sensitivities`, under a constant `forcing`, (r,). The third result is ∂q/∂forcing, (times, r, r)."""
    # The integrator advances one matrix, [q | ∂q/∂q(start) | ∂q/∂forcing | ∂q/∂θ].
    states = len(initial)
    by_start = slice(1, 1 + states)
    by_forcing = slice(1 + states, 1 + 2 * states)
    by_parameters = slice(1 + 2 * states, None)
    augmented = np.zeros((states, 1 + 2 * states + len(parameters)))
    augmented[:, 0] = initial
    augmented[:, by_start] = np.eye(states)

    parameter_column = np.array(parameters, dtype=float)[:, None].copy()
    forcing_column = np.array(forcing, dtype=float).reshape(states, 1)
    times = np.array(times, float)
    output = np.empty((len(times), *augmented.shape))
    advance(field, control, parameter_column, forcing_column, augmented, float(start), times, output, 0.0)
    return output[:, :, 0], output[:, :, by_start], output[:, :, by_forcing], output[:, :, by_parameters]
