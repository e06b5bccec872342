"""A study's stored model, read and checked: a reduced model of runs at several values of some parameters."""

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

_UNCERTAINTY_TIMES = 24  # over which `uncertainty` averages the variance


class ParametricModel(FieldModel):
    """A model from `fit --parameters`. It forecasts one case, each row of a table, or a run that `update` measured."""

    diagnostics = "runs"
    messages = MESSAGES
    fitted: Mixture[ByRun]

    def __init__(self, dataset: xr.Dataset) -> None:
        super().__init__(dataset, _mixture_of(dataset))
        self._runs = stored_parameters(dataset)
        self._first_case = dict(zip(self._runs.names, self._runs.values[0].tolist(), strict=True))
        self._inversion: Inversion | None = unpack(dataset, "inversion") if "inversion" in dataset.attrs else None
        self._last_mean_field: tuple[Scenario, Callable[[Array], Array]] | None = None

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The trained range of each parameter that differs among the runs."""
        columns = zip(self._runs.names, self._runs.values.T.tolist(), strict=True)
        return {name: (min(values), max(values)) for name, values in columns}

    @property
    def first_case(self) -> dict[str, float] | None:
        """The parameters of the first run, or None once the model has a measured run to forecast."""
        return None if self._inversion else self._first_case

    def read_cases(self, given: Any, reading: ReadSettings, flag: str = "--parameters") -> Array:
        """Read one case, (p,), or a table of cases, (cases, p). Every parameter must be given."""
        points = read_cases(self.dataset, given, reading, flag)
        return points[0] if is_one_case(given) else points

    @property
    def learned(self) -> tuple[list[str], Any]:
        """The quantities that `questions.learning` learned from the runs, and their `Emulator` or None."""
        names = get_json(self.dataset, "learned_quantities", [])
        emulator = self._emulator if names else None
        return names, emulator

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
        """The scenario for these arguments of `gpopinf.predict`. That of a steady study has the one time zero."""
        if self.is_steady and (times is not None or start is not None):
            raise InputError("the model's runs are steady, so its forecasts have no --times and no --start.")
        return super().scenario(times, start, inputs, reading, experiment, doses, parameters)

    def _measured_run(self, scenario: Scenario, settings: PredictSettings) -> Forecast:
        """Forecast the run that `update` measured, with its parameters drawn from their posterior."""
        if self._inversion is None:
            example = ",".join(f"{name}={value:g}" for name, value in self._first_case.items())
            raise InputError(f"this model needs --parameters: a table of cases, or one such as {example}.")
        self._check_size(len(scenario.times), settings.draws)
        drawn, points = self._inversion.draw(self.fitted, scenario, settings.draws, settings.seed)
        return FieldForecast(self, replace(scenario, parameters=points), drawn, settings)

    def draw(self, scenario: Scenario, settings: PredictSettings) -> Forecast:
        """Draws for a band. A scenario without parameters means the run that `update` measured."""
        if scenario.parameters.size:
            return super().draw(scenario, settings)
        return self._measured_run(scenario, settings)

    def simulate(self, scenario: Scenario, settings: PredictSettings) -> Forecast:
        """Whole paths. A scenario without parameters means the run that `update` measured."""
        if scenario.parameters.size:
            return super().simulate(scenario, settings)
        return self._measured_run(scenario, settings)

    def predict(self, scenario: Scenario, settings: PredictSettings, derive: Derive | None = None) -> xr.Dataset:
        """The forecast as it is stored. That of a steady study has no time dimension."""
        forecast = super().predict(scenario, settings, derive).assign_attrs(training_end=np.nan)
        if self.is_steady:
            return forecast.isel(time=0, drop=True).assign_attrs(steady=1)
        return forecast

    def solved_at(self, scenario: Scenario, points: Array, draw: tuple[int, int] | None = None) -> Forecast:
        """The mean path at each of `points`, (n, p). Repeated calls with one scenario share its `mean_field`."""
        if self._last_mean_field is None or self._last_mean_field[0] is not scenario:
            self._last_mean_field = scenario, mean_field(self.fitted, scenario)
        _, mean_at = self._last_mean_field
        drawn = Draws(mean_at(points), 0)
        return FieldForecast(self, replace(scenario, parameters=points), drawn, PredictSettings())

    def training_runs(self, scenario: Scenario) -> tuple[Forecast, Array] | None:
        """The runs as the basis represents them, one path each, and their fidelities.

        Returns None unless the runs are clean and a model of whole runs has most of the weight in this scenario.
        """
        if not self.dataset.attrs.get("clean") or leading_whole_runs(self.fitted, scenario) is None:
            return None
        runs = self.fitted.trajectories
        elapsed = scenario.solved_times - scenario.start_time
        paths = np.array([on_grid(run, elapsed + origin) for run, origin in zip(runs, origins(runs), strict=True)])
        at_runs = replace(scenario, parameters=self._runs.values)
        return FieldForecast(self, at_runs, Draws(paths, 0), PredictSettings()), fidelity_levels(self.dataset)

    def _updated(self, new: NewData) -> xr.Dataset:
        """Estimate the parameters of the measured run from the `new` measurements and any earlier ones."""
        from gpopinf.studies.update import measurements_of, with_inversion

        if new.inputs:
            raise InputError("a study's measured run must have had the inputs of the first run. Leave out --inputs.")
        latest = measurements_of(self.dataset, new.sources, new.reading)

        # A new measurement replaces one from an earlier update at the same time and point.
        measurements = latest if self._inversion is None else np.vstack([latest, self._inversion.measurements])
        _, distinct_rows = np.unique(measurements[:, :2], axis=0, return_index=True)
        measurements = measurements[distinct_rows]

        times = np.unique(measurements[:, 0])
        scenario = super().scenario(self.clock.coordinate(times).values)
        scenario = replace(scenario, times=times)  # exactly, without the rounding of a conversion to dates

        inversion, findings = invert(self.fitted, scenario, measurements, int(self.dataset.attrs["seed"]))
        return with_inversion(self.dataset, list(self.parameters), latest, inversion, findings)

    def runs(self) -> tuple[Array, tuple[int, ...] | None]:
        """The runs' parameters, (N, p), and the scales of the `Surface` member's main kernel, if there is one."""
        for member in self.fitted.calibration.members:
            if isinstance(member, Surface):
                return self._runs.values, member.kernels[0].powers
        return self._runs.values, None

    def uncertainty(self, points: Array) -> Array:
        """The RMS standard deviation of the forecast at each of `points`, (n,), relative to that of the data.

        The forecast runs from the start to the horizon, under the first run's inputs.
        """
        default_times = self.scenario().times
        seed = int(self.dataset.attrs["seed"])
        times = None if self.is_steady else np.linspace(default_times[0], default_times[-1], _UNCERTAINTY_TIMES)
        scenario = self.scenario(times)

        variances = []
        for point in points:
            drawn = self.fitted.draw(replace(scenario, parameters=point), PILOT_DRAWS, seed, "auto")
            variances.append(drawn.paths.var(axis=0).mean(axis=0).sum())
        data_variance = np.sum(self.fitted.calibration.marginal_sd**2)
        return np.asarray(np.sqrt(np.array(variances) / data_variance))

    def operators(self) -> tuple[Polynomial, Posterior, float]:
        """Raise InputError, because the operators depend on the parameters."""
        raise InputError("a model from `fit --parameters` has no one set of operators to convert.")

    def summary(self) -> dict[str, Any]:
        """The common summary, with the members, the parameters' ranges, and each run's scores when it was left out."""
        held_out = get_json(self.dataset, "held_out")
        names = list(self.parameters)
        scored_runs = []
        # Only the finest runs have scores, and they come first.
        for point, error, coverage in zip(self._runs.values, held_out["error"], held_out["coverage"], strict=False):
            parameters = dict(zip(names, point, strict=True))
            scored_runs.append({"parameters": parameters, "error": error, "coverage": coverage})

        summary = super().summary() | {
            "modes": self.dataset.attrs["rank"],
            "members": get_json(self.dataset, "members"),
            "parameter_ranges": self.parameters,
            "runs": scored_runs,
        }
        for name in ("quantities", "parameters", "correlations"):
            if name in self.dataset.attrs:
                summary[name] = get_json(self.dataset, name)
        if self.is_steady:
            summary |= {"steady": True, "gp": []}
        return summary


def _mixture_of(dataset: xr.Dataset) -> Mixture[ByRun]:
    """Read the mixture of a model from `fit --parameters`, and check that its parts agree."""
    require(dataset, ["layout", "ensemble", "members", "run_parameters", "held_out"])
    calibration = unpack(dataset, "ensemble")
    basis = basis_of(dataset)
    if len(basis.modes) != len(calibration.marginal_sd):
        raise Damage("its 'basis' does not fit the rest of it")
    if np.shape(get_json(dataset, "run_parameters")["values"]) != calibration.space.points.shape:
        raise Damage("its 'run_parameters' do not fit its runs")
    return Mixture(basis, runs_on(dataset, basis), calibration)
