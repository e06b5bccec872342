"""Solutions of a model for many parameter draws, or for one with its sensitivities."""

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
    """Keep each step's error under rtol · (floor · size + |q|), where `size`, (r,), is typical of each state."""
    size = np.asarray(size, dtype=float)
    return Control(
        float(rtol),
        rtol * floor * size,
        np.zeros(len(size)) if centre is None else np.array(centre, dtype=float),
        _UNBOUNDED * size if radius is None else np.array(radius, dtype=float),
        float(max_step),
        int(max_steps),
        _METHODS[method],
        stop_at_failure,
    )


@cache
def integrator_address() -> int:
    """For a kernel that calls `advance` on a polynomial's field and contiguous arrays."""
    field, row, table = Polynomial(1, "A").field(Signal.none()), np.ones(1), np.ones((1, 1))
    return address_of(advance, field, make_control(row), table, table, table, 0.0, row, table[None], 0.0)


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
    draws, states = len(parameters), len(control.atol)
    initial = np.broadcast_to(initial, (draws, states))
    forcing = np.broadcast_to(0.0 if forcing is None else forcing, (draws, states))
    times = np.array(times, dtype=float)
    solutions = np.empty((draws, len(times), states))

    def solve_block(first: int) -> None:
        count = min(block, draws - first)
        lanes = count if count == 1 else -(-count // WIDTH) * WIDTH  # whole vectors; the last draw is repeated
        rows = np.minimum(first + np.arange(lanes), first + count - 1)
        theta, push, y = (np.array(a[rows].T, dtype=float, order="C") for a in (parameters, forcing, initial))
        out = np.empty((len(times), states, lanes))
        advance(field, control, theta, push, y, float(start), times, out, 0.0)
        solutions[first : first + count] = out[:, :, :count].transpose(2, 0, 1)

    firsts = range(0, draws, block)
    if parameters.size * len(times) < _WORK_WORTH_THREADS or block == 1:
        for first in firsts:
            solve_block(first)
    else:
        map_threads(solve_block, firsts)
    return solutions


def solve_sensitivities(
    field: Field, control: Control, parameters: Array, initial: Array, start: float, times: Array
) -> tuple[Array, Array, Array]:
    """q, (times, r); ∂q/∂q(start), (times, r, r); and ∂q/∂θ, (times, r, len(θ)). NaN where it failed."""
    path, by_start, _, by_theta = solve_forced(
        field, control, parameters, initial, start, times, np.zeros(len(initial))
    )
    return path, by_start, by_theta


def solve_forced(
    field: Field, control: Control, parameters: Array, initial: Array, start: float, times: Array, forcing: Array
) -> tuple[Array, Array, Array, Array]:
    """As `solve_sensitivities`, under a constant `forcing`, (r,). The third result is ∂q/∂forcing, (times, r, r)."""
    states = len(initial)
    y = np.zeros((states, 1 + 2 * states + len(parameters)))
    y[:, 0], y[:, 1 : 1 + states] = initial, np.eye(states)
    out = np.empty((len(times), *y.shape))
    theta = np.array(parameters, dtype=float)[:, None].copy()
    advance(
        field,
        control,
        theta,
        np.array(forcing, dtype=float).reshape(states, 1),
        y,
        float(start),
        np.array(times, float),
        out,
        0.0,
    )
    return out[:, :, 0], out[:, :, 1 : 1 + states], out[:, :, 1 + states : 1 + 2 * states], out[:, :, 1 + 2 * states :]
