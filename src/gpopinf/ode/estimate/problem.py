"""An ODE and its measurements, as a function of one vector x. `design.Layout` says what x holds."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpopinf.core.trajectory import Trajectory
from gpopinf.ode.equations.design import Design, Layout
from gpopinf.ode.equations.priors import Priors
from gpopinf.ode.equations.scales import guess_scales
from gpopinf.ode.equations.solver import FLOOR, ExperimentSolver, ode_control
from gpopinf.ode.equations.system import Ode
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class Experiment:
    """One experiment's measurements. `errors` and `sides` have the shape of its values, (m, columns)."""

    data: Trajectory
    design: Design
    errors: Array  # the known standard deviations, or NaN
    sides: Array  # −1 where the value is a limit that the measurement was below, 1 if above, and otherwise 0


def previous_rows(times: Array, seen: Array) -> Array:
    """For each of the sorted `times`, the last row at an earlier time that is `seen`; or else row 0."""
    rows = np.append(0, np.flatnonzero(seen))
    return rows[np.maximum(np.searchsorted(times[rows], times) - 1, 0)]


class OdeProblem:
    """The measurements are flat: by experiment, then time, then column. A cumulated column gives its increments."""

    def __init__(self, ode: Ode, experiments: Sequence[Experiment], integrator: str, pooled: bool = False) -> None:
        self.ode, self.experiments, self.integrator, parsed = ode, experiments, integrator, ode.parsed
        self.layout = layout = Layout(parsed, [each.design for each in experiments], pooled)
        self.names, self.unknowns = layout.names, layout.unknowns
        self.lower, self.upper = np.array([unknown.bounds for unknown in self.unknowns]).T
        self.priors = Priors([unknown.prior for unknown in self.unknowns])
        # Each experiment is solved at its start too, from which the first increase is counted.
        self._times = [np.append(each.design.start, each.data.times) for each in experiments]
        self._inputs = [each.data.inputs(times) for each, times in zip(experiments, self._times, strict=True)]
        self._previous = []
        for each, times in zip(experiments, self._times, strict=True):
            seen = np.vstack([np.zeros(len(parsed.columns), dtype=bool), ~np.isnan(each.data.values)])
            self._previous.append([previous_rows(times, seen[:, one.column]) for one in parsed.increases])

        table = np.vstack([each.data.values for each in experiments])
        self._seen = ~np.isnan(table)
        rows, self.column = np.nonzero(self._seen)
        self.experiment = np.repeat(np.arange(len(experiments)), [len(each.data.times) for each in experiments])[rows]
        self.elapsed = np.concatenate([times[1:] - times[0] for times in self._times])[rows]
        self.span = float(self.elapsed.max())
        self.errors = np.vstack([each.errors for each in experiments])[self._seen]
        self.sides = np.vstack([each.sides for each in experiments])[self._seen]
        self.kinds = np.array([parsed.spec.noise_of(name) for name in parsed.columns])

        order = np.lexsort((self.elapsed, self.column, self.experiment))
        follows = (np.diff(self.column[order]) == 0) & (np.diff(self.experiment[order]) == 0)
        self.neighbours = order[:-1][follows], order[1:][follows]  # successive measurements of one series
        cumulated = np.isin(parsed.columns, parsed.spec.cumulated)[self.column[self.neighbours[0]]]
        self._increments = self.neighbours[0][cumulated], self.neighbours[1][cumulated]
        self.values = self._differenced(table[self._seen])

        scales = self._scales(_sizes(table))
        table[self._seen] = self.values
        self.column_size = _sizes(table)
        self.column_spread = np.maximum(np.nanstd(table, axis=0), 0.05 * self.column_size)
        self.state_size = np.array([scales[state] for state in parsed.states])
        self.scale = np.array([scales[source] for source in layout.sources])
        self.courses = [
            ExperimentSolver(ode, layout, k, each.design, ode.field(each.data.inputs), (self.state_size, self.span))
            for k, each in enumerate(experiments)
        ]
        self.used = np.zeros((len(experiments), len(self.names)), dtype=bool)  # the unknowns that each one depends on
        for k, row in enumerate(self.used):
            starts = [place for owner, _, place in layout.initials if owner == k]
            row[[*layout.theta_index[k], *starts, *np.ravel(layout.restart_index[k])]] = True
        self._last: list[tuple[object, Any]] = [(None, None)] * len(experiments)  # each one's latest sensitivities
        smallest = (self.values / self.column_size[self.column])[self.kinds[self.column] == "log-normal"]
        self._controls = [
            ode_control(self.state_size, self.span, integrator, fine, smallest.min(initial=FLOOR))
            for fine in (False, True)
        ]

    def _scales(self, column_size: Array) -> dict[str, float]:
        parsed, designs = self.ode.parsed, self.layout.designs
        tables = [
            (parsed.inputs, [each.data.inputs.values for each in self.experiments]),
            (parsed.conditions, [each.conditions for each in designs]),
            (parsed.spec.dose_columns, [each.doses[:, 1:-1] for each in designs]),
        ]
        sizes: dict[str, float] = {}
        for names, arrays in tables:
            sizes |= dict(zip(names, np.abs(np.vstack(arrays)).max(axis=0, initial=0).tolist(), strict=True))
        sizes |= {name: abs(each.expected) for name, each in parsed.spec.parameters.items() if each.expected}
        for state, value in parsed.initial_of(0).items():
            if (column := parsed.column_of(state)) is not None:
                sizes[state] = float(column_size[column])
            elif isinstance(value, float):
                sizes[state] = abs(value)
        return guess_scales(parsed, sizes, column_size.tolist(), self.span)

    def coarsened(self, factor: float) -> "OdeProblem":
        """The same, with rough solutions that are rougher by this factor, and so quicker."""
        other, (rough, fine) = copy(self), self._controls
        other._controls = [rough._replace(rtol=factor * rough.rtol, atol=factor * rough.atol, max_step=self.span), fine]
        other._last = [(None, None)] * len(self._last)
        return other

    def linked_to(self, unknowns: Array) -> Array:
        """The mask `unknowns`, with all others that share an experiment with them, directly or through a third."""
        while (wider := unknowns | self.used[(self.used & unknowns).any(axis=1)].any(axis=0)).sum() > unknowns.sum():
            unknowns = wider
        return unknowns

    def with_priors(self, rows: Array) -> Array:
        """A choice of the measurements, (measurements,), as one of the residuals, of which the priors' come last."""
        return np.append(rows, np.ones(len(self.priors), dtype=bool))

    def _differenced(self, flat: Array) -> Array:
        """Along the first axis, in place. A series' first value stays as it is."""
        flat[self._increments[1]] -= flat[self._increments[0]]
        return flat

    def predict(self, x: Array, *, fine: bool = False) -> Array:
        """(draws, measurements) for x, (draws, unknowns). NaN where the integration failed."""
        tables = []
        for k, course in enumerate(self.courses):
            # Draws often differ in other experiments only.
            _, rows, copies = np.unique(x[:, self.used[k]], axis=0, return_index=True, return_inverse=True)
            own, times, inputs = x[rows], self._times[k], self._inputs[k]
            theta = self.layout.theta(k, own)
            states = course.solve(own, course.initial_states(own), times, self._controls[fine], block=1)
            if self._previous[k]:
                totals = self.ode.totals.of_draws(times, states, inputs, theta)
                rises = [totals[:, :, j] - totals[:, rows, j] for j, rows in enumerate(self._previous[k])]
                states = np.dstack([states, *rises])
            tables.append(self.ode.observe.of_draws(times, states, inputs, theta)[copies.ravel(), 1:])
        return self._differenced(np.concatenate(tables, axis=1)[:, self._seen].T).T

    def linearise(
        self, x: Array, *, fine: bool = False, reach: float = np.inf, own: Array | None = None
    ) -> tuple[Array, Array]:
        """The predictions at x, and their Jacobian, (measurements, unknowns). NaN past `reach` from each start.

        With `own`, (experiments, n), each experiment's rows have only those n columns.
        """
        predictions, jacobians = [], []
        for k, course in enumerate(self.courses):
            times, inputs = np.minimum(self._times[k], course.design.start + reach), self._inputs[k]
            theta = self.layout.theta(k, x[None])[0]
            asked, last = (x[self.used[k]].tobytes(), fine, reach), self._last[k]
            if last[0] != asked:
                last = self._last[k] = asked, course.linearise(x, times, self._controls[fine])
            states, by_x = last[1]
            if self._previous[k]:
                totals, by_state, direct = self.ode.totals(times, states, inputs, theta)
                slopes, rows = by_state @ by_x + self.layout.by_unknowns(k, direct), np.transpose(self._previous[k])
                states = np.hstack([states, totals - totals[rows, range(rows.shape[1])]])
                by_x = np.hstack([by_x, slopes - slopes[rows, range(rows.shape[1])]])
            observed, by_state, direct = self.ode.observe(times, states, inputs, theta)
            observed[times < self._times[k]] = np.nan
            predictions.append(observed[1:])
            columns = slice(None) if own is None else own[k]
            jacobians.append((by_state @ by_x[..., columns] + self.layout.by_unknowns(k, direct)[..., columns])[1:])
        flat = np.concatenate(predictions)[self._seen], np.concatenate(jacobians)[self._seen]
        return self._differenced(flat[0]), self._differenced(flat[1])


def _sizes(table: Array) -> Array:
    size = np.sqrt(np.nansum(table**2, axis=0) / np.maximum(np.sum(~np.isnan(table), axis=0), 1))
    return np.where(size > 0, size, 1.0)
