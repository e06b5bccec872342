"""What uncertain parameters do: each quantity's distribution, the chance that a limit is met, and the Sobol indices.

There are two kinds of uncertainty. The parameters vary from one case to the next, and the model itself may be wrong.
So each answer is found for many draws of the model, with the cases resampled for each, and its interval is over those.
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
from gpopinf.questions.quantities import Quantities, parse_with, summarise_draws
from gpopinf.questions.sobol import saltelli_samples, sobol_indices
from gpopinf.questions.sobol_maps import with_sobol_maps
from gpopinf.questions.surrogate import Surrogate
from gpopinf.reading.parsing.names import unused_name
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion
from gpopinf.runtime.progress import report
from gpopinf.settings import ExploreSettings, PredictSettings
from gpopinf.storage.store import get_json, note, set_json, stamp

_EMULATED_CASES = 2048  # in each of the samples A and B
_SOLVED_CASES = 256  # for each draw of a model whose equations are solved for every case
_MODEL_DRAWS = 200
_PATHS = 1000  # of a model whose parameters do not vary
_STORED_VALUES = 4000  # of each quantity
_BLOCKS = 8  # each of consecutive points of a Sobol sequence, and so evenly spread by itself
_RANGE_MARGIN = 0.05  # of a trained range: a value that is further outside it is untested
_MOST_UNTESTED = 0.01  # the share of a parameter's values that may be, without a warning
_MOST_CORRELATION = 0.5  # between two estimates, without a warning
_INTERVAL_QUANTILES = [0.025, 0.975]


class _Limit(NamedTuple):
    """It is met where sign · (quantity − level) is below zero, and also at zero unless it is strict."""

    quantity: str
    level: float
    sign: float
    strict: bool

    def is_met(self, values: Array) -> Array:
        """Whether each of the quantity's `values` meets it."""
        excess = self.sign * (values - self.level)
        return np.asarray(excess < 0 if self.strict else excess <= 0)


def explore(model: Model, settings: ExploreSettings, times: Any) -> xr.Dataset:
    """Propagate the parameters' distributions through the model.

    The answers are in the result's attribute `exploration`, and its variables hold the samples and the maps.
    """
    # A limit may add a quantity of its own, which is evaluated but not shown.
    quantities = Quantities(model, settings.quantities)
    scenario = model.scenario(times)
    shown = list(quantities.trees) or quantities.take_results()
    limits = {text: _parse_limit(text, quantities) for text in settings.limits}
    names = list(dict.fromkeys([*shown, *(limit.quantity for limit in limits.values())]))
    if not names:
        raise InputError('there is no quantity. Give one, such as --quantity "peak=max(T)", or fit with it.')
    distributions = _parse_distributions(model, settings)
    result = _empty_result(model)
    generator = Stream.EXPLORING.generator(settings.seed)

    # The Sobol indices, of the quantities and of the fields.
    report("Sampling the parameters")
    sobol: dict[str, Any] = {}
    if model.parameters:
        surrogate = Surrogate(model, quantities, names, scenario, own_times=times is None)
        points = _sample_parameters(model, distributions, settings.seed, result)
        indices = _indices_with_intervals(surrogate, points, generator, settings.seed, model.is_cheap)
        sobol = {name: indices[name] for name in shown}
        report("Mapping the indices")
        result = with_sobol_maps(result, model, scenario, points)

    # The quantities, (draws of the model, cases, q). If no parameter varies, one row holds the model's own paths.
    if model.parameters and (distributions or not model.is_cheap):
        values = _values_by_case(model, surrogate, distributions, points, settings.seed)
    else:
        values = _values_by_path(model, quantities, names, scenario, settings.seed)

    statistics = _record_distributions(result, values, names, shown, quantities, generator)
    chances = {}
    levels = {}
    for text, limit in limits.items():
        chances[text] = _chance(limit.is_met(values[:, :, names.index(limit.quantity)]), generator)
        if limit.quantity in shown:
            levels[text] = [limit.quantity, limit.level]

    varied = {name: settings.vary.get(name) or _default_distribution(model, name) for name in model.parameters}
    answers = {"quantities": statistics, "limits": chances, "sobol": sobol, "vary": varied}
    set_json(result, exploration=answers, levels=levels)
    return stamp(result, "exploration", settings)


def _parse_limit(text: str, quantities: Quantities) -> _Limit:
    """Parse a comparison. Unless it compares a named quantity with a number, it adds a quantity to `quantities`."""
    parts = re.split(r"(<=|>=|<|>)", text.replace("≤", "<=").replace("≥", ">="))
    if len(parts) != 3:
        raise InputError(f"--limit {text}: write one comparison, such as peak<390.")
    left_text, comparison, right_text = parts
    left = parse_with(left_text, quantities.known, quantities.trees, "--limit")
    right = parse_with(right_text, quantities.known, quantities.trees, "--limit")
    if isinstance(left, float) and isinstance(right, float):
        raise InputError(f"--limit {text}: one side must be a quantity.")

    # Bring it into the form of an expression on the left, and a number on the right.
    sign = 1.0 if "<" in comparison else -1.0
    if isinstance(left, float):
        left, right = right, left
        sign = -sign
    if not isinstance(right, float):
        left = ("+", left, ("*", -1.0, right))
        right = 0.0

    quantity = next((name for name, tree in quantities.trees.items() if tree == left), text)
    quantities.trees[quantity] = left
    return _Limit(quantity, level=right, sign=sign, strict="=" not in comparison)


