"""Observations and equations → series: an ODE's measured columns. It takes the place of `reduce`."""

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.errors import InputError, suggestion
from gpopinf.io.clock import Clock
from gpopinf.io.inputs import check_coverage, input_names, signal_of
from gpopinf.io.names import match, netcdf_name
from gpopinf.io.observations import training_window, trajectory_count, variable_names
from gpopinf.io.series import series_dataset, trajectories_of
from gpopinf.io.store import set_json, stamp
from gpopinf.ode.equations import Equations, ParsedEquations, Unknown
from gpopinf.settings import WindowSettings
from gpopinf.stages.messages import record


def tabulate(observations: xr.Dataset, equations: Equations, settings: WindowSettings) -> xr.Dataset:
    """The columns that the equations observe, in the training window, and each experiment's start."""
    window = training_window(observations, settings.train_until, fewest=1)
    available = [name for name in variable_names(window) if window[name].notnull().any()]
    found = {name: match(netcdf_name(name), available) for name in equations.columns}
    for name in (name for name in equations.observe if found[name] is None):
        raise InputError(f"observe: the data have no values in a column '{name}'. {suggestion(name, available)}")
    columns = {name: column for name, column in found.items() if column and (column == name or column not in found)}
    if not columns:
        raise InputError(f"no column is named like a state. Say under `observe` what {', '.join(available)} measure.")
    for column in (column for column in columns.values() if window[column].dims != ("time",)):
        raise InputError(f"'{column}' must be one value per time. For fields, use `gpopinf fit`.")
    if len(equations.initial) not in (1, trajectory_count(window)):
        raise InputError(f"`initial` has {len(equations.initial)} entries for {trajectory_count(window)} data file(s).")

    dataset = series_dataset(np.column_stack([window[name].values for name in columns.values()]).astype(float), window)
    parsed = ParsedEquations(equations, input_names(window), list(columns))
    dataset["start_time"] = ("trajectory", _start_times(dataset, parsed))
    _check_enough(dataset, parsed)
    units = {name: window[column].attrs.get("units") for name, column in columns.items()}
    set_json(dataset, equations=equations.model_dump(), columns=list(columns), column_units=units)
    return stamp(dataset.assign_attrs(dynamics="ode"), "series", settings)


def _start_times(dataset: xr.Dataset, parsed: ParsedEquations) -> list[float]:
    clock, starts = Clock.of(dataset), []
    for k, each in enumerate(trajectories_of(dataset)):
        first, given = float(each.times[0]), parsed.spec.initial_of(k).get("time")
        if isinstance(given, Unknown):
            raise InputError("initial: time must be a number or a date.")
        start = first if given is None else clock.number(given, "initial: time")
        if start > first:
            raise InputError(f"initial: time is after the first observation, at {clock.label(first)}.")
        known = any(not isinstance(value, Unknown) for value in parsed.initial_of(k).values())
        if given is None and known and 0 < first < np.ptp(each.times):
            record(dataset, Finding("undated_initial", {"first": first}))
        check_coverage(signal_of(dataset, k), start, each.times[-1], clock, f"trajectory {k + 1}")
        starts.append(start)
    return starts


def _check_enough(dataset: xr.Dataset, parsed: ParsedEquations) -> None:
    entries = [parsed.initial_of(k) for k in range(dataset.sizes["trajectory"])]
    unknowns = len(parsed.parameters) + sum(isinstance(value, Unknown) for entry in entries for value in entry.values())
    count, times = int(dataset["series"].notnull().sum()), len(np.unique(dataset["sample_time"].values))
    if count <= unknowns or times < 3:
        raise InputError(
            f"too few times: {count} measurement(s) at {times} time(s) cannot determine {unknowns} unknown(s) and "
            "the noise. At least three times, and more measurements than unknowns, are needed."
        )
