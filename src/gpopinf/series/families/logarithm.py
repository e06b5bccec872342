"""A wrapper that fits any member to the logarithms of a few columns, for those whose noise is multiplicative."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpopinf.basis.positivity import logarithm_offset
from gpopinf.core.findings import Phrase
from gpopinf.core.model import Draws
from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array
from gpopinf.series.member import Assimilation, Member, Request, Training, Updated

if TYPE_CHECKING:
    from gpopinf.series.selection import Learner
    from gpopinf.statespace.measurements import Measurements

_LEAST_RATIO = 1e-3  # to the usual value. Smaller values, including any that are not positive, are raised to it.
_MOST_GROWTH = 30.0  # times the largest value in training. A draw that exceeds it is unstable.


@dataclass(frozen=True)
class Logarithm:
    """The transform of the coordinates q, by way of the user's columns x = q @ columns + levels.

    A multiplicative column becomes size · log((x + offset) / usual), and any other becomes x − usual.
    """

    columns: Array  # (R, R)
    levels: Array  # (R,), as are the fields below
    taken: Array  # 1 for a column whose logarithm is taken, and otherwise 0
    offset: Array
    usual: Array  # the geometric mean of x + offset, or the mean of x
    size: Array  # keeps each column's standard deviation as it was
    ceiling: Array  # on the transformed values

    @classmethod
    def of(cls, training: Training) -> "Logarithm | None":
        """The transform that suits `training`, or None if it has no multiplicative column."""
        if training.columns is None or training.levels is None:
            return None
        values = training.values @ training.columns + training.levels

        column_offsets = [logarithm_offset(column) for column in values.T]  # None unless it is multiplicative
        taken = np.array([offset is not None for offset in column_offsets])
        if not taken.any():
            return None
        offsets = np.array([offset or 0.0 for offset in column_offsets])

        logs = np.log(np.where(taken, values + offsets, 1))
        size = values.std(axis=0) / np.where(taken, logs.std(axis=0), 1)
        return cls(
            columns=training.columns,
            levels=training.levels,
            taken=taken.astype(float),
            offset=offsets,
            usual=np.where(taken, np.exp(logs.mean(axis=0)), values.mean(axis=0)),
            size=size,
            ceiling=size * (logs.max(axis=0) - logs.mean(axis=0) + np.log(_MOST_GROWTH)),
        )

    def of_columns(self, values: Array) -> Array:
        """Transform values of the columns x, (..., R)."""
        ratio = (values + self.offset) / np.where(self.taken, self.usual, 1)
        ratio = np.maximum(ratio, _LEAST_RATIO)
        return np.where(self.taken, self.size * np.log(ratio), values - self.usual)

    def run(self, run: Trajectory) -> Trajectory:
        """Transform a trajectory of the coordinates q."""
        return replace(run, values=self.of_columns(run.values @ self.columns + self.levels))

    def coordinates(self, logs: Array) -> Array:
        """Invert the transform, from `logs`, (..., R), to q. A logarithm that reaches its ceiling gives NaN."""
        exponentiated = self.usual * np.exp(np.where(logs < self.ceiling, logs, np.nan) / self.size) - self.offset
        centred = np.where(self.taken, exponentiated, logs + self.usual) - self.levels
        return np.asarray(centred @ self.columns.T)

    def training(self, training: Training) -> Training:
        """Transform all of the data or a fold's part of it, on one and the same scale. The result is cached."""
        if Logarithm not in training.memo:
            transform = self._in_coordinates_of(training)
            runs = [transform.run(run) for run in training.trajectories]
            training.memo[Logarithm] = Training(runs, columns=np.eye(len(self.size)))
        transformed: Training = training.memo[Logarithm]
        return transformed

    def learner(self, learn: "Learner") -> "Learner":
        """A learner that applies `learn` to the transformed data."""

        def learn_logged(training: Training) -> Member | None:
            inner = learn(self.training(training))
            if inner is None:
                return None
            return Logged(inner, self._in_coordinates_of(training))

        return learn_logged

    def _in_coordinates_of(self, training: Training) -> "Logarithm":
        """The same transform of the columns, from a fold's own coordinates."""
        assert training.columns is not None and training.levels is not None
        return replace(self, columns=training.columns, levels=training.levels)


