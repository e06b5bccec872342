"""The refined fit: try a few ranks and sets of operators, and keep the one that backtests best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.forecast.bands import is_stable
from gpopinf.progress import report
from gpopinf.rom.backtest import Fold, run_backtest, sample_fit
from gpopinf.rom.filtering.fit import Fit, fit_trajectories
from gpopinf.rom.filtering.problem import COARSE, FINE, Problem, within_limits
from gpopinf.rom.filtering.smoothing import smoothed_states
from gpopinf.rom.selection import from_linear, grow, transferred

_ROOM = 0.7  # another rank is grown only if its basis alone errs by less than this share of the best error
_TIE = 1.05  # one backtest cannot tell scores this close apart
_NOISY = 0.1  # of a mode's mean square
_PREVIEW_TIMES = 100


@dataclass(frozen=True)
class Candidate:
    """A fitted model, with its backtest."""

    problem: Problem
    fit: Fit
    folds: list[Fold]
    smoothed: SmoothedStates  # of the first trajectory
    preview: Array  # a few draws from the end of its data to the horizon, (draws, times, r)
    discarded: float  # the share of the training data's RMS in modes with signal that this rank leaves out
    discards_noisy_modes: bool  # whether noise is a good part of each of those

    @property
    def name(self) -> str:
        """Its rank and operators."""
        return f"rank {self.fit.model.dynamics.rank} {self.fit.model.dynamics.operators}"

    @property
    def unstable(self) -> float:
        """The share of its draws that leave the bound before the horizon."""
        return float(np.mean(~is_stable(self.preview)))

    def _share(self, energy: float) -> float:
        return float(np.sqrt(energy / max(sum(np.sum(fold.observed**2) for fold in self.folds), 1e-300)))

    @property
    def error(self) -> float:
        """The backtest's miss, beside that of the training mean. Both include the noise."""
        return self._share(sum(np.sum(fold.miss**2) for fold in self.folds))

    @property
    def floor(self) -> float:
        """The part of `error` that lies outside its basis."""
        return self._share(sum(np.sum(fold.outside**2) for fold in self.folds))

    @property
    def score(self) -> float:
        """`error`, with charges for wide draws and discarded signal. An unstable draw counts as the mean."""
        spread = self._share(sum(np.sum(fold.variance) for fold in self.folds))
        return float(np.linalg.norm([self.error, spread / 2, self.discarded]) + self.unstable)


def _best_first(candidates: Sequence[Candidate]) -> list[Candidate]:
    """By score. But a lower rank that ties with the best leads, if it discards only noisy modes."""
    ordered = sorted(candidates, key=lambda each: each.score)
    tied = [each for each in ordered[1:] if each.score < _TIE * ordered[0].score and each.discards_noisy_modes]
    leaders = sorted([*ordered[:1], *tied], key=lambda each: each.fit.model.dynamics.rank)[:1]
    return [*leaders, *(each for each in ordered if each is not leaders[0])]


@dataclass(frozen=True)
class Search:
    """`problem` is that of the highest rank. `trajectories` have all the stored modes, and inputs up to `until`."""

    problem: Problem
    trajectories: Sequence[Trajectory]
    gp_noise: Array  # (highest rank,)
    until: float
    margin: float
    seed: int

    def candidates(self, start: StateSpaceModel, ranks: Sequence[int], choose_operators: bool) -> list[Candidate]:
        """Best first. Empty if the start cannot be integrated from one observation to the next."""
        plain = [candidate for rank in ranks if (candidate := self._plain(start, rank))]
        found = _best_first(plain)
        for k, base in enumerate(list(found) if choose_operators else []):
            if k == 0 or base.floor < _ROOM * min(candidate.error for candidate in found):
                report(f"Trying richer operators than {base.name}")
                fits = grow(base.problem, base.fit, self.gp_noise[: base.fit.model.dynamics.rank])
                found += [self.assess(base.problem, fit) for fit in fits[1:]]
        found = _best_first(found)
        if found and (sharper := self._sharpened(found[0])) and sharper.score < found[0].score:
            found[0] = sharper
        return found

    def _sharpened(self, best: Candidate) -> Candidate | None:
        """The same model at the finest resolution, if the coarse one is all that limits it."""
        if best.fit.model.measurement_noise.max() > (2 * COARSE * best.problem.units.state) ** 2 or best.floor > COARSE:
            return None
        problem = replace(best.problem, resolution=FINE)
        fit = fit_trajectories(problem, best.fit.model, best.fit.precisions)
        return self.assess(problem, fit) if fit else None

    def _plain(self, start: StateSpaceModel, rank: int) -> Candidate | None:
        report(f"Fitting trajectories at rank {rank}")
        problem = self.problem
        if rank < start.dynamics.rank:
            trajectories = [replace(each, values=each.values[:, :rank]) for each in self.trajectories]
            units = replace(
                problem.units, state=float(np.sqrt(np.mean(np.vstack([t.values for t in trajectories]) ** 2)))
            )
            problem = replace(problem, trajectories=trajectories, units=units)
            dynamics, rotation = replace(start.dynamics, rank=rank), np.eye(start.dynamics.rank, rank)
            start = transferred(start, self.trajectories, problem, dynamics, rotation)
        extended, precisions = from_linear(problem, start)
        fit = fit_trajectories(problem, within_limits(extended, problem), precisions)
        if fit is None:  # a model that stands still can always be filtered
            still = replace(start, operators=np.zeros_like(start.operators))
            fit = fit_trajectories(problem, within_limits(still, problem), {})
        return self.assess(problem, fit) if fit else None

    def assess(self, problem: Problem, fit: Fit) -> Candidate:
        """Backtest a fit, and preview its forecast."""
        folds = run_backtest(problem, fit, self.trajectories, self.margin, self.seed)
        first, smoothed = self.trajectories[0], smoothed_states(problem, fit)[0]
        times = np.linspace(first.times[-1], max(self.until, first.times[-1]), _PREVIEW_TIMES)
        preview = sample_fit(problem, fit, first, smoothed, times, self.margin, self.seed)
        energy = np.mean(np.vstack([each.values for each in self.problem.trajectories]) ** 2, axis=0)
        dropped = slice(fit.model.dynamics.rank, None)
        noisy = bool(np.all(self.gp_noise[dropped] > _NOISY * energy[dropped]))
        return Candidate(problem, fit, folds, smoothed, preview, np.sqrt(energy[dropped].sum() / energy.sum()), noisy)
