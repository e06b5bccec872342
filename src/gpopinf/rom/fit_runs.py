"""The fit of a parametric model: choose a member of each family, backtest them, and score their mixture."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.catalogue import FAMILIES, resolve
from gpopinf.core.findings import Finding
from gpopinf.rom.calibration.by_run import ByRun
from gpopinf.rom.calibration.left_out import Backtest, backtest, request_for, thinned, truncation_error
from gpopinf.rom.families.surface import surface_of
from gpopinf.rom.inputs import idle_inputs, origins, since
from gpopinf.rom.member import Member, Training
from gpopinf.rom.mixture import PILOT_DRAWS, owners, shared_out
from gpopinf.rom.space import Space
from gpopinf.rom.task import Brief
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

_LITTLE_SKILL = 0.5  # an error in the left-out runs, where predicting the mean scores 1
_SPARE_RUNS = 3  # beyond the number of parameters: a plane takes one, and a backtest that can see a bend two more
_OUTCLASSED = 3.0  # a ratio of mean square misses
_Z = 1.96


@dataclass(frozen=True)
class Result:
    """The model, and how it forecast each run when that was left out."""

    calibration: ByRun
    weights: Array  # (M,), on average
    errors: Array  # (N,), without the noise, and beside the data's spread
    coverages: Array  # (N,), of the noisy coordinates by 95% bands
    findings: list[Finding]


def fit_parametric(brief: Brief) -> Result:
    """A mixture of the members of `brief.families`."""
    own = [
        replace(run, times=run.times - origin, values=run.values[:, : brief.modes], inputs=since(run.inputs, origin))
        for run, origin in zip(brief.trajectories, origins(brief.trajectories), strict=True)
    ]
    space = Space(np.array([run.parameters for run in own]))
    runs = Training(own, space=space)
    pooled = surface_of(runs)[0].noise  # surer than each run's own
    runs = replace(runs, noise=np.minimum(pooled, 1.3 * brief.spectrum.noise[: brief.modes]))
    chosen = []
    for name in (name for name in FAMILIES if name in brief.families):
        report(f"Fitting the family '{name}'")
        if found := resolve(FAMILIES[name].choose)(runs, brief):
            chosen.append(found)
    if not chosen:
        raise FitError(f"no model of the families {', '.join(brief.families)} fits these runs. Try others.")
    report("Leaving each run out")
    members = [member for member, _ in chosen]
    tests = [backtest(runs, learn, each.takes_start, brief.seed, brief.integrator) for each, learn in chosen]
    kept = [k for k in range(len(chosen)) if not _is_outclassed(k, members, tests)]
    tests = [tests[k] for k in kept]
    calibration = ByRun(
        space=space,
        members=tuple(members[k] for k in kept),
        inflations=tuple(each.inflation for each in tests),
        truncation=truncation_error(runs, [each.values for each in brief.trajectories], brief.spectrum),
        span=runs.end,
        climate=runs.values.std(axis=0),
        noise=runs.noise,
    )
    weights, errors, coverages = _scores(runs, tests, calibration)
    findings = [Finding("two_values", {"k": k}) for k, count in enumerate(space.levels) if count == 2]
    if (distinct := len(np.unique(space.points, axis=0))) < space.width + _SPARE_RUNS:
        findings.append(Finding("few_runs", {"count": distinct, "needed": space.width + _SPARE_RUNS}))
    if np.median(errors) > _LITTLE_SKILL:
        findings.append(Finding("parametric_no_skill", {"error": np.median(errors)}))
    return Result(calibration, weights, errors, coverages, findings + idle_inputs(brief.trajectories))


def _is_outclassed(k: int, members: list[Member], tests: list[Backtest]) -> bool:
    """Whether a member that extrapolates misses far more than other dynamics do. It may be sure of itself far ahead."""
    rivals = [test.misses for member, test in zip(members, tests, strict=True) if member.takes_inputs]
    beaten = any(np.prod(tests[k].misses / each) > _OUTCLASSED**2 and (tests[k].misses > each).all() for each in rivals)
    return beaten and members[k].extrapolates


def _scores(runs: Training, tests: list[Backtest], calibration: ByRun) -> tuple[Array, Array, Array]:
    weights, errors, coverages, climate = [], [], [], calibration.climate
    for k, run in enumerate(thinned(runs).trajectories):
        request, drawn = request_for(run, 0, "auto"), {j: test.paths[k] for j, test in enumerate(tests)}
        own = calibration.weights_for(request.scenario, drawn)
        inflated = ((j, calibration.inflated([], request, j, each)) for j, each in drawn.items())
        paths = shared_out(own, owners(own, PILOT_DRAWS), inflated)
        squares, variance = (run.values - paths.mean(axis=0)) ** 2, paths.var(axis=0)
        miss = squares.mean(axis=0).sum()
        resolved = np.sqrt(2 * np.sum(runs.noise**2) / len(squares))  # a smaller error is lost in the noise
        errors.append(np.sqrt(max(miss - runs.noise.sum(), min(resolved, miss)) / np.sum(climate**2)))
        coverages.append(np.mean(squares <= _Z**2 * (variance + runs.noise)))
        weights.append(own.mean(axis=1))
    return np.mean(weights, axis=0), np.array(errors), np.array(coverages)
