"""The verdict on a fitted mixture: how its backtests went, and what to warn of."""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import counted
from gpopinf.series.backtest import DRAWS
from gpopinf.series.calibration.assessment import Assessment
from gpopinf.series.calibration.by_lead import ByLead
from gpopinf.series.calibration.calibrate import horizon_scenario
from gpopinf.series.inputs import constant_input_findings
from gpopinf.series.mixture import Mixture
from gpopinf.series.selection import ModelSelection
from gpopinf.series.task import Task

_FEWEST_HELD_OUT = 3  # snapshots in the first fold. Fewer cannot give a useful variance.
_MOST_LONG_GAPS = 0.25  # as a share of the intervals. With more, the GPs cannot follow the state.
_MOST_OUTSIDE_SHARE = 0.8  # of the backtests' error. With more, no dynamics on this basis could do much better.
_NO_SKILL_ERROR = 0.6  # in the backtests, where predicting the mean scores 1


@dataclass(frozen=True)
class Verdict:
    """The results of the backtests and of a trial forecast. The fields are keys of the summary."""

    backtest: str  # a description of the folds
    backtest_error: float
    backtest_coverage: float
    unstable_share: float  # of the trial forecast's draws
    modes_without_signal: list[int]  # numbered from 1
    long_gaps: int  # the number of intervals between snapshots that exceed the GPs' length scale
    length_scale: float


def judge(selection: ModelSelection, assessment: Assessment, mixture: Mixture[ByLead]) -> tuple[Verdict, list[Finding]]:
    """Make a trial forecast up to the horizon, and return the verdict and the warnings."""
    task = selection.task
    modes_without_signal = (np.flatnonzero(~task.gps.signal[: task.dynamics.rank]) + 1).tolist()

    length_scales = _length_scales(task)
    long_gaps = 0
    for run, length_scale in zip(task.trajectories, length_scales, strict=True):
        long_gaps += int(np.sum(np.diff(run.times) > length_scale))

    if selection.folds[-1].whole_runs:
        backtest = "each trajectory left out"
    else:
        backtest = f"{counted(len(selection.folds), 'origin')} in time"

    trial = mixture.draw(horizon_scenario(task), DRAWS, task.seed, task.integrator)
    verdict = Verdict(
        backtest=backtest,
        backtest_error=assessment.error,
        backtest_coverage=assessment.coverage,
        unstable_share=trial.unstable / DRAWS,
        modes_without_signal=modes_without_signal,
        long_gaps=long_gaps,
        length_scale=float(np.median(length_scales)),
    )
    trial_codes = {finding.code for finding in trial.findings}
    return verdict, _warnings(selection, assessment, verdict, trial_codes) + constant_input_findings(task.trajectories)


def _length_scales(task: Task) -> Array:
    """For each trajectory, the geometric mean of its GPs' length scales, weighted by the modes' energies."""
    rank = task.dynamics.rank
    energy = task.spectrum.energy[:rank]
    return np.exp(np.log(task.gps.length_scale[:, :rank]) @ energy / energy.sum())


def _warnings(
    selection: ModelSelection, assessment: Assessment, verdict: Verdict, trial_codes: set[str]
) -> list[Finding]:
    """The warnings about the fit. `trial_codes` are those of the trial forecast's own findings."""
    task = selection.task
    held_out_count = len(selection.folds[0].lead)
    skill = assessment.skill
    no_skill = assessment.error > _NO_SKILL_ERROR and skill.useful_lead is not None and skill.error[0] > _NO_SKILL_ERROR

    # The likeliest cause of a poor forecast decides which remedy is suggested.
    if verdict.long_gaps > _MOST_LONG_GAPS * len(task.series):
        cause = "too_sparse"
    elif assessment.outside_error > _MOST_OUTSIDE_SHARE * assessment.error:
        cause = "leaves_basis"
    else:
        cause = "incomplete"

    applies = {
        "no_skill": no_skill,
        "basis_too_small": "leaving_basis" in trial_codes and not (no_skill and cause == "leaves_basis"),
        "unstable": "replaced" in trial_codes and not no_skill,
        "short_backtest": held_out_count < _FEWEST_HELD_OUT,
        "silent_modes": bool(verdict.modes_without_signal) and not task.choose_rank,
        "far_outside": "outside_range" in trial_codes,
    }
    values = {
        "error": assessment.error,
        "remedy": Finding(cause),
        "share": verdict.unstable_share,
        "until": task.until,
        "count": held_out_count,
        "modes": verdict.modes_without_signal,
        "outside": assessment.outside_error,
    }
    return [Finding(code, values) for code in applies if applies[code]]
