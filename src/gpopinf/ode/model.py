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
_SUMMARY_TABLES = (
    "parameters",
    "initial_states",
    "derived",
    "correlations",
    "optima",
    "noise_sd",
    "noise",
    "spreads",
    "individuals",
    "process_noise",
)


class EquationModel(Model):
    """An ODE whose parameters were estimated, by the paper's method or by the refined one."""

    diagnostics = "equations"
    state_name = "state"
    follows_data_step = False
    forecast_type = SeriesForecast
    messages = MESSAGES
    is_cheap = True
    has_experiments = True

    fitted: OdeModel

    def __init__(self, dataset: xr.Dataset) -> None:
        fitted = paper_ode_of(dataset) if dataset.attrs["method"] == "paper" else refined_ode_of(dataset)
        super().__init__(dataset, fitted)

    @property
    def outputs(self) -> list[str]:
        """The stored names of its states, its observed columns and its reported series."""
        return list(forecast_names(self.fitted.ode.parsed).values())

    @property
    def state_labels(self) -> list[str]:
        """The states' names in the equations."""
        return list(self.fitted.ode.parsed.states)

    @cached_property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's 95% interval. Where that is unbounded, a quantile of the draws takes the limit's place."""
        table = get_json(self.dataset, "parameters")
        draws = self.fitted.unknowns(1000, 0)
        names = list(table)[: self.fitted.layout.parameter_count]  # a PEtab problem's noise parameters come after

        limits = np.array([[table[name]["lower"], table[name]["upper"]] for name in names], dtype=float)
        quantiles = np.quantile(draws[:, : len(names)], [0.025, 0.975], axis=0).T
        limits = np.where(np.isfinite(limits), limits, quantiles)
        return {name: (low, high) for name, (low, high) in zip(names, limits.tolist(), strict=True)}

    @property
    def quantities(self) -> dict[str, Any]:
        """The entries of `report` that are functions of a whole path."""
        return dict(self.fitted.ode.parsed.over_paths)

    @property
    def constant_names(self) -> list[str]:
        """The names of the parameters, the conditions and the constants."""
        parsed = self.fitted.ode.parsed
        return [*parsed.parameters, *parsed.conditions, *parsed.spec.constants]

    @cached_property
    def unseen(self) -> Model:
        """The model of a new member of the population. It needs a parameter that varies."""
        if not self.fitted.ode.parsed.spec.varying:
            raise InputError(
                "--new-experiment needs a population: give a parameter `varies: true`, and estimate again."
            )
        return EquationModel(with_unseen_experiments(self.dataset))

    def read_cases(self, given: Any, reading: ReadSettings, flag: str = "--parameters") -> Array:
        """Read values for any of the parameters: (cases, parameters), or (parameters,) for one case; NaN if not given.

        The plain name of a parameter that each experiment has for itself sets it in all of them.
        """
        layout = self.fitted.layout
        names = layout.names[: layout.parameter_count]
        sources = layout.sources[: layout.parameter_count]
        rows = read_rows(given, reading, flag, [*names, *sources])

        points = np.full((len(rows.values), len(names)), np.nan)
        for name, column in zip(rows.names, rows.values.T, strict=True):
            positions = [k for k in range(len(names)) if name in (names[k], sources[k])]
            if not positions:
                raise InputError(f"{flag}: the model has no parameter '{name}'. {suggestion(name, sources)}")
            points[:, positions] = column[:, None]
        return points[0] if is_one_case(given) else points

    def estimates(self, count: int, seed: int) -> Array:
        """Independent draws of the parameters, (count, parameters). Each is the first of an antithetic pair."""
        return self.fitted.unknowns(2 * count, seed)[::2, : self.fitted.layout.parameter_count]

    @cached_property
    def _draws_for_seed(self) -> Callable[[int], Array]:
        """A function from a seed to independent draws of all the unknowns, which remembers its last result."""

        @lru_cache(1)
        def draws(seed: int) -> Array:
            return self.fitted.unknowns(2 * _MOST_DRAWS, seed)[::2]

        return draws

    def solved_at(self, scenario: Scenario, points: Array, draw: tuple[int, int] | None = None) -> Forecast:
        """Solve the equations for each row of parameters in `points`.

        The initial states, and any parameter that is NaN, are at their estimates; or, if `draw` gives a seed and a
        number, as in that draw.
        """
        baseline = self.fitted.posterior.mean[0]
        if draw is not None:
            seed, number = draw
            baseline = self._draws_for_seed(seed)[number % _MOST_DRAWS]
        x = self.fitted.layout.with_parameters(np.tile(baseline, (len(points), 1)), points)

        settings = PredictSettings()
        scenario = replace(scenario, parameters=points)
        paths = self.fitted.solve(scenario, x, scenario.solved_times, settings.integrator)
        return SeriesForecast(self, scenario, Draws(paths, 0), settings, unknowns=x)

    def experiment(self, name: Any, doses: Any) -> tuple[int, Array | None]:
        """The index of the experiment with this group value, label or number, and the schedule of any new `doses`."""
        if self.dataset.attrs["method"] == "paper":  # the paper's model has only one start
            return super().experiment(name, doses)
        index, entry = experiment_named(self.dataset, name)
        if doses is None:
            return index, None
        return index, read_doses([doses], self.fitted.ode.parsed.spec, self.dataset, [entry])[0]

    def start_reading(self, reading: ReadSettings) -> ReadSettings:
        """The settings that find, in a table of a new start, the states and the columns that observe them."""
        states = self.state_labels
        suffixed_states = [name + STATE for name in states]
        return ColumnSearch.of(reading, [*states, *suffixed_states, *get_json(self.dataset, "columns")])

    def start_values(self, snapshots: xr.Dataset) -> Array:
        """The states in the first row of `snapshots`, (1, r)."""
        return _given_states(self.fitted.ode.parsed, snapshots.isel(time=[0]))[None]

    def _updated(self, new: NewData) -> xr.Dataset:
        from gpopinf.ode.update import update_equations

        return update_equations(self.dataset, new)

    def summary(self) -> dict[str, Any]:
        """The summary of any model, with the tables of the estimates and the experiments' labels."""
        tables = {name: get_json(self.dataset, name) for name in _SUMMARY_TABLES if name in self.dataset.attrs}
        tables |= get_json(self.dataset, "criteria", {})
        labels = [design.label for design in self.fitted.layout.designs]
        return super().summary() | tables | {"experiments": labels}


