"""An ODE's predictions of its measurements, as a function of one vector x of unknowns.

`ode.equations.design.Layout` says what x holds.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from gpopinf.core.trajectory import Trajectory
from gpopinf.ode.equations.design import Design, Layout
from gpopinf.ode.equations.priors import Priors
from gpopinf.ode.equations.scales import guess_scales
from gpopinf.ode.equations.solver import FLOOR, ExperimentSolver, ode_control
from gpopinf.ode.equations.system import Ode
from gpopinf.runtime.arrays import Array

_CachedSensitivities = tuple[object, tuple[Array, Array]]  # the arguments of a solution, and its q and ∂q/∂x


@dataclass(frozen=True)
class Experiment:
    """One experiment's measurements. `errors` and `sides` have the shape of its values, (m, columns)."""

    data: Trajectory
    design: Design
    errors: Array  # the known standard deviations, or NaN
    sides: Array  # −1 where the value is a limit that the measurement was below, 1 if above, and otherwise 0


def previous_rows(times: Array, is_measured: Array) -> Array:
    """For each of the sorted `times`, the last row at an earlier time that `is_measured`, or else row 0."""
    rows = np.append(0, np.flatnonzero(is_measured))
    return rows[np.maximum(np.searchsorted(times[rows], times) - 1, 0)]


