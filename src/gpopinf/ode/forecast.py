"""An ODE's draws as series with bands: its states, and whatever expressions of them were observed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.model import Scenario
from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.forecast.bands import SUFFIXES, is_stable, quantile_band, with_band
from gpopinf.models.base import Forecast
from gpopinf.ode.equations.schema import COUNTS, ParsedEquations
from gpopinf.ode.estimate.fitted import OdeModel
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.reading.parsing.names import netcdf_name
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import warn
from gpopinf.storage.store import get_json

_POISSON = 1e9  # the size of a negative binomial that has no excess scatter
STATE, OBSERVED, _REPORTED = "_state", "_observed", "_reported"  # each role ends a name that is already taken
_ROLES = {STATE: "state", OBSERVED: "observed column", _REPORTED: "reported series"}


@dataclass(frozen=True)
class SeriesForecast(Forecast):
    """Each state, each observed expression and each reported series."""

    unknowns: Array | None = None  # of each draw, if they are not the scenario's own

    @cached_property
    def _x(self) -> Array:
        """(draws, unknowns)."""
        if self.unknowns is not None:
            return self.unknowns
        return np.asarray(self.model.fitted.unknowns_in(self.scenario, self.settings.draws, self.settings.seed))

    def constants(self, numbers: Array) -> dict[str, Any]:
        """With the experiment's own values, its conditions and the equations' constants."""
        layout, parsed, x = self.model.fitted.layout, self.model.fitted.ode.parsed, self._x[numbers]
        theta = zip([*parsed.parameters, *parsed.conditions], layout.theta(self.scenario.trajectory, x).T, strict=True)
        return {**parsed.spec.constants, **{name: xr.Variable("path", values) for name, values in theta}}

    @cached_property
    def _tables(self) -> dict[str, tuple[list[str], Array]]:
        """For each role, its names and their values in the stable draws, (draws, T, names)."""
        fitted, scenario, settings = self.model.fitted, self.scenario, self.settings
        ode, times, stable = fitted.ode, scenario.solved_times, is_stable(self.draws.paths)
        x, paths, parsed = self._x[stable], self.draws.paths[stable], ode.parsed
        theta, inputs = fitted.layout.theta(scenario.trajectory, x), scenario.inputs(times)
        rises = []
        for k, increase in enumerate(parsed.increases):
            periods = _counting_periods(self.model.dataset, fitted, scenario, increase.column)
            earlier, rows = np.unique(np.maximum(times - periods, scenario.start_time), return_inverse=True)
            before = fitted.solve(scenario, x, earlier, settings.integrator)
            total = ode.totals.of_draws(earlier, before, scenario.inputs(earlier), theta)[:, rows, k]
            rises.append(ode.totals.of_draws(times, paths, inputs, theta)[:, :, k] - total)
        return {
            STATE: (parsed.states, paths),
            OBSERVED: (parsed.columns, ode.observe.of_draws(times, np.dstack([paths, *rises]), inputs, theta)),
            _REPORTED: (list(parsed.reported), ode.reported.of_draws(times, paths, inputs, theta)),
        }

    @cached_property
    def _series(self) -> dict[str, tuple[Array, dict[str, str]]]:
        """By stored name: the stable draws, (draws, T), and the attributes."""
        names, units, series = (
            forecast_names(self.model.fitted.ode.parsed),
            get_json(self.model.dataset, "column_units"),
            {},
        )
        for (name, role), stored in names.items():
            labels, table = self._tables[role]
            measured = role == OBSERVED or (name, OBSERVED) not in names
            attrs = {"units": units[name]} if measured and units.get(name) else {}
            attrs |= {"long_name": name} if stored != name else {}
            if stored != netcdf_name(name):
                warn(f"the name '{name}' is taken in the forecast, so the {_ROLES[role]} is '{stored}' there.")
            series[stored] = table[:, :, labels.index(name)], attrs
        return series

    def band(self, level: float, noise: bool = False) -> xr.Dataset:
        """The mean of draws along an open interval can lie outside their band, so a sample has its median."""
        centre = np.mean if getattr(self.model.fitted, "sample", None) is None else np.median
        bands = xr.Dataset(attrs={"bands": "quantiles of the draws" + ", about their median" * (centre is np.median)})
        for name, (values, attrs) in self._series.items():
            spread = self._measured(name, values) if noise else values
            arrays = [centre(values, axis=0), *quantile_band(spread.T.copy(), level)]
            bands.update(with_band(name, [xr.Variable("time", array, dict(attrs)) for array in arrays], level))
        return bands

    def _measured(self, stored: str, values: Array) -> Array:
        """`values` with the noise of the column that measures them, if one does."""
        model, parsed = self.model.dataset, self.model.fitted.ode.parsed
        names = forecast_names(parsed)
        columns = [names.get((name, OBSERVED)) or names[name, STATE] for name in parsed.columns]
        if stored not in columns:
            return values
        k = columns.index(stored)
        name, generator = parsed.columns[k], Stream.MEASUREMENTS.generator(self.settings.seed, k)
        noise, normal = get_json(model, "noise", {}).get(name, {}), paired_normal(generator, len(values), 1)
        if noise.get("kind") == "log-normal":
            return np.asarray(values * np.exp(noise["sd_of_logarithm"] * normal))
        if noise.get("kind") in COUNTS:
            size = noise.get("size", {}).get("mean", _POISSON)
            return generator.poisson(values.clip(0, 1e15) * generator.gamma(size, 1 / size, values.shape)).astype(float)
        # Models of the paper's method and of earlier formats hold only one level for each column.
        level = get_json(model, "noise_sd", {}).get(name) or np.sqrt(np.nanmean(model["gp_noise"].values[:, k]))
        a, b, c = get_json(model, "noise_variance", {}).get(name, (level**2, 0, 0))
        return np.asarray(values + np.sqrt(a + b * np.abs(values) + c * values**2) * normal)

    def paths(self, numbers: Array, names: Sequence[str], dim: str = "path") -> dict[str, xr.Variable]:
        """Each is a solution of the equations, or NaN if there was none."""
        stable, paths = is_stable(self.draws.paths), {}
        rows = np.where(stable, np.cumsum(stable) - 1, -1)[numbers]
        for name in names:
            values, attrs = self._series[name]
            padded = np.vstack([values, np.full(values.shape[1], np.nan)])
            paths[name] = xr.Variable((dim, "time"), padded[rows], dict(attrs))
        return paths


def forecast_names(parsed: ParsedEquations) -> dict[tuple[str, str], str]:
    """For each series' (name, role), a name that no other series or band has. The shorter or earlier keeps its own."""
    names = [(name, STATE) for name in parsed.states]
    names += [(name, OBSERVED) for name, tree in zip(parsed.columns, parsed.observed, strict=True) if tree != name]
    names += [(name, _REPORTED) for name, tree in parsed.reported.items() if tree != name or name not in parsed.states]
    taken, stored = {"time"}, {}
    for k, (name, role) in sorted(enumerate(names), key=lambda pair: len(pair[1][0])):
        name = netcdf_name(name)
        while taken & {name + suffix for suffix in SUFFIXES}:
            name += role
        taken |= {name + suffix for suffix in SUFFIXES}
        stored[k] = name
    return {pair: stored[k] for k, pair in enumerate(names)}


def _counting_periods(model: xr.Dataset, fitted: OdeModel, scenario: Scenario, column: int) -> Array:
    """The period of an increase at each time: that of the data's count which covers it, or else of their last."""
    data, designs = trajectories_of(model), fitted.layout.designs
    k = next(k for k in [scenario.trajectory, *range(len(data))] if not np.isnan(data[k].values[:, column]).all())
    ends = np.union1d(data[k].times[~np.isnan(data[k].values[:, column])], designs[k].start)
    periods = np.diff(ends)
    if scenario.start is not None:
        return np.full(len(scenario.times), np.median(periods))
    return periods[np.minimum(np.searchsorted(ends[1:], scenario.times - 1e-9 * periods.min()), len(periods) - 1)]
