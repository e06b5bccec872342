"""The forecast of an ODE: its states, and whatever expressions of them were observed."""

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.dynamics.integrate import solve_ensemble
from gpopinf.errors import InputError
from gpopinf.forecast.bands import quantile_band, stable_only, with_band
from gpopinf.io.names import match, netcdf_name
from gpopinf.io.observations import variable_names
from gpopinf.io.store import get_json, note
from gpopinf.ode.draws import draw_unknowns
from gpopinf.ode.problem import initial_states, ode_control
from gpopinf.ode.system import Ode
from gpopinf.settings import PredictSettings
from gpopinf.stages.common import is_refined, ode_of, posterior_of
from gpopinf.stages.scenario import Scenario


def parameter_draws(model: xr.Dataset, draws: int, seed: int) -> Array:
    """(draws, unknowns): the parameters, then any initial states that the refined method estimated."""
    gaussian = posterior_of(model)
    if not is_refined(model):
        return gaussian.transform(np.random.default_rng([seed, 3]).standard_normal((draws, gaussian.mean.size)))
    bounds, logarithmic = (
        (model["lower_bound"].values, model["upper_bound"].values),
        model["logarithmic"].values > 0,
    )
    return draw_unknowns(gaussian.mean[0], gaussian.factor[0], logarithmic, model.attrs["freedom"], bounds, draws, seed)


def predict_ode(
    model: xr.Dataset, scenario: Scenario, settings: PredictSettings, experiment: int = 0
) -> tuple[xr.Dataset, Array, int]:
    """The forecast's variables, the draws of the states, and how many could not be integrated."""
    ode, forecast = ode_of(model), xr.Dataset(attrs={"bands": "quantiles of the draws"})
    parsed, x = ode.parsed, parameter_draws(model, settings.draws, settings.seed)
    theta = x[:, : len(parsed.parameters)]
    start = (
        initial_states(ode, experiment, x) if is_refined(model) else np.tile(model["initial_state"].values, (len(x), 1))
    )
    if scenario.snapshot is not None:
        given = _given_states(ode, scenario.snapshot)
        start = np.where(np.isnan(given), start, given)
        if kept := [state for state, value in zip(parsed.states, given, strict=True) if np.isnan(value)]:
            note(
                forecast,
                "warnings",
                f"--start has no value for {', '.join(kept)}; the model's initial one is used.",
            )
    times = np.maximum(scenario.times, scenario.start_time)
    span = max(np.ptp(model["sample_time"].values), (times[-1] - scenario.start_time) / 100)
    control = ode_control(model["state_size"].values, span, settings.integrator)
    paths = solve_ensemble(ode.field(scenario.signal), control, theta, start, scenario.start_time, times)
    stable = stable_only(paths)
    observed = ode.observe_draws(times, paths[stable], scenario.signal(times), theta[stable])
    series = dict(zip(parsed.states, paths[stable].T, strict=True))
    series |= {
        name: observed[:, :, k].T
        for k, name in enumerate(parsed.columns)
        if parsed.observed[k] != name and name not in series
    }
    units = get_json(model, "column_units")
    for name, draws in series.items():
        arrays = [draws.mean(axis=1), *quantile_band(draws.copy(), settings.level)]
        attrs = {"units": units[name]} if units.get(name) else {}
        attrs |= {"long_name": name} if netcdf_name(name) != name else {}
        forecast.update(
            with_band(netcdf_name(name), [xr.Variable("time", a, dict(attrs)) for a in arrays], settings.level)
        )
    return forecast, paths, int(np.sum(~stable))


def _given_states(ode: Ode, snapshot: xr.Dataset) -> Array:
    """Each state's value from a column named like it, or from the column that observes it; else NaN."""
    parsed, available, values = ode.parsed, variable_names(snapshot), []
    for state in parsed.states:
        column = parsed.column_of(state)
        name = state if state in available or column is None else match(netcdf_name(parsed.columns[column]), available)
        if name in available and snapshot[name].size != 1:
            raise InputError(f"--start: '{name}' must be one value per time.")
        values.append(snapshot[name].item() if name in available else np.nan)
    if np.isnan(values).all():
        raise InputError(f"--start has no value for any of the states {', '.join(parsed.states)} in its first row.")
    return np.array(values)