class OdeProblem:
    """The measurements of all the experiments, and their predictions for any x.

    The measurements are held in flat arrays, in order of experiment, then time, then column, without those that are
    missing. A cumulated column is replaced by its increments. If `pooled`, no parameter varies between experiments.
    """

    def __init__(self, ode: Ode, experiments: Sequence[Experiment], integrator: str, pooled: bool = False) -> None:
        self.ode = ode
        self.experiments = experiments
        self.integrator = integrator
        parsed = ode.parsed

        # The unknowns.
        self.layout = Layout(parsed, [experiment.design for experiment in experiments], pooled)
        self.names = self.layout.names
        self.unknowns = self.layout.unknowns
        self.lower, self.upper = np.array([unknown.bounds for unknown in self.unknowns]).T
        self.priors = Priors([unknown.prior for unknown in self.unknowns])
        self.used = _unknowns_used(self.layout)  # (experiments, unknowns)

        # Each experiment is solved at its start too, because the first increase is counted from there.
        self._times = [np.append(experiment.design.start, experiment.data.times) for experiment in experiments]
        self._inputs = [experiments[k].data.inputs(times) for k, times in enumerate(self._times)]
        self._previous_rows = [self._rows_before_increases(k) for k in range(len(experiments))]

        # The column, experiment, time, known error and censoring of each measurement, all (measurements,).
        table = np.vstack([experiment.data.values for experiment in experiments])
        self._is_measured = ~np.isnan(table)
        rows, self.column = np.nonzero(self._is_measured)
        row_counts = [len(experiment.data.times) for experiment in experiments]
        self.experiment = np.repeat(np.arange(len(experiments)), row_counts)[rows]
        self.elapsed = np.concatenate([times[1:] - times[0] for times in self._times])[rows]
        self.known_sd = np.vstack([experiment.errors for experiment in experiments])[self._is_measured]
        self.sides = np.vstack([experiment.sides for experiment in experiments])[self._is_measured]
        self.span = float(self.elapsed.max())
        self.kinds = np.array([parsed.spec.noise_of(name) for name in parsed.columns])  # of noise, (columns,)

        # The indices of each pair of successive measurements in one column of one experiment.
        order = np.lexsort((self.elapsed, self.column, self.experiment))
        is_same_series = (np.diff(self.column[order]) == 0) & (np.diff(self.experiment[order]) == 0)
        earlier = order[:-1][is_same_series]
        later = order[1:][is_same_series]
        self.neighbours = (earlier, later)
        is_cumulated = np.isin(parsed.columns, parsed.spec.cumulated)[self.column[earlier]]
        self._cumulated_neighbours = (earlier[is_cumulated], later[is_cumulated])
        self.values = self._differenced(table[self._is_measured])

        # Typical sizes. Those of the states and unknowns refer to running totals, and the columns' to increments.
        scales = self._guess_scales(_column_rms(table))
        self.state_size = np.array([scales[state] for state in parsed.states])
        self.scale = np.array([scales[source] for source in self.layout.sources])
        table[self._is_measured] = self.values
        self.column_size = _column_rms(table)
        self.column_spread = np.maximum(np.nanstd(table, axis=0), 0.05 * self.column_size)

        self.solvers = [self._solver(k) for k in range(len(experiments))]
        self._cache: list[_CachedSensitivities | None] = [None] * len(experiments)

        # Log-normal noise needs relative accuracy down to the smallest measurement.
        relative_values = self.values / self.column_size[self.column]
        floor = relative_values[self.kinds[self.column] == "log-normal"].min(initial=FLOOR)
        self._rough_control = ode_control(self.state_size, self.span, integrator, fine=False, floor=floor)
        self._fine_control = ode_control(self.state_size, self.span, integrator, fine=True, floor=floor)

    def _rows_before_increases(self, k: int) -> list[Array]:
        """For each increase that is measured, the row of experiment k's times from which each row's is counted."""
        parsed = self.ode.parsed
        start_row = np.zeros(len(parsed.columns), dtype=bool)
        is_measured = np.vstack([start_row, ~np.isnan(self.experiments[k].data.values)])
        return [previous_rows(self._times[k], is_measured[:, increase.column]) for increase in parsed.increases]

    def _solver(self, k: int) -> ExperimentSolver:
        experiment = self.experiments[k]
        field = self.ode.field(experiment.data.inputs)
        return ExperimentSolver(self.ode, self.layout, k, experiment.design, field, (self.state_size, self.span))

    def _guess_scales(self, column_size: Array) -> dict[str, float]:
        """The typical size of each state and parameter, inferred from the sizes that the data and the guesses give."""
        parsed = self.ode.parsed
        designs = self.layout.designs
        tables = [
            (parsed.inputs, [experiment.data.inputs.values for experiment in self.experiments]),
            (parsed.conditions, [design.conditions for design in designs]),
            (parsed.spec.dose_columns, [design.doses[:, 1:-1] for design in designs]),
        ]
        sizes: dict[str, float] = {}
        for names, arrays in tables:
            largest = np.abs(np.vstack(arrays)).max(axis=0, initial=0)
            sizes |= dict(zip(names, largest.tolist(), strict=True))
        for name, parameter in parsed.spec.parameters.items():
            if parameter.expected:
                sizes[name] = abs(parameter.expected)
        for state, initial_value in parsed.initial_of(0).items():
            column = parsed.column_of(state)
            if column is not None:
                sizes[state] = float(column_size[column])
            elif isinstance(initial_value, float):
                sizes[state] = abs(initial_value)
        return guess_scales(parsed, sizes, column_size.tolist(), self.span)

    def coarsened(self, factor: float) -> "OdeProblem":
        """A copy whose rough solutions have tolerances that are larger by this factor, and so are quicker."""
        rough = self._rough_control
        coarse = copy(self)
        coarse._rough_control = rough._replace(rtol=factor * rough.rtol, atol=factor * rough.atol, max_step=self.span)
        coarse._cache = [None] * len(self._cache)
        return coarse

    def linked_to(self, unknowns: Array) -> Array:
        """The mask `unknowns`, with all others that share an experiment with them, directly or through a third."""
        while True:
            experiments = (self.used & unknowns).any(axis=1)
            linked = unknowns | self.used[experiments].any(axis=0)
            if linked.sum() <= unknowns.sum():
                return unknowns
            unknowns = linked

    def with_priors(self, rows: Array) -> Array:
        """Extend a mask of the measurements to one of all the residuals, which keeps the priors' at the end."""
        return np.append(rows, np.ones(len(self.priors), dtype=bool))

    def _differenced(self, flat: Array) -> Array:
        """Turn running totals into increments, along the first axis and in place. Each first value stays as it is."""
        earlier, later = self._cumulated_neighbours
        flat[later] -= flat[earlier]
        return flat

    def predict(self, x: Array, *, fine: bool = False) -> Array:
        """The predictions, (draws, measurements), for x, (draws, unknowns). They are NaN where the integration failed.

        `fine` selects the integrator's tolerance for a result, in place of the rough one for a search.
        """
        control = self._fine_control if fine else self._rough_control
        tables = []
        for k, solver in enumerate(self.solvers):
            times = self._times[k]
            inputs = self._inputs[k]

            # Draws often differ only in the unknowns of other experiments, so each distinct one is solved once.
            _, distinct_rows, copies = np.unique(x[:, self.used[k]], axis=0, return_index=True, return_inverse=True)
            distinct_x = x[distinct_rows]
            theta = self.layout.theta(k, distinct_x)
            states = solver.solve(distinct_x, solver.initial_states(distinct_x), times, control, block=1)

            # The observation function takes each increase since the previous measurement as a further state.
            if self._previous_rows[k]:
                totals = self.ode.totals.of_draws(times, states, inputs, theta)
                increases = [totals[:, :, j] - totals[:, rows, j] for j, rows in enumerate(self._previous_rows[k])]
                states = np.dstack([states, *increases])
            tables.append(self.ode.observe.of_draws(times, states, inputs, theta)[copies.ravel(), 1:])
        predictions = np.concatenate(tables, axis=1)[:, self._is_measured]
        return self._differenced(predictions.T).T

    def linearise(
        self, x: Array, *, fine: bool = False, reach: float = np.inf, columns: Array | None = None
    ) -> tuple[Array, Array]:
        """The predictions at one x, (measurements,), and their Jacobian, (measurements, unknowns).

        Each experiment is integrated for no longer than `reach`, and later predictions are NaN. With `columns`,
        (experiments, n), each experiment's rows of the Jacobian have only the n columns that are listed for it.
        """
        predictions = []
        jacobians = []
        for k, solver in enumerate(self.solvers):
            times = np.minimum(self._times[k], solver.design.start + reach)
            inputs = self._inputs[k]
            theta = self.layout.theta(k, x[None])[0]

            # An experiment is solved again only if its own unknowns have changed. Threads share the cache.
            key = (x[self.used[k]].tobytes(), fine, reach)
            cached = self._cache[k]
            if cached is None or cached[0] != key:
                control = self._fine_control if fine else self._rough_control
                cached = (key, solver.linearise(x, times, control))
                self._cache[k] = cached
            states, states_by_x = cached[1]

            if self._previous_rows[k]:
                totals, totals_by_state, totals_by_theta = self.ode.totals(times, states, inputs, theta)
                totals_by_x = totals_by_state @ states_by_x + self.layout.to_unknowns_jacobian(k, totals_by_theta)
                rows = np.transpose(self._previous_rows[k])
                previous = (rows, range(rows.shape[1]))
                states = np.hstack([states, totals - totals[previous]])
                states_by_x = np.hstack([states_by_x, totals_by_x - totals_by_x[previous]])

            # The chain rule for y = h(q, θ): ∂y/∂x = ∂h/∂q ∂q/∂x + ∂h/∂θ ∂θ/∂x. Row 0 is the start.
            observed, observed_by_state, observed_by_theta = self.ode.observe(times, states, inputs, theta)
            observed[times < self._times[k]] = np.nan
            kept = slice(None) if columns is None else columns[k]
            direct_part = self.layout.to_unknowns_jacobian(k, observed_by_theta)[..., kept]
            observed_by_x = observed_by_state @ states_by_x[..., kept] + direct_part
            predictions.append(observed[1:])
            jacobians.append(observed_by_x[1:])
        flat_predictions = np.concatenate(predictions)[self._is_measured]
        flat_jacobian = np.concatenate(jacobians)[self._is_measured]
        return self._differenced(flat_predictions), self._differenced(flat_jacobian)


def _unknowns_used(layout: Layout) -> Array:
    """Whether each experiment depends on each unknown, (experiments, unknowns)."""
    used = np.zeros((len(layout.designs), len(layout.names)), dtype=bool)
    for k, row in enumerate(used):
        initial_places = [place for experiment, _, place in layout.initials if experiment == k]
        row[[*layout.theta_index[k], *initial_places, *np.ravel(layout.restart_index[k])]] = True
    return used


def _column_rms(table: Array) -> Array:
    """The root mean square of each column, without its NaNs; or 1 where that would be zero."""
    counts = np.maximum(np.sum(~np.isnan(table), axis=0), 1)
    rms = np.sqrt(np.nansum(table**2, axis=0) / counts)
    return np.where(rms > 0, rms, 1.0)
