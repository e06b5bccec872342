"""An ODE's draws as series with bands: its states, and whatever expressions of them were observed or reported."""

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

_POISSON_SIZE = 1e9  # a negative binomial of this size has no overdispersion

# The roles of a series. Each is also the suffix that its name gets if that name is already taken.
STATE = "_state"
OBSERVED = "_observed"
_REPORTED = "_reported"
_ROLE_DESCRIPTIONS = {STATE: "state", OBSERVED: "observed column", _REPORTED: "reported series"}


@dataclass(frozen=True)
class SeriesForecast(Forecast):
    """The forecast of each state, each observed expression and each reported series."""

    unknowns: Array | None = None  # of each draw, if they are not those that the scenario and the seed give

    @cached_property
    def _drawn_unknowns(self) -> Array:
        """x, (draws, unknowns)."""
        if self.unknowns is not None:
            return self.unknowns
        return np.asarray(self.model.fitted.unknowns_in(self.scenario, self.settings.draws, self.settings.seed))

    def constants(self, numbers: Array) -> dict[str, Any]:
        """The equations' constants, and the experiment's parameters and conditions in the draws with these numbers."""
        fitted = self.model.fitted
        parsed = fitted.ode.parsed
        theta = fitted.layout.theta(self.scenario.trajectory, self._drawn_unknowns[numbers])

        constants = dict(parsed.spec.constants)
        for name, values in zip([*parsed.parameters, *parsed.conditions], theta.T, strict=True):
            constants[name] = xr.Variable("path", values)
        return constants

    @cached_property
    def _tables(self) -> dict[str, tuple[list[str], Array]]:
        """For each role, its names and their values in the stable draws, (draws, times, names)."""
        fitted = self.model.fitted
        scenario = self.scenario
        ode = fitted.ode
        times = scenario.solved_times
        stable = is_stable(self.draws.paths)
        x = self._drawn_unknowns[stable]
        paths = self.draws.paths[stable]
        theta = fitted.layout.theta(scenario.trajectory, x)
        inputs = scenario.inputs(times)

        # An increase is a total's value now, less its value one counting period earlier.
        increases = []
        for k, increase in enumerate(ode.parsed.increases):
            periods = _counting_periods(self.model.dataset, fitted, scenario, increase.column)
            period_starts = np.maximum(times - periods, scenario.start_time)
            earlier_times, rows = np.unique(period_starts, return_inverse=True)
            earlier_paths = fitted.solve(scenario, x, earlier_times, self.settings.integrator)
            earlier_totals = ode.totals.of_draws(earlier_times, earlier_paths, scenario.inputs(earlier_times), theta)
            totals = ode.totals.of_draws(times, paths, inputs, theta)
            increases.append(totals[:, :, k] - earlier_totals[:, rows, k])

        observed = ode.observe.of_draws(times, np.dstack([paths, *increases]), inputs, theta)
        reported = ode.reported.of_draws(times, paths, inputs, theta)
        return {
            STATE: (ode.parsed.states, paths),
            OBSERVED: (ode.parsed.columns, observed),
            _REPORTED: (list(ode.parsed.reported), reported),
        }

    @cached_property
    def _series(self) -> dict[str, tuple[Array, dict[str, str]]]:
        """For each stored name: the stable draws, (draws, times), and the attributes."""
        stored_names = forecast_names(self.model.fitted.ode.parsed)
        units = get_json(self.model.dataset, "column_units")
        series = {}
        for (name, role), stored_name in stored_names.items():
            labels, table = self._tables[role]
            attrs = {}
            has_column_units = role == OBSERVED or (name, OBSERVED) not in stored_names
            if has_column_units and units.get(name):
                attrs["units"] = units[name]
            if stored_name != name:
                attrs["long_name"] = name
            if stored_name != netcdf_name(name):
                description = _ROLE_DESCRIPTIONS[role]
                warn(f"the name '{name}' is taken in the forecast, so the {description} is '{stored_name}' there.")
            series[stored_name] = (table[:, :, labels.index(name)], attrs)
        return series

    def band(self, level: float, noise: bool = False) -> xr.Dataset:
        """Each series' centre and its pointwise credible interval, which with `noise` is that of a new measurement.

        The centre is the mean, unless the posterior is a sample, for which it is the median: where a parameter's
        interval is unbounded, the mean of the draws can lie outside their band.
        """
        use_median = getattr(self.model.fitted, "sample", None) is not None
        description = "quantiles of the draws"
        if use_median:
            description += ", about their median"

        bands = xr.Dataset(attrs={"bands": description})
        for name, (values, attrs) in self._series.items():
            band_draws = self._with_noise(name, values) if noise else values
            centre = np.median(values, axis=0) if use_median else np.mean(values, axis=0)
            limits = quantile_band(band_draws.T.copy(), level)
            variables = [xr.Variable("time", array, dict(attrs)) for array in (centre, *limits)]
            bands.update(with_band(name, variables, level))
        return bands

    def _with_noise(self, stored_name: str, values: Array) -> Array:
        """`values`, (draws, times), with the noise of the column that measures them, if one does."""
        model = self.model.dataset
        parsed = self.model.fitted.ode.parsed
        stored_names = forecast_names(parsed)
        measured = [stored_names.get((name, OBSERVED)) or stored_names[name, STATE] for name in parsed.columns]
        if stored_name not in measured:
            return values

        column = measured.index(stored_name)
        name = parsed.columns[column]
        noise = get_json(model, "noise", {}).get(name, {})
        generator = Stream.MEASUREMENTS.generator(self.settings.seed, column)
        normal = paired_normal(generator, len(values), 1)
        if noise.get("kind") == "log-normal":
            return np.asarray(values * np.exp(noise["sd_of_logarithm"] * normal))
        if noise.get("kind") in COUNTS:
            # A negative binomial is a Poisson distribution whose rate has a gamma distribution.
            size = noise.get("size", {}).get("mean", _POISSON_SIZE)
            rates = values.clip(0, 1e15) * generator.gamma(size, 1 / size, values.shape)
            return generator.poisson(rates).astype(float)

        # Models of the paper's method and of earlier formats hold only one standard deviation for each column.
        sd = get_json(model, "noise_sd", {}).get(name)
        if not sd:
            sd = np.sqrt(np.nanmean(model["gp_noise"].values[:, column]))
        constant, linear, quadratic = get_json(model, "noise_variance", {}).get(name, (sd**2, 0, 0))
        variance = constant + linear * np.abs(values) + quadratic * values**2
        return np.asarray(values + np.sqrt(variance) * normal)

    def paths(self, numbers: Array, names: Sequence[str], dim: str = "path") -> dict[str, xr.Variable]:
        """The named series in the draws with these numbers. Each solves the equations, or is NaN if it was unstable."""
        stable = is_stable(self.draws.paths)
        rows = np.where(stable, np.cumsum(stable) - 1, -1)[numbers]  # −1 selects the row of NaN that is appended
        paths = {}
        for name in names:
            values, attrs = self._series[name]
            padded = np.vstack([values, np.full(values.shape[1], np.nan)])
            paths[name] = xr.Variable((dim, "time"), padded[rows], dict(attrs))
        return paths


