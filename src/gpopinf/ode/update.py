"""Update an ODE with later measurements: estimate it again from all the data, starting from the earlier estimate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.dynamics.signal import Signal
from gpopinf.ode.equations.schema import Equations
from gpopinf.ode.estimate.diagnosis import POOR_FIT
from gpopinf.ode.estimate.pieces import fit_in_pieces
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.ode.estimate.trajectory_fit import Estimate, fit_ode, refine_candidates
from gpopinf.ode.estimate.warm_start import disagreement, refit_from_earlier
from gpopinf.ode.fit import fit_sampled
from gpopinf.ode.measurements import check_measurements
from gpopinf.ode.messages import MESSAGES
from gpopinf.ode.reading.doses import read_doses, sources_with_doses
from gpopinf.ode.reading.experiments import read_experiments
from gpopinf.ode.results.profiled import with_estimate
from gpopinf.ode.results.sampled import with_sample
from gpopinf.ode.stored import experiment_named, experiments_of, ode_of
from gpopinf.ode.tabulate import errors_and_limits
from gpopinf.paper.gp_fit import fit_gps
from gpopinf.paper.stored import gp_gains
from gpopinf.reading.arguments.new_data import (
    NewData,
    horizon_after,
    known_times,
    later_inputs,
    new_rows,
    updates_with_entry,
)
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.inputs import attach_inputs, input_names, signal_of
from gpopinf.reading.observations.observations import require_real, trajectory, trajectory_count
from gpopinf.reading.observations.reading import describe_source, inherit_read_settings
from gpopinf.reading.observations.sources import expanded
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import match, netcdf_name
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import GPSettings, ReadSettings
from gpopinf.storage.store import get_json, set_json

# The variables that have a value for each sample and column, and what each holds where it has none.
_TABLE_BLANKS = {"series": np.nan, "known_sd": np.nan, "limit_side": 0.0}
# The attributes that describe the earlier fit, and so are not carried over.
_STALE_ATTRS = ("sampled", "points", "state_columns", "training_error", "warnings", "fit_warnings", "choices")


class _Continuation(NamedTuple):
    """New rows for one of the model's experiments."""

    experiment: int
    data: xr.Dataset  # on the model's clock


def update_equations(model: xr.Dataset, given: NewData) -> xr.Dataset:
    """The model, estimated again with new data. Each source, or each group in it, continues one of its experiments."""
    sources, reading, inputs, experiment, doses = given
    if "petab" in model.attrs:
        raise InputError("a PEtab problem's model cannot be updated. Add the measurements to it, and estimate again.")
    settings = get_json(model, "settings")
    spec = ode_of(model).parsed.spec
    if not doses and sources_with_doses(expanded(sources), spec, reading):
        warn("any doses in the new data are not used. To use them, give that table as --doses too.")

    continuations = _read_continuations(model, expanded(sources), spec, reading, experiment)
    series, is_new_row = _extended_series(model, continuations, spec, inputs, doses, reading)
    ode = ode_of(series)
    check_measurements(series, ode.parsed)
    gp_settings = GPSettings.parse({key: settings[key] for key in GPSettings.model_fields if key in settings})
    gps = fit_gps(series, gp_settings)

    problem = OdeProblem(ode, experiments_of(series, ode.parsed), settings["integrator"])
    seed = int(model.attrs["seed"])
    measurement_rows = np.nonzero(series["series"].notnull().values)[0]
    is_new = is_new_row[measurement_rows]  # (measurements,)
    earlier_x = model["posterior_mean"].values[0, : len(problem.names)]  # without the states at any restarts

    findings: list[Finding] = []
    if spec.varying or spec.process_noise:
        updated = with_sample(gps, series, fit_sampled(problem, seed, earlier_x))
    else:
        estimate = _estimate_again(problem, gps, earlier_x, is_new, seed, quick=settings.get("intervals") == "quick")
        updated = with_estimate(gps, series, estimate)
        earlier_sd = np.array([get_json(model, "noise_sd").get(name, np.nan) for name in ode.parsed.columns])
        earlier_table = get_json(model, "parameters")
        updated_table = get_json(updated, "parameters")
        findings = disagreement(estimate.solutions[0].optimum, is_new, earlier_sd, earlier_table, updated_table)
    MESSAGES.record(updated, *findings)

    new_times = series["sample_time"].values[is_new_row]
    set_json(updated, updates=updates_with_entry(model, new_times, int(is_new.sum()), bool(findings)))
    horizon = horizon_after(model, known_times(updated)[-1])
    return updated.assign_attrs(until=max(model.attrs["until"], horizon))


