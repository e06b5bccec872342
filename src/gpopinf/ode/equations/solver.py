"""One experiment's states in time: integrated from event to event, such as a dose, an infusion's end or a restart."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.tables import Control, Field
from gpopinf.dynamics.integrate import BLOCK, make_control, solve_ensemble, solve_forced
from gpopinf.ode.equations.design import Design, Layout
from gpopinf.ode.equations.steady import SteadyStateSolver
from gpopinf.ode.equations.system import Ode
from gpopinf.runtime.arrays import Array

FLOOR = 1e-3  # the error control is relative down to this fraction of a state's size, and absolute below it
_ROUGH_TOLERANCE = 1e-5
_ROUGH_MOST_STEPS = 1500
_FINE_TOLERANCE = 1e-8
_FINE_MOST_STEPS = 50_000


def ode_control(size: Array, span: float, integrator: str, fine: bool = True, floor: float = FLOOR) -> Control:
    """The integrator's tolerances for states of this `size`, (r,): fine for a result, or rough for a search."""
    rtol = _FINE_TOLERANCE if fine else _ROUGH_TOLERANCE
    max_steps = _FINE_MOST_STEPS if fine else _ROUGH_MOST_STEPS
    return make_control(size, rtol=rtol, floor=floor, max_step=span / 20, max_steps=max_steps, method=integrator)


class _Segment(NamedTuple):
    """The interval from one event to the next."""

    begin: float
    boluses: Array  # the doses that are given at once at `begin`: a row of the dose's columns for each
    infusions: Array  # the doses that run throughout: a row of the dose's columns and its duration for each
    restart: int | None  # the number of the restart at `begin`, if there is one
    times: Array  # the requested times that fall in the interval, followed by its end


