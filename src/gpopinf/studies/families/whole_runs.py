"""The fallback for clean runs: a POD of whole runs, with a Gaussian process over the parameters for each score.

    q(t; μ) = mean(t) + Σ_c score_c(μ) mode_c(t)    [+ gain · the same model of the coarser runs]

With several fidelities it is Kennedy and O'Hagan's autoregression, fitted level by level.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from gpopinf.core.findings import Phrase
from gpopinf.core.model import Draws
from gpopinf.core.posterior import Stream
from gpopinf.core.trajectory import Trajectory
from gpopinf.gp.kriging import Kriging, fit_kriging
from gpopinf.gp.spline import choose_spline, spline_mean
from gpopinf.numerics import spaced_indices
from gpopinf.runtime.arrays import Array
from gpopinf.series.member import Member, Request
from gpopinf.studies.task import Relearner, TrainingRuns

_MOST_TIMES = 1000
_MOST_SCORES = 40
_NEGLIGIBLE = 1e-6  # of the first singular value
_GROUPS = (1, 2, 3, 4, 6, 9, 14)  # the first score of each further kernel


@dataclass(frozen=True)
class WholeRuns(Member):
    """It is known at G times, and a cubic spline joins those. A steady study has one."""

    times: Array  # (G,)
    mean: Array  # (G, R)
    modes: Array  # (C, G, R)
    scores: Kriging
    coarse: "WholeRuns | None" = None
    gain: float = 0.0
    spline: Array | None = None  # in one parameter, the shape of a spline that gives the scores' mean

    family = "fallback"
    size = 0
    takes_inputs = False

    @property
    def uses_coarse_runs(self) -> bool:  # type: ignore[override]
        """Whether it corrects them."""
        return self.coarse is not None

    def describe(self) -> Phrase:
        """It has little to tell."""
        text = "a Gaussian process over the parameters" if self.spline is None else "a spline over the parameter"
        return Phrase(text + ", as a correction to the coarser runs" * self.uses_coarse_runs)

    def at(self, points: Array) -> Array:
        """The mean at its own times, (n, G, R)."""
        scores = self.scores.mean(points) if self.spline is None else spline_mean(self.scores, self.spline, points)
        own = self.mean + np.tensordot(scores, self.modes, 1)
        return np.asarray(own + (self.gain * self.coarse.at(points) if self.coarse else 0))

    def means(self, points: Array, times: Array) -> Array:
        """The mean at `times` within its own, (n, T, R)."""
        if len(self.times) == 1:
            return self.at(points).repeat(len(times), axis=1)
        return np.asarray(self._weights(np.clip(times, self.times[0], self.times[-1])) @ self.at(points))

    def _terms(self, point: Array) -> tuple[Array, Array]:
        """The mean, (G, R), and the errors' shapes, (z, G, R), at one point."""
        shapes = np.sqrt(self.scores.variance(point[None]))[0, :, None, None] * self.modes
        inherited = [self.gain * self.coarse._terms(point)[1]] if self.coarse else []
        return self.at(point[None])[0], np.concatenate([shapes, *inherited])

    def draw(self, request: Request) -> Draws:
        """Outside its times it holds the nearest value, and allows for the signal going on as it was."""
        (mean, shapes), wanted = self._terms(request.scenario.parameters), request.scenario.times
        normal = request.normal(Stream.WHOLE_RUNS, len(shapes) + 2 * mean.shape[1])[:, 0]
        of_scores, between, beyond = np.split(normal, [len(shapes), len(shapes) + mean.shape[1]], axis=1)
        if len(self.times) == 1:
            return Draws((mean + np.tensordot(of_scores, shapes, 1)).repeat(len(wanted), axis=1), 0)
        inside = np.clip(wanted, self.times[0], self.times[-1])
        weights, rougher = self._weights(inside), self._weights(inside, rough=True)
        paths = weights @ mean + np.tensordot(of_scores, weights @ shapes, 1)
        paths += between[:, None] * ((weights - rougher) @ mean)
        slope = self._weights(inside, derivative=1) @ mean
        drift = np.hypot(slope, mean.std(axis=0) / np.ptp(self.times))
        return Draws(paths + beyond[:, None] * drift * np.abs(wanted - inside)[:, None], 0)

    @cached_property
    def _splines(self) -> list[Any]:
        """Of the identity. No backtest sees between the snapshots, so a cruder spline stands for the error there."""
        identity = np.eye(len(self.times))
        return [CubicSpline(self.times, identity), make_interp_spline(self.times, identity, min(2, len(identity) - 1))]

    def _weights(self, times: Array, rough: bool = False, derivative: int = 0) -> Array:
        return np.asarray(self._splines[rough](times, derivative))


