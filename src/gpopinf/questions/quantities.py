"""Named expressions in a forecast's variables, such as a peak or a crossing time, taken from whole paths."""

import re
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from gpopinf import expressions
from gpopinf.core.findings import Finding
from gpopinf.core.model import Scenario
from gpopinf.expressions import Tree
from gpopinf.forecast.bands import SUFFIXES, with_band
from gpopinf.models.base import Forecast, Model
from gpopinf.questions.reductions import Reductions
from gpopinf.reading.observations.inputs import input_names
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import PredictSettings
from gpopinf.storage.store import set_json

_CHUNK_VALUES = 4_000_000  # of the paths, that are held at once
_RESERVED_NAMES = {"time", "case", "draw", "parameter"}  # the dimensions of results


def parse_quantities(texts: Mapping[str, Any], known: list[str], taken: list[str]) -> dict[str, Tree]:
    """Parse each quantity, which may use the `known` names, the time, and the quantities before it.

    Its name, and those of its band, may not clash with the `taken` names or theirs. A value that is not text is
    already parsed.
    """
    trees: dict[str, Tree] = {}
    for name, text in texts.items():
        if not re.fullmatch(expressions.NAME, name):
            raise InputError(f"--quantity: '{name}' cannot name a quantity. Use letters, digits and _.")
        in_use = {other + suffix for other in [*taken, *trees] for suffix in (*SUFFIXES, "_draws")}
        needed = {name + suffix for suffix in SUFFIXES}
        if needed & (in_use | _RESERVED_NAMES):
            raise InputError(f"--quantity: the name '{name}' is taken. Choose another.")
        trees[name] = parse_with(text, known, trees, f"the quantity '{name}'") if isinstance(text, str) else text
    return trees


def parse_with(text: str, known: list[str], trees: Mapping[str, Tree], where: str) -> Tree:
    """Parse an expression, and substitute the `trees` of the quantities that it names."""

    def substituted(tree: Tree) -> Tree:
        if isinstance(tree, tuple):
            return (tree[0], *map(substituted, tree[1:]))
        return trees.get(tree, tree) if isinstance(tree, str) else tree

    return substituted(expressions.parse(text, [*known, *trees, "t", "time"], where, over_paths=True))


