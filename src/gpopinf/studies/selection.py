"""The fit of a parametric model: choose a member of each family, backtest them, and score their mixture."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.catalogue import FAMILIES, resolve
from gpopinf.core.findings import Finding
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report
from gpopinf.series.inputs import idle_inputs
from gpopinf.series.member import Member
from gpopinf.series.mixture import PILOT_DRAWS, owners, shared_out
from gpopinf.studies.calibration.by_run import ByRun
from gpopinf.studies.calibration.left_out import (
    Backtest,
    backtest,
    left_out_errors,
    request_for,
    thinned,
    truncation_error,
)
from gpopinf.studies.clocks import origins, since
from gpopinf.studies.families.surface import surface_of
from gpopinf.studies.space import Space
from gpopinf.studies.task import StudyTask, TrainingRuns

_LITTLE_SKILL = 0.5  # an error in the left-out runs, where predicting the mean scores 1
_SPARE_RUNS = 3  # beyond the number of parameters: a plane takes one, and a backtest that can see a bend two more
_OUTCLASSED = 3.0  # a ratio of mean square misses
_LARGE = 60  # runs times parameters, past which dynamics take far longer to fit than the fallback
_GOOD_ENOUGH = 0.15  # the fallback's error in such a study, beside that of the mean
_IDLE = 0.03  # a weight that is not worth a member's time
_Z = 1.96


@dataclass(frozen=True)
class Result:
    """The model, and how it forecast each run when that was left out."""

    calibration: ByRun
    weights: Array  # (M,), on average
    errors: Array  # (N,), without the noise, and beside the data's spread
    coverages: Array  # (N,), of the noisy coordinates by 95% bands
    findings: list[Finding]


def fit_parametric(task: StudyTask) -> Result:
    """A mixture of the members of `task.families`."""
    everything = [*task.trajectories, *(run for level in task.coarser for run in level)]
    own = iter(
        replace(run, times=run.times - origin, values=run.values[:, : task.modes], inputs=since(run.inputs, origin))
        for run, origin in zip(everything, origins(everything), strict=True)
    )
    finest, *coarser = ([next(own) for _ in level] for level in (task.trajectories, *task.coarser))
    space, task = Space(np.array([run.parameters for run in everything])), replace(task, coarser=coarser)
    runs = TrainingRuns(finest, task.spectrum.columns(task.modes), space=space, noise=task.spectrum.noise[: task.modes])
    if not task.clean:  # the fallback pools the runs, and so is surer of the noise than each run's own GPs
        runs = replace(runs, noise=np.minimum(surface_of(runs)[0].noise, 1.3 * runs.noise))
    members, tests, findings = list[Member](), list[Backtest](), list[Finding]()
    reduced_budget = False
    for name in sorted((name for name in FAMILIES if name in task.families), key=lambda name: FAMILIES[name].turn):
        if reduced_budget and name != "polynomial":
            continue
        report(f"Fitting the family '{name}', and leaving each run out")
        for member, learn in resolve(FAMILIES[name].choose)(runs, replace(task, reduced_budget=reduced_budget)):
            members.append(member)
            tests.append(backtest(runs, learn, member.takes_start, task.seed, task.integrator, reduced_budget))
        if name == "fallback" and task.reduced_budget and tests and runs.points.size > _LARGE:
            reduced_budget = bool(tests[0].misses[0] < _GOOD_ENOUGH**2 * runs.values.var(axis=0).sum())
            findings += [Finding("reduced_budget")] * reduced_budget
    if not members:
        raise FitError(f"no model of the families {', '.join(task.families)} fits these runs. Try others.")
    kept = [k for k in range(len(members)) if not _is_outclassed(k, members, tests)]
    tests = [tests[k] for k in kept]
    calibration = ByRun(
        space=space,
        members=tuple(members[k] for k in kept),
        inflations=tuple(each.inflation for each in tests),
        truncation=truncation_error(runs, [each.values for each in everything], task.spectrum),
        span=runs.end or 1.0,
        marginal_sd=runs.values.std(axis=0),
        noise=runs.noise,
    )
    forecasts, weights = _left_out(runs, tests, calibration)
    if (weights < _IDLE).any():
        calibration = replace(calibration, idle=tuple(np.flatnonzero(weights < _IDLE).tolist()))
        forecasts, weights = _left_out(runs, tests, calibration)
    calibration = replace(calibration, misses=left_out_errors(runs, forecasts))
    errors, coverages = _scores(runs, forecasts, calibration)
    findings += [Finding("two_values", {"k": k}) for k, count in enumerate(space.levels) if count == 2]
    if (distinct := len(np.unique(space.points, axis=0))) < space.width + _SPARE_RUNS:
        findings.append(Finding("few_runs", {"count": distinct, "needed": space.width + _SPARE_RUNS}))
    if np.median(errors) > _LITTLE_SKILL:
        findings.append(Finding("parametric_no_skill", {"error": np.median(errors)}))
    if task.coarser:
        helped = sum(w for w, each in zip(weights, calibration.members, strict=True) if each.uses_coarse_runs)
        count = sum(map(len, task.coarser))
        findings.append(Finding("coarse_helped" if helped > 0.5 else "coarse_idle", {"count": count, "weight": helped}))
    return Result(calibration, weights, errors, coverages, findings + idle_inputs(task.trajectories))


def _is_outclassed(k: int, members: list[Member], tests: list[Backtest]) -> bool:
    """Whether a member that extrapolates misses far more than other dynamics do. It may be sure of itself far ahead."""
    rivals = [test.misses for member, test in zip(members, tests, strict=True) if member.takes_inputs]
    beaten = any(np.prod(tests[k].misses / each) > _OUTCLASSED**2 and (tests[k].misses > each).all() for each in rivals)
    return beaten and members[k].extrapolates


def _left_out(runs: TrainingRuns, tests: list[Backtest], calibration: ByRun) -> tuple[list[Array], Array]:
    """The mixture's draws for each run when that was left out; and the members' mean weights in them, (M,)."""
    forecasts, weights = [], []
    for k, run in enumerate(thinned(runs).trajectories):
        request, drawn = request_for(run, 0, "auto"), {j: test.paths[k] for j, test in enumerate(tests)}
        own = calibration.weights_for(request.scenario, drawn)
        inflated = ((j, calibration.inflated([], request, j, each)) for j, each in drawn.items())
        forecasts.append(shared_out(own, owners(own, PILOT_DRAWS), inflated))
        weights.append(own.mean(axis=1))
    return forecasts, np.mean(weights, axis=0)


def _scores(runs: TrainingRuns, forecasts: list[Array], calibration: ByRun) -> tuple[Array, Array]:
    errors, coverages = [], []
    for run, paths in zip(thinned(runs).trajectories, forecasts, strict=True):
        squares = (run.values - paths.mean(axis=0)) ** 2
        miss = squares.mean(axis=0).sum()
        resolved = np.sqrt(2 * np.sum(runs.noise**2) / len(squares))  # a smaller error is lost in the noise
        errors.append(np.sqrt(max(miss - runs.noise.sum(), min(resolved, miss)) / np.sum(calibration.marginal_sd**2)))
        coverages.append(np.mean(squares <= _Z**2 * (paths.var(axis=0) + runs.noise)))
    return np.array(errors), np.array(coverages)
