"""What uncertain parameters do: each quantity's distribution, the chance that a limit holds, and what matters.

There are two kinds of doubt. The parameters vary from one unit to the next, and the model itself may be wrong. So each
answer is found for many draws of the model, with the sample resampled for each, and its interval is over those.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.stats import qmc

from gpopinf.core.distribution import Distribution
from gpopinf.core.model import Scenario
from gpopinf.core.posterior import Stream
from gpopinf.models.base import Model
from gpopinf.questions.quantities import Quantities, parse_with, spread_of
from gpopinf.questions.sobol import crossed, sobol_indices
from gpopinf.questions.surrogate import Surrogate
from gpopinf.reading.parsing.names import unused
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion
from gpopinf.runtime.progress import report
from gpopinf.settings import ExploreSettings, PredictSettings
from gpopinf.storage.store import get_json, note, set_json, stamp

_SAMPLES, _DRAWS, _KEPT = 2048, 200, 4000
_BLOCKS = 8  # each of consecutive points of a Sobol sequence, and so evenly spread by itself
_PATHS = 1000  # of a model whose parameters do not vary
_SOLVED_SAMPLES = 256  # where each value needs a solution of equations
_MAP_VALUES = 40_000_000
_OUTSIDE = 0.01, 0.05  # a share of the sample, that lies further outside the trained range than this share of it
_CORRELATED = 0.5
_LEVELS = [0.025, 0.975]


class _Limit(NamedTuple):
    """It holds where sign · (quantity − level) is below zero, or also at zero unless it is strict."""

    quantity: str
    level: float
    sign: float
    strict: bool

    def holds(self, values: Array) -> Array:
        margin = self.sign * (values - self.level)
        return np.asarray(margin < 0 if self.strict else margin <= 0)


def explore(model: Model, settings: ExploreSettings, times: Any) -> xr.Dataset:
    """The answers are in the attribute `exploration`, and the variables hold the samples and the maps."""
    quantities, scenario = Quantities(model, settings.quantities), model.scenario(times)
    shown = list(quantities.trees) or quantities.take_results()
    limits = {text: _limit(text, quantities) for text in settings.limits}
    names = list(dict.fromkeys([*shown, *(each.quantity for each in limits.values())]))
    if not names:
        raise InputError('there is no quantity. Give one, such as --quantity "peak=max(T)", or fit with it.')
    for name in settings.vary.keys() - model.parameters.keys():
        raise InputError(f"--vary: the model has no parameter '{name}'. {suggestion(name, model.parameters)}")
    given = {name: Distribution.parse(text, f"--vary {name}") for name, text in settings.vary.items()}
    result = xr.Dataset(attrs={name: model.dataset.attrs[name] for name in ("method", "clock", "input_names")})
    of_the_fit = get_json(model.dataset, "fit_warnings", [])
    note(result, "warnings", *(text for text in get_json(model.dataset, "warnings") if text not in of_the_fit))
    generator = Stream.EXPLORING.generator(settings.seed)

    report("Sampling the parameters")
    sobol: dict[str, Any] = {}
    if model.parameters:
        function = Surrogate(model, quantities, names, scenario, times is None)
        points = _points(model, given, _SOLVED_SAMPLES * 4 if model.is_cheap else _SAMPLES, settings.seed, result)
        sobol = _sobol(function, points, generator, settings.seed, model.is_cheap)
        report("Mapping the indices")
        result = _with_maps(result, model, scenario, points)
    if model.parameters and (given or not model.is_cheap):
        values = _values(model, function, given, points, settings.seed)
    else:  # nothing varies but the model's own draws
        whole = model.simulate(scenario, PredictSettings(draws=_PATHS, seed=settings.seed))
        values = quantities.numbers(whole, whole.order, names)[None]

    table, pooled = {}, values.reshape(-1, len(names))
    kept, dim = generator.permutation(len(pooled))[:_KEPT], unused("sample", [*result.variables, *result.dims])
    for name, column in zip(names, pooled.T, strict=True):
        mean, lower, upper, never = spread_of(column, 0.95)
        if never:
            note(result, "warnings", f"'{name}' has no finite value in {never:.1%} of the cases, which its mean omits.")
        if name in shown:
            sd = np.std(column[np.isfinite(column)]) if never < 1 else np.nan
            table[name] = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
            result[f"{name}_draws"] = dim, column[kept], {"long_name": quantities.texts[name]}
    chances = {
        text: _chance(each.holds(values[:, :, names.index(each.quantity)]), generator) for text, each in limits.items()
    }
    levels = {text: [each.quantity, each.level] for text, each in limits.items() if each.quantity in shown}
    answers = {"quantities": table, "limits": chances, "sobol": {name: sobol[name] for name in shown if sobol}}
    varied = {name: settings.vary.get(name) or _usual(model, name) for name in model.parameters}
    set_json(result, exploration=answers | {"vary": varied}, levels=levels)
    return stamp(result, "exploration", settings)


def _usual(model: Model, name: str) -> str:
    low, high = model.parameters[name]
    return "as estimated" if model.is_cheap else f"uniform({low:.4g},{high:.4g})"


def _limit(text: str, quantities: Quantities) -> _Limit:
    """What is not a named quantity beside a number becomes a further quantity: the difference of its sides."""
    if len(parts := re.split(r"(<=|>=|<|>)", text.replace("≤", "<=").replace("≥", ">="))) != 3:
        raise InputError(f"--limit {text}: write one comparison, such as peak<390.")
    left, right = (parse_with(each, quantities.known, quantities.trees, "--limit") for each in parts[::2])
    sign, strict = 1.0 if "<" in parts[1] else -1.0, "=" not in parts[1]
    if isinstance(left, float) and isinstance(right, float):
        raise InputError(f"--limit {text}: one side must be a quantity.")
    if isinstance(left, float):
        left, right, sign = right, left, -sign
    if not isinstance(right, float):
        left, right = ("+", left, ("*", -1.0, right)), 0.0
    name = next((name for name, tree in quantities.trees.items() if tree == left), text)
    quantities.trees[name] = left
    return _Limit(name, right, sign, strict)


def _points(model: Model, given: dict[str, Distribution], count: int, seed: int, result: xr.Dataset) -> Array:
    """The `crossed` samples, (p + 2, count, p), of independent parameters. Any warning about them goes in `result`."""
    names, estimates = list(model.parameters), model.estimates(2 * count, seed)
    shares = qmc.Sobol(2 * len(names), rng=Stream.EXPLORING.generator(seed, 1)).random(count)
    shares, columns = np.vstack(np.split(shares, 2, axis=1)), []
    for k, (name, (low, high)) in enumerate(model.parameters.items()):
        if name not in given and estimates is not None:
            columns.append(np.quantile(estimates[:, k], shares[:, k]))
            continue
        columns.append(given.get(name, Distribution("uniform", low, high)).quantile(shares[:, k]))
        outside = np.mean(np.abs(columns[-1] - (low + high) / 2) > (0.5 + _OUTSIDE[1]) * (high - low))
        if outside > _OUTSIDE[0] and not model.is_cheap:
            text = f"{outside:.0%} of the values of '{name}' lie outside the trained range, {low:.4g} to {high:.4g}"
            note(result, "warnings", f"{text}, where no run has tested the model. Add runs there.")
    if estimates is not None and len(free := [k for k, name in enumerate(names) if name not in given]) > 1:
        correlations = np.abs(np.triu(np.nan_to_num(np.corrcoef(estimates[:, free].T)), 1))
        if correlations.max() > _CORRELATED:
            one, other = (names[free[k]] for k in np.unravel_index(correlations.argmax(), correlations.shape))
            text = f"the estimates of {one} and {other} are correlated, but the Sobol indices take them as independent."
            note(result, "warnings", f"{text} The distributions and the chances allow for it.")
    return crossed(*np.split(np.column_stack(columns), 2))


def _values(model: Model, function: Surrogate, given: dict[str, Distribution], points: Array, seed: int) -> Array:
    """The quantities, (draws of the model, units, q). An estimated parameter is part of the model's draw."""
    units = points[:2].reshape(-1, points.shape[2])
    if not model.is_cheap:
        return function.sample(units, _DRAWS, seed)
    own = np.where([name in given for name in model.parameters], units[:_SOLVED_SAMPLES], np.nan)
    return np.array([function._solved(own, (seed, k)) for k in range(_DRAWS)])