def cover_one_span(runs: TrainingRuns) -> bool:
    """Whether they all begin and end together, to within a step."""
    ends = np.array([each.times[[0, -1]] for each in runs.trajectories])
    return bool(np.ptp(ends, axis=0).max() <= 1.001 * max(each.step for each in runs.trajectories))


def on_grid(run: Trajectory, times: Array) -> Array:
    """The run at other times, (G, R)."""
    own, rows = np.unique(run.times, return_index=True)
    if len(own) == 1 or np.array_equal(own, times):
        return np.broadcast_to(run.values[rows], (len(times), run.values.shape[1]))
    return np.asarray(CubicSpline(own, run.values[rows])(np.clip(times, own[0] - run.step, own[-1] + run.step)))


def _fit(runs: TrainingRuns, times: Array, coarse: WholeRuns | None, start: Array | None) -> WholeRuns:
    values, gain = np.array([on_grid(each, times) for each in runs.trajectories]), 0.0
    if coarse is not None:
        guide = coarse.at(runs.points)
        varying = guide - guide.mean(axis=0)
        gain = float(np.vdot(varying, values) / (np.vdot(varying, varying) + 1e-300)) if len(values) > 1 else 1.0
        values = values - gain * guide
    centred = (values - values.mean(axis=0)).reshape(len(values), -1)
    if len(times) == 1 and runs.columns is not None:  # separate results, each of which has a kernel of its own
        modes, group = runs.columns.T, np.arange(len(runs.columns))
    else:
        _, sizes, modes = np.linalg.svd(centred, full_matrices=False)
        modes = modes[: np.clip(np.sum(sizes > _NEGLIGIBLE * sizes[0]), 1, _MOST_SCORES)]
        group = np.searchsorted(_GROUPS, np.arange(len(modes)), side="right")
    ranges = np.array([runs.space.points.min(axis=0), runs.space.points.max(axis=0)])
    scores = fit_kriging(ranges, runs.points, centred @ modes.T, group, start)
    return WholeRuns(
        times, values.mean(axis=0), modes.reshape(-1, *values.shape[1:]), scores, coarse, gain, choose_spline(scores)
    )


def _cut(member: WholeRuns | None, rows: slice) -> WholeRuns | None:
    """At some of its times."""
    if member is None:
        return None
    times, mean, modes = member.times[rows], member.mean[rows], member.modes[:, rows]
    return replace(member, times=times, mean=mean, modes=modes, coarse=_cut(member.coarse, rows))


def choose_whole_runs(runs: TrainingRuns, coarser: list[TrainingRuns]) -> tuple[WholeRuns, Relearner]:
    """`coarser` are the lower fidelities, the lowest first. A fold learns the POD and the kernels again."""
    grid = max((np.unique(each.times) for each in runs.trajectories), key=len)
    grid = grid[spaced_indices(0, len(grid) - 1, _MOST_TIMES)]
    coarse = None
    for level in coarser:
        coarse = _fit(level, grid, coarse, None)
    whole = _fit(runs, grid, coarse, None)

    def learn(part: TrainingRuns, numbers: Array) -> WholeRuns:
        rows = slice(np.searchsorted(grid, part.end, side="right"))
        return _fit(part, grid[rows], _cut(coarse, rows), whole.scores.theta)

    return whole, learn
