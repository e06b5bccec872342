"""Any member, learned on the logarithms of those of a few columns that are multiplicative."""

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

_LEAST = 1e-3  # of the usual value: what a value that is not positive is taken for
_FURTHEST = 30.0  # times the largest value so far: a draw past that is unstable


@dataclass(frozen=True)
class Logarithm:
    """The columns are x = q @ columns + levels. Each becomes size · log((x + offset) / usual), or x − usual."""

    columns: Array  # (R, R)
    levels: Array  # (R,), as are the rest
    taken: Array  # 1 where the logarithm is, and else 0
    offset: Array
    usual: Array
    size: Array  # which leaves a column's sd as it was
    ceiling: Array  # on the result

    @classmethod
    def of(cls, training: Training) -> "Logarithm | None":
        """None if no column is multiplicative."""
        if training.columns is None or training.levels is None:
            return None
        values = training.values @ training.columns + training.levels
        offsets = [logarithm_offset(column) for column in values.T]
        taken, offset = np.array([each is not None for each in offsets]), np.array([each or 0.0 for each in offsets])
        logs = np.log(np.where(taken, values + offset, 1))
        usual = np.where(taken, np.exp(logs.mean(axis=0)), values.mean(axis=0))
        size = values.std(axis=0) / np.where(taken, logs.std(axis=0), 1)
        ceiling = size * (logs.max(axis=0) - logs.mean(axis=0) + np.log(_FURTHEST))
        found = cls(training.columns, training.levels, taken.astype(float), offset, usual, size, ceiling)
        return found if taken.any() else None

    def of_columns(self, values: Array) -> Array:
        """From x, (..., R)."""
        ratio = np.maximum((values + self.offset) / np.where(self.taken, self.usual, 1), _LEAST)
        return np.where(self.taken, self.size * np.log(ratio), values - self.usual)

    def run(self, run: Trajectory) -> Trajectory:
        """From q."""
        return replace(run, values=self.of_columns(run.values @ self.columns + self.levels))

    def coordinates(self, logs: Array) -> Array:
        """Back to q."""
        grown = self.usual * np.exp(np.where(logs < self.ceiling, logs, np.nan) / self.size) - self.offset
        return np.asarray((np.where(self.taken, grown, logs + self.usual) - self.levels) @ self.columns.T)

    def _for(self, training: Training) -> "Logarithm":
        return replace(self, columns=training.columns, levels=training.levels)  # type: ignore[arg-type]

    def training(self, training: Training) -> Training:
        """All of the data or a fold's, in one and the same scale."""
        if Logarithm not in training.memo:
            runs = [self._for(training).run(each) for each in training.trajectories]
            training.memo[Logarithm] = Training(runs, np.eye(len(self.size)))
        logs: Training = training.memo[Logarithm]
        return logs

    def learner(self, learn: "Learner") -> "Learner":
        """`learn`, on the logarithms."""

        def logged(training: Training) -> Member | None:
            inner = learn(self.training(training))
            return inner and Logged(inner, self._for(training))

        return logged


@dataclass(frozen=True)
class Logged(Member):
    """`inner` models the logarithms."""

    inner: Any
    logarithm: Logarithm

    family = property(lambda self: self.inner.family)
    rank = property(lambda self: self.inner.rank)
    needs_history = property(lambda self: self.inner.needs_history)
    size = property(lambda self: self.inner.size)
    extrapolates = property(lambda self: self.inner.extrapolates)

    @property
    def noise(self) -> Array:
        """(R,), at the columns' usual levels."""
        return np.asarray(self.logarithm.columns**2 @ self.inner.noise)

    def describe(self) -> Phrase:
        """As the inner member does."""
        return Phrase("in logarithms, {inner}", {"inner": self.inner.describe()})

    def draw(self, request: Request) -> Draws:
        """The noise multiplies, so the state is raised by the noise's mean."""
        change, scenario = self.logarithm, request.scenario
        scenario = replace(scenario, start=scenario.start and change.run(scenario.start))
        return self.restored(self.inner.draw(replace(request, scenario=scenario, data=change.run(request.data))))

    def restored(self, drawn: Draws) -> Draws:
        """The inner member's draws, in the coordinates."""
        change = self.logarithm
        return replace(drawn, paths=change.coordinates(drawn.paths + change.taken * self.inner.noise / change.size / 2))

    def update(self, data: Trajectory, later: "Measurements", noise: float | None) -> Assimilation:
        """The measurements are taken apart into their columns, whose logarithms have the noise of training."""
        change, by_column = self.logarithm, later.rows @ self.logarithm.columns
        precision = np.sum(by_column**2, axis=1)
        seen = precision > 1e-9 * precision.max(axis=1, keepdims=True)
        values = np.einsum("mkr,mk->mr", by_column, later.targets) / np.where(seen, precision, 1) + change.levels
        order = np.argsort(~seen, axis=1, kind="stable")
        sd = np.sqrt(self.inner.noise / later.least[:, None] + 1e-12)
        rows = (np.eye(self.rank)[order] * (seen / sd)[:, None])[:, : later.rows.shape[1]]
        targets = np.einsum("mkr,mr->mk", rows, change.of_columns(values))
        inner = self.inner.update(
            change.run(data), replace(later, rows=rows, targets=targets, counts=seen.sum(axis=1)), noise
        )
        updated = UpdatedLogged(replace(inner.member, fitted=None), fitted=self)
        return inner._replace(member=updated, values=change.coordinates(inner.values))


@dataclass(frozen=True)
class UpdatedLogged(Updated):
    """`inner` is the update of the fitted member's own."""

    inner: Any

    def draw(self, request: Request) -> Draws:
        """Of the run that the measurements continue."""
        member: Logged = self.fitted
        inner = replace(self.inner, fitted=member.inner)
        return member.restored(inner.draw(replace(request, data=member.logarithm.run(request.data))))
