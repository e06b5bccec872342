"""The measurements of each run, and how they are laid on a lag map's grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpopinf.compiled.lags import Readings
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.grid import STENCIL_SIZE, positions, stencils
from gpopinf.series.families.latent.model import GriddedRecord, LagForm

_INITIAL_VARIANCE_FACTOR = 4.0  # the variance of a record's first lags, relative to that of the lags in training


class Scalars(NamedTuple):
    """M scalar measurements, targets[i] = rows[i] @ y(times[i]), with `noise_scale` times the usual noise variance."""

    times: Array  # (M,), sorted
    rows: Array  # (M, r)
    targets: Array  # (M,)
    noise_scale: Array  # (M,)

    @classmethod
    def of(cls, run: Trajectory, own_columns: bool) -> Self:
        """One measurement for each value of `run`. In the user's own columns, a filled gap is left out again."""
        time_count, rank = run.values.shape
        if own_columns and run.seen is not None and run.seen.shape[1] == rank:
            noise_scale = np.ones(time_count * rank)
            is_measured = run.seen.ravel() > 0
        else:
            noise_scale = np.repeat(run.noise_scale, rank)
            is_measured = np.ones(time_count * rank, dtype=bool)

        def measured(values: Array) -> Array:
            return np.ascontiguousarray(values[is_measured], dtype=float)

        return cls(
            times=measured(np.repeat(run.times, rank)),
            rows=measured(np.tile(np.eye(rank), (time_count, 1))),
            targets=measured(run.values.ravel()),
            noise_scale=measured(noise_scale),
        )

    def select(self, index: slice | Array) -> "Scalars":
        """The measurements at `index`."""
        return Scalars(self.times[index], self.rows[index], self.targets[index], self.noise_scale[index])

    def joined(self, other: "Scalars") -> tuple["Scalars", Array]:
        """These measurements and `other` in order of time, and the indices of `other`'s among them."""
        both = Scalars(*[np.concatenate(pair) for pair in zip(self, other, strict=True)])
        order = np.argsort(both.times, kind="stable")
        return both.select(order), np.argsort(order)[len(self.times) :]


def lay_on_grid(
    form: LagForm, scalars: Scalars, inputs: Signal, lag_covariance: Array, between_steps: bool = False
) -> GriddedRecord:
    """Lay `scalars` on a grid that starts at the first of them. `lag_covariance` is that of the lags in training.

    The state keeps enough lags to be interpolated if any of the times needs that, or if `between_steps`.
    """
    origin = scalars.times[0]
    position = positions(scalars.times, origin, form.step)
    needs_interpolation = between_steps or (position % 1).any()
    window = max(form.order, STENCIL_SIZE if needs_interpolation else 1)
    steps, weights = stencils(position, form.order, window)
    table = form.table(inputs, origin, form.order - 1, int(steps[-1]) + 1)

    # Every lag starts at the first measured values, with a broad covariance.
    size = window * form.outputs
    is_first = scalars.times == origin
    mean = np.zeros(size)
    mean[: form.lags] = np.tile(scalars.targets[is_first] @ scalars.rows[is_first], form.order)
    covariance = np.zeros((size, size))
    covariance[: form.lags, : form.lags] = _INITIAL_VARIANCE_FACTOR * lag_covariance

    return GriddedRecord(
        table=table,
        readings=Readings(steps, weights, scalars.rows, scalars.targets),
        noise_scale=scalars.noise_scale,
        unknown=form.unknown(inputs, origin, form.order - 1, len(table)),
        mean=mean,
        covariance=covariance,
    )


@dataclass(frozen=True)
class Records:
    """The runs to which a map is fitted, with each of their r series in units of its standard deviation."""

    runs: Sequence[Trajectory]
    step: float
    own_columns: bool  # whether the series are the user's own columns

    @property
    def driven(self) -> bool:
        """Whether there are inputs."""
        return bool(self.runs[0].inputs.width)

    @cached_property
    def scalars(self) -> list[Scalars]:
        """The measurements of each run."""
        return [Scalars.of(run, self.own_columns) for run in self.runs]

    @cached_property
    def interpolated(self) -> list[Array]:
        """Each run, (points, r), interpolated linearly to the grid. A fit only takes its starting point from these."""
        series = []
        for run in self.runs:
            last_position = positions(run.times[-1:], run.times[0], self.step)[0]
            times = run.times[0] + self.step * np.arange(last_position + 1e-9)
            series.append(Signal(run.times, run.values)(times))
        return series

    @property
    def most_points(self) -> int:
        """The number of grid points in the longest run."""
        return max(len(series) for series in self.interpolated)

    def regression(self, form: LagForm, skipped: int = 0) -> tuple[Array, Array]:
        """The linear features, (rows, form.linear), and z, (rows, r), after each run's first `skipped` points."""
        first = max(form.order, skipped)
        features = []
        targets = []
        for run, series in zip(self.runs, self.interpolated, strict=True):
            count = max(len(series) - first, 0)
            lags = [series[first - lag :][:count] for lag in range(1, form.order + 1)]
            features.append(np.hstack([*lags, form.table(run.inputs, run.times[0], first, count)]))
            targets.append(series[first:])
        return np.vstack(features), np.vstack(targets)

    def lag_covariance(self, form: LagForm) -> Array:
        """The second moments of the lags about zero, (order · r, order · r), with a small jitter."""
        features, _ = self.regression(replace(form, input_terms=form.input_terms[:0]))
        lags = features[:, : form.lags]
        return np.asarray(lags.T @ lags / max(len(lags), 1) + 1e-6 * np.eye(form.lags))

    def gridded(self, form: LagForm) -> list[GriddedRecord]:
        """Each run, laid on the grid for the filter of this `form`."""
        lag_covariance = self.lag_covariance(form)
        return [
            lay_on_grid(form, scalars, run.inputs, lag_covariance)
            for scalars, run in zip(self.scalars, self.runs, strict=True)
        ]
