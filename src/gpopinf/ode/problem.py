"""An ODE and its measurements, as a function of one vector x: the parameters, then the unknown initial states."""

from collections.abc import Sequence

import numpy as np

from gpopinf.arrays import Array
from gpopinf.compiled.tables import Control
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.integrate import make_control, solve_ensemble, solve_sensitivities
from gpopinf.ode.equations import Unknown
from gpopinf.ode.scales import guess_scales
from gpopinf.ode.system import Ode

_FLOOR = 1e-3  # errors are relative down to this share of a state's size
_ROUGH, _FINE = (1e-5, 1500), (1e-8, 50_000)  # tolerance, and the most steps


def ode_control(size: Array, span: float, integrator: str, fine: bool = True) -> Control:
    """Tolerances for states of this `size`, (r,): fine for a result, or rough for a search."""
    rtol, steps = _FINE if fine else _ROUGH
    return make_control(size, rtol=rtol, floor=_FLOOR, max_step=span / 20, max_steps=steps, method=integrator)


def unknown_initials(ode: Ode, experiments: int) -> list[tuple[int, int, Unknown]]:
    """(experiment, state, its guess and bounds), in their order in x."""
    return [
        (k, state, value)
        for k in range(experiments)
        for state, value in enumerate(ode.parsed.initial_of(k).values())
        if isinstance(value, Unknown)
    ]


def initial_states(ode: Ode, experiment: int, x: Array) -> Array:
    """(draws, r), for x, (draws, unknowns)."""
    count = len(ode.parsed.parameters)
    states = ode.initial(experiment, x[:, :count])[0].copy()
    for column, (k, state, _) in enumerate(unknown_initials(ode, experiment + 1), count):
        if k == experiment:
            states[:, state] = x[:, column]
    return states


class OdeProblem:
    """The measurements are flat: by experiment, then time, then column."""

    def __init__(self, ode: Ode, experiments: Sequence[Trajectory], starts: Array, integrator: str) -> None:
        self.ode, self.experiments, self.starts, self.integrator = ode, experiments, starts, integrator
        parsed = ode.parsed
        self.initials = unknown_initials(ode, len(experiments))
        self.unknowns = [*parsed.spec.parameters.values(), *(unknown for *_, unknown in self.initials)]
        label = "{}(0)" if len(experiments) == 1 else "{}(0) in file {}"
        self.names = [*parsed.parameters, *(label.format(parsed.states[s], k + 1) for k, s, _ in self.initials)]
        self.lower, self.upper = np.array([unknown.bounds for unknown in self.unknowns]).T

        table = np.vstack([each.values for each in experiments])
        self._seen = ~np.isnan(table)
        rows, self.column = np.nonzero(self._seen)
        self.values = table[self._seen]
        self.experiment = np.repeat(np.arange(len(experiments)), [len(each.times) for each in experiments])[rows]
        self.elapsed = np.concatenate([each.times for each in experiments])[rows] - starts[self.experiment]
        self.span = float(self.elapsed.max())
        size = np.sqrt(np.nanmean(table**2, axis=0))
        self.column_size = np.where(size > 0, size, 1.0)
        self.column_spread = np.maximum(np.nanstd(table, axis=0), 0.05 * self.column_size)
        self._fields = [ode.field(each.inputs) for each in experiments]

        scales = guess_scales(parsed, self._known_sizes(), self.column_size.tolist(), self.span)
        self.state_size = np.array([scales[state] for state in parsed.states])
        self.scale = np.array(
            [*(scales[name] for name in parsed.parameters), *(self.state_size[s] for _, s, _ in self.initials)]
        )

    def _known_sizes(self) -> dict[str, float]:
        parsed = self.ode.parsed
        inputs = np.abs(np.vstack([each.inputs.values for each in self.experiments])).max(axis=0)
        sizes = dict(zip(parsed.inputs, inputs.tolist(), strict=True))
        sizes |= {name: abs(unknown.guess) for name, unknown in parsed.spec.parameters.items() if unknown.guess}
        for state, value in parsed.initial_of(0).items():
            if (column := parsed.column_of(state)) is not None:
                sizes[state] = float(self.column_size[column])
            elif isinstance(value, float):
                sizes[state] = abs(value)
        return sizes

    def predict(self, x: Array, *, fine: bool = False) -> Array:
        """(draws, measurements) for x, (draws, unknowns). NaN where the integration failed."""
        theta, control = (x[:, : len(self.ode.groups)], ode_control(self.state_size, self.span, self.integrator, fine))
        tables = []
        for k, each in enumerate(self.experiments):
            start = initial_states(self.ode, k, x)
            states = solve_ensemble(self._fields[k], control, theta, start, self.starts[k], each.times, block=1)
            tables.append(self.ode.observe_draws(each.times, states, each.inputs(each.times), theta))
        return np.concatenate(tables, axis=1)[:, self._seen]

    def linearise(self, x: Array, *, fine: bool = False, reach: float = np.inf) -> tuple[Array, Array]:
        """The predictions at x, and their Jacobian, (measurements, unknowns). NaN past `reach` from each start."""
        count = len(self.ode.groups)
        theta, control = x[:count], ode_control(self.state_size, self.span, self.integrator, fine)
        predictions, jacobians = [], []
        for k, each in enumerate(self.experiments):
            start = initial_states(self.ode, k, x[None])[0]
            times = np.minimum(each.times, self.starts[k] + reach)
            states, by_start, by_theta = solve_sensitivities(
                self._fields[k], control, theta, start, self.starts[k], times
            )
            observed, by_state, direct = self.ode.observe(times, states, each.inputs(times), theta)
            jacobian = np.zeros((*observed.shape, len(x)))
            jacobian[:, :, :count] = direct + by_state @ (by_theta + by_start @ self.ode.initial(k, theta[None])[1][0])
            for column, (owner, state, _) in enumerate(self.initials, count):
                if owner == k:
                    jacobian[:, :, column] = (by_state @ by_start[:, :, state, None])[:, :, 0]
            observed[times < each.times] = np.nan
            predictions.append(observed)
            jacobians.append(jacobian)
        return np.vstack(predictions)[self._seen], np.concatenate(jacobians)[self._seen]
