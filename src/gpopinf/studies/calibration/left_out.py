"""Backtests of a parametric model: whole runs are left out, with no start given, and then the end of every run."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.core.posterior import Stream
from gpopinf.core.trajectory import Trajectory
from gpopinf.numerics import spaced_indices
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.threads import map_threads
from gpopinf.series.member import Member, Request
from gpopinf.series.mixture import PILOT_DRAWS
from gpopinf.series.spectrum import Spectrum
from gpopinf.series.truncation import TruncationError, spread_of
from gpopinf.studies.calibration.by_run import Inflation, LeftOutErrors
from gpopinf.studies.emulator import degrees_of_freedom
from gpopinf.studies.task import Relearner, TrainingRuns

_MOST_FOLDS = 9
_MOST_TIMES = 100  # of one run, in a backtest
_MOST_MISSES = 60  # runs whose misses are stored
_CUT = 0.7  # of each run, from which its end is forecast
_FACTORS = np.geomspace(1, 1e6, 125)  # leaving runs out can flatter a member, so none is narrowed
_INDEPENDENT = 6  # misses in one run and coordinate: the others mostly repeat them
_FACTOR_SD = 1.0  # of the logarithm of a coordinate's inflation, about that of all of them
_RESOLVED = 0.2  # of the noise's variance: a smaller miss is lost in it
_CEILING = 4.0  # on the growth, past the runs' end, of the signal outside the basis


@dataclass(frozen=True)
class Backtest:
    """A member's draws, (draws, T, R), for each run when that was left out; and what they ask of its variance."""

    paths: list[Array]
    inflation: Inflation
    mean_square_errors: Array  # (2,), the mean square beyond the noise: in those runs, and past the end of its data


def thinned(runs: TrainingRuns) -> TrainingRuns:
    """At the times that a backtest scores."""
    rows = [spaced_indices(0, len(each.times) - 1, _MOST_TIMES) for each in runs.trajectories]
    return replace(runs, trajectories=[each.rows(own) for each, own in zip(runs.trajectories, rows, strict=True)])


def folds(runs: TrainingRuns, most: int = _MOST_FOLDS) -> list[Array]:
    """The runs that are left out together. Repeats of one point stay together, and neighbours do not."""
    group = np.unique(runs.points, axis=0, return_inverse=True)[1].ravel() % most
    return [np.flatnonzero(group == k) for k in np.unique(group)]


def request_for(run: Trajectory, seed: int, integrator: str, started: bool = False) -> Request:
    """A few draws at the run's own times and parameters; if `started`, from its first snapshot."""
    times, start = (run.times - run.times[0], run.rows(slice(1))) if started else (run.times, None)
    scenario = Scenario(times, 0.0, run.inputs, start, parameters=run.parameters)
    return Request(scenario, run.rows(slice(0)), PILOT_DRAWS, seed, integrator)


def backtest(
    runs: TrainingRuns, learn: Relearner, takes_start: bool, seed: int, integrator: str, reduced_budget: bool
) -> Backtest:
    """Learn the member again for each fold: of which there are two, if it is `reduced_budget`."""
    everything, scored, marginal_sd = np.arange(len(runs.points)), thinned(runs).trajectories, runs.values.std(axis=0)

    def forecast(member: Member | None, run: Trajectory, started: bool = False) -> Array:
        request = request_for(run, seed, integrator, started)
        paths = member.draw(request).paths if member else np.full((1, len(run.times), 1), np.nan)
        return np.where(np.isfinite(paths), paths, marginal_sd * request.normal(Stream.MARGINAL, len(marginal_sd)))

    unseen, started, ahead = {}, [], []
    groups = folds(runs, 2) if reduced_budget else folds(runs)
    remaining = [np.setdiff1d(everything, out) for out in groups]
    members = map_threads(lambda kept: learn(runs.only(kept), kept), remaining, runs.values.size)
    for out, member in zip(groups, members, strict=True):
        for k in out:
            unseen[k] = forecast(member, scored[k])
            if takes_start:
                started.append((forecast(member, scored[k], started=True), scored[k].values))
    early = [each.rows(slice(max(3, int(_CUT * len(each.times))))) for each in runs.trajectories]
    member = learn(replace(runs, trajectories=early, memo={}), everything) if runs.span else None  # or it is steady
    for run, seen in zip(scored, early, strict=True):
        if len((late := run.rows(run.times > seen.times[-1])).times):
            ahead.append((forecast(member, late), late.values))
    paths = [unseen[k] for k in everything]
    left_out = [(own, run.values) for own, run in zip(paths, scored, strict=True)]
    usual = _inflation(left_out, runs.noise)
    others = [_inflation(each, runs.noise) if each else usual for each in (ahead, started)]
    squares = [
        [np.sum((y - own.mean(axis=0)) ** 2) / len(y) for own, y in each or left_out] for each in (left_out, ahead)
    ]
    misses = np.maximum([np.mean(each) - runs.noise.sum() for each in squares], _RESOLVED * runs.noise.sum())
    return Backtest(paths, Inflation(usual, *others), misses)


