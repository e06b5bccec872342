"""One experiment's states in time: integrated from event to event, such as a dose, an infusion's end or a restart."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpopinf.compiled.tables import Control, Field
from gpopinf.dynamics.integrate import BLOCK, make_control, solve_ensemble, solve_forced
from gpopinf.ode.equations.design import Design, Layout
from gpopinf.ode.equations.steady import Settling
from gpopinf.ode.equations.system import Ode
from gpopinf.runtime.arrays import Array

FLOOR = 1e-3  # errors are relative down to this share of a state's size
_ROUGH, _FINE = (1e-5, 1500), (1e-8, 50_000)  # tolerance, and the most steps


def ode_control(size: Array, span: float, integrator: str, fine: bool = True, floor: float = FLOOR) -> Control:
    """Tolerances for states of this `size`, (r,): fine for a result, or rough for a search."""
    rtol, steps = _FINE if fine else _ROUGH
    return make_control(size, rtol=rtol, floor=floor, max_step=span / 20, max_steps=steps, method=integrator)


@dataclass(frozen=True)
class ExperimentSolver:
    """The experiment number `index` of `layout`, run as `design` says. At an event's time, q is that before it."""

    ode: Ode
    layout: Layout
    index: int
    design: Design
    field: Field
    sizes: tuple[Array, float]  # of the states, (r,), and of the time

    def initial_states(self, x: Array) -> Array:
        """(draws, r), for x, (draws, unknowns)."""
        theta = self.layout.theta(self.index, x)
        states = self._with_unknowns(self.ode.initial(self.index, theta)[0].copy(), x)
        return self._settling.states(theta, states) if self._settling else states

    @cached_property
    def _settling(self) -> Settling | None:
        return Settling(self.ode, self.index, self.design.start, self.field, *self.sizes) if self.ode.settles else None

    def _with_unknowns(self, states: Array, x: Array) -> Array:
        for k, state, place in self.layout.initials:
            if k == self.index:
                states[..., state] = x[..., place]
        return states

    def _legs(self, times: Array) -> Iterator[tuple[float, Array, Array, int | None, Array]]:
        """Each leg's start, its doses, the infusions that run, its restart, and its own `times` and then its end."""
        design, done = self.design, 0
        given, stopped = design.doses[:, 0], design.doses[:, 0] + design.doses[:, -1]
        events = [t for t in sorted({*given, *stopped, *design.restarts}) if design.start <= t < times[-1]]
        for leg, (begin, end) in enumerate(zip([design.start, *events], [*events, times[-1]], strict=True)):
            first, done = done, int(times.searchsorted(end, "right"))
            doses = design.doses[(given == begin) & (stopped == begin), 1:-1] if leg else design.doses[:0]
            infusions = design.doses[(given <= begin) & (begin < stopped), 1:]
            restart = int(design.restarts.searchsorted(begin)) if leg and begin in design.restarts else None
            yield begin, doses, infusions, restart, np.append(times[first:done], end)

    def solve(self, x: Array, start: Array, times: Array, control: Control, block: int = BLOCK) -> Array:
        """q, (draws, times, r), from `start`, (draws, r). NaN from where a draw could not be integrated."""
        theta, state, paths = self.layout.theta(self.index, x), start, []
        for begin, doses, infusions, restart, own in self._legs(times):
            if restart is not None:
                state = x[:, self.layout.restart_index[self.index][restart]]
            for dose in doses:
                state = state + self.ode.jumps.timeless(theta, dose)[0]
            forcing = np.zeros(state.shape)
            for dose in infusions:
                forcing += self.ode.jumps.timeless(theta, dose[:-1])[0] / dose[-1]
            alive = np.isfinite(state).all(axis=1)
            path = np.full((len(x), len(own), state.shape[1]), np.nan)
            path[alive] = solve_ensemble(
                self.field, control, theta[alive], state[alive], begin, own, forcing=forcing[alive], block=block
            )
            paths.append(path[:, :-1])
            state = path[:, -1]
        return np.concatenate(paths, axis=1)

    def linearised_start(self, x: Array) -> tuple[Array, Array]:
        """q, (r,), and ∂q/∂x, (r, unknowns), for one x."""
        layout, k = self.layout, self.index
        theta = layout.theta(k, x[None])
        (state,), (by_theta,) = self.ode.initial(k, theta)
        state, by_x = self._with_unknowns(state.copy(), x), layout.by_unknowns(k, by_theta)
        for owner, row, place in layout.initials:
            by_x[row, place] = owner == k
        if self._settling:
            state, by_start, by_theta = self._settling.linearised(theta[0], state)
            by_x = by_start @ by_x + layout.by_unknowns(k, by_theta)
        return state, by_x

    def linearise(
        self, x: Array, times: Array, control: Control, start: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """q, (times, r), and ∂q/∂x, (times, r, unknowns), for one x. `start` is in place of `linearised_start`.

        Its Jacobian may have further columns after those of x, and then so has the result.
        """
        layout, k = self.layout, self.index
        theta, (state, by_x) = layout.theta(k, x[None]), start or self.linearised_start(x)
        width, paths, jacobians = by_x.shape[1], [], []
        for begin, doses, infusions, restart, own in self._legs(times):
            if restart is not None:
                places = layout.restart_index[k][restart]
                state, by_x = x[places], np.zeros_like(by_x)
                by_x[np.arange(len(places)), places] = 1
            for dose in doses:
                (jump,), (by_theta,) = self.ode.jumps.timeless(theta, dose)
                state, by_x = state + jump, by_x + layout.by_unknowns(k, by_theta, width)
            if not np.isfinite(state).all():
                paths.append(np.full((len(own) - 1, len(state)), np.nan))
                jacobians.append(np.full((len(own) - 1, *by_x.shape), np.nan))
                continue
            forcing, forcing_by_theta = np.zeros(len(state)), np.zeros((len(state), theta.shape[1]))
            for dose in infusions:
                (jump,), (by_theta,) = self.ode.jumps.timeless(theta, dose[:-1])
                forcing, forcing_by_theta = forcing + jump / dose[-1], forcing_by_theta + by_theta / dose[-1]
            path, by_start, by_forcing, by_theta = solve_forced(
                self.field, control, theta[0], state, begin, own, forcing
            )
            by_theta = by_theta + by_forcing @ forcing_by_theta if len(infusions) else by_theta
            jacobian = by_start @ by_x + layout.by_unknowns(k, by_theta, width)
            paths.append(path[:-1])
            jacobians.append(jacobian[:-1])
            state, by_x = path[-1], jacobian[-1]
        return np.concatenate(paths), np.concatenate(jacobians)
