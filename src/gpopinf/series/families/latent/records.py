"""Records laid on a lag map's grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpopinf.compiled.lags import Readings
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.grid import STENCIL, positions, stencils
from gpopinf.series.families.latent.model import GriddedRecord, LagForm

_BROADER = 4.0  # the variance of a record's first lags, beside that of the lags in training


class Scalars(NamedTuple):
    """M measurements, targets[i] = rows[i] @ y(times[i]), with `noise_scale` times the usual variance."""

    times: Array  # (M,), sorted
    rows: Array  # (M, r)
    targets: Array
    noise_scale: Array

    @classmethod
    def of(cls, run: Trajectory, own_columns: bool) -> Self:
        """Each value by itself. In the user's own columns, a gap that was filled is left out again."""
        count, rank = run.values.shape
        scale, kept = np.repeat(run.noise_scale, rank), np.ones(count * rank, dtype=bool)
        if own_columns and run.seen is not None and run.seen.shape[1] == rank:
            scale, kept = np.ones(count * rank), run.seen.ravel() > 0
        parts = np.repeat(run.times, rank), np.tile(np.eye(rank), (count, 1)), run.values.ravel(), scale
        return cls(*(np.ascontiguousarray(each[kept], dtype=float) for each in parts))

    def joined(self, other: "Scalars") -> tuple["Scalars", Array]:
        """Both, in order of time; and where `other`'s went."""
        order = np.argsort(np.append(self.times, other.times), kind="stable")
        both = Scalars(*(np.concatenate(pair)[order] for pair in zip(self, other, strict=True)))
        return both, np.argsort(order)[len(self.times) :]


def course_of(form: LagForm, scalars: Scalars, inputs: Signal, spread: Array, between: bool = False) -> GriddedRecord:
    """The grid starts at the first of `scalars`. `spread` is the covariance of the lags in training.

    The state keeps enough lags to be read between its steps if any of the times need that, or if `between`.
    """
    origin, rank = scalars.times[0], form.outputs
    position = positions(scalars.times, origin, form.step)
    window = max(form.order, STENCIL if between or (position % 1).any() else 1)
    at, weights = stencils(position, form.order, window)
    table = form.table(inputs, origin, form.order - 1, int(at[-1]) + 1)
    unknown = form.unknown(inputs, origin, form.order - 1, len(table))
    mean, covariance = np.zeros(window * rank), np.zeros((window * rank, window * rank))
    first = scalars.times == origin
    mean[: form.lags] = np.tile(scalars.targets[first] @ scalars.rows[first], form.order)
    covariance[: form.lags, : form.lags] = _BROADER * spread
    readings = Readings(at, weights, scalars.rows, scalars.targets)
    return GriddedRecord(table, readings, scalars.noise_scale, unknown, mean, covariance)


@dataclass(frozen=True)
class Records:
    """The runs that a map is fitted to, with each of their r series in units of its sd."""

    runs: Sequence[Trajectory]
    step: float
    own_columns: bool

    @property
    def driven(self) -> bool:
        """Whether there are inputs."""
        return bool(self.runs[0].inputs.width)

    @cached_property
    def scalars(self) -> list[Scalars]:
        """Of each run."""
        return [Scalars.of(run, self.own_columns) for run in self.runs]

    @cached_property
    def gridded(self) -> list[Array]:
        """Each run, (points, r), with straight lines between its measurements. Fits only start from these."""
        grids = [np.arange(positions(run.times[-1:], run.times[0], self.step)[0] + 1e-9) for run in self.runs]
        return [
            Signal(run.times, run.values)(run.times[0] + self.step * grid)
            for run, grid in zip(self.runs, grids, strict=True)
        ]

    def regression(self, form: LagForm, skipped: int = 0) -> tuple[Array, Array]:
        """The linear features, (rows, form.linear), and z, (rows, r), past each run's first `skipped` points."""
        features, targets, first = [], [], max(form.order, skipped)
        for run, series in zip(self.runs, self.gridded, strict=True):
            count = max(len(series) - first, 0)
            lags = [series[first - lag :][:count] for lag in range(1, form.order + 1)]
            features.append(np.hstack([*lags, form.table(run.inputs, run.times[0], first, count)]))
            targets.append(series[first:])
        return np.vstack(features), np.vstack(targets)

    def spread(self, form: LagForm) -> Array:
        """The mean square of the lags, (order · r, order · r)."""
        lags = self.regression(replace(form, input_terms=form.input_terms[:0]))[0][:, : form.lags]
        return np.asarray(lags.T @ lags / max(len(lags), 1) + 1e-6 * np.eye(form.lags))

    def courses(self, form: LagForm) -> list[GriddedRecord]:
        """Of each run."""
        spread = self.spread(form)
        return [course_of(form, each, run.inputs, spread) for each, run in zip(self.scalars, self.runs, strict=True)]
