"""A study's mixture, assembled from its members and their backtests. `calibration/` holds the rules that it follows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpopinf.runtime.arrays import Array
from gpopinf.series.mixture import PILOT_DRAWS, owners, shared_out
from gpopinf.studies.calibration.by_run import ByRun
from gpopinf.studies.calibration.left_out import left_out_errors, request_for, thinned, truncation_error
from gpopinf.studies.selection import Candidate
from gpopinf.studies.task import StudyTask, TrainingRuns

_LEAST_WEIGHT = 0.03  # a member with less is not worth the time that its forecast takes


def calibrate(runs: TrainingRuns, task: StudyTask, finalists: Sequence[Candidate]) -> tuple[ByRun, Array, list[Array]]:
    """Combine the `finalists` into a calibrated mixture.

    Returns the mixture, its members' mean weights, (M,), and its draws, (draws, T, R), for each run when that was
    left out.
    """
    all_coordinates = [run.values for run in task.all_trajectories]
    mixture = ByRun(
        space=runs.space,
        members=tuple(finalist.member for finalist in finalists),
        inflations=tuple(finalist.backtest.inflation for finalist in finalists),
        truncation=truncation_error(runs, all_coordinates, task.spectrum),
        span=runs.end or 1.0,
        marginal_sd=runs.values.std(axis=0),
        noise=runs.noise,
    )
    forecasts, weights = _left_out_forecasts(runs, finalists, mixture)

    # A member of little weight stays in the model, but is drawn from only where the runs have not tested the others.
    is_idle = weights < _LEAST_WEIGHT
    if is_idle.any():
        mixture = replace(mixture, idle=tuple(np.flatnonzero(is_idle).tolist()))
        forecasts, weights = _left_out_forecasts(runs, finalists, mixture)

    mixture = replace(mixture, left_out_errors=left_out_errors(runs, forecasts))
    return mixture, weights, forecasts


def _left_out_forecasts(
    runs: TrainingRuns, finalists: Sequence[Candidate], mixture: ByRun
) -> tuple[list[Array], Array]:
    """The mixture's draws for each run when that was left out, and the members' mean weights in them, (M,)."""
    forecasts = []
    run_weights = []
    for k, run in enumerate(thinned(runs).trajectories):
        request = request_for(run, seed=0, integrator="auto")
        member_paths = {j: finalist.backtest.paths[k] for j, finalist in enumerate(finalists)}
        weights = mixture.weights_for(request.scenario, member_paths)  # (M, T)
        inflated_paths = ((j, mixture.inflated([], request, j, paths)) for j, paths in member_paths.items())
        forecasts.append(shared_out(weights, owners(weights, PILOT_DRAWS), inflated_paths))
        run_weights.append(weights.mean(axis=1))
    return forecasts, np.mean(run_weights, axis=0)
