"""What the training runs' inputs leave untested."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.problem import training_inputs

_SAME = 1e-6  # beside an input's size
_UNKNOWN = 0.6, 0.3  # the sd of an effect beside the data's range: of doubling one value, and halfway between two
_FAR = 0.5  # of the range that an input had in training


def _levels(trajectories: Sequence[Trajectory]) -> list[Array | None]:
    """Each input's values, if it held one in each run and had under three in all; a line through two is untested."""
    runs = np.array([[each.min(axis=0), each.max(axis=0)] for each in (training_inputs([run]) for run in trajectories)])
    levels: list[Array | None] = []
    for values in runs.transpose(2, 0, 1):
        tolerance, ordered = _SAME * np.abs(values).max(), np.sort(values[:, 0])
        distinct = ordered[np.append(True, np.diff(ordered) > tolerance)]
        levels.append(distinct if np.ptp(values, axis=1).max() <= tolerance and len(distinct) < 3 else None)
    return levels


def idle_inputs(trajectories: Sequence[Trajectory]) -> list[Finding]:
    """A warning for each input that took only one value, or two."""
    found = [(k, each) for k, each in enumerate(_levels(trajectories)) if each is not None]
    return [
        Finding("constant_input" if len(each) == 1 else "two_inputs", {"input": k, "values": each}) for k, each in found
    ]


def untested_inputs(trajectories: Sequence[Trajectory], scenario: Scenario) -> list[Finding]:
    """A warning for each input that the scenario takes where the training data say nothing of its effect."""
    if not scenario.inputs.width:
        return []
    knots = np.clip(scenario.inputs.times, scenario.start_time, scenario.times[-1])
    findings, seen = [], training_inputs(trajectories)
    for k, (levels, asked) in enumerate(zip(_levels(trajectories), scenario.inputs(knots).T, strict=True)):
        low, high = seen[:, k].min(), seen[:, k].max()
        if (
            levels is not None
            and np.abs(asked[:, None] - levels).min(axis=1).max() > 1e3 * _SAME * np.abs(levels).max()
        ):
            findings.append(Finding("untested_input", {"input": k, "values": levels}))
        elif levels is None and max(low - asked.min(), asked.max() - high) > _FAR * (high - low):
            findings.append(Finding("far_input", {"input": k, "low": low, "high": high}))
    return findings


def unknown_effect(trajectories: Sequence[Trajectory], scenario: Scenario) -> Array:
    """The sd to add to a forecast, (T, R), from the time at which an input leaves its only one or two values."""
    times, share = np.union1d(scenario.solved_times, scenario.inputs.times.clip(scenario.start_time)), np.zeros(1)
    for levels, asked in zip(_levels(trajectories), scenario.inputs(times).T, strict=True):
        if levels is not None and len(levels) == 1:
            share = np.hypot(share, _UNKNOWN[0] * (asked - levels[0]) / (abs(levels[0]) or np.abs(asked).max() or 1))
        elif levels is not None:
            share = np.hypot(share, 4 * _UNKNOWN[1] * (asked - levels[0]) * (asked - levels[1]) / np.ptp(levels) ** 2)
    so_far = np.interp(scenario.solved_times, times, np.maximum.accumulate(share + np.zeros(len(times))))
    span, size = np.ptp(trajectories[0].times), np.ptp(np.vstack([each.values for each in trajectories]), axis=0)
    return np.outer(so_far * np.minimum(10 * (scenario.solved_times - scenario.start_time) / span, 1), size)