def _estimate_again(
    problem: OdeProblem, gps: xr.Dataset, earlier_x: Array, is_new: Array, seed: int, quick: bool
) -> Estimate:
    """The first of these that succeeds: a fit with restarts, a descent from `earlier_x`, and a full search."""
    piecewise_fit = fit_in_pieces(problem, seed, earlier_x)
    if piecewise_fit and piecewise_fit.relative_error <= POOR_FIT / 2:
        return refine_candidates(problem, [], piecewise_fit, seed, quick)

    x = refit_from_earlier(problem, earlier_x, is_new)
    if x is not None:
        return refine_candidates(problem, [x], None, seed, quick)

    return fit_ode(problem, None, [], gp_gains(gps), gps["gp_noise"].values, seed, quick)


def _read_continuations(
    model: xr.Dataset, sources: Sequence[Any], spec: Equations, reading: ReadSettings, experiment: Any
) -> list[_Continuation]:
    """Read the new data, and assign them to experiments: as `experiment` says, by their group, or in order."""
    entries = get_json(model, "experiments") or [{}] * model.sizes["trajectory"]
    model_clock = Clock.of(model)
    group = entries[0].get("group") if experiment is None else None
    if experiment is None and not group and len(entries) not in (1, len(sources)):
        raise InputError(
            f"the model has {len(entries)} experiments. Give a file for each, or name one with --experiment."
        )

    continuations = []
    for source_number, source in enumerate(sources):
        label = describe_source(source)
        source_reading = inherit_read_settings(model, source, reading)
        as_read = read_experiments([source], spec.model_copy(update={"group": group or False}), source_reading)
        observations = require_real(as_read)
        source_clock = Clock.of(as_read)
        source_times = source_clock.coordinate(observations["time"].values).values
        times = model_clock.numbers(source_times, label, source_clock.units)

        for k in range(trajectory_count(observations)):
            name = get_json(observations, "experiments")[k]["value"] if group else experiment
            index = source_number % len(entries) if name is None else experiment_named(model, name)[0]
            data = trajectory(observations.assign_coords(time=times), k)
            if source_reading.dt:  # data without times begin one step after the experiment's last time
                data = data.assign_coords(time=data["time"] + known_times(model, index)[-1] + source_reading.dt)
            rows = new_rows(model, index, data["time"].values, label)
            continuations.append(_Continuation(index, data.isel(time=rows)))
    return continuations


def _extended_series(
    model: xr.Dataset,
    continuations: list[_Continuation],
    spec: Equations,
    inputs: Sequence[Any],
    doses: Sequence[Any],
    reading: ReadSettings,
) -> tuple[xr.Dataset, Array]:
    """The model's series with the new rows and any new columns, and a mask of the rows that are new."""
    if spec.known_errors and "known_sd" not in model:
        raise InputError(
            "this model does not hold its measurements' errors, so it cannot be updated. Estimate it again."
        )

    # The new rows are first put after the old ones.
    old_count = model.sizes["sample"]
    columns, tables = _stacked_tables(model, continuations, spec)
    new_experiments = [np.full(data.sizes["time"], experiment) for experiment, data in continuations]
    experiments = np.concatenate([model["sample_trajectory"], *new_experiments])
    times = np.concatenate([model["sample_time"], *(data["time"] for _, data in continuations)])

    # Then all are sorted by experiment and time, and those without a measurement are dropped.
    order = np.lexsort((times, experiments))
    order = order[~np.isnan(tables["series"][order]).all(axis=1)]
    variables: dict[str, Any] = {}
    for name, table in tables.items():
        if np.nan_to_num(table).any():
            variables[name] = (("sample", "column"), table[order])
    variables["sample_time"] = ("sample", times[order])
    variables["sample_trajectory"] = ("sample", experiments[order])
    variables["start_time"] = model["start_time"].variable
    series = xr.Dataset(variables, attrs={key: value for key, value in model.attrs.items() if key not in _STALE_ATTRS})

    continued = list(dict.fromkeys(continuation.experiment for continuation in continuations))
    signals = _extended_inputs(model, continued, experiments[old_count:], times[old_count:], inputs, reading)
    attach_inputs(series, input_names(model), signals)

    units = dict.fromkeys(columns) | get_json(model, "column_units")
    entries = _extended_entries(model, spec, continued, doses)
    set_json(series, columns=columns, column_units=units, experiments=entries)
    return series, order >= old_count


