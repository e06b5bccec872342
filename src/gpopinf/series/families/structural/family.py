"""How the structural model enters the selection."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.compiled.components import MOVING
from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.latent.grid import usual_step
from gpopinf.series.families.logarithm import Logarithm
from gpopinf.series.families.structural.member import StructuralMember
from gpopinf.series.families.structural.seasons import Seasons, find_seasons, is_usual
from gpopinf.series.families.structural.sizes import Series, sample_sizes
from gpopinf.series.member import Training
from gpopinf.series.selection import ModelSelection
from gpopinf.series.task import Task

_FEWEST_SNAPSHOTS = 8
_MOST_SNAPSHOTS = 3000  # the latest, in which seasons are sought
_MOST_WORK = 4e5  # snapshots times squared states, on which the sizes are sampled
_MOST_RUNS = 4
_DRIFTING = 6  # frequencies
_SPARSEST = 50.0  # steps for each snapshot
_GROUPS = (0, 1, 3, 8)  # the first modes of the groups, in a field, that share their sizes


def enter(selection: ModelSelection) -> None:
    """Unless another candidate is already as good as the data allow."""
    task, whole = selection.task, selection.training
    step = usual_step(whole.trajectories)
    if selection.settled or whole.span / step > _SPARSEST * len(whole.values):
        return
    learn = _Learner(task, step, [task.period / step] if task.period and task.period >= 2 * step else [])
    if (member := learn(whole)) is None:
        return
    moving = any(any(member.changes(j)) for j in range(member.rank))
    if not (moving or len(member.periods) or whole.driven) and "noise" in task.families:
        return  # it would be red noise, which that family has
    exact = [each for each in member.periods[:2].tolist() if is_usual(each)]
    learn = replace(learn, periods=learn.periods or exact)  # a fold may be too short to show what all the data do
    entries = [selection.enter(learn)]
    if task.transform == "auto" and (logarithm := Logarithm.of(whole)):
        entries.append(selection.enter(logarithm.learner(learn)))
    for entry in filter(None, entries):
        entry.kept = whole.columns is not None and not whole.driven  # a lucky fold must not hide a wandering trend
        entry.favoured = bool(learn.periods) and not whole.driven  # a calendar's season is seldom chance
        entry.has_field_season = entry.favoured and whole.columns is None


@dataclass(frozen=True, eq=False)
class _Learner:
    task: Task
    step: float
    periods: list[float]  # in steps, that are taken on trust

    def __call__(self, training: Training) -> StructuralMember | None:
        if StructuralMember not in training.memo:
            training.memo[StructuralMember] = self._fit(training)
        member: StructuralMember | None = training.memo[StructuralMember]
        return member

    def _fit(self, training: Training) -> StructuralMember | None:
        ordered = sorted(training.trajectories, key=lambda each: -len(each.times))[:_MOST_RUNS]
        runs, rank = [each.rows(slice(-_MOST_SNAPSHOTS, None)) for each in ordered], training.values.shape[1]
        if len(runs[0].times) < _FEWEST_SNAPSHOTS or np.ptp(runs[0].times) < _FEWEST_SNAPSHOTS / 2 * self.step:
            return None
        rotation = np.eye(rank) if training.columns is None else training.columns
        scale = np.sqrt(np.mean((training.values @ rotation) ** 2, axis=0)) + 1e-300
        first, count = runs[0], self.task.own_inputs
        times, input_sizes = (first.times - first.times[0]) / self.step, self.task.units.inputs[:count]
        seasons = find_seasons(
            times, first.values @ rotation / scale, first.inputs(first.times)[:, :count] / input_sizes, self.periods
        )
        member = StructuralMember(
            self.step,
            float(times[-1]),
            np.array(seasons.periods),
            seasons.frequencies,
            seasons.power,
            np.zeros(0),
            rotation,
            scale,
            input_sizes,
        )
        return replace(member, sizes=self._sizes(member, runs, seasons, training.columns is not None))

    def _sizes(self, member: StructuralMember, runs: list[Trajectory], seasons: Seasons, apart: bool) -> Array:
        """(R, SAMPLES, 8). To save time, the weaker frequencies are taken off the data, as if they did not drift."""
        strong = np.zeros(len(member.frequencies), dtype=bool)
        strong[np.argsort(-(member.power * member.scale**2).sum(axis=1))[:_DRIFTING]] = True
        kept = np.concatenate(
            [np.ones(MOVING, dtype=bool), strong, strong, np.ones(len(member.input_sizes), dtype=bool)]
        )
        known, latest = [], slice(-max(int(_MOST_WORK / kept.sum() ** 2 / len(runs)), 200), None)
        for each in (member.known(run, run.inputs) for run in runs):
            amplitudes = np.linalg.lstsq(np.diff(each.loadings, axis=0), np.diff(each.values, axis=0), rcond=1e-6)[0]
            values = each.values - each.loadings[:, ~kept] @ amplitudes[~kept]
            known.append(Series(*(a[latest] for a in (each.times, each.loadings[:, kept], values, each.noise_scale))))
        edges, sizes = [each for each in (range(member.rank) if apart else _GROUPS) if each < member.rank], []
        for first, last in zip(edges, [*edges[1:], member.rank], strict=True):
            series = [Series(t, h.copy(), y[:, first:last].copy(), scale[:, first]) for t, h, y, scale in known]
            power, residual = member.power[strong, first:last].mean(axis=1), seasons.residual[latest, first:last]
            sizes += [sample_sizes(series, power, len(member.input_sizes), residual, self.task.seed)] * (last - first)
        return np.array(sizes)
