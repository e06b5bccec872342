"""The next runs to simulate: those that would remove most of the forecast's variance over the parameters (Cohn, 1996).

The variance at each point is the model's own. How errors at two points are correlated is taken from a Matérn process
over the parameters, given the runs so far. Each choice is then counted as a run, which spreads several out.
"""

import numpy as np

from gpopinf.models.base import Model
from gpopinf.rom.space import Space
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.runtime.progress import report
from gpopinf.settings import ReadSettings

_PROBES = 96  # points at which the model is asked for its variance
_CANDIDATES = 512
_LENGTH = 0.6  # of the ranges
_NUGGET = 1e-4  # what one run leaves unknown at its own point


def suggest(model: Model, count: int, among: object) -> list[dict[str, float]]:
    """The best first. `among` is a table of candidates, or None."""
    runs, candidates = model.runs()[0], None
    report("Finding where the forecast is least certain")
    if among is not None:
        offered = np.unique(np.atleast_2d(model.read_cases(among, ReadSettings(), "--among")), axis=0)
        done = np.isclose(offered[:, None], runs, rtol=1e-9, atol=0).all(axis=2).any(axis=1)
        if not len(candidates := offered[~done]):
            raise InputError("every row of --among has been run already.")
        if len(candidates) < count:
            warn(f"--among has only {len(candidates)} different row(s) that have not been run.")
    return [dict(zip(model.parameters, point, strict=True)) for point in _next_runs(model, count, candidates).tolist()]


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


def _next_runs(model: Model, count: int, among: Array | None) -> Array:
    """(count, p), best first: from `among`, (n, p), or else from within the runs' ranges."""
    points, powers = model.runs()
    space = Space(points)
    probes = spread_over(space, _PROBES)
    candidates = np.unique(spread_over(space, max(_CANDIDATES, 4 * count)), axis=0) if among is None else among
    if among is not None:  # they say where forecasts are wanted too
        probes = np.vstack([probes, among[:: -(-len(among) // _PROBES)]])
    variance = model.uncertainty(probes) ** 2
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
