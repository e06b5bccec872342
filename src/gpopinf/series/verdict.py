"""The verdict on a fitted mixture: how its backtests went, and what to warn of."""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.runtime.errors import counted
from gpopinf.series.backtest import DRAWS
from gpopinf.series.calibration.assessment import Assessment
from gpopinf.series.calibration.by_lead import ByLead
from gpopinf.series.calibration.calibrate import horizon_scenario
from gpopinf.series.inputs import idle_inputs
from gpopinf.series.mixture import Mixture
from gpopinf.series.selection import ModelSelection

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


def judge(selection: ModelSelection, found: Assessment, model: Mixture[ByLead]) -> tuple[Verdict, list[Finding]]:
    """The verdict, and the warnings."""
    task, rank = selection.task, selection.task.dynamics.rank
    silent, energy = (np.flatnonzero(~task.gps.signal[:rank]) + 1).tolist(), task.spectrum.energy[:rank]
    lengths = np.exp(np.log(task.gps.length_scale[:, :rank]) @ energy / energy.sum())
    gaps = sum(int(np.sum(np.diff(run.times) > length)) for run, length in zip(task.trajectories, lengths, strict=True))
    preview = model.draw(horizon_scenario(task), DRAWS, task.seed, task.integrator)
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
