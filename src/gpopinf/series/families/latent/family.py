"""The candidates of the family "latent".

A search finds promising lag maps once. Each is then fitted again to all the data, and to the data of each backtest.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.fit import LagFit, Likelihood, fit_map, fit_noise
from gpopinf.series.families.latent.forms import linear_start
from gpopinf.series.families.latent.grid import usual_step
from gpopinf.series.families.latent.member import LatentMember, Transform
from gpopinf.series.families.latent.records import Records
from gpopinf.series.families.latent.search import Search
from gpopinf.series.families.logarithm import Logarithm
from gpopinf.series.families.polynomial.decoder import Decoder, fit_decoder
from gpopinf.series.member import Training
from gpopinf.series.selection import ModelSelection
from gpopinf.series.task import Task

_MOST_MODES = 3  # of a field without inputs
_MOST_DRIVEN_MODES = 5
_MOST_DECODED_SHARE = 0.003  # of a field's signal, in the modes that are left to the decoder
_FEWEST_STEPS = 24  # in the longest run
_MOST_STEPS = 6000  # over all the runs; of a long record, the latest are fitted
_MOST_RUNS = 24
_MOST_STEPS_PER_SNAPSHOT = 12.0
_SEARCHED_SHARE = 0.75  # of each run, to which the search fits its maps
_ITERATIONS = 12


def enter(selection: ModelSelection) -> None:
    """Enter the lag maps that are worth trying."""
    task = selection.task
    training = selection.training
    step = usual_step(training.trajectories)

    # None, if another candidate is already as good as the data allow, or if the data are too short or too sparse.
    if selection.is_settled():
        return
    if not _FEWEST_STEPS <= training.span / step <= _MOST_STEPS_PER_SNAPSHOT * len(training.values):
        return

    # Maps of the data. A driven one goes on to every fold, since the search has screened it on more than one run.
    for learner in _search(task, training, step):
        if entry := selection.enter(learner):
            entry.kept = training.driven

    # Maps of their logarithm, if there are no inputs and the data allow one.
    if task.transform == "auto" and not task.dynamics.inputs and (logarithm := Logarithm.of(training)):
        for learner in _search(task, logarithm.training(training), step):
            selection.enter(logarithm.learner(learner))


def _search(task: Task, training: Training, step: float) -> list["_Learner"]:
    """Search for maps of `training`, and return a learner for each one that is offered."""
    rank = _series_count(task, training)
    rotation = np.eye(rank) if training.columns is None else training.columns
    transform = Transform(
        rotation=rotation,
        shift=np.zeros(rank),
        scale=(training.values[:, :rank] @ rotation).std(axis=0) + 1e-300,
        own_columns=training.columns is not None,
    )
    records = _records(training, transform, step)

    earlier_runs = []
    for run in records.runs:
        row_count = max(int(_SEARCHED_SHARE * len(run.times)), 1)
        earlier_runs.append(run.rows(slice(row_count)))
    fits = Search(replace(records, runs=earlier_runs), records).best()
    return [_Learner(task, fit, transform) for fit in fits]


def _series_count(task: Task, training: Training) -> int:
    """The number of series in the map: all of a few columns, or the leading modes of a field."""
    rank = training.values.shape[1]
    if training.columns is not None:
        return rank
    if task.choose_rank:
        signal = np.maximum(task.spectrum.energy - task.spectrum.noise, 0)[:rank]
        remaining_signal = signal.sum() - np.cumsum(signal)
        rank = 1 + int(np.sum(remaining_signal > _MOST_DECODED_SHARE * signal.sum()))
    most_modes = _MOST_DRIVEN_MODES if training.driven else _MOST_MODES
    return min(rank, task.dynamics.rank, most_modes)


def _records(training: Training, transform: Transform, step: float) -> Records:
    """The latest part of each of the first runs, as the map's series."""
    runs = [run for run in training.trajectories if len(run.times) > 1][:_MOST_RUNS]
    longest_span = step * max(_MOST_STEPS / len(runs), 10 * _FEWEST_STEPS)
    latest_parts = [run.rows(run.times >= run.times[-1] - longest_span) for run in runs]
    return Records([transform.series(run) for run in latest_parts], step, transform.own_columns)