class Quantities:
    """A model's own quantities, and any further ones. A further one of the same name replaces the model's."""

    def __init__(self, model: Model, further: Mapping[str, str]) -> None:
        self.model = model
        self.inputs = input_names(model.dataset)
        grid = model.template or xr.Dataset()
        self.known = [*model.outputs, *model.constant_names, *self.inputs]

        stored = model.quantities
        definitions = stored | dict(further)
        self.trees = parse_quantities(definitions, self.known, taken=[*self.known, *map(str, grid.coords)])
        self.texts = {name: text if isinstance(text, str) else name for name, text in definitions.items()}

        # The model's emulator of a quantity applies only while the quantity keeps its definition.
        stored_trees = parse_quantities(stored, self.known, taken=[])
        learned_names, _ = model.learned
        self.learned = [name for name in learned_names if self.trees[name] == stored_trees[name]]
        self._reductions = Reductions(grid, model.point_weights)

    def take_results(self) -> list[str]:
        """Make each variable of a steady study that is one number a quantity of its own name, and list those."""
        grid = self.model.template
        if not (self.model.is_steady and grid):
            return []
        names = [name for name in self.model.outputs if grid[name].ndim == 1]
        for name in names:
            self.trees[name] = name
            self.texts[name] = name
        return names

    def in_paths(self, forecast: Forecast, paths: Array, names: list[str]) -> dict[str, Array]:
        """The quantities `names` in the forecast's paths with these indices, each (paths,) or (paths, T)."""
        trees = {name: self.trees[name] for name in names}
        times = forecast.scenario.times
        used_names = {name for tree in trees.values() for name in expressions.names_in(tree)}
        used_outputs = [name for name in self.model.outputs if name in used_names]

        chunk_size = max(1, _CHUNK_VALUES // (len(times) * self.model.points))
        by_chunk = []
        for first in range(0, len(paths), chunk_size):
            chunk = paths[first : first + chunk_size]
            values = forecast.constants(chunk) | forecast.paths(chunk, used_outputs)
            by_chunk.append(self.evaluate(trees, values, times, forecast.scenario.inputs(times), len(chunk)))
        return {name: np.concatenate([results[name] for results in by_chunk]) for name in names}

    def numbers(self, forecast: Forecast, paths: Array, names: list[str]) -> Array:
        """As `in_paths`, but as a table, (paths, q), of quantities that must each be one number."""
        results = self.in_paths(forecast, paths, names)
        for name, values in results.items():
            if values.ndim > 1:
                raise InputError(
                    f"'{name}' is a series, and a number is needed. Put it in max, final, integral or the like."
                )
        return np.column_stack(list(results.values()))

    def evaluate(
        self, trees: Mapping[str, Tree], values: Mapping[str, Any], times: Array, inputs: Array, count: int
    ) -> dict[str, Array]:
        """Evaluate the `trees` in `count` paths, each as (count,) or (count, T).

        `values` are numbers, or Variables along `path`, `time` and space. `inputs` has a row for each time.
        """
        clock = xr.Variable("time", times)
        namespace: dict[str, Any] = {"t": clock, "time": clock}
        for name, column in zip(self.inputs, inputs.T, strict=False):
            namespace[name] = xr.Variable("time", column)
        namespace.update(values)

        results = {}
        for name, tree in trees.items():
            result = self._reductions.evaluate(tree, namespace, times, f"the quantity '{name}'")
            space_dims = [str(dim) for dim in result.dims if dim not in ("path", "time")]
            if space_dims:
                raise InputError(
                    f"the quantity '{name}' is a field along {', '.join(space_dims)}, and must be a number or a "
                    "series. Put it in max, mean, space_max, at or the like."
                )
            if "time" in result.dims and len(times) == 1 and self.model.is_steady:
                result = result.isel(time=0)
            results[name] = result.set_dims({"path": count, **result.sizes}).values
        return results


def predict(model: Model, scenario: Scenario, settings: PredictSettings) -> xr.Dataset:
    """The model's forecast, with its own quantities and those of the settings."""
    if not (model.quantities or settings.quantities):
        return model.predict(scenario, settings)
    quantities = Quantities(model, settings.quantities)
    forecast = model.predict(scenario, settings, partial(_forecast_variables, quantities))
    set_json(forecast, quantities=quantities.texts)
    return forecast


def _forecast_variables(
    quantities: Quantities, scenario: Scenario, settings: PredictSettings, draw_dim: str
) -> tuple[dict[str, xr.Variable], list[Finding]]:
    """Each quantity's mean, band and draws as variables of the forecast, and the findings about them."""
    draws, exact_means = _learned_draws(quantities, scenario, settings)
    unlearned = [name for name in quantities.trees if name not in draws]
    if unlearned:
        forecast = quantities.model.simulate(scenario, settings)
        draws |= quantities.in_paths(forecast, np.resize(forecast.order, settings.draws), unlearned)

    variables: dict[str, xr.Variable] = {}
    findings = []
    for name in quantities.trees:
        values = draws[name]
        dims = ["time"] if values.ndim > 1 else []
        sample_mean, lower, upper, share_not_finite = summarise_draws(values, settings.level)
        mean = xr.Variable(dims, exact_means.get(name, sample_mean), {"long_name": quantities.texts[name]})
        variables |= with_band(name, [mean, xr.Variable(dims, lower), xr.Variable(dims, upper)], settings.level)
        variables[f"{name}_draws"] = xr.Variable([draw_dim, *dims], values, {"long_name": f"draws of {name}"})
        if share_not_finite:
            findings.append(Finding("never_crossed", {"name": name, "share": share_not_finite}))
    return variables, findings


def _learned_draws(
    quantities: Quantities, scenario: Scenario, settings: PredictSettings
) -> tuple[dict[str, Array], dict[str, Any]]:
    """The draws and the mean of each learned quantity, from the model's emulator, if that applies to the scenario.

    A learned quantity is that of a whole run like those of training, whichever times are forecast.
    """
    if not (quantities.learned and scenario.continues and scenario.parameters.size):
        return {}, {}
    names, emulator = quantities.model.learned
    point = scenario.parameters[None]
    sample = emulator.sample(point, settings.draws, settings.seed)[:, 0]
    mean = emulator.mean(point)[0]
    draws = {name: sample[:, names.index(name)] for name in quantities.learned}
    means = {name: mean[names.index(name)] for name in quantities.learned}
    return draws, means


def summarise_draws(values: Array, level: float) -> tuple[Array, Array, Array, float]:
    """Over the first axis: the mean of the finite values, the central interval's ends, and the share not finite."""
    finite = np.isfinite(values)
    method: Literal["linear", "nearest"] = "linear" if finite.all() else "nearest"  # infinity cannot be interpolated
    with np.errstate(invalid="ignore", divide="ignore"), warnings.catch_warnings(action="ignore"):
        mean = np.where(finite, values, 0).sum(axis=0) / finite.sum(axis=0)
        lower, upper = np.nanquantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method=method)
    is_finite_draw = finite.reshape(len(values), -1).all(axis=1)
    return mean, lower, upper, float(1 - is_finite_draw.mean())
