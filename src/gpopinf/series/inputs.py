"""Warnings and further uncertainty for values of the inputs that the training runs did not test."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.problem import training_inputs

_TOLERANCE = 1e-6  # relative to an input's size. Values that are closer count as the same.
_DOUBLING_SD = 0.6  # of the effect of doubling an input that had one value, relative to the data's range
_HALFWAY_SD = 0.3  # of the effect halfway between an input's two values, relative to the data's range
_MOST_EXTRAPOLATION = 0.5  # without a warning, relative to the range that an input had in training


def constant_input_findings(trajectories: Sequence[Trajectory]) -> list[Finding]:
    """A warning for each input that took only one value, or two."""
    findings = []
    for k, levels in enumerate(_levels(trajectories)):
        if levels is not None:
            code = "constant_input" if len(levels) == 1 else "two_inputs"
            findings.append(Finding(code, {"input": k, "values": levels}))
    return findings


def untested_inputs(trajectories: Sequence[Trajectory], scenario: Scenario) -> list[Finding]:
    """A warning for each input that the scenario takes to values at which the training data do not show its effect."""
    if not scenario.inputs.width:
        return []
    knots = np.clip(scenario.inputs.times, scenario.start_time, scenario.times[-1])
    training_values = training_inputs(trajectories)

    findings = []
    for k, (levels, asked) in enumerate(zip(_levels(trajectories), scenario.inputs(knots).T, strict=True)):
        if levels is not None:
            distances = np.abs(asked[:, None] - levels).min(axis=1)
            if distances.max() > 1e3 * _TOLERANCE * np.abs(levels).max():
                findings.append(Finding("untested_input", {"input": k, "values": levels}))
        else:
            low = training_values[:, k].min()
            high = training_values[:, k].max()
            extrapolation = max(low - asked.min(), asked.max() - high)
            if extrapolation > _MOST_EXTRAPOLATION * (high - low):
                findings.append(Finding("far_input", {"input": k, "low": low, "high": high}))
    return findings


def untested_input_sd(trajectories: Sequence[Trajectory], scenario: Scenario) -> Array:
    """The standard deviation to add to a forecast, (T, R), once an input leaves its only one or two training values.

    It is linear in the distance from a single value, and a parabola through two. The inputs add in quadrature. The
    result never falls with time, and it is phased in over the first tenth of a training run's span.
    """
    times = np.union1d(scenario.solved_times, scenario.inputs.times.clip(scenario.start_time))
    relative_sd = np.zeros(len(times))
    for levels, asked in zip(_levels(trajectories), scenario.inputs(times).T, strict=True):
        if levels is None:
            continue
        if len(levels) == 1:
            unit = abs(levels[0]) or np.abs(asked).max() or 1  # the first that is not zero
            effect = _DOUBLING_SD * (asked - levels[0]) / unit
        else:
            effect = 4 * _HALFWAY_SD * (asked - levels[0]) * (asked - levels[1]) / np.ptp(levels) ** 2
        relative_sd = np.hypot(relative_sd, effect)
    largest_so_far = np.interp(scenario.solved_times, times, np.maximum.accumulate(relative_sd))

    span = np.ptp(trajectories[0].times)
    ramp = np.minimum(10 * (scenario.solved_times - scenario.start_time) / span, 1)
    data_range = np.ptp(np.vstack([run.values for run in trajectories]), axis=0)
    return np.outer(largest_so_far * ramp, data_range)


def _levels(trajectories: Sequence[Trajectory]) -> list[Array | None]:
    """For each input, its distinct values if it was constant in each run and had fewer than three; and else None.

    Two values count as too few, because nothing tests the line through them.
    """
    extremes_by_run = []
    for run in trajectories:
        inputs = training_inputs([run])
        extremes_by_run.append([inputs.min(axis=0), inputs.max(axis=0)])

    levels: list[Array | None] = []
    for extremes in np.array(extremes_by_run).transpose(2, 0, 1):  # (runs, 2), of one input
        tolerance = _TOLERANCE * np.abs(extremes).max()
        is_constant = np.ptp(extremes, axis=1).max() <= tolerance
        ordered = np.sort(extremes[:, 0])
        distinct = ordered[np.append(True, np.diff(ordered) > tolerance)]
        levels.append(distinct if is_constant and len(distinct) < 3 else None)
    return levels
