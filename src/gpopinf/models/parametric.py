"""A reduced model of runs at several values of some parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.model import Scenario
from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.forecast.bands import IN_MEMORY_VALUES
from gpopinf.io.files.store import get_json, note, set_json
from gpopinf.io.parsing.names import netcdf_name, unused
from gpopinf.io.requests.parameters import is_one_case, read_cases, stored_parameters
from gpopinf.io.stored.rom import parametric_rom_of
from gpopinf.models.base import Forecast
from gpopinf.models.fields import FieldModel
from gpopinf.rom.mixture import PILOT_DRAWS
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.runtime.progress import report
from gpopinf.runtime.startup import dask_module
from gpopinf.settings import PredictSettings, ReadSettings
from gpopinf.stages.messages import word

_USUAL_TIMES = 24  # over which the variance is averaged


class ParametricModel(FieldModel):
    """It forecasts one case, or each row of a table."""

    diagnostics = "runs"

    def __init__(self, dataset: xr.Dataset) -> None:
        super().__init__(dataset, parametric_rom_of(dataset))
        self._runs = stored_parameters(dataset)

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Those that differ among its runs."""
        columns = zip(self._runs.names, self._runs.values.T.tolist(), strict=True)
        return {name: (min(values), max(values)) for name, values in columns}

    @property
    def first_case(self) -> dict[str, float]:
        """By name."""
        return dict(zip(self._runs.names, self._runs.values[0].tolist(), strict=True))

    def read_cases(self, given: Any, reading: ReadSettings, flag: str = "--parameters") -> Array:
        """Every parameter must be given."""
        points = read_cases(self.dataset, given, reading, flag)
        return points[0] if is_one_case(given) else points

    def predict(self, scenario: Scenario, settings: PredictSettings) -> xr.Dataset:
        """A table gives the dimension `case`, and keeps no draws."""
        if not scenario.parameters.size:
            example = ",".join(f"{name}={value:g}" for name, value in self.first_case.items())
            raise InputError(f"this model needs --parameters: a table of cases, or one such as {example}.")
        points = np.atleast_2d(scenario.parameters)
        forecast = super().predict(replace(scenario, parameters=points[0]), settings).assign_attrs(training_end=np.nan)
        taken = [*forecast.variables, *forecast.dims]
        labels = [unused(netcdf_name(name), taken) for name in self.parameters]
        if scenario.parameters.ndim == 1:
            return forecast.assign_coords(dict(zip(labels, points[0], strict=True)))
        if "case" in taken:
            raise InputError("the data have a 'case' of their own. Rename it, or forecast one case at a time.")
        coords = {label: ("case", column) for label, column in zip(labels, points.T, strict=True)}
        stacked = self._cases(forecast, scenario, settings).assign_attrs(cases=len(points))
        return stacked.assign_coords({"case": np.arange(len(points), dtype=np.int32)} | coords)

    def _cases(self, first: xr.Dataset, scenario: Scenario, settings: PredictSettings) -> xr.Dataset:
        """The variables of the `first` case's forecast, for every case; and warnings that count the cases."""
        points, doubts = scenario.parameters, dict[str, dict[int, str]]()
        first = first.drop_vars([name for name in first.data_vars if str(name).startswith("reduced_draws")])
        size = len(points) * sum(each.size for each in first.data_vars.values()) // 3
        if size > limits.FORECAST_VALUES:
            raise InputError(
                f"{len(points):,} cases exceed the limit of {limits.FORECAST_VALUES:,} values in a forecast."
            )

        def drawn(k: int, draws: int) -> Forecast:
            found = self.draw(replace(scenario, parameters=points[k]), settings.model_copy(update={"draws": draws}))
            for finding in found.draws.findings:
                doubts.setdefault(f"{finding.code}{finding.values.get('k')}", {})[k] = word(self.dataset, finding)
            return found

        def fields(k: int) -> dict[str, Array]:
            report(f"Forecasting case {k + 1} of {len(points)}", k, len(points))
            variables = self._variables(drawn(k, settings.draws))
            return {str(name): each.values for name, each in variables.data_vars.items()}

        for k in range(len(points) if size > IN_MEMORY_VALUES else 0):
            drawn(k, PILOT_DRAWS)  # for the warnings, which cannot wait until the fields are computed
        stacked = (_lazy if size > IN_MEMORY_VALUES else _eager)(fields, len(points), first)
        forecast = first.assign(
            {name: (("case", *first[name].dims), each, first[name].attrs) for name, each in stacked.items()}
        )
        of_the_first = [each[0] for each in doubts.values() if 0 in each]
        set_json(forecast, warnings=[text for text in get_json(forecast, "warnings") if text not in of_the_first])
        for each in doubts.values():
            text = f"in {len(each)} of {len(points)} case(s), such as row {min(each) + 1}: {each[min(each)]}"
            note(forecast, "warnings", text)
        return forecast

    def _updated(
        self,
        sources: Sequence[Any],
        reading: ReadSettings,
        inputs: Sequence[Any],
        experiment: Any,
        doses: Sequence[Any],
    ) -> xr.Dataset:
        raise InputError(
            "a model from `fit --parameters` cannot be updated: it describes many runs, and continues none. "
            "Fit again with the new run, or forecast from a snapshot with `predict --start`."
        )

    def runs(self) -> tuple[Array, tuple[int, ...] | None]:
        """The scales are those of the fallback's kernel, if it has that member."""
        kernels = (each.kernels for each in self.fitted.calibration.members if each.family == "fallback")
        return self._runs.values, next((each[0].powers for each in kernels), None)

    def uncertainty(self, points: Array) -> Array:
        """From the start to the horizon, under the first run's inputs."""
        times, seed = self.scenario().times, int(self.dataset.attrs["seed"])
        scenario = self.scenario(np.linspace(times[0], times[-1], _USUAL_TIMES))
        drawn = (self.fitted.draw(replace(scenario, parameters=each), PILOT_DRAWS, seed, "auto") for each in points)
        variances = np.array([each.paths.var(axis=0).mean(axis=0).sum() for each in drawn])
        return np.asarray(np.sqrt(variances / np.sum(self.fitted.calibration.climate**2)))

    def operators(self) -> tuple[Polynomial, Posterior, float]:
        """They depend on the parameters."""
        raise InputError("a model from `fit --parameters` has no one set of operators to convert.")

    def summary(self) -> dict[str, Any]:
        """With its members, its parameters' ranges, and how each run was forecast when it was left out."""
        held_out = get_json(self.dataset, "held_out")
        rows = zip(self._runs.values, held_out["error"], held_out["coverage"], strict=True)
        return super().summary() | {
            "modes": self.dataset.attrs["rank"],
            "members": get_json(self.dataset, "members"),
            "parameter_ranges": self.parameters,
            "runs": [
                {"parameters": dict(zip(self.parameters, row, strict=True)), "error": error, "coverage": coverage}
                for row, error, coverage in rows
            ],
        }


def _eager(fields: Callable[[int], dict[str, Array]], count: int, one: xr.Dataset) -> dict[str, Any]:
    stacked = {str(name): np.empty((count, *each.shape), each.dtype) for name, each in one.data_vars.items()}
    for k in range(count):
        for name, values in fields(k).items():
            stacked[name][k] = values
    return stacked


def _lazy(fields: Callable[[int], dict[str, Array]], count: int, one: xr.Dataset) -> dict[str, Any]:
    """Dask arrays, of which each case is computed as it is written."""
    dask = dask_module()
    cases = [dask.delayed(fields, pure=False)(k) for k in range(count)]
    return {
        str(name): dask.array.stack([dask.array.from_delayed(case[name], each.shape, each.dtype) for case in cases])
        for name, each in one.data_vars.items()
    }