@dataclass(frozen=True)
class ExperimentSolver:
    """Integrates experiment number `index` of `layout`, run as `design` says.

    At the time of an event, the reported state q is the one before the event.
    """

    ode: Ode
    layout: Layout
    index: int
    design: Design
    field: Field
    sizes: tuple[Array, float]  # of the states, (r,), and of the time span

    def initial_states(self, x: Array) -> Array:
        """The initial states, (draws, r), for x, (draws, unknowns)."""
        theta = self.layout.theta(self.index, x)
        stated_states, _ = self.ode.initial(self.index, theta)
        states = self._with_unknowns(stated_states.copy(), x)
        if self._steady_solver is None:
            return states
        return self._steady_solver.states(theta, states)

    @cached_property
    def _steady_solver(self) -> SteadyStateSolver | None:
        if not self.ode.has_steady_start:
            return None
        return SteadyStateSolver(self.ode, self.index, self.design.start, self.field, *self.sizes)

    def _with_unknowns(self, states: Array, x: Array) -> Array:
        """Fill in, in place, the initial states that are entries of x."""
        for experiment, state, position in self.layout.initials:
            if experiment == self.index:
                states[..., state] = x[..., position]
        return states

    def _segments(self, times: Array) -> Iterator[_Segment]:
        """Cut the experiment at its events.

        The first segment ends at the first event and applies no bolus or restart. It has no length if that event is
        at the start.
        """
        design = self.design
        dose_starts = design.doses[:, 0]
        dose_ends = design.doses[:, 0] + design.doses[:, -1]
        all_events = sorted({*dose_starts, *dose_ends, *design.restarts})
        events = [time for time in all_events if design.start <= time < times[-1]]
        intervals = zip([design.start, *events], [*events, times[-1]], strict=True)

        first_row = 0
        for number, (begin, end) in enumerate(intervals):
            boluses = design.doses[:0]
            restart = None
            if number > 0:
                boluses = design.doses[(dose_starts == begin) & (dose_ends == begin), 1:-1]
                if begin in design.restarts:
                    restart = int(design.restarts.searchsorted(begin))
            infusions = design.doses[(dose_starts <= begin) & (begin < dose_ends), 1:]

            end_row = int(times.searchsorted(end, "right"))
            yield _Segment(begin, boluses, infusions, restart, np.append(times[first_row:end_row], end))
            first_row = end_row

    def solve(self, x: Array, start: Array, times: Array, control: Control, block: int = BLOCK) -> Array:
        """q, (draws, times, r), from `start`, (draws, r). A draw is NaN from where it could not be integrated."""
        theta = self.layout.theta(self.index, x)
        state = start
        paths = []
        for segment in self._segments(times):
            if segment.restart is not None:
                state = x[:, self.layout.restart_index[self.index][segment.restart]]
            for bolus in segment.boluses:
                jump, _ = self.ode.jumps.at_parameters(theta, bolus)
                state = state + jump

            forcing = np.zeros(state.shape)
            for infusion in segment.infusions:
                amount, _ = self.ode.jumps.at_parameters(theta, infusion[:-1])
                forcing += amount / infusion[-1]

            is_finite = np.isfinite(state).all(axis=1)
            path = np.full((len(x), len(segment.times), state.shape[1]), np.nan)
            path[is_finite] = solve_ensemble(
                self.field,
                control,
                theta[is_finite],
                state[is_finite],
                segment.begin,
                segment.times,
                forcing=forcing[is_finite],
                block=block,
            )
            paths.append(path[:, :-1])
            state = path[:, -1]
        return np.concatenate(paths, axis=1)

    def linearised_start(self, x: Array) -> tuple[Array, Array]:
        """The initial state q, (r,), and ∂q/∂x, (r, unknowns), for one x."""
        theta = self.layout.theta(self.index, x[None])
        (state,), (by_theta,) = self.ode.initial(self.index, theta)
        state = self._with_unknowns(state.copy(), x)
        by_x = self.layout.to_unknowns_jacobian(self.index, by_theta)
        for experiment, row, position in self.layout.initials:
            by_x[row, position] = 1 if experiment == self.index else 0

        if self._steady_solver is not None:
            state, by_start, by_theta = self._steady_solver.linearised(theta[0], state)
            by_x = by_start @ by_x + self.layout.to_unknowns_jacobian(self.index, by_theta)
        return state, by_x

    def linearise(
        self, x: Array, times: Array, control: Control, start: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """q, (times, r), and ∂q/∂x, (times, r, unknowns), for one x, by forward sensitivity analysis.

        `start` replaces the result of `linearised_start`. Its Jacobian may have further columns after those of x,
        and then so has the result.
        """
        theta = self.layout.theta(self.index, x[None])
        state, by_x = start or self.linearised_start(x)
        width = by_x.shape[1]
        paths = []
        jacobians = []
        for segment in self._segments(times):
            if segment.restart is not None:
                positions = self.layout.restart_index[self.index][segment.restart]
                state = x[positions]
                by_x = np.zeros_like(by_x)
                by_x[np.arange(len(positions)), positions] = 1
            for bolus in segment.boluses:
                (jump,), (jump_by_theta,) = self.ode.jumps.at_parameters(theta, bolus)
                state = state + jump
                by_x = by_x + self.layout.to_unknowns_jacobian(self.index, jump_by_theta, width)

            if not np.isfinite(state).all():
                row_count = len(segment.times) - 1
                paths.append(np.full((row_count, len(state)), np.nan))
                jacobians.append(np.full((row_count, *by_x.shape), np.nan))
                continue

            path, by_start, by_theta = self._segment_sensitivities(segment, theta, state, control)
            jacobian = by_start @ by_x + self.layout.to_unknowns_jacobian(self.index, by_theta, width)
            paths.append(path[:-1])
            jacobians.append(jacobian[:-1])
            state = path[-1]
            by_x = jacobian[-1]
        return np.concatenate(paths), np.concatenate(jacobians)

    def _segment_sensitivities(
        self, segment: _Segment, theta: Array, state: Array, control: Control
    ) -> tuple[Array, Array, Array]:
        """q, (times, r); ∂q/∂`state`, (times, r, r); and ∂q/∂θ, (times, r, P), over one segment. θ is (1, P)."""
        forcing = np.zeros(len(state))
        forcing_by_theta = np.zeros((len(state), theta.shape[1]))
        for infusion in segment.infusions:
            duration = infusion[-1]
            (amount,), (amount_by_theta,) = self.ode.jumps.at_parameters(theta, infusion[:-1])
            forcing = forcing + amount / duration
            forcing_by_theta = forcing_by_theta + amount_by_theta / duration

        path, by_start, by_forcing, by_theta = solve_forced(
            self.field, control, theta[0], state, segment.begin, segment.times, forcing
        )
        if len(segment.infusions):
            by_theta = by_theta + by_forcing @ forcing_by_theta
        return path, by_start, by_theta
