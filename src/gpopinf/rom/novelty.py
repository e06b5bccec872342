"""A backtest vouches only for what it tested. How far a forecast's start and inputs lie from that, and what it costs.

Each distance is to the nearest state in the data, beside the data's size, less the distance that the backtests spanned.
"""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

_NEAR = 0.2  # a distance over which dynamics are taken to hold
_DETUNING = 0.5  # the relative error of the dynamics' rates, a unit of distance away
_MEMORIES = np.array([1.0, 4.0, 16.0])  # in natural times
_MOST = 2.0  # times the climate
_STEPS, _COMPARED = 1200, 300


def _nearest(points: Array, known: Array) -> Array:
    squares = np.sum(points**2, axis=1)[:, None] + np.sum(known**2, axis=1) - 2 * points @ known.T
    return np.asarray(np.sqrt(np.maximum(squares.min(axis=1), 0)))


def from_a_new_start(runs: Sequence[Trajectory], scenario: Scenario, climate: Array, natural_time: float) -> Array:
    """The sd to add, as a share of `climate`, (T,). Rates that are a little wrong put a forecast out of phase."""
    if scenario.start is None or scenario.inputs.width:  # inputs soon make a plant forget its start
        return np.zeros(len(scenario.times))
    states = [each.values for each in runs]
    tested = max(float(np.median(np.linalg.norm(np.diff(each, axis=0), axis=1))) / 2 for each in states)
    for k in range(len(runs) if len(runs) > 1 else 0):
        tested = max(tested, _nearest(states[k][:1], np.vstack(states[:k] + states[k + 1 :]))[0])
    distance = (_nearest(scenario.start.values[:1], np.vstack(states))[0] - tested) / np.linalg.norm(climate)
    lead = np.maximum(scenario.times - scenario.start_time, 0)
    return np.asarray(np.minimum(_DETUNING * max(distance - _NEAR, 0) * lead / natural_time, 1))


def _responses(inputs: Signal, first: float, last: float, natural_time: float) -> tuple[Array, Array]:
    """Even times, and the states of first-order lags that the inputs drive, (steps, memories, p)."""
    times = np.linspace(first, last, _STEPS)
    values, kept = inputs(times), np.exp(-(times[1] - times[0]) / (_MEMORIES[:, None] * natural_time))
    states = np.empty((_STEPS, len(_MEMORIES), inputs.width))
    state = values[: _STEPS // 4].mean(axis=0)
    for k, value in enumerate(values):
        states[k] = state = value + kept * (state - value)
    return times, states


def under_new_inputs(runs: Sequence[Trajectory], scenario: Scenario, natural_time: float) -> Array:
    """The same, (T,). Inputs are compared by the states to which they would drive a simple plant."""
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
    excess = np.maximum(_nearest(asked, known[:: -(-len(known) // (2 * _STEPS))]) - 2 * tested - _NEAR, 0)
    excess[times <= (data.times[-1] if scenario.continues else first + _MEMORIES[1] * natural_time)] = 0
    # An error that such inputs have revealed is the model's own, so it stays.
    return np.asarray(np.interp(scenario.times, times, np.minimum(np.maximum.accumulate(excess), _MOST)))
