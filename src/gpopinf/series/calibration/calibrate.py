"""From the finalists and their backtests to the mixture that forecasts."""

from dataclasses import replace

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.runtime.arrays import Array
from gpopinf.series.backtest import DRAWS
from gpopinf.series.calibration.assessment import Assessment, next_step_factor, truncation_error
from gpopinf.series.calibration.by_lead import ByLead
from gpopinf.series.families.polynomial.equations import EquationMember
from gpopinf.series.finalists import HOPELESS
from gpopinf.series.member import Member, Request
from gpopinf.series.mixture import Mixture, weights_of
from gpopinf.series.selection import Entry, ModelSelection
from gpopinf.series.task import Task

_SMALL_ERROR = (
    0.1  # beside the data's size: equations that miss by less describe them, even if another member is closer
)
_NO_START = 1e6
_PREVIEW_TIMES = 40


def calibrate(
    selection: ModelSelection, finalists: list[Entry], assessment: Assessment, equations: EquationMember | None
) -> tuple[Mixture[ByLead], Array]:
    """The mixture, and its members' weights, (M,), on average from the end of the data to the horizon."""
    task = selection.task
    rank = len(task.basis.modes)
    records = []
    for entry, record in zip(finalists, assessment.records, strict=True):
        records.append(replace(record, start_factor=_start_factor(selection, entry.member, equations)))
    signal_variance = np.maximum(task.spectrum.energy - task.spectrum.noise, 0.1 * task.spectrum.energy)
    calibration = ByLead(
        members=tuple(entry.member for entry in finalists),
        records=tuple(records),
        truncation=truncation_error(task, selection.folds, assessment.spreads, assessment.leading),
        skill=assessment.skill,
        input_offset=task.input_offset,
        marginal_sd=np.sqrt(signal_variance)[:rank],
    )

    runs = [replace(run, values=run.values[:, :rank]) for run in task.trajectories]
    request = Request(horizon_scenario(task), runs[0], DRAWS, task.seed, task.integrator)
    risks = calibration.risks(calibration.ask(runs, request))
    # All members are alike once they have no skill.
    mean_risk = np.minimum(risks.mean(axis=1), np.sum(calibration.marginal_sd**2))
    mean_risk = mean_risk * next_step_factor(selection, finalists)
    mixture = Mixture(task.basis, runs, replace(calibration, mean_risk=mean_risk))
    return mixture, weights_of(risks, mean_risk).mean(axis=1)


def horizon_scenario(task: Task) -> Scenario:
    """The first run, continued from the end of its data to --until."""
    first_run = task.trajectories[0]
    end = first_run.times[-1]
    times = np.linspace(end, max(end, task.until), _PREVIEW_TIMES + 1)[1:]
    return Scenario(times, first_run.times[0], first_run.inputs)


def adequate_equations(
    selection: ModelSelection, finalists: list[Entry], assessment: Assessment
) -> EquationMember | None:
    """The sparse polynomial model among the finalists, if it forecasts about as well as any of them."""
    mean_square = np.mean(np.sum(selection.training.values**2, axis=1))
    largest_error = HOPELESS * assessment.backtest_errors.min() + _SMALL_ERROR**2 * mean_square
    for entry, error in zip(finalists, assessment.backtest_errors, strict=True):
        if error < largest_error and isinstance(entry.member, EquationMember):
            return entry.member
    return None


def _start_factor(selection: ModelSelection, member: Member, equations: Member | None) -> float:
    """The factor on a member's risk in a forecast from a new start: 1, 1,000 or 1,000,000.

    Backtests in time say nothing of a new state. Sparse `equations` are valid there, and a model of a series' own past
    is not. Inputs soon make a driven system forget its start.
    """
    if selection.training.driven or member is equations:
        return 1.0
    if member.needs_history or (equations and not member.takes_start):
        return _NO_START
    return _NO_START**0.5 if equations else 1.0
