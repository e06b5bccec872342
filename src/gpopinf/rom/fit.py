"""The refined fit of a reduced model: let the families compete, keep the best, calibrate them, and pass a verdict."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Scenario
from gpopinf.rom.assessment import assess
from gpopinf.rom.averaging import weights_of
from gpopinf.rom.calibration import calibrate_outside
from gpopinf.rom.contest import Contest, Entry
from gpopinf.rom.families.exponentials.noise import fit_fallback
from gpopinf.rom.families.polynomial.member import PolynomialMember
from gpopinf.rom.families.table import FAMILIES
from gpopinf.rom.model import Average, FittedRom
from gpopinf.rom.task import Task
from gpopinf.rom.verdict import Verdict, judge
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

_HOPELESS = 6.0  # times the least miss in the first fold, noise aside: such an entry would get no weight
_MOST_POLYNOMIALS = 2  # that go on to the other folds, which for them are dear
_HINDSIGHT = 0.4  # the say of the backtests' misses in the outlook: a member can be surer than its folds' versions were
_PREVIEW_TIMES = 40


@dataclass(frozen=True)
class Result:
    """The model, and what is reported of it."""

    model: FittedRom
    weights: Array  # (M,), on average from the end of the data to the horizon
    verdict: Verdict
    findings: list[Finding]


def fit_rom(task: Task) -> Result:
    """An average of the candidates of `task.families` that backtest best."""
    contest = Contest(task)
    fallback = contest.enter(fit_fallback)
    assert fallback is not None
    names = [name for name in FAMILIES if name in task.families]
    for done, name in enumerate(names):
        report(f"Fitting the family '{name}'", done, len(names) + 1)
        FAMILIES[name](contest)
    entries = _finalists(contest, [each for each in contest.entries if each is not fallback])
    entries += [fallback] * ("fallback" in task.families)
    if not entries:
        raise FitError(
            f"no model of the families {', '.join(task.families)} fits the data. Try others, or a lower --rank."
        )
    report("Backtesting", len(names), len(names) + 1)
    contest.finish(*dict.fromkeys([*entries, fallback]))
    found, rank = assess(contest, entries, fallback), len(task.basis.modes)
    average = Average(
        members=tuple(entry.member for entry in entries),
        records=tuple(found.records),
        outside=calibrate_outside(task, contest.folds, found.spreads, found.leading),
        skill=found.skill,
        input_offset=task.input_offset,
        climate=np.sqrt(np.maximum(task.spectrum.energy - task.spectrum.noise, 0.1 * task.spectrum.energy))[:rank],
    )
    model = FittedRom(task.basis, [replace(each, values=each.values[:, :rank]) for each in task.trajectories], average)
    first = task.trajectories[0]
    horizon = task.until if task.until > first.times[-1] else first.times[-1]
    scenario = Scenario(np.linspace(first.times[-1], horizon, _PREVIEW_TIMES + 1)[1:], first.times[0], first.inputs)
    risks = model.risks(scenario, task.seed, task.integrator)
    outlook = np.minimum(risks.mean(axis=1), np.sum(average.climate**2))  # all are alike once they have no skill
    outlook = outlook ** (1 - _HINDSIGHT) * found.missed**_HINDSIGHT
    model, weights = replace(model, average=replace(average, outlook=outlook)), weights_of(risks, outlook).mean(axis=1)
    return Result(model, weights, *judge(contest, found, model, weights, scenario))


def _finalists(contest: Contest, entries: list[Entry]) -> list[Entry]:
    """Those worth the other folds. A polynomial is always among them, since it can start from any one snapshot.

    So is the richest of a family, which has the most evidence: the first fold may end before a transient shows why.
    """
    noise = contest.task.spectrum.noise[: len(contest.task.basis.modes)].sum()
    floor = min(noise, contest.least_miss) * 0.7
    ordered, least = sorted(entries, key=lambda each: each.miss), contest.least_miss - floor + contest.resolution
    hopeful = [each for each in ordered if each.miss - floor <= _HOPELESS * least]
    polynomials = [each for each in ordered if isinstance(each.member, PolynomialMember)]
    chosen = [each for each in polynomials if each in hopeful][:_MOST_POLYNOMIALS] or polynomials[:1]
    if not contest.settled:
        chosen += [each for each in entries if each.favoured and each not in chosen]
    return [each for each in ordered if each in chosen or (each in hopeful and each not in polynomials)]
