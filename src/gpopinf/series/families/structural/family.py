"""The family "structural": when it is tried, and how its member is fitted."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from gpopinf.compiled.components import MOVING
from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.grid import usual_step
from gpopinf.series.families.logarithm import Logarithm
from gpopinf.series.families.structural.member import Observations, StructuralMember
from gpopinf.series.families.structural.seasons import Seasons, find_seasons, is_calendar_period
from gpopinf.series.families.structural.sizes import Series, sample_sizes
from gpopinf.series.member import Training
from gpopinf.series.selection import Learner, ModelSelection
from gpopinf.series.task import Task

_FEWEST_SNAPSHOTS = 8
_MOST_SNAPSHOTS = 3000  # the latest of a run, in which seasons are sought
_MOST_WORK = 4e5  # snapshots × states², on which the hyperparameters are sampled
_MOST_RUNS = 4  # the longest, from which the model is learned
_MOST_DRIFTING_FREQUENCIES = 6  # the strongest, while the hyperparameters are sampled
_MOST_STEPS_PER_SNAPSHOT = 50.0  # on average. Sparser data are not tried.
_GROUP_STARTS = (0, 1, 3, 8)  # the first modes of the groups that share their hyperparameters, in a field


def enter(selection: ModelSelection) -> None:
    """Enter the model of the data as they are, and that of their logarithms if some columns are multiplicative."""
    task = selection.task
    training = selection.training

    # Nothing is tried if another candidate is as good as the noise allows, or if the data are mostly gaps.
    step = usual_step(training.trajectories)
    if selection.is_settled() or training.span / step > _MOST_STEPS_PER_SNAPSHOT * len(training.values):
        return

    # A first fit shows what the data have. The period of --period is taken on trust, if the steps can resolve it.
    known_periods = [task.period / step] if task.period and task.period >= 2 * step else []
    learn = _StructuralLearner(task, step, known_periods)
    member = learn(training)
    if member is None:
        return

    # Without a trend, a season or inputs, the model is red noise, which has a family of its own.
    has_trend = any(any(member.changes(series)) for series in range(member.rank))
    if not (has_trend or len(member.periods) or training.driven) and "noise" in task.families:
        return

    # A fold may be too short to show the calendar's seasons that all the data show, so it is told of them.
    if not known_periods:
        known_periods = [period for period in member.periods[:2].tolist() if is_calendar_period(period)]
        learn = replace(learn, known_periods=known_periods)

    _enter_candidate(selection, learn, has_known_season=bool(known_periods))
    if task.transform == "auto" and (logarithm := Logarithm.of(training)):
        _enter_candidate(selection, logarithm.learner(learn), has_known_season=bool(known_periods))


def _enter_candidate(selection: ModelSelection, learn: Learner, has_known_season: bool) -> None:
    """Enter a candidate. If the data have no inputs, mark what the first fold must not be allowed to overrule."""
    entry = selection.enter(learn)
    if entry is None or selection.training.driven:
        return
    is_field = selection.training.columns is None
    entry.kept = not is_field  # A lucky fold must not hide a wandering trend.
    entry.favoured = has_known_season  # A calendar's season is seldom chance.
    entry.has_field_season = has_known_season and is_field


@dataclass(frozen=True, eq=False)
class _StructuralLearner:
    """Finds the seasons, and then samples the hyperparameters. The member is cached in the training data."""

    task: Task
    step: float
    known_periods: list[float]  # in steps. They are taken on trust.

    def __call__(self, training: Training) -> StructuralMember | None:
        if StructuralMember not in training.memo:
            training.memo[StructuralMember] = self._fit(training)
        member: StructuralMember | None = training.memo[StructuralMember]
        return member

    def _fit(self, training: Training) -> StructuralMember | None:
        by_length = sorted(training.trajectories, key=lambda run: -len(run.times))
        runs = [run.rows(slice(-_MOST_SNAPSHOTS, None)) for run in by_length[:_MOST_RUNS]]
        longest = runs[0]
        if len(longest.times) < _FEWEST_SNAPSHOTS or np.ptp(longest.times) < _FEWEST_SNAPSHOTS / 2 * self.step:
            return None

        # The series are the user's own columns if those are few, and otherwise the coordinates. Each has an RMS of one.
        rotation = np.eye(training.values.shape[1]) if training.columns is None else training.columns
        scale = np.sqrt(np.mean((training.values @ rotation) ** 2, axis=0)) + 1e-300
        input_count = self.task.user_input_count
        input_sizes = self.task.units.inputs[:input_count]

        # Seasons are sought in the longest run.
        times = (longest.times - longest.times[0]) / self.step
        values = longest.values @ rotation / scale
        inputs = longest.inputs(longest.times)[:, :input_count] / input_sizes
        seasons = find_seasons(times, values, inputs, self.known_periods)

        member = StructuralMember(
            step=self.step,
            span=float(times[-1]),
            periods=np.array(seasons.periods),
            frequencies=seasons.frequencies,
            power=seasons.power,
            sizes=np.zeros(0),
            rotation=rotation,
            scale=scale,
            input_sizes=input_sizes,
        )
        return replace(member, sizes=self._sample(member, runs, seasons, is_field=training.columns is None))

    def _sample(self, member: StructuralMember, runs: list[Trajectory], seasons: Seasons, is_field: bool) -> Array:
        """Sample the hyperparameters, (R, samples, 8): for each of a few columns, or for each group of a field's modes.

        To save time, only the latest snapshots are used, and the weaker frequencies are subtracted from the data as if
        they did not drift.
        """
        input_count = len(member.input_sizes)
        total_power = (member.power * member.scale**2).sum(axis=1)
        is_strong = np.zeros(len(member.frequencies), dtype=bool)
        is_strong[np.argsort(-total_power)[:_MOST_DRIFTING_FREQUENCIES]] = True
        kept_states = np.concatenate(
            [np.ones(MOVING, dtype=bool), is_strong, is_strong, np.ones(input_count, dtype=bool)]
        )

        snapshot_count = max(int(_MOST_WORK / kept_states.sum() ** 2 / len(runs)), 200)
        latest = slice(-snapshot_count, None)
        reduced_runs = [_with_fewer_states(member.observations(run, run.inputs), kept_states, latest) for run in runs]

        group_starts = [mode for mode in _GROUP_STARTS if mode < member.rank] if is_field else range(member.rank)
        samples_by_series = []
        for first, end in pairwise([*group_starts, member.rank]):
            group_runs = [
                Series(run.times, run.loadings.copy(), run.values[:, first:end].copy(), run.noise_scale[:, first])
                for run in reduced_runs
            ]
            power = member.power[is_strong, first:end].mean(axis=1)
            residual = seasons.residual[latest, first:end]
            samples = sample_sizes(group_runs, power, input_count, residual, self.task.seed)
            samples_by_series += [samples] * (end - first)
        return np.array(samples_by_series)


def _with_fewer_states(observed: Observations, kept_states: Array, rows: slice) -> Observations:
    """These `rows` of a run, less the least-squares contribution of the states that are not kept.

    The regression is on differences, which removes a wandering level.
    """
    amplitudes = np.linalg.lstsq(np.diff(observed.loadings, axis=0), np.diff(observed.values, axis=0), rcond=1e-6)[0]
    values = observed.values - observed.loadings[:, ~kept_states] @ amplitudes[~kept_states]
    loadings = observed.loadings[:, kept_states]
    return Observations(observed.times[rows], loadings[rows], values[rows], observed.noise_scale[rows])
