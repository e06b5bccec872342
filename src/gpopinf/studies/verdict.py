"""How well a study's mixture forecast the runs that were left out, and what to warn of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.runtime.arrays import Array
from gpopinf.series.inputs import constant_input_findings
from gpopinf.studies.calibration.by_run import ByRun
from gpopinf.studies.calibration.left_out import thinned
from gpopinf.studies.space import Space
from gpopinf.studies.task import StudyTask, TrainingRuns

_LITTLE_SKILL = 0.5  # the median error in the left-out runs, where predicting the mean scores 1
_SPARE_RUNS = 3  # beyond the number of parameters: a plane takes one, and a backtest that can see curvature two more
_Z_95 = 1.96  # the half-width of a normal 95% interval, in standard deviations


@dataclass(frozen=True)
class Verdict:
    """The scores of each of the N finest runs when it was left out."""

    errors: Array  # (N,), the RMS error without the noise, relative to the data's standard deviation
    coverages: Array  # (N,), the share of its noisy coordinates that lie in the 95% bands


def judge(
    runs: TrainingRuns, task: StudyTask, mixture: ByRun, weights: Array, forecasts: Sequence[Array]
) -> tuple[Verdict, list[Finding]]:
    """Score the `forecasts` of the left-out runs, and list the findings. `weights`, (M,), are the members'."""
    verdict = _scores(runs, mixture, forecasts)

    findings = _design_findings(runs.space)
    median_error = np.median(verdict.errors)
    if median_error > _LITTLE_SKILL:
        findings.append(Finding("parametric_no_skill", {"error": median_error}))
    if task.coarser:
        findings.append(_fidelity_finding(task, mixture, weights))
    findings += constant_input_findings(task.trajectories)
    return verdict, findings


def _scores(runs: TrainingRuns, mixture: ByRun, forecasts: Sequence[Array]) -> Verdict:
    """The error and the coverage of each run's draws, (draws, T, R)."""
    errors = []
    coverages = []
    for run, paths in zip(thinned(runs).trajectories, forecasts, strict=True):
        square_errors = (run.values - paths.mean(axis=0)) ** 2
        mean_square = square_errors.mean(axis=0).sum()

        # An excess over the noise that is smaller than the standard error of the noise's mean square cannot be seen.
        resolution = np.sqrt(2 * np.sum(runs.noise**2) / len(square_errors))
        excess = max(mean_square - runs.noise.sum(), min(resolution, mean_square))
        errors.append(np.sqrt(excess / np.sum(mixture.marginal_sd**2)))

        predicted_variance = paths.var(axis=0) + runs.noise
        coverages.append(np.mean(square_errors <= _Z_95**2 * predicted_variance))
    return Verdict(np.array(errors), np.array(coverages))


def _design_findings(space: Space) -> list[Finding]:
    """Warn of each parameter that took only two values, and of too few distinct runs."""
    findings = [Finding("two_values", {"k": k}) for k, count in enumerate(space.levels) if count == 2]
    distinct_runs = len(np.unique(space.points, axis=0))
    needed_runs = space.width + _SPARE_RUNS
    if distinct_runs < needed_runs:
        findings.append(Finding("few_runs", {"count": distinct_runs, "needed": needed_runs}))
    return findings


def _fidelity_finding(task: StudyTask, mixture: ByRun, weights: Array) -> Finding:
    """Say whether the coarser runs helped, which they did if the members that use them have most of the weight."""
    weighted_members = zip(weights, mixture.members, strict=True)
    coarse_weight = sum(weight for weight, member in weighted_members if member.uses_coarse_runs)
    coarse_count = sum(len(level) for level in task.coarser)
    code = "coarse_helped" if coarse_weight > 0.5 else "coarse_idle"
    return Finding(code, {"count": coarse_count, "weight": coarse_weight})