@dataclass(frozen=True)
class Logged(Member):
    """A member whose `inner` member models the transformed columns."""

    inner: Any
    logarithm: Logarithm

    # The transform changes none of these.
    family = property(lambda self: self.inner.family)
    rank = property(lambda self: self.inner.rank)
    needs_history = property(lambda self: self.inner.needs_history)
    size = property(lambda self: self.inner.size)
    extrapolates = property(lambda self: self.inner.extrapolates)

    @property
    def noise(self) -> Array:
        """The noise variance of the coordinates, (R,), at the columns' usual levels."""
        return np.asarray(self.logarithm.columns**2 @ self.inner.noise)

    def describe(self) -> Phrase:
        """The inner member's description, with a mention of the logarithms."""
        return Phrase("in logarithms, {inner}", {"inner": self.inner.describe()})

    def draw(self, request: Request) -> Draws:
        """Transform the data and any start, draw from the inner member, and invert the transform."""
        scenario = request.scenario
        if scenario.start is not None:
            scenario = replace(scenario, start=self.logarithm.run(scenario.start))
        inner_request = replace(request, scenario=scenario, data=self.logarithm.run(request.data))
        return self.restored(self.inner.draw(inner_request))

    def restored(self, drawn: Draws) -> Draws:
        """Take the inner member's draws back to the coordinates.

        The noise is multiplicative, so its mean exceeds one. The logarithms are raised to allow for that.
        """
        transform = self.logarithm
        correction = transform.taken * self.inner.noise / transform.size / 2
        return replace(drawn, paths=transform.coordinates(drawn.paths + correction))

    def update(self, data: Trajectory, later: "Measurements", noise: float | None) -> Assimilation:
        """Update the inner member with the transformed measurements."""
        transformed = self._transformed(later)
        result = self.inner.update(self.logarithm.run(data), transformed, noise)
        updated = UpdatedLogged(replace(result.member, fitted=None), fitted=self)
        return result._replace(member=updated, values=self.logarithm.coordinates(result.values))

    def _transformed(self, later: "Measurements") -> "Measurements":
        """Separate the measurements into their columns, and transform those. They get the noise of training."""
        transform = self.logarithm

        # Recover the value of each column that was measured, (m, R), by least squares.
        column_rows = later.rows @ transform.columns
        precision = np.sum(column_rows**2, axis=1)
        is_measured = precision > 1e-9 * precision.max(axis=1, keepdims=True)
        weighted_sums = np.einsum("mkr,mk->mr", column_rows, later.targets)
        values = weighted_sums / np.where(is_measured, precision, 1) + transform.levels

        # Each measured column gets one whitened row, and those rows come first.
        measured_first = np.argsort(~is_measured, axis=1, kind="stable")
        sd = np.sqrt(self.inner.noise / later.least[:, None] + 1e-12)
        rows = np.eye(self.rank)[measured_first] * (is_measured / sd)[:, None]
        rows = rows[:, : later.rows.shape[1]]
        targets = np.einsum("mkr,mr->mk", rows, transform.of_columns(values))
        return replace(later, rows=rows, targets=targets, counts=is_measured.sum(axis=1))


@dataclass(frozen=True)
class UpdatedLogged(Updated):
    """The update of a `Logged` member. `inner` is the update of its inner member."""

    inner: Any

    def draw(self, request: Request) -> Draws:
        """Draw the run that the measurements continue."""
        member: Logged = self.fitted
        inner = replace(self.inner, fitted=member.inner)
        inner_request = replace(request, data=member.logarithm.run(request.data))
        return member.restored(inner.draw(inner_request))
