"""The candidates of every family, which are fitted to all the data and backtested on the same folds.

An error here is a mean square error, summed over the R coordinates. It includes the measurement noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpopinf.runtime import threads
from gpopinf.runtime.arrays import Array
from gpopinf.series.backtest import make_folds, whole_training
from gpopinf.series.member import RESOLUTION, Member, Training
from gpopinf.series.task import Task

Learner = Callable[[Training], Member | None]  # fits one candidate, or returns None if it cannot

_NEGLIGIBLE_RMS_ERROR = 2e-3  # relative to the data's RMS
_NEAR_NOISE = 1.3  # times the noise variance. A backtest cannot tell a smaller error from the noise alone.
_BELOW_NOISE = 0.7  # times the noise variance. A smaller error shows that it was not all noise.
_MOST_PROJECTION_ERROR = 0.01  # the share of the signal's energy that may lie outside a fold's basis
_OTHER_FOLDS_ALLOWANCE = 1.5  # times the first fold's limit, as another has less to learn from and looks further


@dataclass(eq=False)
class Entry:
    """A candidate, and the results of its backtests so far."""

    member: Member  # fitted to all the data
    learn: Learner  # fits it again to a fold
    forecasts: list[tuple[Array, Array]]  # the mean and the variance, each (h, R), in each fold so far
    error: float  # in the first fold
    favoured: bool = False  # whether the evidence favours it within its family
    kept: bool = False  # whether it goes on to the other folds, whatever its error in the first
    has_field_season: bool = False  # whether it models a season of the calendar in a field
    variance_inflation: float = 1.0  # the factor by which its own fit shows that its variance is too small


class ModelSelection:
    """Families `enter` their candidates. Each is screened on the first fold, and only good ones `finish` the others."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.training = whole_training(task)
        self.folds = make_folds(task)
        self.entries: list[Entry] = []

    def enter(self, learn: Learner) -> Entry | None:
        """Fit a candidate to all the data, and backtest it on the first fold. Returns None if it cannot be fitted."""
        fold = self.folds[0]
        if self.training.values.size >= threads.WORTH_THREADS:
            member, fold_member = threads.map_threads(learn, [self.training, fold.training])
        else:
            member = learn(self.training)
            fold_member = None if member is None else learn(fold.training)
        if member is None:
            return None

        mean, variance = fold.forecast(fold_member, self.task)
        error = float(np.sum((fold.target - mean) ** 2)) / len(mean)
        entry = Entry(member, learn, forecasts=[(mean, variance)], error=error)
        self.entries.append(entry)
        return entry

    def finish(self, *entries: Entry) -> None:
        """Backtest `entries` on the remaining folds.

        Entries share work within a fold, and folds share none, so it is the folds that run in parallel.
        """

        def forecasts_in(fold_index: int) -> list[tuple[Array, Array]]:
            fold = self.folds[fold_index]
            forecasts = []
            for entry in entries:
                if fold_index < len(entry.forecasts):
                    forecasts.append(entry.forecasts[fold_index])
                else:
                    forecasts.append(fold.forecast(entry.learn(fold.training), self.task))
            return forecasts

        by_fold = threads.map_threads(forecasts_in, range(1, len(self.folds)), self.training.values.size)
        for k, entry in enumerate(entries):
            entry.forecasts[1:] = [forecasts[k] for forecasts in by_fold]

    @property
    def least_error(self) -> float:
        """The least error of any entry so far."""
        return min((entry.error for entry in self.entries), default=np.inf)

    @property
    def resolution(self) -> float:
        """The error below which only rounding decides between entries."""
        return RESOLUTION**2 * self._energy

    @property
    def noise(self) -> Array:
        """The variance of the measurement noise, (R,): the GPs' estimate, or the best entry's if the GPs were misled.

        The GPs take whatever is rough in time for noise, such as a short season or the response to a rough input.
        """
        noise = self.task.spectrum.noise[: self.training.values.shape[1]].copy()
        best = self._best_entry
        if self.task.dynamics.inputs or best.error < _BELOW_NOISE * noise.sum():
            member_noise = best.member.noise
            leading = slice(len(member_noise))
            noise[leading] = np.minimum(noise[leading], member_noise / _BELOW_NOISE)
        return noise

    def is_settled(self) -> bool:
        """Whether the best entry already forecasts every fold as well as the noise allows.

        If it does so in the first fold, it is backtested on the others to find out.
        """
        best = self._best_entry
        energy = self._energy
        negligible_error = _NEGLIGIBLE_RMS_ERROR**2 * energy
        limit = min(_NEAR_NOISE * self.noise.sum() + negligible_error, 0.1 * energy)
        if best.error > limit:
            return False
        if self._projection_error > _MOST_PROJECTION_ERROR * energy and best.error > negligible_error:
            return False  # The modes change with the data, so one fold's success may not be repeated.

        self.finish(best)
        squared_errors = []
        for fold, (mean, _) in zip(self.folds, best.forecasts, strict=True):
            squared_errors.append(np.sum((fold.target - mean) ** 2, axis=1))
        return bool(np.mean(np.concatenate(squared_errors)) < _OTHER_FOLDS_ALLOWANCE * limit)

    def left_out(self, rank: int) -> float:
        """The mean square of the first fold's held-out coordinates past `rank`."""
        fold = self.folds[0]
        return float(np.sum(fold.target[:, rank:] ** 2)) / len(fold.lead)

    @property
    def _best_entry(self) -> Entry:
        return min(self.entries, key=lambda entry: entry.error)

    @property
    def _energy(self) -> float:
        """The mean square of the data, summed over the coordinates."""
        return float(np.mean(np.sum(self.training.values**2, axis=1)))

    @property
    def _projection_error(self) -> float:
        """The mean square of the first fold's held-out signal that lies outside its basis."""
        fold = self.folds[0]
        noise_outside = self.task.spectrum.noise[fold.basis.shape[1] :].sum()
        return float(np.sum(fold.projection_error**2) / len(fold.lead) - noise_outside)
