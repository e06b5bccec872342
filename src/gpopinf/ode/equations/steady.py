"""A steady start (pre-equilibration): the states settle under the conditions just before an experiment begins."""

import numpy as np

from gpopinf.compiled.tables import Field
from gpopinf.dynamics.integrate import make_control, solve_ensemble, solve_sensitivities
from gpopinf.dynamics.signal import Signal
from gpopinf.ode.equations.system import Ode
from gpopinf.runtime.arrays import Array

_DURATIONS = 10.0 ** np.arange(1, 10, 2)  # in time spans of the data; each is tried if the one before was too short
_STEADY_CHANGE = 1e-6  # the largest relative change of a settled state, over about the last two thirds of a duration
_TIME_BEFORE_START = 1e-6  # relative to the time span: when the time and the inputs are frozen
_TOLERANCE = 1e-7
_FLOOR = 1e-3  # errors and changes are relative down to this fraction of a state's size
_MOST_STEPS = 5000


class SteadyStateSolver:
    """Integrates to the steady state, with the time and the inputs frozen. States that never settle are NaN."""

    def __init__(self, ode: Ode, experiment: int, start: float, field: Field, size: Array, span: float) -> None:
        frozen_time = np.array([start - _TIME_BEFORE_START * span])
        inputs = Signal(field.input_times, field.input_values)
        self._field = ode.frozen_field(frozen_time[0], inputs(frozen_time)[0])
        self._control = make_control(size, rtol=_TOLERANCE, floor=_FLOOR, max_steps=_MOST_STEPS)
        self._ode = ode
        self._size = size
        self._span = span
        self._reset_rows, self._reset_values = ode.reset(experiment)

    def _has_settled(self, path: Array) -> Array:
        """Whether a path of two times, (..., 2, r), is steady. So is one that has failed, as waiting cannot help it."""
        change = np.abs(path[..., 1, :] - path[..., 0, :])
        magnitude = np.abs(path[..., 1, :]) + _FLOOR * self._size
        is_moving = (change > _STEADY_CHANGE * magnitude).any(axis=-1)
        return np.asarray(~is_moving)

    def states(self, theta: Array, states: Array) -> Array:
        """Advance `states`, (draws, r), in place to the steady states, apply any resets, and return them."""
        moving = np.flatnonzero(np.isfinite(states).all(axis=1))
        for duration in _DURATIONS * self._span:
            times = np.array([duration / np.pi, duration])
            path = solve_ensemble(self._field, self._control, theta[moving], states[moving], 0.0, times, block=1)
            states[moving] = path[:, 1]
            moving = moving[~self._has_settled(path)]
            if not len(moving):
                break
        states[moving] = np.nan

        if self._reset_rows:
            states[:, self._reset_rows] = self._reset_values.at_parameters(theta)[0]
        return states

    def linearised(self, theta: Array, state: Array) -> tuple[Array, Array, Array]:
        """The steady state q, (r,), after any resets; ∂q/∂`state`, (r, r); and ∂q/∂θ, (r, P)."""
        # Experiments often differ only in what comes after the start, so the last result is cached.
        key = self._cache_key(theta, state)
        cached_key, result = self._ode.last_steady_state
        if cached_key != key:
            result = self._settle(theta, state)
            self._ode.last_steady_state = (key, result)

        steady_state = result[0].copy()
        by_start = result[1].copy()
        by_theta = result[2].copy()
        if self._reset_rows:
            (values,), (values_by_theta,) = self._reset_values.at_parameters(theta[None])
            steady_state[self._reset_rows] = values
            by_theta[self._reset_rows] = values_by_theta
            by_start[self._reset_rows] = 0
        return steady_state, by_start, by_theta

    def _cache_key(self, theta: Array, state: Array) -> bytes:
        """What the steady state depends on. Entries of θ that the frozen field never reads are left out."""
        field = self._field
        first_theta_register = 1 + len(state) + field.input_values.shape[1]  # the registers start as (t, q, u, θ)
        read_registers = np.append(field.code[:, 1:], field.outputs)
        is_used = np.isin(first_theta_register + np.arange(len(theta)), read_registers)
        return np.concatenate([theta[is_used], state, field.constants, field.input_values[0], self._size]).tobytes()

    def _settle(self, theta: Array, state: Array) -> tuple[Array, Array, Array]:
        """As `linearised`, before the resets. The chain rule joins the sensitivities of successive durations."""
        by_start = np.eye(len(state))
        by_theta = np.zeros((len(state), len(theta)))
        for duration in _DURATIONS * self._span:
            times = np.array([duration / np.pi, duration])
            path, path_by_state, path_by_theta = solve_sensitivities(
                self._field, self._control, theta, state, 0.0, times
            )
            state = path[1]
            by_start = path_by_state[1] @ by_start
            by_theta = path_by_state[1] @ by_theta + path_by_theta[1]
            if self._has_settled(path):
                return state, by_start, by_theta
        return np.full(len(state), np.nan), by_start, by_theta
