"""A model's quantities as a quick function of its parameters, for optimisers and for sampling."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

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

_DESIGN_PATHS = 100  # at each point of a design, where the runs themselves cannot be used
_CHUNK_POINTS = 2048  # that are solved at once


class _Source(NamedTuple):
    """An emulator that gives some of a surrogate's quantities."""

    emulator: Emulator
    outputs: list[int]  # the emulator's columns that are used
    columns: list[int]  # where they go in the surrogate's results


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
        self.parameters = list(model.parameters)
        self.bounds = list(model.parameters.values())
        self.quantities = names
        self._model = model
        self._quantities = quantities
        self._scenario = scenario
        self._emulators: list[_Source] = []
        self._deviations: Callable[[Array], Array] | None = None  # of the model's paths from their mean

        # A model that is cheap to solve needs no emulator. One trial shows any mistake in the quantities now.
        if model.is_cheap:
            centre = np.mean(self.bounds, axis=1)
            quantities.numbers(model.solved_at(scenario, centre[None]), np.arange(1), names)
            return

        # The quantities that the fit learned hold only for the model's own times. The others are emulated here.
        learned = [name for name in names if own_times and name in quantities.learned]
        if learned:
            learned_names, emulator = model.learned
            outputs = [learned_names.index(name) for name in learned]
            self._emulators.append(_Source(emulator, outputs, columns=[names.index(name) for name in learned]))
        unlearned = [name for name in names if name not in learned]
        if unlearned:
            emulator = self._emulated(unlearned)
            outputs = list(range(len(unlearned)))
            self._emulators.append(_Source(emulator, outputs, columns=[names.index(name) for name in unlearned]))

    def __repr__(self) -> str:
        return f"<gpopinf surrogate: ({', '.join(self.parameters)}) -> ({', '.join(self.quantities)})>"

    def __call__(self, points: Any) -> Array:
        """The means, (n, q), at `points`, (n, p). One point, (p,), gives (q,)."""
        rows = self._checked(points)
        if self._model.is_cheap:
            means = self._solved(rows, None)
        else:
            means = np.empty((len(rows), len(self.quantities)))
            for source in self._emulators:
                means[:, source.columns] = source.emulator.mean(rows)[:, source.outputs]
        return means[0] if np.ndim(points) == 1 else means

    def sample(self, points: Any, draws: int = 100, seed: int = 0) -> Array:
        """(draws, n, q). With one seed, draw k is the same smooth function of the points in every call."""
        rows = self._checked(points)
        settings = PredictSettings.parse({"draws": max(draws, 2), "seed": seed})
        if draws < 1:
            raise InputError("draws must be at least 1.")
        if self._model.is_cheap:
            return np.array([self._solved(rows, (settings.seed, k)) for k in range(draws)])

        sample = np.empty((draws, len(rows), len(self.quantities)))
        for k, source in enumerate(self._emulators):
            sample[:, :, source.columns] = source.emulator.sample(rows, draws, settings.seed + k)[:, :, source.outputs]

        # An emulator of the model's mean lacks the model's own uncertainty, which the paths' deviations add.
        if self._deviations is not None:
            shuffled = Stream.PATH_ORDER.generator(settings.seed).permutation(_DESIGN_PATHS)
            paths = shuffled[np.arange(draws) % _DESIGN_PATHS]
            sample[:, :, self._emulators[-1].columns] += self._deviations(rows)[paths]
        return sample

    def _covariance(self) -> Callable[[Array, Array], Array] | None:
        """The covariance function of the first quantity's errors, up to a factor; or None unless the runs gave it.

        Its amplitude is held constant: a few runs determine that poorly, and it would draw every new run to one side.
        """
        source = self._emulators[0]
        kriging = source.emulator.kriging.with_constant_amplitude()
        if self._deviations is not None:
            return None
        return lambda row_points, column_points: kriging.covariance(row_points, column_points)[source.outputs[0]]

    def _checked(self, points: Any) -> Array:
        """The user's `points` as an array, (n, p). A DataFrame's columns are taken by name, if it has them all."""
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
        """The quantities, (n, q), from solutions of the model itself. `draw` is as in `Model.solved_at`."""
        chunks = []
        for first in range(0, len(rows), _CHUNK_POINTS):
            forecast = self._model.solved_at(self._scenario, rows[first : first + _CHUNK_POINTS], draw)
            chunks.append(self._quantities.numbers(forecast, np.arange(len(forecast.draws.paths)), self.quantities))
        return np.vstack(chunks)

    def _finite(self, values: Array, names: list[str]) -> Array:
        """Replace infinite `values`, (..., q), by the last time, since a Gaussian process needs finite numbers.

        So a level that is never reached counts as reached at the end.
        """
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
        """Emulate these quantities from the runs themselves if possible, and otherwise from the model's paths."""
        ranges = np.array(self.bounds).T
        training = self._model.training_runs(self._scenario)
        if training is None:
            return self._emulated_from_paths(names, ranges)

        runs, levels = training
        values = self._finite(self._quantities.numbers(runs, np.arange(len(levels)), names), names)
        return fit_emulator(ranges, runs.scenario.parameters, values, levels)

    def _emulated_from_paths(self, names: list[str], ranges: Array) -> Emulator:
        """Emulate the mean over the model's paths at the points of a design, and set `_deviations` from that mean."""
        points = design_within(Space(ranges))
        settings = PredictSettings(draws=_DESIGN_PATHS)
        by_point = []
        for point in tracked("Forecasting over the ranges", list(points)):
            forecast = self._model.simulate(replace(self._scenario, parameters=point), settings)
            by_point.append(self._quantities.numbers(forecast, np.arange(_DESIGN_PATHS), names))
        values = self._finite(np.array(by_point), names)  # (points, paths, q)

        # One seed serves all the points, so each path's deviation is a smooth function of them.
        deviations = (values - values.mean(axis=1, keepdims=True)).reshape(len(points), -1)
        quantity_of_column = np.arange(deviations.shape[1]) % len(names)
        kriging = fit_kriging(ranges, points, deviations, quantity_of_column)
        self._deviations = lambda rows: kriging.mean(rows).reshape(len(rows), _DESIGN_PATHS, -1).swapaxes(0, 1)
        return fit_emulator(ranges, points, values.mean(axis=1))


def surrogate(model: Model, texts: dict[str, str], times: Any) -> Surrogate:
    """A surrogate of the quantities `texts`, or else of the model's own, or else of a table of results' columns."""
    quantities = Quantities(model, texts)
    names = list(texts or quantities.trees)
    if not names:
        names = quantities.take_results()
    with serial_blas():
        return Surrogate(model, quantities, names, model.scenario(times), own_times=times is None)
