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
_LEAST_CANDIDATES = 512
_LENGTH_SCALE = 0.6  # of the ranges
_NUGGET = 1e-4  # the share of the variance that one run leaves at its own point

Covariance = Callable[[Array, Array], Array]  # points, (n, p) and (n', p) → (n, n')


def suggest(model: Model | None, settings: SuggestSettings, among: object) -> list[dict[str, Any]]:
    """A row for each suggested run or sensor, the best first. `among` is a table of candidate runs, or None."""
    if model is None:
        if not settings.ranges or among is not None or settings.target or settings.sensors:
            raise InputError("give a model; or, for a first design, only --ranges and --count.")
        return first_design(settings.ranges, settings.count, settings.seed)

    if settings.sensors:
        if among is not None or settings.target or settings.ranges or settings.count > 1:
            raise InputError("--sensors does not go with --count, --among, --for or --ranges.")
        return place_sensors(model, settings.sensors, settings.seed)

    runs, _ = model.runs()
    for name in settings.ranges:
        if name not in model.parameters:
            raise InputError(f"--ranges: the model has no parameter '{name}'. {suggestion(name, model.parameters)}")

    report("Finding where the forecast is least certain")
    candidates = None if among is None else _untried_rows(model, among, runs, settings.count)
    ranges = model.parameters | settings.ranges
    region = Space(np.array(list(ranges.values())).T)
    points = _next_runs(model, region, settings.count, candidates, settings.target)
    return [dict(zip(model.parameters, point, strict=True)) for point in points.tolist()]


def _untried_rows(model: Model, among: object, runs: Array, count: int) -> Array:
    """The distinct rows of the table `among` that are not already `runs`. Warns if there are fewer than `count`."""
    offered = np.unique(np.atleast_2d(model.read_cases(among, ReadSettings(), "--among")), axis=0)
    already_run = np.isclose(offered[:, None], runs, rtol=1e-9, atol=0).all(axis=2).any(axis=1)
    untried = offered[~already_run]
    if not len(untried):
        raise InputError("every row of --among has been run already.")
    if len(untried) < count:
        warn(f"--among has only {counted(len(untried), 'different row')} that have not been run.")
    return np.asarray(untried)


def first_design(ranges: Mapping[str, tuple[float, float]], count: int, seed: int) -> list[dict[str, Any]]:
    """A Latin hypercube of low discrepancy that reaches both ends of each range."""
    from scipy.stats import qmc

    if len(ranges) > limits.PARAMETERS:
        raise InputError(f"--ranges has {len(ranges)} parameters; the limit is {limits.PARAMETERS}.")
    shares = qmc.LatinHypercube(len(ranges), scramble=False, optimization="random-cd", rng=seed).random(count)
    if count > 1:  # stretch the centres of the cells to the ends
        shares = (shares * count - 0.5) / (count - 1)
    low, high = np.array(list(ranges.values())).T
    return [dict(zip(ranges, point, strict=True)) for point in _rounded_points(shares, low, high).tolist()]


def _rounded_points(shares: Array, low: Array, high: Array) -> Array:
    """The points at these `shares` of the ranges, rounded to four significant figures of each range."""
    points = low + shares * (high - low)
    scale = 10.0 ** (3 - np.floor(np.log10(high - low)))
    return np.asarray(np.clip(np.round(points * scale) / scale, low, high))


def spread_over(space: Space, count: int) -> Array:
    """Rounded Halton points that fill the runs' ranges evenly, (count, p), with some on the faces."""
    from scipy.stats import qmc

    halton = qmc.Halton(space.width, scramble=False).random(count)
    shares = np.clip(1.04 * halton - 0.02, 0, 1)
    return _rounded_points(shares, space.points.min(axis=0), space.points.max(axis=0))


def _matern(row_points: Array, column_points: Array) -> Array:
    """The Matérn 5/2 kernel (1 + d + d²/3) exp(−d), where d = √5 ‖z − z'‖ / ℓ."""
    distance = np.sqrt(5 * np.sum((row_points[:, None] - column_points) ** 2, axis=2)) / _LENGTH_SCALE
    return np.asarray((1 + distance + distance**2 / 3) * np.exp(-distance))


