"""Folds: the basis and the mean are learned again from part of the data, and the rest is held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.numerics import spaced_indices
from gpopinf.runtime.arrays import Array
from gpopinf.series.member import Member, Request, Training
from gpopinf.series.task import Task

DRAWS = 64
_ORIGINS = (0.75, 0.6, 0.88)  # as shares of the span. The first screens the candidates.
_MOST_GROUPS = 5  # of trajectories that are left out together
_MOST_TIMES = 400  # in one held-out stretch
_MOST_STRETCHES = 6  # in one fold
_FEWEST_TRAINING = 3
_START_SHARE = 0.2  # of a left-out trajectory, from which a member may find its hidden states


@dataclass(frozen=True)
class Fold:
    """Training data, and the h snapshots held out from it. `observed` is in the K stored modes, about its mean."""

    training: Training
    basis: Array  # (K, R), learned from the training data alone
    scenarios: Sequence[Scenario]
    lead: Array  # (h,), the time since each forecast's start
    observed: Array  # (h, K)
    whole_runs: bool  # whether whole trajectories are left out

    @cached_property
    def target(self) -> Array:
        """The held-out snapshots in the fold's own coordinates, (h, R)."""
        return self.observed @ self.basis

    @cached_property
    def outside(self) -> Array:
        """The part of them that no model on this basis could forecast, (h, K)."""
        return self.observed - self.target @ self.basis.T

    def forecast(self, member: Member | None, task: Task) -> tuple[Array, Array]:
        """The mean and the variance of a member's draws, each (h, R). A lost draw counts as the data's own spread.

        A model that could not be found again misses as the mean does, with no spread to excuse it.
        """
        if member is None:
            return np.zeros(self.target.shape), np.zeros(self.target.shape)
        runs, marginal_sd = (
            self.training.trajectories,
            self.training.values.std(axis=0) * np.resize([1, -1], DRAWS)[:, None, None],
        )
        requests = [Request(each, runs[each.trajectory], DRAWS, task.seed, task.integrator) for each in self.scenarios]
        paths = np.concatenate([member.draw(request).paths for request in requests], axis=1)
        paths = np.where(np.isnan(paths), marginal_sd, paths)
        return paths.mean(axis=0), paths.var(axis=0)


def whole_training(task: Task) -> Training:
    """All of the data, in the R modes."""
    rank = len(task.basis.modes)
    runs = [replace(each, values=each.values[:, :rank]) for each in task.centred]
    return Training(runs, task.spectrum.columns(rank), driven=bool(task.own_inputs), levels=task.levels)


def make_folds(task: Task) -> list[Fold]:
    """Several origins in time; or, with three trajectories or more, one origin and then whole ones left out in turn."""
    lengths, count = [len(each.times) for each in task.centred], len(task.centred)
    origins = _ORIGINS[: 1 if count >= 3 else None]
    cuts = [tuple(_cut(each.times, share) for each in task.centred) for share in origins]
    for group in range(min(count, _MOST_GROUPS) if count >= 3 else 0):
        cuts.append(tuple(0 if k % _MOST_GROUPS == group else length for k, length in enumerate(lengths)))
    return [_fold(task, cut) for cut in dict.fromkeys(cuts)]


def _cut(times: Array, share: float) -> int:
    """How many observations to learn from: this share of the span, unless that is lopsided in number."""
    by_time = np.searchsorted(times, times[0] + share * np.ptp(times), side="right")
    least, most = (max((share + margin) * len(times), _FEWEST_TRAINING) for margin in (-0.15, 0.08))
    cut = max(int(np.clip(by_time, least, most)), int(np.searchsorted(times, times[0], side="right")) + 1)
    return min(cut, len(times) - 1)


def _fold(task: Task, cuts: Sequence[int]) -> Fold:
    rank, kept = (
        len(task.basis.modes),
        [each.rows(slice(cut)) for each, cut in zip(task.centred, cuts, strict=True) if cut],
    )
    snapshots = np.vstack([each.values for each in kept])
    centre = snapshots.mean(axis=0)
    basis = np.linalg.eigh((snapshots - centre).T @ (snapshots - centre))[1][:, ::-1][:, :rank]
    basis = basis * np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(rank)])
    if task.spectrum.given:
        basis = np.eye(len(centre))[:, :rank]  # the user's own modes are not learned
    if "c" not in task.dynamics.operators and rank == len(centre):
        centre, basis = np.zeros(rank), np.eye(rank)  # such a model cannot move its origin

    def reduced(trajectory: Trajectory) -> Trajectory:
        return replace(trajectory, values=(trajectory.values - centre) @ basis)

    scenarios, leads, observed = [], [], []
    held_out = [
        (k, each, cut) for k, (each, cut) in enumerate(zip(task.centred, cuts, strict=True)) if cut < len(each.times)
    ]
    for k, each, cut in held_out[:_MOST_STRETCHES]:
        first = cut or max(1, int(_START_SHARE * len(each.times)))
        rows = spaced_indices(first, len(each.times) - 1, _MOST_TIMES)
        start = None if cut else reduced(each.rows(slice(first)))
        scenarios.append(Scenario(each.times[rows], each.times[0], each.inputs, start, bool(cut), k if cut else 0))
        leads.append(each.times[rows] - each.times[max(cut - 1, 0)])
        observed.append(each.values[rows] - centre)
    columns = task.spectrum.columns(rank)
    training = Training(
        [reduced(each) for each in kept],
        None if columns is None else basis.T @ columns,
        driven=bool(task.own_inputs),
        levels=None if task.levels is None else task.levels + centre @ columns,
        origin=centre[:rank],
        axes=basis[:rank].T,
    )
    return Fold(training, basis, scenarios, np.concatenate(leads), np.vstack(observed), 0 in cuts)
