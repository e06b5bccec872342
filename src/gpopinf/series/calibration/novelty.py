"""A backtest vouches only for what it tested. How far a forecast's start and inputs lie from that.

Each distance is to the nearest state in the data, beside the data's size, less the distance that the backtests spanned.
"""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

_NEAR_START, _NEAR_INPUTS = 0.15, 0.05  # distances over which any dynamics are taken to hold
_MEMORIES = np.array([0.1, 1.0, 4.0, 16.0])  # in natural times
_STEPS, _COMPARED = 1200, 300


def _nearest(points: Array, known: Array) -> Array:
    squares = np.sum(points**2, axis=1)[:, None] + np.sum(known**2, axis=1) - 2 * points @ known.T
    return np.asarray(np.sqrt(np.maximum(squares.min(axis=1), 0)))


def start_distance(runs: Sequence[Trajectory], scenario: Scenario, marginal_sd: Array) -> float:
    """Beside `marginal_sd`. It is zero with inputs, which soon make a plant forget its start."""
    if scenario.start is None or scenario.inputs.width:
        return 0.0
    states = [each.values for each in runs]
    tested = max(float(np.median(np.linalg.norm(np.diff(each, axis=0), axis=1))) / 2 for each in states)
    for k in range(len(runs) if len(runs) > 1 else 0):
        tested = max(tested, _nearest(states[k][:1], np.vstack(states[:k] + states[k + 1 :]))[0])
    distance = (_nearest(scenario.start.values[:1], np.vstack(states))[0] - tested) / np.linalg.norm(marginal_sd)
    return float(max(distance - _NEAR_START, 0))


def _responses(inputs: Signal, first: float, last: float, natural_time: float) -> tuple[Array, Array]:
    """Even times, and the states of first-order lags xₖ − a xₖ₋₁ = (1 − a) uₖ, (steps, memories, p)."""
    from scipy.linalg import solve_banded

    times = np.linspace(first, last, _STEPS)
    values, ones = inputs(times), np.ones(_STEPS)
    level = values[: _STEPS // 4].mean(axis=0)
    kept = np.exp(-(times[1] - times[0]) / (_MEMORIES * natural_time))
    states = [solve_banded((1, 0), [ones, -a * ones], (1 - a) * (values - level)) for a in kept]
    return times, level + np.stack(states, axis=1)


def input_distance(runs: Sequence[Trajectory], scenario: Scenario, natural_time: float) -> Array:
    """The greatest so far, (T,). Inputs are compared by the states to which they would drive a simple plant."""
    data = runs[scenario.trajectory]
    first = data.times[0] if scenario.continues else scenario.start_time
    if not scenario.inputs.width or scenario.times[-1] <= first:
        return np.zeros(len(scenario.times))
    known = np.vstack([_responses(each.inputs, each.times[0], each.times[-1], natural_time)[1] for each in runs])
    times, asked = _responses(scenario.inputs, first, scenario.times[-1], natural_time)
    centre, size = known.mean(axis=0), np.maximum(known.std(axis=0), known.std(axis=(0, 1)) / 2)
    # An idle input is left out, as it has its own rule.
    size = np.where(size > 1e-6 * np.abs(centre), size, np.inf) * np.sqrt(known[0].size)
    known, asked = (((each - centre) / size).reshape(len(each), -1) for each in (known, asked))
    early, late = np.split(known, [2 * len(known) // 3])
    tested = np.quantile(_nearest(late[:: len(late) // _COMPARED], early[:: -(-len(early) // _STEPS)]), 0.9)
    excess = np.maximum(_nearest(asked, known[:: -(-len(known) // (2 * _STEPS))]) - tested - _NEAR_INPUTS, 0)
    excess[times <= (data.times[-1] if scenario.continues else first + _MEMORIES[2] * natural_time)] = 0
    # An error that such inputs have revealed is the model's own, so it stays.
    return np.asarray(np.interp(scenario.times, times, np.maximum.accumulate(excess)))