def forecast_names(parsed: ParsedEquations) -> dict[tuple[str, str], str]:
    """For each series' (name, role), a stored name that no other series or band has.

    Where two would clash, the shorter name, or else the earlier, is left unchanged.
    """
    series = [(name, STATE) for name in parsed.states]
    series += [(name, OBSERVED) for name, tree in zip(parsed.columns, parsed.observed, strict=True) if tree != name]
    series += [(name, _REPORTED) for name, tree in parsed.reported.items() if tree != name or name not in parsed.states]

    taken = {"time"}
    stored_names = {}
    for k in sorted(range(len(series)), key=lambda k: len(series[k][0])):
        name, role = series[k]
        stored_name = netcdf_name(name)
        while taken & {stored_name + suffix for suffix in SUFFIXES}:
            stored_name += role
        taken |= {stored_name + suffix for suffix in SUFFIXES}
        stored_names[k] = stored_name
    return {key: stored_names[k] for k, key in enumerate(series)}


def _counting_periods(model: xr.Dataset, fitted: OdeModel, scenario: Scenario, column: int) -> Array:
    """The period of an increase at each time: that of the data's count which covers it, or else of their last count.

    A forecast from a new start has the median period throughout.
    """
    data = trajectories_of(model)
    # The periods are those of the forecast's experiment, or else of the first that measures this column.
    candidates = [scenario.trajectory, *range(len(data))]
    experiment = next(k for k in candidates if not np.isnan(data[k].values[:, column]).all())

    is_measured = ~np.isnan(data[experiment].values[:, column])
    boundaries = np.union1d(data[experiment].times[is_measured], fitted.layout.designs[experiment].start)
    periods = np.diff(boundaries)
    if scenario.start is not None:
        return np.full(len(scenario.times), np.median(periods))

    rounding = 1e-9 * periods.min()
    covering = np.searchsorted(boundaries[1:], scenario.times - rounding)
    return periods[np.minimum(covering, len(periods) - 1)]