def _parse_distributions(model: Model, settings: ExploreSettings) -> dict[str, Distribution]:
    """The distributions that --vary gives to parameters."""
    for name in settings.vary:
        if name not in model.parameters:
            raise InputError(f"--vary: the model has no parameter '{name}'. {suggestion(name, model.parameters)}")
    return {name: Distribution.parse(text, f"--vary {name}") for name, text in settings.vary.items()}


def _default_distribution(model: Model, name: str) -> str:
    """In words, the distribution of a parameter that --vary does not name."""
    low, high = model.parameters[name]
    return "as estimated" if model.is_cheap else f"uniform({low:.4g},{high:.4g})"


def _empty_result(model: Model) -> xr.Dataset:
    """A Dataset with the model's attributes, and with its warnings other than those that concern only the fit."""
    result = xr.Dataset(attrs={name: model.dataset.attrs[name] for name in ("method", "clock", "input_names")})
    fit_warnings = get_json(model.dataset, "fit_warnings", [])
    carried = [text for text in get_json(model.dataset, "warnings") if text not in fit_warnings]
    note(result, "warnings", *carried)
    return result


def _sample_parameters(model: Model, distributions: dict[str, Distribution], seed: int, result: xr.Dataset) -> Array:
    """Saltelli's samples, (p + 2, n, p), of independent parameters. Any warning about them goes in `result`.

    A parameter without a distribution follows its estimate if it has one, and is otherwise uniform over its range.
    """
    count = 4 * _SOLVED_CASES if model.is_cheap else _EMULATED_CASES
    estimates = model.estimates(2 * count, seed)

    # A and B are the two halves of one Sobol sequence of 2p dimensions. Here B is stacked below A.
    sequence = qmc.Sobol(2 * len(model.parameters), rng=Stream.EXPLORING.generator(seed, 1)).random(count)
    shares = np.vstack(np.split(sequence, 2, axis=1))

    columns = []
    for k, (name, (low, high)) in enumerate(model.parameters.items()):
        if name not in distributions and estimates is not None:
            columns.append(np.quantile(estimates[:, k], shares[:, k]))
            continue
        column = distributions.get(name, Distribution("uniform", low, high)).quantile(shares[:, k])
        columns.append(column)
        untested = np.mean(np.abs(column - (low + high) / 2) > (0.5 + _RANGE_MARGIN) * (high - low))
        if untested > _MOST_UNTESTED and not model.is_cheap:
            text = f"{untested:.0%} of the values of '{name}' lie outside the trained range, {low:.4g} to {high:.4g}"
            note(result, "warnings", f"{text}, where no run has tested the model. Add runs there.")

    if estimates is not None:
        _note_correlation(result, list(model.parameters), estimates, distributions)
    first_sample, second_sample = np.split(np.column_stack(columns), 2)
    return saltelli_samples(first_sample, second_sample)


def _note_correlation(
    result: xr.Dataset, names: list[str], estimates: Array, distributions: dict[str, Distribution]
) -> None:
    """Warn in `result` if two parameters that follow their `estimates`, (draws, p), are strongly correlated."""
    estimated = [k for k, name in enumerate(names) if name not in distributions]
    if len(estimated) < 2:
        return
    correlations = np.abs(np.triu(np.nan_to_num(np.corrcoef(estimates[:, estimated].T)), 1))
    if correlations.max() > _MOST_CORRELATION:
        row, column = np.unravel_index(correlations.argmax(), correlations.shape)
        pair = f"{names[estimated[row]]} and {names[estimated[column]]}"
        text = f"the estimates of {pair} are correlated, but the Sobol indices take them as independent."
        note(result, "warnings", f"{text} The distributions and the chances allow for it.")


def _values_by_case(
    model: Model, surrogate: Surrogate, distributions: dict[str, Distribution], points: Array, seed: int
) -> Array:
    """The quantities at cases from the samples A and B, as (draws of the model, cases, q)."""
    cases = points[:2].reshape(-1, points.shape[2])
    if not model.is_cheap:
        return surrogate.sample(cases, _MODEL_DRAWS, seed)

    # An estimated parameter that does not vary is NaN here, which leaves it to the model's draw.
    varies = [name in distributions for name in model.parameters]
    cases = np.where(varies, cases[:_SOLVED_CASES], np.nan)
    return np.array([surrogate._solved(cases, (seed, k)) for k in range(_MODEL_DRAWS)])


def _values_by_path(model: Model, quantities: Quantities, names: list[str], scenario: Scenario, seed: int) -> Array:
    """The quantities in the model's own stable paths, as (1, paths, q)."""
    forecast = model.simulate(scenario, PredictSettings(draws=_PATHS, seed=seed))
    return quantities.numbers(forecast, forecast.order, names)[None]