def _stacked_tables(
    model: xr.Dataset, continuations: list[_Continuation], spec: Equations
) -> tuple[list[str], dict[str, Array]]:
    """The names of the old and new columns; and each table, (samples, columns), with the new rows below the old."""
    matches = [_observed_columns(data, spec) for _, data in continuations]
    new_columns = [name for matched in matches for name in matched]
    columns = list(dict.fromkeys([*get_json(model, "columns"), *new_columns]))
    old_count = model.sizes["sample"]
    row_count = old_count + sum(data.sizes["time"] for _, data in continuations)

    tables = {}
    for name, blank in _TABLE_BLANKS.items():
        tables[name] = np.full((row_count, len(columns)), blank)
        if name in model:
            tables[name][:old_count, : model.sizes["column"]] = model[name].values

    first_row = old_count
    for (_, data), matched in zip(continuations, matches, strict=True):
        end_row = first_row + data.sizes["time"]
        positions = [columns.index(name) for name in matched]
        blocks = {name: table for name, (_, table) in errors_and_limits(data, spec, matched).items()}
        blocks["series"] = np.column_stack([data[column] for column in matched.values()])
        for name, block in blocks.items():
            tables[name][first_row:end_row, positions] = block
        first_row = end_row
    return columns, tables


def _observed_columns(data: xr.Dataset, spec: Equations) -> dict[str, str]:
    """{name in the equations: name in the data} of the observed columns that have any values."""
    available = [name for name in variable_names(data) if data[name].notnull().any()]
    matches = {}
    for name in spec.columns:
        if column := match(netcdf_name(name), available):
            matches[name] = column

    # A column that has exactly one of the names is not also a loose match for another.
    columns = {name: column for name, column in matches.items() if column == name or column not in matches}
    if not columns or any(data[column].dims != ("time",) for column in columns.values()):
        raise InputError(f"the new data need one value per time in at least one of {', '.join(spec.columns)}.")
    return columns


def _extended_inputs(
    model: xr.Dataset,
    continued: list[int],
    new_experiments: Array,
    new_times: Array,
    inputs: Sequence[Any],
    reading: ReadSettings,
) -> list[Signal]:
    """Each experiment's inputs, extended over its new rows. `inputs` has one source, or one for each of `continued`."""
    if len(inputs) not in (0, 1, len(continued)):
        raise InputError(
            f"--inputs is given {len(inputs)} times for {len(continued)} experiments; give one, or one each."
        )
    signals = []
    for k in range(model.sizes["trajectory"]):
        times = np.sort(new_times[new_experiments == k])
        if len(times):
            source = inputs[continued.index(k) % len(inputs)] if inputs else None
            signals.append(later_inputs(model, k, source, reading, times))
        else:
            signals.append(signal_of(model, k))
    return signals


def _extended_entries(
    model: xr.Dataset, spec: Equations, continued: list[int], doses: Sequence[Any]
) -> list[dict[str, Any]]:
    """Each experiment's record, without restarts. New `doses` replace the stored ones from the end of its data on."""
    stored = get_json(model, "experiments") or [{} for _ in range(model.sizes["trajectory"])]
    entries = [{"label": f"file {k + 1}"} | entry | {"restarts": []} for k, entry in enumerate(stored)]
    if not doses:
        return entries

    schedules = read_doses(doses, spec, model, [entries[k] for k in continued])
    for k, schedule in zip(continued, schedules, strict=False):
        end = known_times(model, k)[-1]
        dose_times = schedule[:, 0]
        kept = [row for row in entries[k]["doses"] if row[0] < end or (row[0] == end and end not in dose_times)]
        entries[k]["doses"] = kept + schedule[dose_times >= end].tolist()
    return entries
