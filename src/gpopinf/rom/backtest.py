"""Learn the basis and the model again from part of the data, and forecast the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.posterior import Posterior
from gpopinf.core.state_space import SmoothedStates
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.integrate import make_control
from gpopinf.forecast.bands import is_stable
from gpopinf.rom.filtering.fit import Fit, fit_trajectories
from gpopinf.rom.filtering.problem import Problem, within_limits
from gpopinf.rom.filtering.smoothing import smoothed_states
from gpopinf.rom.paths import draw_paths
from gpopinf.rom.selection import released, transferred

DRAWS = 64
_TRAINING_SHARE = 0.75
_MOST_FOLDS = 5
_MOST_TIMES = 400
_FEWEST_TRAINING = 3


@dataclass(frozen=True)
class Fold:
    """One held-out stretch. Coordinates are those of the K stored modes, about the training part's mean."""

    lead: Array  # (h,), the time since the forecast's start
    observed: Array  # (h, K)
    basis: Array  # (K, r), learned without it
    mean: Array  # (h, r)
    variance: Array  # (h, r), of the draws
    noise: Array  # (r,), as the fit estimated it
    unstable: float

    @property
    def miss(self) -> Array:
        """What was observed less the forecast, (h, K)."""
        return self.observed - self.mean @ self.basis.T

    @property
    def outside(self) -> Array:
        """The part of the miss that no model on this basis could avoid."""
        return self.observed - self.observed @ self.basis @ self.basis.T


def leaves_trajectories_out(trajectories: Sequence[Trajectory]) -> bool:
    """Whether there are enough to learn from two while one is held out."""
    return len(trajectories) >= 3


def run_backtest(
    problem: Problem, fit: Fit, trajectories: Sequence[Trajectory], margin: float, seed: int
) -> list[Fold]:
    """Hold out whole trajectories in turn if there are three, and otherwise the last quarter of each.

    `trajectories` has all K stored modes. `fit` gives the dynamics, and the optimiser's start.
    """
    count = len(trajectories)
    if leaves_trajectories_out(trajectories):
        folds = np.array_split(np.arange(count), min(count, _MOST_FOLDS))
        cuts = [[0 if k in fold else len(each.times) for k, each in enumerate(trajectories)] for fold in folds]
    else:
        cuts = [[_cut(each.times) for each in trajectories]]
    return [fold for cut in cuts for fold in _fold(problem, fit, trajectories, cut, margin, seed)]


def _cut(times: Array) -> int:
    """How many observations to learn from: three quarters of the span, unless that is lopsided in number."""
    by_time = np.searchsorted(times, times[0] + _TRAINING_SHARE * np.ptp(times), side="right")
    cut = int(np.clip(by_time, max(0.6 * len(times), _FEWEST_TRAINING), max(0.9 * len(times), _FEWEST_TRAINING)))
    while times[cut - 1] == times[0]:
        cut += 1
    return min(cut, len(times) - 1)


def _fold(
    whole: Problem, fit: Fit, trajectories: Sequence[Trajectory], cuts: Sequence[int], margin: float, seed: int
) -> list[Fold]:
    kept = [
        replace(each, times=each.times[:cut], values=each.values[:cut])
        for each, cut in zip(trajectories, cuts, strict=True)
        if cut
    ]
    snapshots = np.vstack([each.values for each in kept])
    centre, dynamics = snapshots.mean(axis=0), fit.model.dynamics
    basis = np.linalg.eigh((snapshots - centre).T @ (snapshots - centre))[1][:, ::-1][:, : dynamics.rank]
    basis = basis * np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(dynamics.rank)])
    if "c" not in dynamics.operators and dynamics.rank == len(centre):
        centre, basis = np.zeros(len(centre)), np.eye(len(centre))  # such a model cannot move its origin
    problem = replace(whole, trajectories=[replace(each, values=(each.values - centre) @ basis) for each in kept])
    start = transferred(fit.model, kept, problem, dynamics, basis[: dynamics.rank])
    refit = fit_trajectories(problem, within_limits(start, problem), released(fit.precisions))
    ends = iter(smoothed_states(problem, refit) if refit else [])
    folds = []
    for each, cut in zip(trajectories, cuts, strict=True):
        smoothed = next(ends, None) if cut else None
        if cut == len(each.times):
            continue
        first = max(cut, 1)
        rows = np.unique(np.linspace(first, len(each.times) - 1, _MOST_TIMES).round().astype(int))
        paths = np.full((DRAWS, len(rows), dynamics.rank), np.nan)
        if refit:
            initial = (each.values[0] - centre) @ basis
            smoothed = smoothed or SmoothedStates.start(
                each.times[0], initial, np.sqrt(refit.model.measurement_noise), dynamics.unknowns
            )
            paths = sample_fit(problem, refit, each, smoothed, each.times[rows], margin, seed)
        unstable = float(np.mean(~is_stable(paths)))
        spread = ((snapshots - centre) @ basis).std(axis=0)
        paths = np.where(np.isnan(paths), spread * np.resize([1.0, -1.0], DRAWS)[:, None, None], paths)
        noise = (refit or fit).model.measurement_noise
        lead = each.times[rows] - each.times[first - 1]
        folds.append(Fold(lead, each.values[rows] - centre, basis, paths.mean(0), paths.var(0), noise, unstable))
    return folds


def sample_fit(
    problem: Problem, fit: Fit, trajectory: Trajectory, smoothed: SmoothedStates, times: Array, margin: float, seed: int
) -> Array:
    """A few draws, (DRAWS, times, r), under the inputs of `trajectory`."""
    model = fit.model
    reach = max(np.abs(smoothed.mean).max(), *(np.abs(each.values).max() for each in problem.trajectories))
    size = np.full(model.dynamics.rank, problem.units.state)
    radius = np.full(len(size), margin * reach)
    control = make_control(size, rtol=1e-4, radius=radius, max_steps=2000, method=problem.integrator)
    operators = Posterior(model.operators.reshape(1, -1), fit.factor[None])
    field = model.dynamics.field(trajectory.inputs)
    return draw_paths(field, control, operators, smoothed, model.process_noise, problem.step, times, DRAWS, seed)
