"""An ODE's draws as series with bands: its states, and whatever expressions of them were observed."""

import warnings

import numpy as np
import xarray as xr

from gpopinf.core.model import Draws, Scenario
from gpopinf.forecast.bands import SUFFIXES, is_stable, quantile_band, with_band
from gpopinf.io.files.store import get_json
from gpopinf.io.observations.observations import variable_names
from gpopinf.io.parsing.names import match, netcdf_name
from gpopinf.io.stored.series import trajectories_of
from gpopinf.ode.equations import ParsedEquations
from gpopinf.ode.model import OdeModel
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, ModelWarning
from gpopinf.settings import PredictSettings

STATE, OBSERVED, _REPORTED = "_state", "_observed", "_reported"  # each role ends a name that is already taken
_ROLES = {STATE: "state", OBSERVED: "observed column", _REPORTED: "reported series"}


def series_bands(
    model: xr.Dataset, fitted: OdeModel, scenario: Scenario, draws: Draws, settings: PredictSettings
) -> xr.Dataset:
    """Each state, each observed expression and each reported series, with its band."""
    ode, times, stable = fitted.ode, scenario.solved_times, is_stable(draws.paths)
    x, paths, parsed = fitted.unknowns(settings.draws, settings.seed)[stable], draws.paths[stable], ode.parsed
    theta, inputs = fitted.layout.theta(scenario.trajectory, x), scenario.inputs(times)
    rises = []
    for k, increase in enumerate(parsed.increases):
        since = np.maximum(times - _counting_periods(model, fitted, scenario, increase.column), scenario.start_time)
        earlier, rows = np.unique(since, return_inverse=True)
        before = fitted.solve(scenario, x, earlier, settings.integrator)
        total = ode.totals.of_draws(earlier, before, scenario.inputs(earlier), theta)[:, rows, k]
        rises.append(ode.totals.of_draws(times, paths, inputs, theta)[:, :, k] - total)
    observed = ode.observe.of_draws(times, np.dstack([paths, *rises]), inputs, theta)
    reported = ode.reported.of_draws(times, paths, inputs, theta)
    tables = {
        STATE: (parsed.states, paths),
        OBSERVED: (parsed.columns, observed),
        _REPORTED: (list(parsed.reported), reported),
    }

    # The mean of draws along an open interval can lie outside their band.
    centre = np.mean if getattr(fitted, "sample", None) is None else np.median
    forecast, units = xr.Dataset(), get_json(model, "column_units")
    forecast.attrs["bands"] = "quantiles of the draws" + (", about their median" if centre is np.median else "")
    names = forecast_names(parsed)
    for (name, role), stored in names.items():
        values, measured = (
            tables[role][1][:, :, tables[role][0].index(name)],
            role == OBSERVED or (name, OBSERVED) not in names,
        )
        attrs = {"units": units[name]} if measured and units.get(name) else {}
        attrs |= {"long_name": name} if stored != name else {}
        if stored != netcdf_name(name):
            warnings.warn(
                f"the name '{name}' is taken in the forecast, so the {_ROLES[role]} is '{stored}' there.",
                ModelWarning,
                stacklevel=2,
            )
        arrays = [centre(values, axis=0), *quantile_band(values.T.copy(), settings.level)]
        variables = [xr.Variable("time", array, dict(attrs)) for array in arrays]
        forecast.update(with_band(stored, variables, settings.level))
    return forecast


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


def given_states(parsed: ParsedEquations, snapshot: xr.Dataset) -> Array:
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