def _inflation(forecasts: list[tuple[Array, Array]], noise: Array) -> Array:
    """The most probable κ, (R,), if each miss is N(0, κ · the draws' variance + noise)."""
    likelihood = np.zeros((len(_FACTORS), len(noise)))
    for paths, observed in forecasts:
        total = _FACTORS[:, None, None] * paths.var(axis=0) + noise + 1e-300
        terms = (observed - paths.mean(axis=0)) ** 2 / total + np.log(total)
        likelihood -= 0.5 * _INDEPENDENT * terms.mean(axis=1)
    say, logs = np.sqrt(np.mean([np.mean(observed**2, axis=0) for _, observed in forecasts], axis=0)), np.log(_FACTORS)
    shared = logs[np.argmax(likelihood @ say / say.max() - 0.5 * (logs / 2) ** 2)]
    return np.asarray(_FACTORS[np.argmax(likelihood - 0.5 * ((logs[:, None] - shared) / _FACTOR_SD) ** 2, axis=0)])


def left_out_errors(runs: TrainingRuns, forecasts: list[Array]) -> LeftOutErrors:
    """From the mixture's draws, (draws, T, R), for each of the `thinned` runs when that was left out."""
    scored = thinned(runs).trajectories
    grid, shapes, squares = max((np.unique(each.times) for each in scored), key=len), [], []
    for run, paths in zip(scored, forecasts, strict=True):
        miss, spread = run.values - paths.mean(axis=0), spread_of(paths)
        spread = np.sqrt(spread**2 + runs.noise.sum()) + 1e-6 * spread.max() + 1e-300
        rows = np.column_stack([miss / spread[:, None], np.sum(miss**2, axis=1)])
        on_grid = np.array([np.interp(grid, run.times, column) for column in rows.T]).T
        shapes.append(on_grid[:, :-1])
        squares.append(on_grid[:, -1])
    signal = np.maximum(1 - runs.noise.sum() / (np.mean(squares, axis=0) + 1e-300), 0)
    # Leaving runs out can flatter a model, so misses that are smaller than foreseen are not believed.
    sizes = np.sqrt(np.mean(np.sum(np.square(shapes), axis=2)))
    kept = np.array(shapes)[:: -(-len(shapes) // _MOST_MISSES)]
    kept *= max(sizes, 1) / (np.sqrt(np.mean(np.sum(kept**2, axis=2))) + 1e-300)
    return LeftOutErrors(grid, kept, LeftOutErrors.most * signal**2, degrees_of_freedom(len(scored)))


def truncation_error(runs: TrainingRuns, series: list[Array], spectrum: Spectrum) -> TruncationError:
    """What the R modes leave out of a new run, judged by bases learned without part of `series`, each (m, K)."""
    rank, count = len(runs.noise), len(runs.values)
    residual = np.maximum(spectrum.point_variance - spectrum.energy[:rank] @ spectrum.modes[:rank] ** 2, 0)

    def excess(kept: list[Array], held: list[Array]) -> float:
        """The held-out signal outside the others' basis: what lasts from one time to the next, or far exceeds noise."""
        training = np.vstack(kept)
        centre = training.mean(axis=0)
        rest = np.linalg.eigh((training - centre).T @ (training - centre))[1][:, : training.shape[1] - rank]
        misses = [(each - centre) @ rest for each in held]
        lasting = sum(np.sum(each[1:] * each[:-1]) for each in misses) / max(sum(len(each) - 1 for each in misses), 1)
        large = np.mean(np.sum(np.vstack(misses) ** 2, axis=1)) - 2 * spectrum.noise[rank:].sum()
        return max(float(max(lasting, large) - rank / len(training) * residual.sum()), 0.0)

    unseen = np.median(
        [
            excess([each for k, each in enumerate(series) if k not in out], [series[k] for k in out])
            for out in folds(runs)
        ]
    )
    cuts = [int(_CUT * len(each)) for each in series]
    ahead = (
        0.0
        if not runs.span
        else excess(
            [each[:cut] for each, cut in zip(series, cuts, strict=True)],
            [each[cut:] for each, cut in zip(series, cuts, strict=True)],
        )
    )
    hidden = residual.sum() / np.sqrt(count * np.count_nonzero(spectrum.point_variance)) / 2  # a mode too weak to see
    pattern = spectrum.spread_out(residual)
    pattern = pattern / max(pattern.sum(), 1e-300)
    lead = (1 - _CUT) * runs.end / 2 or 1.0
    return TruncationError(residual, max(unseen, hidden) * pattern, ahead * pattern, lead, lead, 1.0, _CEILING, None)
