"""A model's quantities as a quick function of its parameters, for optimisers and for sampling."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpopinf.core.model import Scenario
from gpopinf.core.posterior import Stream
from gpopinf.gp.kriging import fit_kriging
from gpopinf.models.base import Model
from gpopinf.questions.quantities import Quantities
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.runtime.progress import tracked
from gpopinf.runtime.threads import serial_blas
from gpopinf.settings import PredictSettings
from gpopinf.studies.emulator import Emulator, fit_emulator
from gpopinf.studies.mean_field import design_within
from gpopinf.studies.space import Space

_PATHS = 100  # at each point of a design, where the runs themselves cannot be used
_CHUNK = 2048  # points, solved at once


class Surrogate:
    """`f(points)` gives the mean of each quantity, and `f.sample` draws of them. It holds all that it needs.

    `parameters` and `quantities` name the columns of the points and of the results. `bounds` has each parameter's
    trained range, as SciPy and SALib take it.
    """

    parameters: list[str]
    bounds: list[tuple[float, float]]
    quantities: list[str]

    def __init__(self, model: Model, quantities: Quantities, names: list[str], scenario: Scenario, own_times: bool):
        if not model.parameters:
            raise InputError("the model has no parameters. It must be from `fit --parameters` or from `estimate`.")
        if not names:
            raise InputError('there is no quantity. Give one, such as --quantity "peak=max(T)", or fit with it.')
        self.parameters, self.bounds, self.quantities = list(model.parameters), list(model.parameters.values()), names
        self._model, self._quantities, self._scenario = model, quantities, scenario
        self._emulators: list[tuple[Emulator, list[int], list[int]]] = []  # with its columns, and theirs in the result
        self._deviations: Callable[[Array], Array] | None = None
        if model.is_cheap:
            self._quantities.numbers(model.solved_at(scenario, np.mean(self.bounds, axis=1)[None]), np.arange(1), names)
            return
        learned = [name for name in names if own_times and name in quantities.learned]
        if learned:
            known, emulator = model.learned
            self._emulators.append((emulator, list(map(known.index, learned)), list(map(names.index, learned))))
        if rest := [name for name in names if name not in learned]:
            self._emulators.append((self._emulated(rest), list(range(len(rest))), list(map(names.index, rest))))

    def __repr__(self) -> str:
        return f"<gpopinf surrogate: ({', '.join(self.parameters)}) -> ({', '.join(self.quantities)})>"

    def __call__(self, points: Any) -> Array:
        """The means, (n, q), at `points`, (n, p). One point, (p,), gives (q,)."""
        rows = self._checked(points)
        if self._model.is_cheap:
            means = self._solved(rows, None)
        else:
            means = np.empty((len(rows), len(self.quantities)))
            for emulator, own, columns in self._emulators:
                means[:, columns] = emulator.mean(rows)[:, own]
        return means[0] if np.ndim(points) == 1 else means

    def sample(self, points: Any, draws: int = 100, seed: int = 0) -> Array:
        """(draws, n, q). With one seed, draw k is the same smooth function of the points in every call."""
        rows, settings = self._checked(points), PredictSettings.parse({"draws": max(draws, 2), "seed": seed})
        if draws < 1:
            raise InputError("draws must be at least 1.")
        if self._model.is_cheap:
            return np.array([self._solved(rows, (settings.seed, k)) for k in range(draws)])
        sample = np.empty((draws, len(rows), len(self.quantities)))
        for k, (emulator, own, columns) in enumerate(self._emulators):
            sample[:, :, columns] = emulator.sample(rows, draws, settings.seed + k)[:, :, own]
        if self._deviations is not None:
            chosen = Stream.PATH_ORDER.generator(settings.seed).permutation(_PATHS)[np.arange(draws) % _PATHS]
            sample[:, :, self._emulators[-1][2]] += self._deviations(rows)[chosen]
        return sample

    def _covariance(self) -> Callable[[Array, Array], Array] | None:
        """Of the first quantity's errors at two sets of points, up to a factor; if the runs themselves give it.

        Its amplitude is held level: few runs fix that poorly, and it would draw every new run to one side.
        """
        emulator, own, _ = self._emulators[0]
        level = emulator.kriging.levelled()
        return None if self._deviations else lambda one, other: level.covariance(one, other)[own[0]]

    def _checked(self, points: Any) -> Array:
        if hasattr(points, "columns") and set(self.parameters) <= set(points.columns):
            points = points[self.parameters]
        try:
            rows = np.atleast_2d(np.asarray(points, dtype=float))
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if rows.ndim != 2 or rows.shape[1] != len(self.parameters) or not rows.size or not np.isfinite(rows).all():
            raise InputError(
                f"the points must be finite numbers, with a column for each of {', '.join(self.parameters)}."
            )
        return rows

    def _solved(self, rows: Array, draw: tuple[int, int] | None) -> Array:
        """By the model itself; see `Model.solved_at`."""
        chunks = [rows[first : first + _CHUNK] for first in range(0, len(rows), _CHUNK)]
        solved = (self._model.solved_at(self._scenario, each, draw) for each in chunks)
        return np.vstack(
            [self._quantities.numbers(each, np.arange(len(each.draws.paths)), self.quantities) for each in solved]
        )

    def _finite(self, values: Array, names: list[str]) -> Array:
        """A Gaussian process needs numbers, so a level that is never reached counts as reached at the end."""
        for name, column in zip(names, np.moveaxis(values, -1, 0), strict=True):
            if np.isnan(column).any() or not np.isfinite(column).any():
                raise InputError(f"the quantity '{name}' has no finite value in some or all of the ranges.")
            if np.isinf(column).any():
                warn(
                    f"'{name}' has no finite value in {np.isinf(column).mean():.0%} of the cases tried, as when a "
                    "level is never reached. Those count as the last time."
                )
        return np.where(np.isinf(values), self._scenario.times[-1], values)

    def _emulated(self, names: list[str]) -> Emulator:
        """From the runs themselves where they can say; or else from the model's paths at the points of a design."""
        model, ranges = self._model, np.array(self.bounds).T
        if found := model.training_runs(self._scenario):
            runs, levels = found
            values = self._finite(self._quantities.numbers(runs, np.arange(len(levels)), names), names)
            return fit_emulator(ranges, runs.scenario.parameters, values, levels)
        points, settings, drawn = design_within(Space(ranges)), PredictSettings(draws=_PATHS), []
        for point in tracked("Forecasting over the ranges", list(points)):
            whole = model.simulate(replace(self._scenario, parameters=point), settings)
            drawn.append(self._quantities.numbers(whole, np.arange(_PATHS), names))
        values = self._finite(np.array(drawn), names)  # one seed serves all the points, so a path is smooth in them
        deviations = (values - values.mean(axis=1, keepdims=True)).reshape(len(points), -1)
        smooth = fit_kriging(ranges, points, deviations, np.arange(deviations.shape[1]) % len(names))
        self._deviations = lambda rows: smooth.mean(rows).reshape(len(rows), _PATHS, -1).swapaxes(0, 1)
        return fit_emulator(ranges, points, values.mean(axis=1))


def surrogate(model: Model, given: dict[str, str], times: Any) -> Surrogate:
    """Of the `given` quantities, or else of the model's own. Those of a table of results are its columns."""
    quantities = Quantities(model, given)
    names = list(given or quantities.trees) or quantities.take_results()
    with serial_blas():
        return Surrogate(model, quantities, names, model.scenario(times), times is None)
