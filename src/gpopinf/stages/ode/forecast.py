"""An ODE's draws as series with bands: its states, and whatever expressions of them were observed."""

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.core.model import Draws, Scenario
from gpopinf.errors import InputError
from gpopinf.forecast.bands import is_stable, quantile_band, with_band
from gpopinf.io.names import match, netcdf_name
from gpopinf.io.observations import variable_names
from gpopinf.io.store import get_json
from gpopinf.ode.equations import ParsedEquations
from gpopinf.ode.model import OdeModel
from gpopinf.settings import PredictSettings


def series_bands(
    model: xr.Dataset, fitted: OdeModel, scenario: Scenario, draws: Draws, settings: PredictSettings
) -> xr.Dataset:
    """Each state and each observed expression, with its band."""
    parsed, times, stable = fitted.ode.parsed, scenario.solved_times, is_stable(draws.paths)
    theta = fitted.unknowns(settings.draws, settings.seed)[stable, : len(parsed.parameters)]
    observed = fitted.ode.observe_draws(times, draws.paths[stable], scenario.inputs(times), theta)
    series = dict(zip(parsed.states, draws.paths[stable].T, strict=True))
    series |= {
        name: observed[:, :, k].T
        for k, name in enumerate(parsed.columns)
        if parsed.observed[k] != name and name not in series
    }
    forecast, units = xr.Dataset(attrs={"bands": "quantiles of the draws"}), get_json(model, "column_units")
    for name, values in series.items():
        attrs = {"units": units[name]} if units.get(name) else {}
        attrs |= {"long_name": name} if netcdf_name(name) != name else {}
        arrays = [values.mean(axis=1), *quantile_band(values.copy(), settings.level)]
        variables = [xr.Variable("time", array, dict(attrs)) for array in arrays]
        forecast.update(with_band(netcdf_name(name), variables, settings.level))
    return forecast


def given_states(parsed: ParsedEquations, snapshot: xr.Dataset) -> Array:
    """(r,): each state's value from a column named like it, or from the column that observes it; else NaN."""
    available, values = variable_names(snapshot), []
    for state in parsed.states:
        column = parsed.column_of(state)
        name = state if state in available or column is None else match(netcdf_name(parsed.columns[column]), available)
        if name in available and snapshot[name].size != 1:
            raise InputError(f"--start: '{name}' must be one value per time.")
        values.append(snapshot[name].item() if name in available else np.nan)
    if np.isnan(values).all():
        raise InputError(f"--start has no value for any of the states {', '.join(parsed.states)} in its first row.")
    return np.array(values)
