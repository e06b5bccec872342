"""Candidates of every family, fitted to all the data and backtested on the same folds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpopinf.runtime import threads
from gpopinf.runtime.arrays import Array
from gpopinf.series.backtest import make_folds, whole_training
from gpopinf.series.member import RESOLUTION, Member, Training
from gpopinf.series.task import Task

Learner = Callable[[Training], Member | None]
_EXACT = 2e-3  # a miss, beside the data's size, that nobody would wish smaller
_NEAR_NOISE = 1.3  # times the noise's energy: a backtest cannot tell a smaller miss from none
_DISPROVED = 0.7  # times the same: a smaller miss shows that it was not all noise
_TIGHT = 0.01  # the share of the signal's energy that may leave a fold's basis
_OTHER_FOLDS = 1.5  # times that limit, since one of them has less to learn from and looks further


@dataclass(eq=False)
class Entry:
    """A member, how to learn it again, and the mean and variance, each (h, R), of its forecasts in the folds so far."""

    member: Member
    learn: Learner
    forecasts: list[tuple[Array, Array]]
    error: float  # its mean square error in the first fold, summed over the coordinates, with the noise
    favoured: bool = False  # by the evidence, within its family
    kept: bool = False  # for the other folds, whatever the first says of it
    has_field_season: bool = False  # whether it models a season of the calendar in a field
    understated: float = 1.0  # the factor by which its own fit shows that its variance is too small


class ModelSelection:
    """Families `enter` their candidates. Each is screened on the first fold, and only good ones `finish` the others."""

    def __init__(self, task: Task) -> None:
        self.task, self.training, self.folds = task, whole_training(task), make_folds(task)
        self.entries: list[Entry] = []

    def enter(self, learn: Learner) -> Entry | None:
        """None if there is no such model of these data."""
        fold = self.folds[0]
        if self.training.values.size >= threads.WORTH_THREADS:
            member, tested = threads.map_threads(learn, [self.training, fold.training])
        else:
            tested = (member := learn(self.training)) and learn(fold.training)
        if member is None:
            return None
        mean, variance = fold.forecast(tested, self.task)
        miss = float(np.sum((fold.target - mean) ** 2)) / len(mean)
        self.entries.append(Entry(member, learn, [(mean, variance)], miss))
        return self.entries[-1]

    def finish(self, *entries: Entry) -> None:
        """Backtest them on the remaining folds. Entries share work within a fold, and folds share none."""

        def forecasts(k: int) -> list[tuple[Array, Array]]:
            fold = self.folds[k]
            return [
                each.forecasts[k] if k < len(each.forecasts) else fold.forecast(each.learn(fold.training), self.task)
                for each in entries
            ]

        results = threads.map_threads(forecasts, range(1, len(self.folds)), self.training.values.size)
        for k, entry in enumerate(entries):
            entry.forecasts[1:] = [result[k] for result in results]

    @property
    def least_error(self) -> float:
        """Among the entries so far."""
        return min((entry.error for entry in self.entries), default=np.inf)

    @property
    def resolution(self) -> float:
        """The miss below which rounding decides between entries."""
        return RESOLUTION**2 * float(np.mean(np.sum(self.training.values**2, axis=1)))

    @property
    def noise(self) -> Array:
        """The measurements' variance, (R,), as the GPs found it; or as the leading entry did, if they were misled.

        They take for noise whatever is rough in time, as a short season is, or the response to a rough input.
        """
        noise = self.task.spectrum.noise[: self.training.values.shape[1]].copy()
        best = min(self.entries, key=lambda each: each.error)
        if self.task.dynamics.inputs or best.error < _DISPROVED * noise.sum():
            found = best.member.noise
            noise[: len(found)] = np.minimum(noise[: len(found)], found / _DISPROVED)
        return noise

    @property
    def settled(self) -> bool:
        """Whether the leading entry already forecasts every fold as well as the noise allows."""
        best, size = min(self.entries, key=lambda each: each.error), np.mean(np.sum(self.training.values**2, axis=1))
        noise = self.noise.sum()
        if best.error > (limit := min(_NEAR_NOISE * noise + _EXACT**2 * size, 0.1 * size)):
            return False
        if self._leak > _TIGHT * size and best.error > _EXACT**2 * size:
            return False  # the modes change with the data, and a fold's success may not repeat
        self.finish(best)
        misses = [
            np.sum((fold.target - mean) ** 2, axis=1)
            for fold, (mean, _) in zip(self.folds, best.forecasts, strict=True)
        ]
        return bool(np.mean(np.concatenate(misses)) < _OTHER_FOLDS * limit)

    @property
    def _leak(self) -> float:
        """The mean square of the first fold's held-out signal outside its basis."""
        fold, noise = self.folds[0], self.task.spectrum.noise
        return float(np.sum(fold.outside**2) / len(fold.lead) - noise[fold.basis.shape[1] :].sum())

    def left_out(self, rank: int) -> float:
        """The mean square of the first fold's held-out coordinates past `rank`."""
        return float(np.sum(self.folds[0].target[:, rank:] ** 2)) / len(self.folds[0].lead)
