"""The next runs to simulate: those that would remove most of the forecast's variance over the parameters (Cohn, 1996).

The variance at each point is the model's own. How errors at two points are correlated is taken from a Matérn process
over the parameters, given the runs so far. Each choice is then counted as a run, which spreads several out.
"""

from dataclasses import replace

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.rom.parametric.model import PILOT_DRAWS, ParametricRom
from gpopinf.rom.space import Space
from gpopinf.runtime.arrays import Array

_PROBES = 96  # points at which the model is asked for its variance
_CANDIDATES = 512
_LENGTH = 0.6  # of the ranges
_NUGGET = 1e-4  # what one run leaves unknown at its own point


def uncertainty(model: ParametricRom, scenario: Scenario, points: Array, seed: int) -> Array:
    """The RMS of the forecast's standard deviation at each of `points`, (n,), beside the data's spread."""
    own = replace(scenario, start=None)
    variances = [
        model.at(point).draw(own, PILOT_DRAWS, seed, "auto").paths.var(axis=0).mean(axis=0) for point in points
    ]
    return np.asarray(np.sqrt(np.sum(variances, axis=1) / np.sum(model.ensemble.climate**2)))


def spread_over(space: Space, count: int) -> Array:
    """Points that fill the runs' ranges evenly, (count, p), with some on the faces, to four figures of each range."""
    from scipy.stats import qmc

    low, high = space.points.min(axis=0), space.points.max(axis=0)
    shares = np.clip(1.04 * qmc.Halton(space.width, scramble=False).random(count) - 0.02, 0, 1)
    scale = 10.0 ** (3 - np.floor(np.log10(high - low)))
    return np.asarray(np.clip(np.round((low + shares * (high - low)) * scale) / scale, low, high))


def _matern(one: Array, other: Array) -> Array:
    distance = np.sqrt(5 * np.sum((one[:, None] - other) ** 2, axis=2)) / _LENGTH
    return np.asarray((1 + distance + distance**2 / 3) * np.exp(-distance))


def next_runs(model: ParametricRom, scenario: Scenario, count: int, among: Array | None, seed: int) -> Array:
    """(count, p), best first: from `among`, (n, p), or else from within the runs' ranges."""
    space = model.ensemble.space
    probes = spread_over(space, _PROBES)
    candidates = np.unique(spread_over(space, max(_CANDIDATES, 4 * count)), axis=0) if among is None else among
    if among is not None:  # they say where forecasts are wanted too
        probes = np.vstack([probes, among[:: -(-len(among) // _PROBES)]])
    variance = uncertainty(model, scenario, probes, seed) ** 2
    powers = next((each.kernels[0].powers for each in model.ensemble.members if hasattr(each, "kernels")), None)
    runs, wanted, offered = (space.unit(each, powers) for each in (space.points, probes, candidates))
    chosen, importance = list[int](), None
    for _ in range(min(count, len(candidates))):
        root = np.linalg.cholesky(_matern(runs, runs) + _NUGGET * np.eye(len(runs)))
        left, right = (np.linalg.solve(root, _matern(runs, each)) for each in (wanted, offered))
        if importance is None:  # the model's variance, beside the process's; the mean keeps the ratio sane near a run
            own = 1 - np.sum(left**2, axis=0)
            importance = variance / (own + own.mean())
        gain = importance @ (_matern(wanted, offered) - left.T @ right) ** 2 / (1 + _NUGGET - np.sum(right**2, axis=0))
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
        runs = np.vstack([runs, offered[chosen[-1]]])
    return candidates[chosen]
