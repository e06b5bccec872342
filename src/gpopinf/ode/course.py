"""One experiment's states in time: integrated from event to event, where an event is a dose or a restart."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpopinf.compiled.tables import Control, Field
from gpopinf.dynamics.integrate import BLOCK, make_control, solve_ensemble, solve_sensitivities
from gpopinf.ode.design import Design, Layout
from gpopinf.ode.system import Ode
from gpopinf.runtime.arrays import Array

FLOOR = 1e-3  # errors are relative down to this share of a state's size
_ROUGH, _FINE = (1e-5, 1500), (1e-8, 50_000)  # tolerance, and the most steps


def ode_control(size: Array, span: float, integrator: str, fine: bool = True, floor: float = FLOOR) -> Control:
    """Tolerances for states of this `size`, (r,): fine for a result, or rough for a search."""
    rtol, steps = _FINE if fine else _ROUGH
    return make_control(size, rtol=rtol, floor=floor, max_step=span / 20, max_steps=steps, method=integrator)


@dataclass(frozen=True)
class Course:
    """The experiment number `index` of `layout`, run as `design` says. At an event's time, q is that before it."""

    ode: Ode
    layout: Layout
    index: int
    design: Design
    field: Field

    def initial_states(self, x: Array) -> Array:
        """(draws, r), for x, (draws, unknowns)."""
        return self._with_unknowns(self.ode.initial(self.index, self.layout.theta(self.index, x))[0].copy(), x)

    def _with_unknowns(self, states: Array, x: Array) -> Array:
        for k, state, place in self.layout.initials:
            if k == self.index:
                states[..., state] = x[..., place]
        return states

    def _legs(self, times: Array) -> Iterator[tuple[float, Array, int | None, Array]]:
        """Each leg's start, the doses and the restart there, and its own `times` followed by its end."""
        design, done = self.design, 0
        events = [t for t in sorted({*design.doses[:, 0], *design.restarts}) if design.start <= t < times[-1]]
        for leg, (begin, end) in enumerate(zip([design.start, *events], [*events, times[-1]], strict=True)):
            first, done = done, int(times.searchsorted(end, "right"))
            doses = design.doses[design.doses[:, 0] == begin, 1:] if leg else design.doses[:0]
            restart = int(design.restarts.searchsorted(begin)) if leg and begin in design.restarts else None
            yield begin, doses, restart, np.append(times[first:done], end)

    def solve(self, x: Array, start: Array, times: Array, control: Control, block: int = BLOCK) -> Array:
        """q, (draws, times, r), from `start`, (draws, r). NaN from where a draw could not be integrated."""
        theta, state, paths = self.layout.theta(self.index, x), start, []
        for begin, doses, restart, own in self._legs(times):
            if restart is not None:
                state = x[:, self.layout.restart_index[self.index][restart]]
            for dose in doses:
                state = state + self.ode.jumps.timeless(theta, dose)[0]
            alive = np.isfinite(state).all(axis=1)
            path = np.full((len(x), len(own), state.shape[1]), np.nan)
            path[alive] = solve_ensemble(self.field, control, theta[alive], state[alive], begin, own, block=block)
            paths.append(path[:, :-1])
            state = path[:, -1]
        return np.concatenate(paths, axis=1)

    def linearise(self, x: Array, times: Array, control: Control) -> tuple[Array, Array]:
        """q, (times, r), and ∂q/∂x, (times, r, unknowns), for one x."""
        layout, k = self.layout, self.index
        theta = layout.theta(k, x[None])
        (state,), (by_theta,) = self.ode.initial(k, theta)
        state, by_x = self._with_unknowns(state.copy(), x), layout.by_unknowns(k, by_theta)
        for owner, row, place in layout.initials:
            by_x[row, place] = owner == k
        paths, jacobians = [], []
        for begin, doses, restart, own in self._legs(times):
            if restart is not None:
                places = layout.restart_index[k][restart]
                state, by_x = x[places], np.zeros_like(by_x)
                by_x[np.arange(len(places)), places] = 1
            for dose in doses:
                (jump,), (by_theta,) = self.ode.jumps.timeless(theta, dose)
                state, by_x = state + jump, by_x + layout.by_unknowns(k, by_theta)
            path, by_start, by_theta = solve_sensitivities(self.field, control, theta[0], state, begin, own)
            jacobian = by_start @ by_x + layout.by_unknowns(k, by_theta)
            paths.append(path[:-1])
            jacobians.append(jacobian[:-1])
            state, by_x = path[-1], jacobian[-1]
        return np.concatenate(paths), np.concatenate(jacobians)
