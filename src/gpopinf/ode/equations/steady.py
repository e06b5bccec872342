"""A steady start: the states settle under the conditions that hold just before an experiment begins."""

import numpy as np

from gpopinf.compiled.tables import Field
from gpopinf.dynamics.integrate import make_control, solve_ensemble, solve_sensitivities
from gpopinf.dynamics.signal import Signal
from gpopinf.ode.equations.system import Ode
from gpopinf.runtime.arrays import Array

_WAITS = 10.0 ** np.arange(1, 10, 2)  # in spans of the data; each is tried if the one before was too short
_AT_REST = 1e-6  # the relative change, in the last two thirds of a wait, of a state that has settled
_JUST_BEFORE = 1e-6  # of the span
_TOLERANCE, _FLOOR, _MOST_STEPS = 1e-7, 1e-3, 5000


class Settling:
    """Time and the inputs stand still meanwhile. States that never come to rest are NaN."""

    def __init__(self, ode: Ode, experiment: int, start: float, field: Field, size: Array, span: float) -> None:
        before = np.array([start - _JUST_BEFORE * span])
        self._field = ode.frozen_field(before[0], Signal(field.input_times, field.input_values)(before)[0])
        self._control = make_control(size, rtol=_TOLERANCE, floor=_FLOOR, max_steps=_MOST_STEPS)
        self._ode, self._size, self._span, self._reset = ode, size, span, ode.reset(experiment)

    def _at_rest(self, path: Array) -> Array:
        """For a path of two times, (..., 2, r). One that has failed is not worth waiting for either."""
        change = np.abs(path[..., 1, :] - path[..., 0, :])
        return np.asarray(~(change > _AT_REST * (np.abs(path[..., 1, :]) + _FLOOR * self._size)).any(axis=-1))

    def states(self, theta: Array, states: Array) -> Array:
        """(draws, r), from `states` of that shape."""
        moving = np.flatnonzero(np.isfinite(states).all(axis=1))
        for wait in _WAITS * self._span:
            times = np.array([wait / np.pi, wait])
            path = solve_ensemble(self._field, self._control, theta[moving], states[moving], 0.0, times, block=1)
            states[moving] = path[:, 1]
            if not len(moving := moving[~self._at_rest(path)]):
                break
        states[moving] = np.nan
        rows, values = self._reset
        if len(rows):
            states[:, rows] = values.timeless(theta)[0]
        return states

    def linearised(self, theta: Array, state: Array) -> tuple[Array, Array, Array]:
        """q, (r,); ∂q/∂`state`, (r, r); and ∂q/∂θ, (r, P)."""
        # Experiments often differ only in what comes after the start, and then they settle once.
        field, first = self._field, 1 + len(state) + self._field.input_values.shape[1]
        used = np.isin(first + np.arange(len(theta)), np.append(field.code[:, 1:], field.outputs))
        key = np.concatenate([theta[used], state, field.constants, field.input_values[0], self._size]).tobytes()
        if (last := self._ode.last_settled)[0] != key:
            last = self._ode.last_settled = key, self._settled(theta, state)
        state, by_start, by_theta = (each.copy() for each in last[1])
        rows, values = self._reset
        if len(rows):
            (state[rows],), (by_theta[rows],) = values.timeless(theta[None])
            by_start[rows] = 0
        return state, by_start, by_theta

    def _settled(self, theta: Array, state: Array) -> tuple[Array, Array, Array]:
        by_start, by_theta = np.eye(len(state)), np.zeros((len(state), len(theta)))
        for wait in _WAITS * self._span:
            times = np.array([wait / np.pi, wait])
            path, step, direct = solve_sensitivities(self._field, self._control, theta, state, 0.0, times)
            state, by_start, by_theta = path[1], step[1] @ by_start, step[1] @ by_theta + direct[1]
            if self._at_rest(path):
                break
        else:
            state = np.full(len(state), np.nan)
        return state, by_start, by_theta
