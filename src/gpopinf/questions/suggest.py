"""The next runs to simulate: those that would remove most of the forecast's variance over the parameters (Cohn, 1996).

The variance at each point is the model's own. How errors at two points are correlated is taken from a Matérn process
over the parameters, given the runs so far. Each choice is then counted as a run, which spreads several out.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpopinf.models.base import Model
from gpopinf.questions.quantities import Quantities, parse_with
from gpopinf.questions.sensors import place_sensors
from gpopinf.questions.surrogate import Surrogate
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, counted, suggestion, warn
from gpopinf.runtime.progress import report
from gpopinf.settings import ReadSettings, SuggestSettings
from gpopinf.studies.space import Space

_PROBES = 96  # points at which the model is asked for its variance
_CANDIDATES = 512
_LENGTH = 0.6  # of the ranges
_NUGGET = 1e-4  # what one run leaves unknown at its own point

Covariance = Callable[[Array, Array], Array]


def suggest(model: Model | None, settings: SuggestSettings, among: object) -> list[dict[str, Any]]:
    """The best first. `among` is a table of candidates, or None."""
    if model is None:
        if not settings.ranges or among is not None or settings.target or settings.sensors:
            raise InputError("give a model; or, for a first design, only --ranges and --count.")
        return first_design(settings.ranges, settings.count, settings.seed)
    if settings.sensors:
        if among is not None or settings.target or settings.ranges or settings.count > 1:
            raise InputError("--sensors does not go with --count, --among, --for or --ranges.")
        return place_sensors(model, settings.sensors, settings.seed)
    runs, candidates = model.runs()[0], None
    for name in settings.ranges.keys() - model.parameters.keys():
        raise InputError(f"--ranges: the model has no parameter '{name}'. {suggestion(name, model.parameters)}")
    report("Finding where the forecast is least certain")
    if among is not None:
        offered = np.unique(np.atleast_2d(model.read_cases(among, ReadSettings(), "--among")), axis=0)
        done = np.isclose(offered[:, None], runs, rtol=1e-9, atol=0).all(axis=2).any(axis=1)
        if not len(candidates := offered[~done]):
            raise InputError("every row of --among has been run already.")
        if len(candidates) < settings.count:
            warn(f"--among has only {counted(len(candidates), 'different row')} that have not been run.")
    region = Space(np.array(list((model.parameters | settings.ranges).values())).T)
    points = _next_runs(model, region, settings.count, candidates, settings.target)
    return [dict(zip(model.parameters, point, strict=True)) for point in points.tolist()]


def first_design(ranges: Mapping[str, tuple[float, float]], count: int, seed: int) -> list[dict[str, Any]]:
    """A Latin hypercube of low discrepancy that reaches both ends of each range."""
    from scipy.stats import qmc

    if len(ranges) > limits.PARAMETERS:
        raise InputError(f"--ranges has {len(ranges)} parameters; the limit is {limits.PARAMETERS}.")
    shares = qmc.LatinHypercube(len(ranges), scramble=False, optimization="random-cd", rng=seed).random(count)
    shares = (shares * count - 0.5) / (count - 1) if count > 1 else shares
    return [dict(zip(ranges, row, strict=True)) for row in _rounded(shares, *np.array([*ranges.values()]).T).tolist()]


def _rounded(shares: Array, low: Array, high: Array) -> Array:
    scale = 10.0 ** (3 - np.floor(np.log10(high - low)))
    return np.asarray(np.clip(np.round((low + shares * (high - low)) * scale) / scale, low, high))


def spread_over(space: Space, count: int) -> Array:
    """Points that fill the runs' ranges evenly, (count, p), with some on the faces, to four figures of each range."""
    from scipy.stats import qmc

    low, high = space.points.min(axis=0), space.points.max(axis=0)
    shares = np.clip(1.04 * qmc.Halton(space.width, scramble=False).random(count) - 0.02, 0, 1)
    return _rounded(shares, low, high)


def _matern(one: Array, other: Array) -> Array:
    distance = np.sqrt(5 * np.sum((one[:, None] - other) ** 2, axis=2)) / _LENGTH
    return np.asarray((1 + distance + distance**2 / 3) * np.exp(-distance))


def _of_the_forecast(model: Model, probes: Array) -> tuple[Covariance, Array | None]:
    """The covariance of a Matérn process given the runs, and the model's own variance at the `probes`."""
    points, powers = model.runs()
    space = Space(points)
    runs = space.unit(points, powers)
    root = np.linalg.cholesky(_matern(runs, runs) + _NUGGET * np.eye(len(runs)))

    def covariance(one: Array, other: Array) -> Array:
        one, other = space.unit(one, powers), space.unit(other, powers)
        left, right = (np.linalg.solve(root, _matern(runs, each)) for each in (one, other))
        return np.asarray(_matern(one, other) - left.T @ right)

    return covariance, model.uncertainty(probes) ** 2


def _of_a_quantity(model: Model, target: str, probes: Array) -> tuple[Covariance, Array | None]:
    """That of the quantity's own Gaussian process; or else the usual one, with the quantity's variance."""
    quantities = Quantities(model, {})
    if target not in [*quantities.trees, *quantities.take_results()]:
        quantities.trees[target] = parse_with(target, quantities.known, quantities.trees, "--for")
    function = Surrogate(model, quantities, [target], model.scenario(), True)
    if own := function._covariance():
        return own, None
    return _of_the_forecast(model, probes[:1])[0], function.sample(probes).var(axis=0)[:, 0]


def _next_runs(model: Model, region: Space, count: int, among: Array | None, target: str | None) -> Array:
    """(count, p), best first: from `among`, (n, p), or else from within the `region`."""
    probes = spread_over(region, _PROBES * (4 if target else 1))
    candidates = np.unique(spread_over(region, max(_CANDIDATES, 4 * count)), axis=0) if among is None else among
    if among is not None:  # they say where forecasts are wanted too
        probes = np.vstack([probes, among[:: -(-len(among) // _PROBES)]])
    covariance, variance = _of_a_quantity(model, target, probes) if target else _of_the_forecast(model, probes)

    def diagonal(points: Array) -> Array:
        return np.concatenate(
            [covariance(each, each).diagonal() for each in np.array_split(points, len(points) // 200 + 1)]
        )

    at_probes = diagonal(probes)  # its mean keeps the ratio of the model's variance to this sane near a run
    importance = np.ones(len(probes)) if variance is None else variance / (at_probes + at_probes.mean())
    between, own, chosen, factors = covariance(probes, candidates), diagonal(candidates), list[int](), list[Array]()
    for _ in range(min(count, len(candidates))):
        gain = importance @ between**2 / (own + _NUGGET * own.mean())
        gain[chosen] = -1
        chosen.append(best := int(gain.argmax()))
        with_best = covariance(candidates[[best]], candidates)[0] - sum(each[best] * each for each in factors)
        root = np.sqrt(own[best] + _NUGGET * own.mean())
        factors.append(with_best / root)
        between, own = between - np.outer(between[:, best] / root, factors[-1]), np.maximum(own - factors[-1] ** 2, 0)
    return candidates[chosen]