def _interval(estimate: float, draws: Array) -> dict[str, float]:
    lower, upper = np.clip(np.nanquantile(draws, _LEVELS), 0, 1)
    estimate = float(np.clip(estimate, 0, 1))
    return {"estimate": estimate, "lower": min(lower, estimate), "upper": max(upper, estimate)}


def _chance(holds: Array, generator: np.random.Generator) -> dict[str, float]:
    """From `holds`, (draws of the model, units), with Jeffreys's allowance for the finite sample.

    Sobol's units are spread more evenly than random ones, and so count as more: as many times more as the chance
    varies less between blocks of them than it would by the binomial law. One row is of random paths.
    """
    shares, units = holds.mean(axis=1), holds.shape[1]
    if len(holds) > 1:
        between = holds.reshape(len(holds), _BLOCKS, -1).mean(axis=2).var(axis=1, ddof=1).mean() / _BLOCKS
        units = max(units, np.mean(shares * (1 - shares)) / (between + 0.25 / units**2))
    count = np.resize(units * shares, 20 * _DRAWS)
    return _interval(holds.mean(), generator.beta(count + 0.5, units - count + 0.5))


def _sobol(
    function: Surrogate, points: Array, generator: np.random.Generator, seed: int, solved: bool
) -> dict[str, Any]:
    """{quantity: {parameter: {first, total}}}. The estimates are the indices of the model's mean."""
    flat, count = points.reshape(-1, points.shape[2]), points.shape[1]
    mean = function(flat).reshape(len(points), count, -1)
    if not np.isfinite(mean).all():  # a level that is never reached counts as the latest that is
        mean = np.where(np.isfinite(mean), mean, np.where(np.isfinite(mean), mean, -np.inf).max(axis=(0, 1)))
    fewer = count if solved else count // 2
    drawn = (
        [mean] * _DRAWS if solved else function.sample(points[:, :fewer].reshape(-1, flat.shape[1]), _DRAWS // 2, seed)
    )
    with np.errstate(invalid="ignore"):
        estimates = np.nan_to_num(sobol_indices(mean))
        resampled = (each.reshape(len(points), fewer, -1)[:, generator.integers(fewer, size=fewer)] for each in drawn)
        draws = np.nan_to_num([sobol_indices(each) for each in resampled])
    return {
        quantity: {
            name: {
                order: _interval(estimates[j, i, q], draws[:, j, i, q]) for j, order in enumerate(("first", "total"))
            }
            for i, name in enumerate(function.parameters)
        }
        for q, quantity in enumerate(function.quantities)
    }


def _with_maps(result: xr.Dataset, model: Model, scenario: Scenario, points: Array) -> xr.Dataset:
    """With each variable's total indices at every time and point, as `NAME_sobol`."""
    size, maps = len(points) * len(scenario.times) * model.points, {}
    count = int(2 ** np.clip(np.floor(np.log2(_MAP_VALUES / size)), 5, 9))
    grid = model.template or xr.Dataset()
    dim, step = unused("parameter", [*grid.variables, *grid.dims]), max(1, _MAP_VALUES // 8 // size)
    sums: dict[str, Any] = {}
    for first in range(0, count, step):
        own = points[:, first : min(first + step, count)]
        solved = model.solved_at(scenario, own.reshape(-1, points.shape[2]))
        for name, field in solved.paths(np.arange(own[..., 0].size), model.outputs, dim).items():
            values = field.values.reshape(*own.shape[:2], *field.shape[1:])
            origin, total, squares, changes = sums.get(name) or (values[0, 0], 0, 0, 0)
            moved = np.nan_to_num(values[:2] - origin)
            changes = changes + np.sum(np.abs(np.nan_to_num(values[2:] - values[0])) ** 2, axis=1)
            sums[name] = (
                origin,
                total + moved.sum(axis=(0, 1)),
                squares + np.sum(np.abs(moved) ** 2, axis=(0, 1)),
                changes,
            )
            maps[name] = field.dims
    for name, (origin, total, squares, changes) in sums.items():
        variance = squares - np.abs(total) ** 2 / (2 * count)
        varies = variance > np.maximum(1e-10 * variance.max(), count * (1e-12 * np.abs(origin)) ** 2)
        indices = np.where(varies, changes / np.where(varies, variance, 1), np.nan).clip(0, 1)
        result[f"{name}_sobol"] = maps[name], indices, {"long_name": f"total Sobol index of {name}"}
    coords = {name: each.variable for name, each in grid.coords.items()} | {dim: list(model.parameters)}
    result = result.assign_coords(coords | {"time": model.clock.coordinate(scenario.times)})
    return result.isel(time=0, drop=True) if model.is_steady else result
