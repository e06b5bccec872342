"""`gpopinf update` for a reduced model: read later measurements, and store a model that forecasts from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.layout import template_of
from gpopinf.basis.sensors import at_sensors, join_along_time
from gpopinf.reading.arguments.new_data import horizon_after, known_times, later_inputs, new_rows, updates_with_entry
from gpopinf.reading.arrays.grids import INPUT_VARIABLES, variable_names
from gpopinf.reading.observations.inputs import attach_inputs, input_names, signal_of
from gpopinf.reading.observations.observations import read_observations, trajectory, trajectory_count
from gpopinf.reading.observations.reading import describe_source, inherit_read_settings, open_source
from gpopinf.reading.observations.sources import expanded
from gpopinf.reading.observations.trajectories import with_seasons
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.series.assimilation import LaterMeasurements, update_mixture
from gpopinf.series.calibration.by_lead import ByLead
from gpopinf.series.messages import MESSAGES
from gpopinf.series.mixture import Mixture
from gpopinf.settings import ColumnSearch, ReadSettings
from gpopinf.storage.packing import pack
from gpopinf.storage.store import get_json, set_json


def update_reduced(
    model: xr.Dataset, fitted: Mixture[ByLead], sources: Sequence[Any], inputs: Sequence[Any], reading: ReadSettings
) -> xr.Dataset:
    """Assimilate the measurements in `sources`, and return the updated model as it is stored.

    All the sources belong to the model's first run. They hold its later times, or its several sensors.
    """
    if len(inputs) > 1:
        raise InputError("a reduced model's update takes one table of --inputs.")

    # Read the measurements, and keep those that are new to the model.
    label = describe_source(sources[0])
    sources = expanded(sources)
    groups = [sources] if reading.join else [[source] for source in sources]
    times, points, values = read_measurements(model, groups, reading)
    new = new_rows(model, 0, times, label)
    times = times[new]
    values = values[new]

    # The inputs must reach the new horizon.
    user_inputs = later_inputs(model, 0, inputs[0] if inputs else None, reading, times)
    horizon = horizon_after(model, times[-1])
    settings = get_json(model, "settings")
    all_inputs = with_seasons(model, user_inputs, model.attrs["initial_time"], horizon)

    keeps_outliers = settings.get("outliers") == "keep"
    later = LaterMeasurements(times, points, values, all_inputs, horizon, keeps_outliers)
    update, findings = update_mixture(fitted, later, int(model.attrs["seed"]), settings["integrator"])

    # Store the update, with the first run's longer inputs and the list of all the updates so far.
    updated = pack(model.drop_vars(INPUT_VARIABLES, errors="ignore").copy(), "update", update)
    other_runs_inputs = [signal_of(model, k) for k in range(1, model.sizes["trajectory"])]
    attach_inputs(updated, input_names(model), [user_inputs, *other_runs_inputs])
    value_count = int(np.isfinite(values).sum())
    contradicts = any(finding.code == "contradicted" for finding in findings)
    set_json(updated, updates=updates_with_entry(model, times, value_count, contradicts))
    MESSAGES.record(updated, *findings)
    return updated.assign_attrs(until=horizon, updated_until=times[-1])


def read_measurements(model: xr.Dataset, groups: list[list[Any]], reading: ReadSettings) -> tuple[Array, Array, Array]:
    """Read measurements at the model's points. The sources in each of `groups` are joined.

    Returns the distinct times, (m,); the points, (s,); and the values, (m, s), with any repeats averaged.
    """
    names = variable_names(template_of(model))
    times_by_group: list[Array] = []
    blocks = []
    for group in groups:
        options = inherit_read_settings(model, group[0], reading)
        label = describe_source(group[0])
        if not options.variables:
            options = ColumnSearch.of(options, names)
        observations = read_observations([_opened(source) for source in group], options, clock=Clock.of(model))
        if trajectory_count(observations) > 1:
            raise InputError(f"{label} holds several runs, but an update continues one.")
        run = trajectory(observations, 0)

        # Data without times of their own follow the latest time so far.
        latest = max(times[-1] for times in [known_times(model), *times_by_group])
        shift = latest + options.dt if options.dt else 0
        times_by_group.append(run["time"].values + shift)
        blocks.append(at_sensors(model, run, label))

    points, values = join_along_time(blocks)
    has_values = ~np.isnan(values).all(axis=1)
    if not has_values.any():
        raise InputError(f"{describe_source(groups[0][0])} has no values at points that the model knows.")
    distinct_times, means = _averaged_by_time(np.concatenate(times_by_group)[has_values], values[has_values])
    return distinct_times, points, means


def _averaged_by_time(times: Array, values: Array) -> tuple[Array, Array]:
    """The distinct `times`, and at each the mean of the rows of `values`, ignoring NaN."""
    distinct_times, time_of_row = np.unique(times, return_inverse=True)
    sums, counts = np.zeros((2, len(distinct_times), values.shape[1]))
    np.add.at(sums, time_of_row, np.nan_to_num(values))
    np.add.at(counts, time_of_row, ~np.isnan(values))
    return distinct_times, sums / np.where(counts > 0, counts, np.nan)


def _opened(source: Any) -> Any:
    """Open a source. A mapping of single values is one snapshot."""
    if isinstance(source, dict) and all(np.ndim(value) == 0 for value in source.values()):
        return xr.Dataset(source)
    return open_source(source)
