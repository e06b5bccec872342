"""A reduced model of runs at several values of some parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.layout import basis_of
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.models.base import Derive, Forecast
from gpopinf.models.fields import FieldForecast, FieldModel
from gpopinf.reading.arguments.new_data import NewData
from gpopinf.reading.arguments.parameters import fidelity_levels, is_one_case, read_cases, stored_parameters
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.series.mixture import PILOT_DRAWS, Mixture
from gpopinf.series.stored import runs_on
from gpopinf.settings import PredictSettings, ReadSettings
from gpopinf.storage.packing import unpack
from gpopinf.storage.store import get_json
from gpopinf.storage.variables import Damage, require
from gpopinf.studies.calibration.by_run import ByRun
from gpopinf.studies.clocks import origins
from gpopinf.studies.families.surface import Surface
from gpopinf.studies.families.whole_runs import on_grid
from gpopinf.studies.inversion import Inversion, invert
from gpopinf.studies.mean_field import leading_whole_runs, mean_field
from gpopinf.studies.messages import MESSAGES

_USUAL_TIMES = 24  # over which the variance is averaged


class ParametricModel(FieldModel):
    """It forecasts one case, or each row of a table."""

    diagnostics = "runs"
    messages = MESSAGES
    fitted: Mixture[ByRun]

    def __init__(self, dataset: xr.Dataset) -> None:
        super().__init__(dataset, _mixture_of(dataset))
        self._runs = stored_parameters(dataset)
        self._first = dict(zip(self._runs.names, self._runs.values[0].tolist(), strict=True))
        self._inversion: Inversion | None = unpack(dataset, "inversion") if "inversion" in dataset.attrs else None
        self._prepared: tuple[Scenario, Callable[[Array], Array]] | None = None

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Those that differ among its runs."""
        columns = zip(self._runs.names, self._runs.values.T.tolist(), strict=True)
        return {name: (min(values), max(values)) for name, values in columns}

    @property
    def first_case(self) -> dict[str, float] | None:
        """None once it has a measured run to forecast."""
        return None if self._inversion else self._first

    def read_cases(self, given: Any, reading: ReadSettings, flag: str = "--parameters") -> Array:
        """Every parameter must be given."""
        points = read_cases(self.dataset, given, reading, flag)
        return points[0] if is_one_case(given) else points

    @property
    def learned(self) -> tuple[list[str], Any]:
        """By `questions.quantities.learn`."""
        names = get_json(self.dataset, "learned_quantities", [])
        return names, self._emulator if names else None

    @cached_property
    def _emulator(self) -> Any:
        return unpack(self.dataset, "emulator")

    def scenario(
        self,
        times: Any = None,
        start: Any = None,
        inputs: Any = None,
        reading: ReadSettings | None = None,
        experiment: Any = None,
        doses: Any = None,
        parameters: Any = None,
    ) -> Scenario:
        """A steady study has the one time zero."""
        if self.is_steady and (times is not None or start is not None):
            raise InputError("the model's runs are steady, so its forecasts have no --times and no --start.")
        return super().scenario(times, start, inputs, reading, experiment, doses, parameters)

    def _measured_run(self, scenario: Scenario, settings: PredictSettings) -> Forecast:
        if self._inversion is None:
            example = ",".join(f"{name}={value:g}" for name, value in self._first.items())
            raise InputError(f"this model needs --parameters: a table of cases, or one such as {example}.")
        self._check_size(len(scenario.times), settings.draws)
        drawn, points = self._inversion.draw(self.fitted, scenario, settings.draws, settings.seed)
        return FieldForecast(self, replace(scenario, parameters=points), drawn, settings)

    def draw(self, scenario: Scenario, settings: PredictSettings) -> Forecast:
        """Without parameters, it is of the run that `update` measured."""
        return (super().draw if scenario.parameters.size else self._measured_run)(scenario, settings)

    def simulate(self, scenario: Scenario, settings: PredictSettings) -> Forecast:
        """The same."""
        return (super().simulate if scenario.parameters.size else self._measured_run)(scenario, settings)

    def predict(self, scenario: Scenario, settings: PredictSettings, derive: Derive | None = None) -> xr.Dataset:
        """That of a steady study has no time."""
        forecast = super().predict(scenario, settings, derive).assign_attrs(training_end=np.nan)
        return forecast.isel(time=0, drop=True).assign_attrs(steady=1) if self.is_steady else forecast

    def solved_at(self, scenario: Scenario, points: Array, draw: tuple[int, int] | None = None) -> Forecast:
        """The first call with a scenario prepares the function that the others use."""
        if self._prepared is None or self._prepared[0] is not scenario:
            self._prepared = scenario, mean_field(self.fitted, scenario)
        drawn = Draws(self._prepared[1](points), 0)
        return FieldForecast(self, replace(scenario, parameters=points), drawn, PredictSettings())

    def training_runs(self, scenario: Scenario) -> tuple[Forecast, Array] | None:
        """As the basis holds them."""
        if not self.dataset.attrs.get("clean") or leading_whole_runs(self.fitted, scenario) is None:
            return None
        runs, elapsed = self.fitted.trajectories, scenario.solved_times - scenario.start_time
        paths = np.array([on_grid(run, elapsed + origin) for run, origin in zip(runs, origins(runs), strict=True)])
        own = replace(scenario, parameters=self._runs.values)
        return FieldForecast(self, own, Draws(paths, 0), PredictSettings()), fidelity_levels(self.dataset)

    def _updated(self, new: NewData) -> xr.Dataset:
        from gpopinf.studies.update import measurements_of, with_inversion

        if new.inputs:
            raise InputError("a study's measured run must have had the inputs of the first run. Leave out --inputs.")
        latest = measurements_of(self.dataset, new.sources, new.reading)
        measurements = latest if self._inversion is None else np.vstack([latest, self._inversion.measurements])
        measurements = measurements[np.unique(measurements[:, :2], axis=0, return_index=True)[1]]
        scenario = super().scenario(self.clock.coordinate(np.unique(measurements[:, 0])).values)
        scenario = replace(scenario, times=np.unique(measurements[:, 0]))  # as they are, without a date's rounding
        found = invert(self.fitted, scenario, measurements, int(self.dataset.attrs["seed"]))
        return with_inversion(self.dataset, list(self.parameters), latest, *found)

    def runs(self) -> tuple[Array, tuple[int, ...] | None]:
        """The scales are those of the fallback's kernel, if it has that member."""
        kernels = (each.kernels for each in self.fitted.calibration.members if isinstance(each, Surface))
        return self._runs.values, next((each[0].powers for each in kernels), None)

    def uncertainty(self, points: Array) -> Array:
        """From the start to the horizon, under the first run's inputs."""
        times, seed = self.scenario().times, int(self.dataset.attrs["seed"])
        scenario = self.scenario(None if self.is_steady else np.linspace(times[0], times[-1], _USUAL_TIMES))
        drawn = (self.fitted.draw(replace(scenario, parameters=each), PILOT_DRAWS, seed, "auto") for each in points)
        variances = np.array([each.paths.var(axis=0).mean(axis=0).sum() for each in drawn])
        return np.asarray(np.sqrt(variances / np.sum(self.fitted.calibration.marginal_sd**2)))

    def operators(self) -> tuple[Polynomial, Posterior, float]:
        """They depend on the parameters."""
        raise InputError("a model from `fit --parameters` has no one set of operators to convert.")

    def summary(self) -> dict[str, Any]:
        """With its members, its parameters' ranges, and how each run was forecast when it was left out."""
        held_out = get_json(self.dataset, "held_out")
        rows = zip(self._runs.values, held_out["error"], held_out["coverage"], strict=False)  # the finest come first
        summary = super().summary() | {
            "modes": self.dataset.attrs["rank"],
            "members": get_json(self.dataset, "members"),
            "parameter_ranges": self.parameters,
            "runs": [
                {"parameters": dict(zip(self.parameters, row, strict=True)), "error": error, "coverage": coverage}
                for row, error, coverage in rows
            ],
        }
        stored = ("quantities", "parameters", "correlations")
        summary |= {name: get_json(self.dataset, name) for name in stored if name in self.dataset.attrs}
        return summary | ({"steady": True, "gp": []} if self.is_steady else {})


def _mixture_of(dataset: xr.Dataset) -> Mixture[ByRun]:
    """A model from `fit --parameters`."""
    require(dataset, ["layout", "ensemble", "members", "run_parameters", "held_out"])
    calibration, basis = unpack(dataset, "ensemble"), basis_of(dataset)
    if len(basis.modes) != len(calibration.marginal_sd):
        raise Damage("its 'basis' does not fit the rest of it")
    if np.shape(get_json(dataset, "run_parameters")["values"]) != calibration.space.points.shape:
        raise Damage("its 'run_parameters' do not fit its runs")
    return Mixture(basis, runs_on(dataset, basis), calibration)
