"""The fallback for clean runs: a POD of whole runs, with a Gaussian process over the parameters for each score.

    q(t; μ) = mean(t) + Σ_c score_c(μ) mode_c(t)    [+ gain · the same model of the coarser runs]

With several fidelities it is Kennedy and O'Hagan's autoregression, fitted level by level.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, CubicSpline, make_interp_spline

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
_LEAST_SINGULAR_VALUE = 1e-6  # relative to the first
_GROUP_STARTS = (1, 2, 3, 4, 6, 9, 14)  # the scores share kernels in groups, and each of these starts a further one


@dataclass(frozen=True)
class WholeRuns(Member):
    """A model with C modes at G times, which a cubic spline joins. A steady study has one time."""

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
        """Whether it is a correction to a model of the coarser runs."""
        return self.coarse is not None

    def describe(self) -> Phrase:
        """How it interpolates over the parameters, and whether it uses the coarser runs."""
        text = "a Gaussian process over the parameters" if self.spline is None else "a spline over the parameter"
        if self.uses_coarse_runs:
            text += ", as a correction to the coarser runs"
        return Phrase(text)

    def at(self, points: Array) -> Array:
        """The mean at `points`, (n, p), and at its own times: (n, G, R)."""
        scores = self.scores.mean(points) if self.spline is None else spline_mean(self.scores, self.spline, points)
        mean = self.mean + np.tensordot(scores, self.modes, 1)
        inherited = self.gain * self.coarse.at(points) if self.coarse else 0
        return np.asarray(mean + inherited)

    def means(self, points: Array, times: Array) -> Array:
        """The mean at `points` and `times`, (n, T, R). Outside its own times it keeps the nearest value."""
        if len(self.times) == 1:
            return self.at(points).repeat(len(times), axis=1)
        weights = self._cubic_weights(np.clip(times, self.times[0], self.times[-1]))
        return np.asarray(weights @ self.at(points))

    def _error_modes(self, point: Array) -> Array:
        """The modes of every fidelity, each times the standard deviation of its score at `point`: (modes, G, R)."""
        score_sds = np.sqrt(self.scores.variance(point[None]))[0]
        levels = [score_sds[:, None, None] * self.modes]
        if self.coarse:
            levels.append(self.gain * self.coarse._error_modes(point))
        return np.concatenate(levels)

    def draw(self, request: Request) -> Draws:
        """Draws with three independent errors: of the scores, of interpolation in time, and of extrapolation."""
        point = request.scenario.parameters
        times = request.scenario.times
        error_modes = self._error_modes(point)
        mean = self.at(point[None])[0]

        mode_count = len(error_modes)
        width = mean.shape[1]
        normal = request.normal(Stream.WHOLE_RUNS, mode_count + 2 * width)[:, 0]
        for_scores, for_interpolation, for_extrapolation = np.split(normal, [mode_count, mode_count + width], axis=1)
        if len(self.times) == 1:
            steady = mean + np.tensordot(for_scores, error_modes, 1)
            return Draws(steady.repeat(len(times), axis=1), 0)

        clipped_times = np.clip(times, self.times[0], self.times[-1])
        weights = self._cubic_weights(clipped_times)
        paths = weights @ mean + np.tensordot(for_scores, weights @ error_modes, 1)

        # No backtest sees between the snapshots, so the difference from a cruder spline stands for the error there.
        interpolation_error = (weights - self._quadratic_weights(clipped_times)) @ mean
        paths += for_interpolation[:, None] * interpolation_error

        # Outside its times the mean keeps the nearest value, and the error allows for the signal going on as it was.
        derivative = self._cubic_weights(clipped_times, 1) @ mean
        drift_rate = np.hypot(derivative, mean.std(axis=0) / np.ptp(self.times))
        lead = np.abs(times - clipped_times)[:, None]
        return Draws(paths + for_extrapolation[:, None] * drift_rate * lead, 0)

    @cached_property
    def _cubic_weights(self) -> CubicSpline:
        """The spline of the identity matrix. At T times it gives the weights, (T, G), of the values at its own."""
        return CubicSpline(self.times, np.eye(len(self.times)))

    @cached_property
    def _quadratic_weights(self) -> BSpline:
        """The same for a quadratic spline, or for a line if there are only two times."""
        degree = min(2, len(self.times) - 1)
        return make_interp_spline(self.times, np.eye(len(self.times)), degree)


def cover_one_span(runs: TrainingRuns) -> bool:
    """Whether all the runs begin and end together, to within a time step."""
    ends = np.array([run.times[[0, -1]] for run in runs.trajectories])
    longest_step = max(run.step for run in runs.trajectories)
    return bool(np.ptp(ends, axis=0).max() <= 1.001 * longest_step)


def on_grid(run: Trajectory, times: Array) -> Array:
    """The run at other `times`, (G, R), by a cubic spline that extrapolates for at most one time step."""
    run_times, rows = np.unique(run.times, return_index=True)
    if len(run_times) == 1 or np.array_equal(run_times, times):
        return np.broadcast_to(run.values[rows], (len(times), run.values.shape[1]))
    spline = CubicSpline(run_times, run.values[rows])
    return np.asarray(spline(np.clip(times, run_times[0] - run.step, run_times[-1] + run.step)))


def _fit(runs: TrainingRuns, times: Array, coarse: WholeRuns | None, start: Array | None) -> WholeRuns:
    """Fit one fidelity at these `times`, as a correction to any `coarse` model, from the hyperparameters `start`."""
    values = np.array([on_grid(run, times) for run in runs.trajectories])  # (N, G, R)
    gain = 0.0
    if coarse is not None:
        coarse_values = coarse.at(runs.points)
        gain = _regression_gain(coarse_values, values)
        values = values - gain * coarse_values

    mean = values.mean(axis=0)
    centred = (values - mean).reshape(len(values), -1)
    if len(times) == 1 and runs.columns is not None:  # separate results, each of which has a kernel of its own
        modes = runs.columns.T
        groups = np.arange(len(runs.columns))
    else:
        _, singular_values, modes = np.linalg.svd(centred, full_matrices=False)
        significant = np.sum(singular_values > _LEAST_SINGULAR_VALUE * singular_values[0])
        modes = modes[: np.clip(significant, 1, _MOST_SCORES)]
        groups = np.searchsorted(_GROUP_STARTS, np.arange(len(modes)), side="right")

    ranges = np.array([runs.space.points.min(axis=0), runs.space.points.max(axis=0)])
    scores = fit_kriging(ranges, runs.points, centred @ modes.T, groups, start)
    return WholeRuns(
        times=times,
        mean=mean,
        modes=modes.reshape(-1, *values.shape[1:]),
        scores=scores,
        coarse=coarse,
        gain=gain,
        spline=choose_spline(scores),
    )


def _regression_gain(coarse_values: Array, values: Array) -> float:
    """The least-squares slope of `values` on `coarse_values` across the runs, both (N, G, R); or 1 for one run."""
    if len(values) <= 1:
        return 1.0
    centred = coarse_values - coarse_values.mean(axis=0)
    return float(np.vdot(centred, values) / (np.vdot(centred, centred) + 1e-300))


def _at_rows(member: WholeRuns | None, rows: slice) -> WholeRuns | None:
    """The `member` and its coarser levels, at only some of their times."""
    if member is None:
        return None
    return replace(
        member,
        times=member.times[rows],
        mean=member.mean[rows],
        modes=member.modes[:, rows],
        coarse=_at_rows(member.coarse, rows),
    )


def choose_whole_runs(runs: TrainingRuns, coarser: list[TrainingRuns]) -> tuple[WholeRuns, Relearner]:
    """Fit the `runs` on top of the `coarser` fidelities, the lowest first. A fold learns its POD and kernels again."""
    grid = max((np.unique(run.times) for run in runs.trajectories), key=len)
    grid = grid[spaced_indices(0, len(grid) - 1, _MOST_TIMES)]

    coarse = None
    for level in coarser:
        coarse = _fit(level, grid, coarse, None)
    member = _fit(runs, grid, coarse, None)

    def learn(part: TrainingRuns, indices: Array) -> WholeRuns:
        rows = slice(np.searchsorted(grid, part.end, side="right"))
        return _fit(part, grid[rows], _at_rows(coarse, rows), member.scores.theta)

    return member, learn
