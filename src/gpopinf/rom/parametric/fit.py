"""The fit of a parametric model: choose a member of each family, backtest them, and score their average."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.trajectory import Trajectory
from gpopinf.rom.families.exponentials.oscillators import fit_oscillators
from gpopinf.rom.families.exponentials.parametric import choose_exponentials
from gpopinf.rom.families.exponentials.periodic import fit_orbit
from gpopinf.rom.families.polynomial.parametric import choose_polynomial
from gpopinf.rom.families.surface import choose_surface
from gpopinf.rom.inputs import idle_inputs
from gpopinf.rom.parametric.calibration import Backtest, backtest, outside_basis, thinned
from gpopinf.rom.parametric.model import Ensemble, mixed
from gpopinf.rom.parametric.runs import Case, Learner, Member, Runs, origins, same_inputs, since
from gpopinf.rom.space import Space
from gpopinf.rom.spectrum import Spectrum
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

FAMILIES = ("polynomial", "oscillators", "periodic", "fallback")
_LITTLE_SKILL = 0.5  # an error in the left-out runs, where predicting the mean scores 1
_SPARE_RUNS = 3  # beyond the number of parameters: a plane takes one, and a backtest that can see a bend two more
_OUTCLASSED = 3.0  # a ratio of mean square misses
_Z = 1.96


@dataclass(frozen=True)
class Brief:
    """The data and the settings."""

    trajectories: list[Trajectory]  # in the K stored modes
    points: Array  # (N, p)
    spectrum: Spectrum
    modes: int  # R, to forecast
    rank: int  # of the polynomial
    operators: str | None
    families: Sequence[str]
    integrator: str
    seed: int


@dataclass(frozen=True)
class Result:
    """The model, and how it forecast each run when that was left out."""

    ensemble: Ensemble
    weights: Array  # (M,), on average
    errors: Array  # (N,), without the noise, and beside the data's spread
    coverages: Array  # (N,), of the noisy coordinates by 95% bands
    findings: list[Finding]


def fit_parametric(brief: Brief) -> Result:
    """An average of the members of `brief.families`."""
    space, first = Space(brief.points), origins(brief.trajectories)
    own = [
        replace(
            each, times=each.times - origin, values=each.values[:, : brief.modes], inputs=since(each.inputs, origin)
        )
        for each, origin in zip(brief.trajectories, first, strict=True)
    ]
    runs = Runs(space, brief.points, own, brief.spectrum.noise[: brief.modes])
    surface = choose_surface(runs)
    runs = replace(runs, noise=np.minimum(surface[0].noise, 1.3 * runs.noise))  # pooled, so surer than each run's own
    chosen = _candidates(brief, runs, surface)
    if not chosen:
        raise FitError(f"no model of the families {', '.join(brief.families)} fits these runs. Try others.")
    report("Leaving each run out")
    tests = [backtest(runs, learn, each.family == "polynomial", brief.seed, brief.integrator) for each, learn in chosen]
    kept = [k for k in range(len(chosen)) if not _is_outclassed(k, [each.family for each, _ in chosen], tests)]
    chosen, tests = [chosen[k] for k in kept], [tests[k] for k in kept]
    ensemble = Ensemble(
        space=space,
        members=tuple(member for member, _ in chosen),
        inflations=tuple(each.inflation for each in tests),
        outside=outside_basis(runs, [each.values for each in brief.trajectories], brief.spectrum),
        span=runs.span,
        climate=runs.values.std(axis=0),
        noise=runs.noise,
    )
    weights, errors, coverages = _scores(runs, tests, ensemble.climate)
    findings = [Finding("two_values", {"k": k}) for k, count in enumerate(space.levels) if count == 2]
    if (distinct := len(np.unique(brief.points, axis=0))) < space.width + _SPARE_RUNS:
        findings.append(Finding("few_runs", {"count": distinct, "needed": space.width + _SPARE_RUNS}))
    if np.median(errors) > _LITTLE_SKILL:
        findings.append(Finding("parametric_no_skill", {"error": np.median(errors)}))
    return Result(ensemble, weights, errors, coverages, findings + idle_inputs(brief.trajectories))


def _candidates(brief: Brief, runs: Runs, surface: tuple[Member, Learner]) -> list[tuple[Member, Learner]]:
    found: list[tuple[Member, Learner] | None] = []
    if "polynomial" in brief.families:
        found.append(choose_polynomial(runs, brief.rank, brief.operators, brief.integrator))
    for name, find in {"oscillators": fit_oscillators, "periodic": fit_orbit}.items():
        if name in brief.families:
            report(f"Fitting the family '{name}'")
            found.append(choose_exponentials(runs, find))
    first = runs.trajectories[0]
    alike = all(
        same_inputs(first.inputs, each.inputs, min(first.times[-1], each.times[-1])) for each in runs.trajectories
    )
    return [each for each in found if each] + [surface] * (alike and "fallback" in brief.families)


def _is_outclassed(k: int, families: list[str], tests: list[Backtest]) -> bool:
    """Whether a sum of exponentials misses far more than other dynamics do. It may yet be sure of itself far ahead."""
    rivals = [each.misses for family, each in zip(families, tests, strict=True) if family != "fallback"]
    beaten = any(np.prod(tests[k].misses / each) > _OUTCLASSED**2 and (tests[k].misses > each).all() for each in rivals)
    return beaten and families[k] not in ("polynomial", "fallback")


def _scores(runs: Runs, tests: list[Backtest], climate: Array) -> tuple[Array, Array, Array]:
    weights, errors, coverages = [], [], []
    for k, run in enumerate(thinned(runs).trajectories):
        case = Case(runs.points[k], run.times, run.inputs)
        paths, own = mixed(
            [each.paths[k] for each in tests], [each.inflation.at(case, runs.span) for each in tests], climate
        )
        squares, variance = (run.values - paths.mean(axis=0)) ** 2, paths.var(axis=0)
        miss = squares.mean(axis=0).sum()
        resolved = np.sqrt(2 * np.sum(runs.noise**2) / len(squares))  # a smaller error is lost in the noise
        errors.append(np.sqrt(max(miss - runs.noise.sum(), min(resolved, miss)) / np.sum(climate**2)))
        coverages.append(np.mean(squares <= _Z**2 * (variance + runs.noise)))
        weights.append(own.mean(axis=1))
    return np.mean(weights, axis=0), np.array(errors), np.array(coverages)
