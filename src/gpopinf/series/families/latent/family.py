"""The lag maps that enter the selection. They are found once, and then fitted again to each part of the data."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from gpopinf.series.families.latent.fit import LagFit, Likelihood, descend, fit_noise
from gpopinf.series.families.latent.forms import linear_start
from gpopinf.series.families.latent.grid import usual_step
from gpopinf.series.families.latent.member import LatentMember, Transform
from gpopinf.series.families.latent.records import Records
from gpopinf.series.families.latent.search import Search
from gpopinf.series.families.logarithm import Logarithm
from gpopinf.series.families.polynomial.decoder import fit_decoder
from gpopinf.series.member import Training
from gpopinf.series.selection import ModelSelection
from gpopinf.series.task import Task

_MOST_MODES = 3, 5  # of a field, without inputs and with them
_NEGLIGIBLE = 0.003  # the share of a field's signal in the modes that are left to the decoder
_FEWEST_STEPS = 24  # in the longest run
_MOST_STEPS = 6000  # of a long record, the latest are fitted
_MOST_RUNS = 24
_SPARSEST = 12.0  # steps for each snapshot
_SEARCHED = 0.75  # of each run
_ITERATIONS = 12


def enter(selection: ModelSelection) -> None:
    """Unless another candidate is already as good as the data allow."""
    task, whole = selection.task, selection.training
    step = usual_step(whole.trajectories)
    if selection.settled or not _FEWEST_STEPS <= whole.span / step <= _SPARSEST * len(whole.values):
        return
    for learn in _learners(task, whole, step):
        if entry := selection.enter(learn):
            entry.kept = whole.driven  # the search has screened it on more than one run
    if task.transform == "auto" and not task.dynamics.inputs and (logarithm := Logarithm.of(whole)):
        for learn in _learners(task, logarithm.training(whole), step):
            selection.enter(logarithm.learner(learn))


def _learners(task: Task, training: Training, step: float) -> list["_Learner"]:
    rank = _rank(task, training)
    axes = np.eye(rank) if training.columns is None else training.columns
    frame = Transform(
        axes, np.zeros(rank), (training.values[:, :rank] @ axes).std(axis=0) + 1e-300, training.columns is not None
    )
    records = _records(training, frame, step)
    earlier = replace(records, runs=[run.rows(slice(max(int(_SEARCHED * len(run.times)), 1))) for run in records.runs])
    return [_Learner(task, fit, frame) for fit in Search(earlier, records).best()]


def _rank(task: Task, training: Training) -> int:
    """All of a few columns. Of a field, the leading modes."""
    rank = training.values.shape[1]
    if training.columns is not None:
        return rank
    signal = np.maximum(task.spectrum.energy - task.spectrum.noise, 0)[:rank]
    needed = 1 + int(np.sum(signal.sum() - np.cumsum(signal) > _NEGLIGIBLE * signal.sum()))
    return min(needed if task.choose_rank else rank, task.dynamics.rank, _MOST_MODES[training.driven])


def _records(training: Training, frame: Transform, step: float) -> Records:
    chosen = list(islice((run for run in training.trajectories if len(run.times) > 1), _MOST_RUNS))
    longest = step * max(_MOST_STEPS / len(chosen), 10 * _FEWEST_STEPS)
    runs = [frame.series(run.rows(run.times >= run.times[-1] - longest)) for run in chosen]
    return Records(runs, step, frame.own_columns)


@dataclass(frozen=True, eq=False)
class _Learner:
    """Goes on from the search's fit, whose series are those of `frame` on all the data."""

    task: Task
    fit: LagFit
    frame: Transform

    def __call__(self, training: Training) -> LatentMember | None:
        form, frame = self.fit.model.form, self._frame(training)
        records = _records(training, frame, form.step)
        if max(map(len, records.gridded)) < 2 * form.order + 2:
            return None
        likelihood = Likelihood(records.courses(form))
        starts = [self.fit.model]
        if form.is_linear and len(self.fit.model.free) == len(
            self.fit.model.theta
        ):  # new data may show another optimum
            starts.append(replace(self.fit.model, theta=linear_start(records, form)[0].theta))
        fits = [descend(likelihood, each, self.fit.prior, _ITERATIONS) for each in starts]
        if (fit := min(filter(None, fits), key=lambda each: each.log_variance, default=None)) is None:
            return None
        model = fit_noise(likelihood, fit.model, sweeps=6)
        precision = np.concatenate([each.trace.precision for each in likelihood.passes(model)])
        if not np.isfinite(precision).all():
            return None
        usual = np.array(
            [1 / np.median(own) if len(own := precision[likelihood.series == j]) else 1.0 for j in range(form.outputs)]
        )
        reach = max(np.abs(run.values).max() for run in records.runs)
        if (key := (fit_decoder, form.outputs)) not in training.memo:
            training.memo[key] = fit_decoder(
                training, form.outputs, self.task.spectrum.noise[form.outputs : training.values.shape[1]]
            )
        # An integrator is meant to leave the range of the data, and a nonlinear map without inputs is not.
        bound = reach * self.task.margin ** (2 if form.is_linear else 1 if records.driven else 0.25)
        return LatentMember(model, fit.factor, records.spread(form), frame, training.memo[key], float(bound), usual)

    def _frame(self, training: Training) -> Transform:
        """The nearest to the search's series that this training's leading coordinates allow."""
        if training.axes is None:
            return self.frame
        rank = len(self.frame.scale)
        left, _, right = np.linalg.svd(training.axes[:rank, :rank])
        return replace(
            self.frame, rotation=left @ right @ self.frame.rotation, shift=training.origin[:rank] @ self.frame.rotation
        )
