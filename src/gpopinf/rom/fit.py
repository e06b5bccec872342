"""The refined fit of a reduced model: let the families compete, keep the best, calibrate them, and pass a verdict."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.catalogue import FAMILIES, resolve
from gpopinf.core.findings import Finding
from gpopinf.core.model import Scenario
from gpopinf.rom.backtest import DRAWS
from gpopinf.rom.calibration.assessment import Assessment, assess, next_step_doubt, truncation_error
from gpopinf.rom.calibration.by_lead import ByLead
from gpopinf.rom.families.exponentials.oscillators import fit_fallback
from gpopinf.rom.families.polynomial.equations import EquationMember
from gpopinf.rom.inputs import idle_inputs
from gpopinf.rom.member import Member, Request
from gpopinf.rom.mixture import Mixture, weights_of
from gpopinf.rom.selection import Entry, ModelSelection
from gpopinf.rom.task import Task
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError, counted
from gpopinf.runtime.progress import report

_FEWEST_HELD_OUT = 3  # snapshots in the first fold; fewer cannot give a variance worth the name
_MANY_GAPS = 0.25  # of the intervals: the GPs then cannot follow the state
_MOSTLY_OUTSIDE = 0.8  # of the backtests' miss: no dynamics on this basis could do much better
_LITTLE_SKILL = 0.6  # a backtest error, where predicting the mean scores 1


@dataclass(frozen=True)
class Verdict:
    """The fields are keys of the summary."""

    backtest: str
    backtest_error: float
    backtest_coverage: float
    unstable_share: float
    modes_without_signal: list[int]
    long_gaps: int
    length_scale: float


def judge(
    selection: ModelSelection, found: Assessment, model: Mixture, horizon: Scenario
) -> tuple[Verdict, list[Finding]]:
    """The verdict, and the warnings. `horizon` runs from the end of the data to --until."""
    task, rank = selection.task, selection.task.dynamics.rank
    silent, energy = (np.flatnonzero(~task.gps.signal[:rank]) + 1).tolist(), task.spectrum.energy[:rank]
    lengths = np.exp(np.log(task.gps.length_scale[:, :rank]) @ energy / energy.sum())
    gaps = sum(int(np.sum(np.diff(run.times) > length)) for run, length in zip(task.trajectories, lengths, strict=True))
    preview = model.draw(horizon, DRAWS, task.seed, task.integrator)
    ahead, unstable, held_out = (
        {each.code for each in preview.findings},
        preview.unstable / DRAWS,
        len(selection.folds[0].lead),
    )
    cause = "leaves_basis" if found.outside_error > _MOSTLY_OUTSIDE * found.error else "incomplete"
    cause = "too_sparse" if gaps > _MANY_GAPS * len(task.series) else cause
    no_skill = (
        found.error > _LITTLE_SKILL and found.skill.useful_lead is not None and found.skill.error[0] > _LITTLE_SKILL
    )
    faults = {
        "no_skill": no_skill,
        "basis_too_small": "leaving_basis" in ahead and not (no_skill and cause == "leaves_basis"),
        "unstable": "replaced" in ahead and not no_skill,
        "short_backtest": held_out < _FEWEST_HELD_OUT,
        "silent_modes": silent and not task.choose_rank,
        "far_outside": "outside_range" in ahead,
    }
    values = {"error": found.error, "remedy": Finding(cause), "share": unstable, "until": task.until}
    values |= {"count": held_out, "modes": silent, "outside": found.outside_error}
    origins = f"{counted(len(selection.folds), 'origin')} in time"
    kind = "each trajectory left out" if selection.folds[-1].whole_runs else origins
    verdict = Verdict(kind, found.error, found.coverage, unstable, silent, gaps, float(np.median(lengths)))
    return verdict, [
        *(Finding(code, values) for code, fault in faults.items() if fault),
        *idle_inputs(task.trajectories),
    ]


_HOPELESS = 6.0  # times the least miss in the first fold, noise aside: such an entry would get no weight
_SMALL_MISS = 0.1  # beside the data's size: equations that miss by less describe them, even if another member is closer
_NO_START = 1e6
_MOST_POLYNOMIALS = 2  # that go on to the other folds, which for them are dear
_PREVIEW_TIMES = 40


@dataclass(frozen=True)
class Result:
    """The model, and what is reported of it."""

    model: Mixture
    weights: Array  # (M,), on average from the end of the data to the horizon
    verdict: Verdict
    findings: list[Finding]
    equations: EquationMember | None  # if short ones forecast about as well as any member


def fit_rom(task: Task) -> Result:
    """A mixture of the candidates of `task.families` that backtest best."""
    return _calibrated(*_backtested(task))


def _backtested(task: Task) -> tuple[ModelSelection, list[Entry], Entry]:
    """The finalists and the fallback, each with its forecasts in all the folds."""
    selection = ModelSelection(task)
    fallback = selection.enter(fit_fallback)
    assert fallback is not None
    names = [name for name in task.families if FAMILIES[name].enter]
    names = sorted(set(names), key=lambda name: (FAMILIES[name].turn, name))
    for done, name in enumerate(names):
        report(f"Fitting the family '{name}'", done, len(names) + 1)
        resolve(FAMILIES[name].enter)(selection)
    entries = _finalists(selection, [each for each in selection.entries if each is not fallback])
    entries += [fallback] * ("fallback" in task.families)
    if not entries:
        raise FitError(
            f"no model of the families {', '.join(task.families)} fits the data. Try others, or a lower --rank."
        )
    report("Backtesting", len(names), len(names) + 1)
    selection.finish(*dict.fromkeys([*entries, fallback]))
    return selection, entries, fallback


def _calibrated(selection: ModelSelection, entries: list[Entry], fallback: Entry) -> Result:
    task = selection.task
    found, rank = assess(selection, entries, fallback), len(task.basis.modes)
    equations = _equations(selection, entries, found)
    doubts = (_start_doubt(selection, each.member, equations) for each in entries)
    calibration = ByLead(
        members=tuple(entry.member for entry in entries),
        records=tuple(replace(each, start_doubt=doubt) for each, doubt in zip(found.records, doubts, strict=True)),
        truncation=truncation_error(task, selection.folds, found.spreads, found.leading),
        skill=found.skill,
        input_offset=task.input_offset,
        climate=np.sqrt(np.maximum(task.spectrum.energy - task.spectrum.noise, 0.1 * task.spectrum.energy))[:rank],
    )
    runs = [replace(each, values=each.values[:, :rank]) for each in task.trajectories]
    first = task.trajectories[0]
    horizon = task.until if task.until > first.times[-1] else first.times[-1]
    scenario = Scenario(np.linspace(first.times[-1], horizon, _PREVIEW_TIMES + 1)[1:], first.times[0], first.inputs)
    risks = calibration.risks(calibration.ask(runs, Request(scenario, runs[0], DRAWS, task.seed, task.integrator)))
    outlook = np.minimum(risks.mean(axis=1), np.sum(calibration.climate**2))  # all are alike once they have no skill
    outlook = outlook * next_step_doubt(selection, entries)
    model = Mixture(task.basis, runs, replace(calibration, outlook=outlook))
    weights = weights_of(risks, outlook).mean(axis=1)
    return Result(model, weights, *judge(selection, found, model, scenario), equations)


def _equations(selection: ModelSelection, entries: list[Entry], found: Assessment) -> EquationMember | None:
    size = np.mean(np.sum(selection.training.values**2, axis=1))
    adequate = found.missed < _HOPELESS * found.missed.min() + _SMALL_MISS**2 * size
    members = (each.member for each, own in zip(entries, adequate, strict=True) if own)
    return next((each for each in members if isinstance(each, EquationMember)), None)


def _start_doubt(selection: ModelSelection, member: Member, equations: Member | None) -> float:
    """Backtests in time say nothing of a new state. Short equations hold there, and a model of a series' past does not.

    Inputs soon make a plant forget its start.
    """
    if selection.training.driven or member is equations:
        return 1.0
    if member.needs_history or (equations and not member.takes_start):
        return _NO_START
    return _NO_START**0.5 if equations else 1.0


def _finalists(selection: ModelSelection, entries: list[Entry]) -> list[Entry]:
    """Those worth the other folds. A polynomial is always among them, since it can start from any one snapshot.

    So is the richest of a family, which has the most evidence: the first fold may end before a transient shows why.
    """
    noise = selection.noise.sum()
    floor = min(noise, selection.least_miss) * 0.7
    ordered, least = sorted(entries, key=lambda each: each.miss), selection.least_miss - floor + selection.resolution
    hopeful = [each for each in ordered if each.miss - floor <= _HOPELESS * least]
    polynomials = [each for each in ordered if each.member.takes_start]
    chosen = [each for each in polynomials if each in hopeful][:_MOST_POLYNOMIALS] or polynomials[:1]
    kept = [each for each in entries if each.kept or (each.favoured and not selection.settled)]
    chosen += [each for each in kept if each not in chosen]
    return [each for each in ordered if each in chosen or (each in hopeful and each not in polynomials)]
