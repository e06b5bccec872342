"""Named expressions in a forecast's variables, such as a peak or a crossing time, taken from whole paths."""

import re
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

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

_CHUNK = 4_000_000  # values of the paths that are held at once


def parse_quantities(texts: Mapping[str, Any], known: list[str], taken: list[str]) -> dict[str, Tree]:
    """Each may use the `known` names, the time, and the quantities before it. Its own name may not be `taken`."""
    trees: dict[str, Tree] = {}
    for name, text in texts.items():
        if not re.fullmatch(expressions.NAME, name):
            raise InputError(f"--quantity: '{name}' cannot name a quantity. Use letters, digits and _.")
        used = {each + suffix for each in [*taken, *trees] for suffix in (*SUFFIXES, "_draws")}
        if {name + suffix for suffix in SUFFIXES} & (used | {"time", "case", "draw", "parameter"}):
            raise InputError(f"--quantity: the name '{name}' is taken. Choose another.")
        trees[name] = parse_with(text, known, trees, f"the quantity '{name}'") if isinstance(text, str) else text
    return trees


def parse_with(text: str, known: list[str], trees: Mapping[str, Tree], where: str) -> Tree:
    """An expression, with the quantities that it names written out."""

    def written_out(tree: Tree) -> Tree:
        if isinstance(tree, tuple):
            return (tree[0], *map(written_out, tree[1:]))
        return trees.get(tree, tree) if isinstance(tree, str) else tree

    return written_out(expressions.parse(text, [*known, *trees, "t", "time"], where, over_paths=True))


class Quantities:
    """A model's own quantities, and any further ones. One that is given again replaces the model's."""

    def __init__(self, model: Model, given: Mapping[str, str]) -> None:
        self.model, self.inputs, grid = model, input_names(model.dataset), model.template or xr.Dataset()
        self.known = [*model.outputs, *model.constant_names, *self.inputs]
        own = model.quantities
        self.trees = parse_quantities(own | dict(given), self.known, [*self.known, *map(str, grid.coords)])
        self.texts = {name: text if isinstance(text, str) else name for name, text in (own | dict(given)).items()}
        before = parse_quantities(own, self.known, [])
        self.learned = [name for name in model.learned[0] if self.trees[name] == before[name]]
        self._reductions = Reductions(grid, model.point_weights)

    def take_results(self) -> list[str]:
        """Make each variable of a steady study that is one number a quantity of its own name, and list those."""
        grid = self.model.template
        names = [name for name in self.model.outputs if self.model.is_steady and grid and grid[name].ndim == 1]
        self.trees |= {name: name for name in names}
        self.texts |= {name: name for name in names}
        return names

    def of(self, forecast: Forecast, numbers: Array, names: list[str]) -> dict[str, Array]:
        """These quantities in these paths, each (paths,) or (paths, T)."""
        trees, times = {name: self.trees[name] for name in names}, forecast.scenario.times
        used = {each for tree in trees.values() for each in expressions.names_in(tree)}
        needed = [name for name in self.model.outputs if name in used]
        step, found = max(1, _CHUNK // (len(times) * self.model.points)), []
        for own in (numbers[first : first + step] for first in range(0, len(numbers), step)):
            values = forecast.constants(own) | forecast.paths(own, needed)
            found.append(self.evaluate(trees, values, times, forecast.scenario.inputs(times), len(own)))
        return {name: np.concatenate([each[name] for each in found]) for name in names}

    def numbers(self, forecast: Forecast, paths: Array, names: list[str]) -> Array:
        """As `of`, for quantities that must be one number each: (paths, q)."""
        found = self.of(forecast, paths, names)
        for name in (name for name, values in found.items() if values.ndim > 1):
            raise InputError(
                f"'{name}' is a series, and a number is needed. Put it in max, final, integral or the like."
            )
        return np.column_stack(list(found.values()))

    def evaluate(
        self, trees: Mapping[str, Tree], values: Mapping[str, Any], times: Array, inputs: Array, count: int
    ) -> dict[str, Array]:
        """`values` are Variables along `path`, `time` and space. `inputs` is (T, any)."""
        clock = xr.Variable("time", times)
        known = {"t": clock, "time": clock} | {
            name: xr.Variable("time", each) for name, each in zip(self.inputs, inputs.T, strict=False)
        }
        found = {}
        for name, tree in trees.items():
            result = self._reductions.evaluate(tree, known | dict(values), times, f"the quantity '{name}'")
            if space := [str(dim) for dim in result.dims if dim not in ("path", "time")]:
                raise InputError(
                    f"the quantity '{name}' is a field along {', '.join(space)}, and must be a number or a series. "
                    "Put it in max, mean, space_max, at or the like."
                )
            steady = "time" in result.dims and len(times) == 1 and self.model.is_steady
            result = result.isel(time=0) if steady else result
            found[name] = result.set_dims({"path": count, **result.sizes}).values
        return found


def predict(model: Model, scenario: Scenario, settings: PredictSettings) -> xr.Dataset:
    """The model's forecast, with its own quantities and those of the settings."""
    if not (model.quantities or settings.quantities):
        return model.predict(scenario, settings)
    quantities = Quantities(model, settings.quantities)
    forecast = model.predict(scenario, settings, partial(_derived, quantities))
    set_json(forecast, quantities=quantities.texts)
    return forecast


def _derived(
    quantities: Quantities, scenario: Scenario, settings: PredictSettings, dim: str
) -> tuple[dict[str, xr.Variable], list[Finding]]:
    """A learned quantity is that of a whole run like those of training, whichever times are forecast."""
    model, draws, centres = quantities.model, dict[str, Array](), dict[str, Any]()
    if quantities.learned and scenario.continues and scenario.parameters.size:
        (names, emulator), point = model.learned, scenario.parameters[None]
        sample, mean = emulator.sample(point, settings.draws, settings.seed)[:, 0], emulator.mean(point)[0]
        draws = {name: sample[:, names.index(name)] for name in quantities.learned}
        centres = {name: mean[names.index(name)] for name in quantities.learned}
    if rest := [name for name in quantities.trees if name not in draws]:
        whole = model.simulate(scenario, settings)
        draws |= quantities.of(whole, np.resize(whole.order, settings.draws), rest)
    variables, findings = dict[str, xr.Variable](), []
    for name in quantities.trees:
        dims, values = ["time"] * (draws[name].ndim - 1), draws[name]
        mean, lower, upper, never = spread_of(values, settings.level)
        arrays = [xr.Variable(dims, each) for each in (centres.get(name, mean), lower, upper)]
        arrays[0].attrs["long_name"] = quantities.texts[name]
        variables |= with_band(name, arrays, settings.level)
        variables[f"{name}_draws"] = xr.Variable([dim, *dims], values, {"long_name": f"draws of {name}"})
        findings += [Finding("never_crossed", {"name": name, "share": never})] * bool(never)
    return variables, findings


def spread_of(values: Array, level: float) -> tuple[Array, Array, Array, float]:
    """Over the first axis: the mean of the finite values, the central interval, and the share that is not finite."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore", divide="ignore"), warnings.catch_warnings(action="ignore"):
        mean = np.where(finite, values, 0).sum(axis=0) / finite.sum(axis=0)
        method: Any = "linear" if finite.all() else "nearest"
        lower, upper = np.nanquantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method=method)
    return mean, lower, upper, float(1 - finite.reshape(len(values), -1).all(axis=1).mean())
