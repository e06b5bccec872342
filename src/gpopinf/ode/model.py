"""A user's own equations, with their estimated parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.model import Draws, Scenario
from gpopinf.models.base import Forecast, Model
from gpopinf.ode.equations.schema import ParsedEquations
from gpopinf.ode.estimate.fitted import OdeModel
from gpopinf.ode.forecast import STATE, SeriesForecast, forecast_names
from gpopinf.ode.messages import MESSAGES
from gpopinf.ode.reading.doses import read_doses
from gpopinf.ode.stored import experiment_named, paper_ode_of, refined_ode_of, with_unseen_experiments
from gpopinf.reading.arguments.new_data import NewData
from gpopinf.reading.arguments.parameters import is_one_case, read_rows
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.parsing.names import match, netcdf_name
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, suggestion
from gpopinf.settings import ColumnSearch, PredictSettings, ReadSettings
from gpopinf.storage.store import get_json

_MOST_DRAWS = 1000
_TABLES: tuple[str, ...] = ("parameters", "initial_states", "derived", "correlations", "optima", "noise_sd", "noise")
_TABLES += ("spreads", "individuals", "process_noise")


class EquationModel(Model):
    """From either method."""

    diagnostics, state_name, follows_data_step, forecast_type = "equations", "state", False, SeriesForecast
    messages = MESSAGES
    fitted: OdeModel
    is_cheap = True

    has_experiments = True

    def __init__(self, dataset: xr.Dataset) -> None:
        super().__init__(dataset, (paper_ode_of if dataset.attrs["method"] == "paper" else refined_ode_of)(dataset))

    @property
    def outputs(self) -> list[str]:
        """Its states, its observed columns and its reported series."""
        return list(forecast_names(self.fitted.ode.parsed).values())

    @property
    def state_labels(self) -> list[str]:
        """As the equations have them."""
        return list(self.fitted.ode.parsed.states)

    @cached_property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each with its 95% interval; where that is open, the range of most draws."""
        table, draws = get_json(self.dataset, "parameters"), self.fitted.unknowns(1000, 0)
        table = dict(list(table.items())[: self.fitted.layout.parameter_count])  # a PEtab problem's noise comes after
        limits = np.array([[each["lower"], each["upper"]] for each in table.values()], dtype=float)
        limits = np.where(np.isfinite(limits), limits, np.quantile(draws[:, : len(table)], [0.025, 0.975], axis=0).T)
        return {name: (low, high) for name, (low, high) in zip(table, limits.tolist(), strict=True)}

    @property
    def quantities(self) -> dict[str, Any]:
        """The entries of `report` that are functions of a whole path."""
        return dict(self.fitted.ode.parsed.over_paths)

    @property
    def constant_names(self) -> list[str]:
        """As the equations have them."""
        parsed = self.fitted.ode.parsed
        return [*parsed.parameters, *parsed.conditions, *parsed.spec.constants]

    @cached_property
    def unseen(self) -> Model:
        """It needs a parameter that varies."""
        if not self.fitted.ode.parsed.spec.varying:
            raise InputError(
                "--new-experiment needs a population: give a parameter `varies: true`, and estimate again."
            )
        return EquationModel(with_unseen_experiments(self.dataset))

    def read_cases(self, given: Any, reading: ReadSettings, flag: str = "--parameters") -> Array:
        """Any of its parameters. One that each experiment has for itself is set in all of them."""
        layout = self.fitted.layout
        names, sources = (each[: layout.parameter_count] for each in (layout.names, layout.sources))
        rows = read_rows(given, reading, flag, [*names, *sources])
        points = np.full((len(rows.values), len(names)), np.nan)
        for name, column in zip(rows.names, rows.values.T, strict=True):
            if not (places := [k for k in range(len(names)) if name in (names[k], sources[k])]):
                raise InputError(f"{flag}: the model has no parameter '{name}'. {suggestion(name, sources)}")
            points[:, places] = column[:, None]
        return points[0] if is_one_case(given) else points

    def estimates(self, count: int, seed: int) -> Array:
        """Independent draws, of which each is the first of an opposite pair."""
        return self.fitted.unknowns(2 * count, seed)[::2, : self.fitted.layout.parameter_count]

    @cached_property
    def _draws(self) -> Callable[[int], Array]:
        """By their seed."""
        return lru_cache(1)(lambda seed: self.fitted.unknowns(2 * _MOST_DRAWS, seed)[::2])

    def solved_at(self, scenario: Scenario, points: Array, draw: tuple[int, int] | None = None) -> Forecast:
        """With the initial states, and any parameter that is NaN, at their estimates or as in that draw."""
        x, settings = self.fitted.posterior.mean[0], PredictSettings()
        if draw is not None:
            x = self._draws(draw[0])[draw[1] % _MOST_DRAWS]
        x = self.fitted.layout.with_parameters(np.tile(x, (len(points), 1)), points)
        scenario = replace(scenario, parameters=points)
        paths = self.fitted.solve(scenario, x, scenario.solved_times, settings.integrator)
        return SeriesForecast(self, scenario, Draws(paths, 0), settings, x)

    def experiment(self, name: Any, doses: Any) -> tuple[int, Array | None]:
        """By its group's value, its label or its number. The paper's model has only one start."""
        if self.dataset.attrs["method"] == "paper":
            return super().experiment(name, doses)
        (index, entry), spec = experiment_named(self.dataset, name), self.fitted.ode.parsed.spec
        return index, None if doses is None else read_doses([doses], spec, self.dataset, [entry])[0]

    def start_reading(self, reading: ReadSettings) -> ReadSettings:
        """The states, and the columns that observe them."""
        states, columns = self.state_labels, get_json(self.dataset, "columns")
        return ColumnSearch.of(reading, [*states, *(name + STATE for name in states), *columns])

    def start_values(self, snapshots: xr.Dataset) -> Array:
        """The first row alone."""
        return _given_states(self.fitted.ode.parsed, snapshots.isel(time=[0]))[None]

    def _updated(self, new: NewData) -> xr.Dataset:
        from gpopinf.ode.update import update_equations

        return update_equations(self.dataset, new)

    def summary(self) -> dict[str, Any]:
        """With the tables of its estimates."""
        tables = {name: get_json(self.dataset, name) for name in _TABLES if name in self.dataset.attrs}
        tables |= get_json(self.dataset, "criteria", {})
        return super().summary() | tables | {"experiments": [design.label for design in self.fitted.layout.designs]}


def _given_states(parsed: ParsedEquations, snapshot: xr.Dataset) -> Array:
    """(r,): each state's value from a column named like it, or from the column that observes it; else NaN.

    A column that has a state's name and observes something else is not that state.
    """
    available, values = variable_names(snapshot), []
    others = [name for name, tree in zip(parsed.columns, parsed.observed, strict=True) if tree != name]
    for state in parsed.states:
        column = parsed.column_of(state)
        options = [state + STATE, *([] if state in others else [state])]
        options += [] if column is None else [match(netcdf_name(parsed.columns[column]), available) or ""]
        name = next((name for name in options if name in available), None)
        if name is None and state in available:
            raise InputError(
                f"--start: in the data '{state}' is {parsed.spec.observe[state]}, not the state {state}. "
                f"Give the state in a column '{state}{STATE}'."
            )
        if name and snapshot[name].size != 1:
            raise InputError(f"--start: '{name}' must be one value per time.")
        values.append(snapshot[name].item() if name else np.nan)
    if np.isnan(values).all():
        raise InputError(f"--start has no value for any of the states {', '.join(parsed.states)} in its first row.")
    return np.array(values)
