"""A parametric model's mean as a quick function of many points at once."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import tracked
from gpopinf.series.member import Request
from gpopinf.series.mixture import PILOT_DRAWS, Mixture
from gpopinf.studies.calibration.by_run import ByRun
from gpopinf.studies.families.whole_runs import WholeRuns, choose_whole_runs
from gpopinf.studies.space import Space
from gpopinf.studies.task import TrainingRuns

_LEADS = 0.7  # the weight above which a model of whole runs stands for the mixture


def leading_whole_runs(model: Mixture[ByRun], scenario: Scenario) -> WholeRuns | None:
    """The heaviest model of whole runs, if those have most of the weight in the middle of the ranges."""
    calibration, runs = model.calibration, model.trajectories
    middle = replace(scenario, parameters=calibration.space.points.mean(axis=0))
    if scenario.start is not None or calibration.lead(runs, scenario).max() > 1e-9 * calibration.span:
        return None
    request = calibration.ask(runs, Request(middle, runs[0], PILOT_DRAWS, 0, "auto"))
    weights = calibration.weigh(runs, request)[0].mean(axis=1) * [
        type(each) is WholeRuns for each in calibration.members
    ]
    heaviest = calibration.members[int(weights.argmax())]
    return heaviest if isinstance(heaviest, WholeRuns) and weights.sum() > _LEADS else None


def design_within(space: Space) -> Array:
    """Points at which to ask a model that is too slow to be asked everywhere. They reach to the ends of the ranges."""
    from scipy.stats import qmc

    count, low, high = 12 * space.width + 20, space.points.min(axis=0), space.points.max(axis=0)
    shares = qmc.LatinHypercube(space.width, scramble=False, optimization="random-cd", rng=0).random(count)
    return np.asarray(low + (shares * count - 0.5) / (count - 1) * (high - low))


def mean_field(model: Mixture[ByRun], scenario: Scenario) -> Callable[[Array], Array]:
    """Points, (n, p) → the mean coordinates at the scenario's times, (n, T, R)."""
    elapsed, space = scenario.solved_times - scenario.start_time, model.calibration.space
    if (emulator := leading_whole_runs(model, scenario)) is None:
        runs = []
        for point in tracked("Forecasting over the ranges", list(design_within(space))):
            mean = model.draw(replace(scenario, parameters=point), PILOT_DRAWS, 0, "auto").paths.mean(axis=0)
            runs.append(Trajectory(elapsed, mean, scenario.inputs, parameters=point))
        emulator = choose_whole_runs(TrainingRuns(runs, space=space), [])[0]
    return lambda points: emulator.means(points, elapsed)
