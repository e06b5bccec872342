"""Reduced model and later measurements → a model whose forecast goes on from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.layout import template_of
from gpopinf.basis.sensors import at_sensors, side_by_side
from gpopinf.reading.arguments.new_data import horizon_after, known_times, later_inputs, listed, new_rows
from gpopinf.reading.arrays.grids import INPUT_VARIABLES, variable_names
from gpopinf.reading.observations.inputs import attach_inputs, input_names, signal_of
from gpopinf.reading.observations.observations import read_observations, trajectory, trajectory_count
from gpopinf.reading.observations.reading import describe_source, open_source, reading_like
from gpopinf.reading.observations.sources import expanded
from gpopinf.reading.observations.trajectories import with_seasons
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.series.assimilation import Later, update_rom
from gpopinf.series.calibration.by_lead import ByLead
from gpopinf.series.messages import MESSAGES
from gpopinf.series.mixture import Mixture
from gpopinf.settings import ColumnSearch, ReadSettings
from gpopinf.storage.packing import pack
from gpopinf.storage.store import get_json, set_json


def update_reduced(
    model: xr.Dataset, fitted: Mixture[ByLead], sources: Sequence[Any], inputs: Sequence[Any], reading: ReadSettings
) -> xr.Dataset:
    """All the `sources` are of the model's first run: its later times, or its several sensors."""
    if len(inputs) > 1:
        raise InputError("a reduced model's update takes one table of --inputs.")
    label, sources = describe_source(sources[0]), expanded(sources)
    times, points, values = measured(model, [sources] if reading.join else [[each] for each in sources], reading)
    new = new_rows(model, 0, times, label)
    times, values = times[new], values[new]
    signal = later_inputs(model, 0, inputs[0] if inputs else None, reading, times)
    horizon, settings = horizon_after(model, times[-1]), get_json(model, "settings")
    driving = with_seasons(model, signal, model.attrs["initial_time"], horizon)
    later = Later(times, points, values, driving, horizon, settings.get("outliers") == "keep")
    update, findings = update_rom(fitted, later, int(model.attrs["seed"]), settings["integrator"])
    updated = pack(model.drop_vars(INPUT_VARIABLES, errors="ignore").copy(), "update", update)
    others = [signal_of(model, k) for k in range(1, model.sizes["trajectory"])]
    attach_inputs(updated, input_names(model), [signal, *others])
    contradicts = any(each.code == "contradicted" for each in findings)
    set_json(updated, updates=listed(model, times, int(np.isfinite(values).sum()), contradicts))
    MESSAGES.record(updated, *findings)
    return updated.assign_attrs(until=horizon, updated_until=times[-1])


def measured(model: xr.Dataset, groups: list[list[Any]], reading: ReadSettings) -> tuple[Array, Array, Array]:
    """The distinct times, (m,); the points, (s,); and the values, (m, s), with any repeats averaged."""
    names, times, blocks = variable_names(template_of(model)), list[Array](), []
    for group in groups:
        options, label = reading_like(model, group[0], reading), describe_source(group[0])
        options = options if options.variables else ColumnSearch.of(options, names)
        observations = read_observations([_with_times(each) for each in group], options, clock=Clock.of(model))
        if trajectory_count(observations) > 1:
            raise InputError(f"{label} holds several runs, but an update continues one.")
        piece = trajectory(observations, 0)
        last = max(each[-1] for each in [known_times(model), *times])
        times.append(piece["time"].values + (last + options.dt if options.dt else 0))  # data without times follow on
        blocks.append(at_sensors(model, piece, label))
    points, values = side_by_side(blocks)
    if not (used := ~np.isnan(values).all(axis=1)).any():
        raise InputError(f"{describe_source(groups[0][0])} has no values at points that the model knows.")
    distinct, row = np.unique(np.concatenate(times)[used], return_inverse=True)
    sums, counts = np.zeros((2, len(distinct), len(points)))
    np.add.at(sums, row, np.nan_to_num(values[used]))
    np.add.at(counts, row, ~np.isnan(values[used]))
    return distinct, points, sums / np.where(counts > 0, counts, np.nan)


def _with_times(source: Any) -> Any:
    """A mapping of single values is one row."""
    if isinstance(source, dict) and all(np.ndim(value) == 0 for value in source.values()):
        return xr.Dataset(source)
    return open_source(source)