@dataclass(frozen=True, eq=False)
class _Learner:
    """Fits a map to any part of the data, starting from the search's `fit` to the series of `transform`."""

    task: Task
    fit: LagFit
    transform: Transform

    def __call__(self, training: Training) -> LatentMember | None:
        """The member for `training`. None if the data are too short, or the filter diverges."""
        form = self.fit.model.form
        transform = self._transform_for(training)
        records = _records(training, transform, form.step)
        if records.most_points < 2 * form.order + 2:
            return None

        likelihood = Likelihood(records.gridded(form))
        fit = self._refit(records, likelihood)
        if fit is None:
            return None
        model = fit_noise(likelihood, fit.model, sweeps=6)
        precision = np.concatenate([result.trace.precision for result in likelihood.passes(model)])
        if not np.isfinite(precision).all():
            return None

        return LatentMember(
            model=model,
            factor=fit.factor,
            spread=records.lag_covariance(form),
            transform=transform,
            decoder=self._decoder(training),
            bound=self._stability_bound(records),
            usual=_prediction_variances(precision, likelihood.series, form.outputs),
        )

    def _transform_for(self, training: Training) -> Transform:
        """The transform whose series are nearest to the search's, given this training's leading coordinates.

        A backtest has axes of its own. The orthogonal Procrustes solution turns them towards those of all the data.
        """
        if training.axes is None:
            return self.transform
        rank = len(self.transform.scale)
        rotation = self.transform.rotation
        left, _, right = np.linalg.svd(training.axes[:rank, :rank])
        return replace(self.transform, rotation=left @ right @ rotation, shift=training.origin[:rank] @ rotation)

    def _refit(self, records: Records, likelihood: Likelihood) -> LagFit | None:
        """Go on from the search's fit. A coupled linear map also starts afresh: new data may show another optimum."""
        model = self.fit.model
        starts = [model]
        if model.form.is_linear and len(model.free) == len(model.theta):
            least_squares_model, _ = linear_start(records, model.form)
            starts.append(replace(model, theta=least_squares_model.theta))

        fits = []
        for start in starts:
            if fit := fit_map(likelihood, start, self.fit.prior, _ITERATIONS):
                fits.append(fit)
        return min(fits, key=lambda fit: fit.log_variance, default=None)

    def _decoder(self, training: Training) -> Decoder:
        """The decoder of the coordinates that the map leaves out. Maps of the same rank share it."""
        rank = self.fit.model.form.outputs
        key = (fit_decoder, rank)
        if key not in training.memo:
            noise = self.task.spectrum.noise[rank : training.values.shape[1]]
            training.memo[key] = fit_decoder(training, rank, noise)
        decoder: Decoder = training.memo[key]
        return decoder

    def _stability_bound(self, records: Records) -> float:
        """The |z| past which a draw is unstable.

        An integrator is meant to leave the range of the data, and a nonlinear map without inputs is not.
        """
        exponent: float
        if self.fit.model.form.is_linear:
            exponent = 2
        elif records.driven:
            exponent = 1
        else:
            exponent = 0.25
        largest_value = max(np.abs(run.values).max() for run in records.runs)
        return float(largest_value * self.task.margin**exponent)


def _prediction_variances(precision: Array, series: Array, series_count: int) -> Array:
    """The typical variance of a one-step prediction, (r,), from each reading's `precision` and `series`."""
    variances = np.ones(series_count)
    for j in range(series_count):
        in_series = series == j
        if in_series.any():
            variances[j] = 1 / np.median(precision[in_series])
    return variances