def _forecast_uncertainty(model: Model, probes: Array) -> tuple[Covariance, Array | None]:
    """The covariance of a Matérn process given the runs, and the model's own variance at the `probes`."""
    points, powers = model.runs()
    space = Space(points)
    runs = space.normalised(points, powers)
    cholesky = np.linalg.cholesky(_matern(runs, runs) + _NUGGET * np.eye(len(runs)))

    def covariance(row_points: Array, column_points: Array) -> Array:
        rows = space.normalised(row_points, powers)
        columns = space.normalised(column_points, powers)
        whitened_rows = np.linalg.solve(cholesky, _matern(runs, rows))
        whitened_columns = np.linalg.solve(cholesky, _matern(runs, columns))
        return np.asarray(_matern(rows, columns) - whitened_rows.T @ whitened_columns)

    return covariance, model.uncertainty(probes) ** 2


def _quantity_uncertainty(model: Model, target: str, probes: Array) -> tuple[Covariance, Array | None]:
    """The covariance of the `target` quantity's own Gaussian process and None, if the runs give it one.

    Otherwise returns the Matérn covariance, and the quantity's variance at the `probes`.
    """
    quantities = Quantities(model, {})
    quantities.take_results()
    if target not in quantities.trees:
        quantities.trees[target] = parse_with(target, quantities.known, quantities.trees, "--for")

    surrogate = Surrogate(model, quantities, [target], model.scenario(), own_times=True)
    if emulator_covariance := surrogate._covariance():
        return emulator_covariance, None
    covariance, _ = _forecast_uncertainty(model, probes[:1])
    return covariance, surrogate.sample(probes).var(axis=0)[:, 0]


def _next_runs(model: Model, region: Space, count: int, among: Array | None, target: str | None) -> Array:
    """The best `count` runs, (count, p), in order: from `among`, (n, p), or else from within the `region`."""
    probes = spread_over(region, 4 * _PROBES if target else _PROBES)
    if among is None:
        candidates = np.unique(spread_over(region, max(_LEAST_CANDIDATES, 4 * count)), axis=0)
    else:  # the user's candidates also say where forecasts are wanted
        candidates = among
        stride = -(-len(among) // _PROBES)  # rounded up
        probes = np.vstack([probes, among[::stride]])

    if target:
        covariance, model_variance = _quantity_uncertainty(model, target, probes)
    else:
        covariance, model_variance = _forecast_uncertainty(model, probes)

    # A probe counts by the ratio of the model's variance to the process's. The added mean bounds that near a run.
    importance = np.ones(len(probes))
    if model_variance is not None:
        process_variance = _diagonal(covariance, probes)
        importance = model_variance / (process_variance + process_variance.mean())

    return candidates[_greedy_choice(covariance, probes, importance, candidates, count)]


def _diagonal(covariance: Covariance, points: Array) -> Array:
    """The variance at each of `points`, computed in chunks so that the whole matrix is never formed."""
    chunks = np.array_split(points, len(points) // 200 + 1)
    return np.concatenate([covariance(chunk, chunk).diagonal() for chunk in chunks])


def _greedy_choice(
    covariance: Covariance, probes: Array, importance: Array, candidates: Array, count: int
) -> list[int]:
    """The indices of the candidates x that in turn maximise Σⱼ importanceⱼ cov(probeⱼ, x)² / var(x).

    After each choice the covariances are conditioned on it, by one step of a pivoted Cholesky factorisation.
    """
    cross = covariance(probes, candidates)
    variances = _diagonal(covariance, candidates)
    chosen: list[int] = []
    factor_rows: list[Array] = []
    for _ in range(min(count, len(candidates))):
        noisy_variances = variances + _NUGGET * variances.mean()
        gains = importance @ cross**2 / noisy_variances
        gains[chosen] = -1
        best = int(gains.argmax())
        chosen.append(best)

        explained = sum(row[best] * row for row in factor_rows)
        pivot = np.sqrt(noisy_variances[best])
        new_row = (covariance(candidates[[best]], candidates)[0] - explained) / pivot
        factor_rows.append(new_row)
        cross = cross - np.outer(cross[:, best] / pivot, new_row)
        variances = np.maximum(variances - new_row**2, 0)
    return chosen