def _given_states(parsed: ParsedEquations, snapshot: xr.Dataset) -> Array:
    """The states in one snapshot, (r,), with NaN for those that it does not give."""
    available = variable_names(snapshot)
    values = []
    for state in parsed.states:
        name = _variable_of_state(parsed, state, available)
        if name and snapshot[name].size != 1:
            raise InputError(f"--start: '{name}' must be one value per time.")
        values.append(snapshot[name].item() if name else np.nan)
    if np.isnan(values).all():
        raise InputError(f"--start has no value for any of the states {', '.join(parsed.states)} in its first row.")
    return np.array(values)


def _variable_of_state(parsed: ParsedEquations, state: str, available: list[str]) -> str | None:
    """The `available` variable that is named like the state, or else the one that observes it.

    A column that has a state's name and observes something else is not that state.
    """
    expression_columns = [name for name, tree in zip(parsed.columns, parsed.observed, strict=True) if tree != name]
    candidates = [state + STATE]
    if state not in expression_columns:
        candidates.append(state)
    column = parsed.column_of(state)
    if column is not None:
        candidates.append(match(netcdf_name(parsed.columns[column]), available) or "")

    for name in candidates:
        if name in available:
            return name
    if state in available:
        raise InputError(
            f"--start: in the data '{state}' is {parsed.spec.observe[state]}, not the state {state}. "
            f"Give the state in a column '{state}{STATE}'."
        )
    return None
