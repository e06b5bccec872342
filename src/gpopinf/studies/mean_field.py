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

_DOMINANT_WEIGHT = 0.7  # above which a model of whole runs stands for the mixture


def leading_whole_runs(model: Mixture[ByRun], scenario: Scenario) -> WholeRuns | None:
    """The heaviest `WholeRuns` member, if such members have most of the weight at the centre of the runs.

    Returns None for a scenario with a new start or with times past the runs' end, which they cannot follow.
    """
    calibration = model.calibration
    runs = model.trajectories
    if scenario.start is not None or calibration.lead(runs, scenario).max() > 1e-9 * calibration.span:
        return None

    at_centre = replace(scenario, parameters=calibration.space.points.mean(axis=0))
    request = calibration.ask(runs, Request(at_centre, runs[0], draws=PILOT_DRAWS, seed=0, integrator="auto"))
    weights_by_time, _ = calibration.weigh(runs, request)
    is_whole_runs = [type(member) is WholeRuns for member in calibration.members]
    weights = weights_by_time.mean(axis=1) * is_whole_runs

    heaviest = calibration.members[int(weights.argmax())]
    if isinstance(heaviest, WholeRuns) and weights.sum() > _DOMINANT_WEIGHT:
        return heaviest
    return None


def design_within(space: Space) -> Array:
    """A Latin hypercube that reaches the ends of the ranges, at which to sample a model that is slow to evaluate."""
    from scipy.stats import qmc

    count = 12 * space.width + 20
    low = space.points.min(axis=0)
    high = space.points.max(axis=0)
    cell_centres = qmc.LatinHypercube(space.width, scramble=False, optimization="random-cd", rng=0).random(count)
    shares = (cell_centres * count - 0.5) / (count - 1)
    return np.asarray(low + shares * (high - low))


def mean_field(model: Mixture[ByRun], scenario: Scenario) -> Callable[[Array], Array]:
    """A function from points, (n, p), to the mean coordinates at the scenario's times, (n, T, R).

    It is the model's own `WholeRuns` where that dominates, and otherwise one that is fitted to the model's forecasts.
    """
    elapsed = scenario.solved_times - scenario.start_time
    space = model.calibration.space
    emulator = leading_whole_runs(model, scenario)
    if emulator is None:
        forecasts = []
        for point in tracked("Forecasting over the ranges", list(design_within(space))):
            drawn = model.draw(replace(scenario, parameters=point), PILOT_DRAWS, 0, "auto")
            forecasts.append(Trajectory(elapsed, drawn.paths.mean(axis=0), scenario.inputs, parameters=point))
        emulator, _ = choose_whole_runs(TrainingRuns(forecasts, space=space), [])
    return lambda points: emulator.means(points, elapsed)