def _record_distributions(
    result: xr.Dataset,
    values: Array,
    names: list[str],
    shown: list[str],
    quantities: Quantities,
    generator: np.random.Generator,
) -> dict[str, Any]:
    """Add a sample of each `shown` quantity to `result`, and return the mean, sd and 95% interval of each.

    `values`, (draws of the model, cases, q), has a column for each of `names`. Both kinds of uncertainty are pooled.
    """
    pooled = values.reshape(-1, len(names))
    stored_rows = generator.permutation(len(pooled))[:_STORED_VALUES]
    dim = unused_name("sample", [*result.variables, *result.dims])

    statistics = {}
    for name, column in zip(names, pooled.T, strict=True):
        mean, lower, upper, share_not_finite = summarise_draws(column, 0.95)
        if share_not_finite:
            text = f"'{name}' has no finite value in {share_not_finite:.1%} of the cases, which its mean omits."
            note(result, "warnings", text)
        if name in shown:
            sd = np.std(column[np.isfinite(column)]) if share_not_finite < 1 else np.nan
            statistics[name] = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
            result[f"{name}_draws"] = dim, column[stored_rows], {"long_name": quantities.texts[name]}
    return statistics


def _interval(estimate: float, draws: Array) -> dict[str, float]:
    """An `estimate` of a share, with the 95% interval of its `draws`, clipped to [0, 1] and widened to contain it."""
    lower, upper = np.clip(np.nanquantile(draws, _INTERVAL_QUANTILES), 0, 1)
    estimate = float(np.clip(estimate, 0, 1))
    return {"estimate": estimate, "lower": min(lower, estimate), "upper": max(upper, estimate)}


def _chance(is_met: Array, generator: np.random.Generator) -> dict[str, float]:
    """The chance that a limit is met, from `is_met`, (draws of the model, cases), with its interval.

    Each draw's chance has the posterior Beta(k + ½, n − k + ½), from Jeffreys's prior and k successes in n cases.
    Sobol's cases are spread more evenly than random ones, so n is an effective number: as many times larger as the
    chance varies less between blocks of them than it would by the binomial law. A single row is of random paths.
    """
    chances = is_met.mean(axis=1)
    case_count = is_met.shape[1]
    effective_count = case_count
    if len(is_met) > 1:
        block_chances = is_met.reshape(len(is_met), _BLOCKS, -1).mean(axis=2)
        sampling_variance = block_chances.var(axis=1, ddof=1).mean() / _BLOCKS
        bernoulli_variance = np.mean(chances * (1 - chances))
        effective_count = max(case_count, bernoulli_variance / (sampling_variance + 0.25 / case_count**2))
    successes = np.resize(effective_count * chances, 20 * _MODEL_DRAWS)
    return _interval(is_met.mean(), generator.beta(successes + 0.5, effective_count - successes + 0.5))


def _indices_with_intervals(
    surrogate: Surrogate, points: Array, generator: np.random.Generator, seed: int, is_solved: bool
) -> dict[str, Any]:
    """The Sobol indices as {quantity: {parameter: {"first", "total"}}}, from the `saltelli_samples` samples `points`.

    The estimates are the indices of the model's mean. The intervals are from bootstrap resamples of the cases, each
    with another draw of the model unless that `is_solved` for every case.
    """
    sample_count, case_count, width = points.shape
    mean = surrogate(points.reshape(-1, width)).reshape(sample_count, case_count, -1)
    is_finite = np.isfinite(mean)
    if not is_finite.all():  # a level that is never reached counts as reached at the latest time that any is
        largest = np.where(is_finite, mean, -np.inf).max(axis=(0, 1))
        mean = np.where(is_finite, mean, largest)

    model_draws: list[Array] | Array
    if is_solved:
        drawn_cases = case_count
        model_draws = [mean] * _MODEL_DRAWS
    else:
        drawn_cases = case_count // 2
        model_draws = surrogate.sample(points[:, :drawn_cases].reshape(-1, width), _MODEL_DRAWS // 2, seed)

    with np.errstate(invalid="ignore"):
        estimates = np.nan_to_num(sobol_indices(mean))  # (2, p, q)
        bootstrap_estimates = []
        for values in model_draws:
            cases = generator.integers(drawn_cases, size=drawn_cases)
            bootstrap_estimates.append(sobol_indices(values.reshape(sample_count, drawn_cases, -1)[:, cases]))
        draws: Array = np.nan_to_num(bootstrap_estimates)  # (draws, 2, p, q)

    indices: dict[str, Any] = {}
    for j, quantity in enumerate(surrogate.quantities):
        indices[quantity] = {}
        for i, parameter in enumerate(surrogate.parameters):
            indices[quantity][parameter] = {
                "first": _interval(estimates[0, i, j], draws[:, 0, i, j]),
                "total": _interval(estimates[1, i, j], draws[:, 1, i, j]),
            }
    return indices
