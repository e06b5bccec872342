"""The folds of the backtests.

A fold learns the mean and the basis again from part of the data, so that nothing leaks from the part that it holds out.
"""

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

DRAWS = 64  # in each forecast of a backtest
_ORIGINS = (0.75, 0.6, 0.88)  # of the forecasts, as shares of the span. The first screens the candidates.
_MOST_GROUPS = 5  # of trajectories that are left out together
_MOST_TIMES = 400  # that are scored in one held-out stretch
_MOST_STRETCHES = 6  # that are scored in one fold
_FEWEST_TRAINING_SNAPSHOTS = 3
_START_SHARE = 0.2  # of a left-out trajectory, from which a member may estimate its hidden states


@dataclass(frozen=True)
class Fold:
    """Training data, and the h snapshots that are held out from it."""

    training: Training
    basis: Array  # (K, R), learned from the training data alone
    scenarios: Sequence[Scenario]  # one for each held-out stretch
    lead: Array  # (h,), the time since the origin of each snapshot's forecast
    observed: Array  # (h, K), the held-out snapshots in the stored modes, less the mean of the training data
    whole_runs: bool  # whether whole trajectories are left out

    @cached_property
    def target(self) -> Array:
        """The held-out snapshots in the fold's own coordinates, (h, R)."""
        return self.observed @ self.basis

    @cached_property
    def projection_error(self) -> Array:
        """The projection error of the held-out snapshots, (h, K), which no model on this basis could forecast."""
        return self.observed - self.target @ self.basis.T

    def forecast(self, member: Member | None, task: Task) -> tuple[Array, Array]:
        """The mean and the variance of a member's draws at the held-out times, each (h, R).

        None stands for a model that could not be fitted to this fold. It predicts the mean, with no variance.
        """
        if member is None:
            return np.zeros(self.target.shape), np.zeros(self.target.shape)

        stretches = []
        for scenario in self.scenarios:
            run = self.training.trajectories[scenario.trajectory]
            request = Request(scenario, run, draws=DRAWS, seed=task.seed, integrator=task.integrator)
            stretches.append(member.draw(request).paths)
        paths = np.concatenate(stretches, axis=1)

        # Unstable draws are replaced by ± the data's standard deviation.
        signs = np.resize([1, -1], DRAWS)
        replacements = self.training.values.std(axis=0) * signs[:, None, None]
        paths = np.where(np.isnan(paths), replacements, paths)
        return paths.mean(axis=0), paths.var(axis=0)


def whole_training(task: Task) -> Training:
    """All of the data, in the R modes."""
    rank = len(task.basis.modes)
    runs = [replace(run, values=run.values[:, :rank]) for run in task.centred]
    return Training(runs, task.spectrum.columns(rank), driven=bool(task.user_input_count), levels=task.levels)


def make_folds(task: Task) -> list[Fold]:
    """The folds: several origins in time; or, with three trajectories or more, one origin and then whole trajectories.

    A fold is defined by its cuts, which are the numbers of snapshots that it learns from in each trajectory.
    """
    runs = task.centred
    leaves_runs_out = len(runs) >= 3
    origins = _ORIGINS[:1] if leaves_runs_out else _ORIGINS
    cuts_of_folds = [tuple(_cut(run.times, share) for run in runs) for share in origins]

    if leaves_runs_out:
        for group in range(min(len(runs), _MOST_GROUPS)):
            cuts = [0 if k % _MOST_GROUPS == group else len(run.times) for k, run in enumerate(runs)]
            cuts_of_folds.append(tuple(cuts))

    # In a short record, two origins may give the same cuts.
    return [_fold(task, cuts) for cuts in dict.fromkeys(cuts_of_folds)]


def _cut(times: Array, share: float) -> int:
    """The number of snapshots to learn from: those in this `share` of the span, but about that share in number too."""
    by_time = np.searchsorted(times, times[0] + share * np.ptp(times), side="right")
    least = max((share - 0.15) * len(times), _FEWEST_TRAINING_SNAPSHOTS)
    most = max((share + 0.08) * len(times), _FEWEST_TRAINING_SNAPSHOTS)
    cut = int(np.clip(by_time, least, most))

    # Learn from two distinct times at least, and hold out one snapshot at least.
    at_first_time = int(np.searchsorted(times, times[0], side="right"))
    cut = max(cut, at_first_time + 1)
    return min(cut, len(times) - 1)


def _fold(task: Task, cuts: Sequence[int]) -> Fold:
    """The fold that learns from the first cuts[k] snapshots of trajectory k, and holds out the rest."""
    training_runs = [run.rows(slice(cut)) for run, cut in zip(task.centred, cuts, strict=True) if cut]
    centre, basis = _centre_and_basis(task, training_runs)

    scenarios = []
    leads = []
    observed = []
    held_out = [k for k, run in enumerate(task.centred) if cuts[k] < len(run.times)]
    for k in held_out[:_MOST_STRETCHES]:
        run = task.centred[k]
        cut = cuts[k]
        if cut:
            # The forecast continues a training run.
            rows = spaced_indices(cut, len(run.times) - 1, _MOST_TIMES)
            scenario = Scenario(run.times[rows], run.times[0], run.inputs, trajectory=k)
            origin = run.times[cut - 1]
        else:
            # The whole run is left out, so the forecast starts from its first snapshots.
            start_count = max(1, int(_START_SHARE * len(run.times)))
            rows = spaced_indices(start_count, len(run.times) - 1, _MOST_TIMES)
            start = _projected(run.rows(slice(start_count)), centre, basis)
            scenario = Scenario(run.times[rows], run.times[0], run.inputs, start=start, continues=False)
            origin = run.times[0]
        scenarios.append(scenario)
        leads.append(run.times[rows] - origin)
        observed.append(run.values[rows] - centre)

    rank = len(task.basis.modes)
    columns = task.spectrum.columns(rank)
    training = Training(
        trajectories=[_projected(run, centre, basis) for run in training_runs],
        columns=None if columns is None else basis.T @ columns,
        driven=bool(task.user_input_count),
        levels=None if task.levels is None else task.levels + centre @ columns,
        origin=centre[:rank],
        axes=basis[:rank].T,
    )
    return Fold(
        training=training,
        basis=basis,
        scenarios=scenarios,
        lead=np.concatenate(leads),
        observed=np.vstack(observed),
        whole_runs=0 in cuts,
    )


def _centre_and_basis(task: Task, runs: Sequence[Trajectory]) -> tuple[Array, Array]:
    """The mean, (K,), and the POD basis, (K, R), of `runs`, which are in the K stored modes."""
    rank = len(task.basis.modes)
    snapshots = np.vstack([run.values for run in runs])
    centre = snapshots.mean(axis=0)

    if "c" not in task.dynamics.operators and rank == len(centre):
        return np.zeros(rank), np.eye(rank)  # A model without a constant term cannot move its origin.
    if task.spectrum.user_mode_count:
        return centre, np.eye(len(centre))[:, :rank]  # The user's own modes are not learned.

    scatter = (snapshots - centre).T @ (snapshots - centre)
    _, eigenvectors = np.linalg.eigh(scatter)
    basis = eigenvectors[:, ::-1][:, :rank]

    # The signs of eigenvectors are arbitrary, so make the largest entry of each positive.
    largest_entries = basis[np.abs(basis).argmax(axis=0), np.arange(rank)]
    return centre, basis * np.sign(largest_entries)


def _projected(run: Trajectory, centre: Array, basis: Array) -> Trajectory:
    """`run` in a fold's own coordinates."""
    return replace(run, values=(run.values - centre) @ basis)
