"""The members of a study's mixture: each family fits its candidates, and the backtests show which to keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.catalogue import FAMILIES, resolve
from gpopinf.core.findings import Finding
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report
from gpopinf.series.member import Member
from gpopinf.studies.calibration.left_out import Backtest, backtest
from gpopinf.studies.task import StudyTask, TrainingRuns

_OUTCLASSED_RATIO = 3.0  # of two candidates' mean square errors, as a geometric mean over the two backtests
_LARGE_STUDY = 60  # runs times parameters, past which dynamics take far longer to fit than the fallback
_SUFFICIENT_ERROR = 0.15  # the fallback's RMS error in such a study, relative to that of predicting the mean


@dataclass(frozen=True)
class Candidate:
    """A model that was fitted to all the runs, and how it did in the backtests."""

    member: Member
    backtest: Backtest


def backtest_families(runs: TrainingRuns, task: StudyTask) -> tuple[list[Candidate], list[Finding]]:
    """Fit and backtest the candidates of each family in turn. The findings say if the budget was reduced.

    On a reduced budget only the polynomial follows the fallback, with no search of its structure and with two folds.
    """
    candidates: list[Candidate] = []
    findings = []
    for name in _in_turn(task.families):
        if task.reduced_budget and name != "polynomial":
            continue

        report(f"Fitting the family '{name}', and leaving each run out")
        choose_members = resolve(FAMILIES[name].choose)
        for member, relearn in choose_members(runs, task):
            outcome = backtest(runs, relearn, member.takes_start, task.seed, task.integrator, task.reduced_budget)
            candidates.append(Candidate(member, outcome))

        if name == "fallback" and task.may_reduce_budget and candidates and _suffices(candidates[0], runs):
            task = replace(task, reduced_budget=True)
            findings.append(Finding("reduced_budget"))

    if not candidates:
        raise FitError(f"no model of the families {', '.join(task.families)} fits these runs. Try others.")
    return candidates, findings


def without_outclassed(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Drop each candidate that extrapolates, and whose errors are far larger than those of other dynamics.

    Its variance may stay small far ahead, where it would then take the weight from better members.
    """
    rivals = [candidate for candidate in candidates if candidate.member.takes_inputs]
    kept = []
    for candidate in candidates:
        is_outclassed = any(_outclasses(rival, candidate) for rival in rivals)
        if not (is_outclassed and candidate.member.extrapolates):
            kept.append(candidate)
    return kept


def _in_turn(families: Sequence[str]) -> list[str]:
    """The `families` in the order of their turns, which starts with the fallback."""
    names = [name for name in FAMILIES if name in families]
    return sorted(names, key=lambda name: FAMILIES[name].turn)


def _suffices(fallback: Candidate, runs: TrainingRuns) -> bool:
    """Whether the study is large, and the fallback forecasts its left-out runs well."""
    if runs.points.size <= _LARGE_STUDY:
        return False
    left_out_square_error = fallback.backtest.mean_square_errors[0]
    return bool(left_out_square_error < _SUFFICIENT_ERROR**2 * runs.values.var(axis=0).sum())


def _outclasses(rival: Candidate, candidate: Candidate) -> bool:
    """Whether the `rival` is better in both backtests, and far better on average."""
    errors = candidate.backtest.mean_square_errors
    rival_errors = rival.backtest.mean_square_errors
    return bool(np.prod(errors / rival_errors) > _OUTCLASSED_RATIO**2 and (errors > rival_errors).all())
