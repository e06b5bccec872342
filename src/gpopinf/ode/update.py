"""An ODE and later measurements → its parameters, estimated again from all the data, from the earlier estimate on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.ode.equations.schema import Equations
from gpopinf.ode.estimate.diagnosis import POOR_FIT
from gpopinf.ode.estimate.pieces import fit_in_pieces
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.ode.estimate.trajectory_fit import Estimate, estimate_from, fit_ode
from gpopinf.ode.estimate.warm_start import carried_on, disagreement
from gpopinf.ode.fit import fit_sampled
from gpopinf.ode.measurements import check_measurements
from gpopinf.ode.messages import MESSAGES
from gpopinf.ode.reading.doses import own_doses, read_doses
from gpopinf.ode.reading.experiments import read_experiments
from gpopinf.ode.results.profiled import with_estimate
from gpopinf.ode.results.sampled import with_sample
from gpopinf.ode.stored import experiment_named, experiments_of, ode_of
from gpopinf.ode.tabulate import errors_and_limits
from gpopinf.paper.gp_fit import fit_gps
from gpopinf.paper.stored import gp_gains
from gpopinf.reading.arguments.new_data import NewData, horizon_after, known_times, later_inputs, listed, new_rows
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.inputs import attach_inputs, input_names, signal_of
from gpopinf.reading.observations.observations import require_real, trajectory, trajectory_count
from gpopinf.reading.observations.reading import describe_source, reading_like
from gpopinf.reading.observations.sources import expanded
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import match, netcdf_name
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import GPSettings, ReadSettings
from gpopinf.storage.store import get_json, set_json

_TABLES = {"series": np.nan, "known_sd": np.nan, "limit_side": 0.0}  # by sample and column, with their blanks
_OF_THE_OLD_FIT = ("sampled", "points", "state_columns", "training_error", "warnings", "fit_warnings", "choices")


def update_equations(model: xr.Dataset, given: NewData) -> xr.Dataset:
    """Each source, or each group in it, continues one of the model's experiments."""
    sources, reading, inputs, experiment, doses = given
    if "petab" in model.attrs:
        raise InputError("a PEtab problem's model cannot be updated. Add the measurements to it, and estimate again.")
    settings, spec = get_json(model, "settings"), ode_of(model).parsed.spec
    if not doses and own_doses(expanded(sources), spec, reading):
        warn("any doses in the new data are not used. To use them, give that table as --doses too.")
    pieces = _pieces(model, expanded(sources), spec, reading, experiment)
    series, added = _extended(model, pieces, spec, inputs, doses, reading)
    ode = ode_of(series)
    check_measurements(series, ode.parsed)
    start = fit_gps(
        series, GPSettings.parse({key: settings[key] for key in GPSettings.model_fields if key in settings})
    )
    problem, seed = (
        OdeProblem(ode, experiments_of(series, ode.parsed), settings["integrator"]),
        int(model.attrs["seed"]),
    )
    new = added[np.nonzero(series["series"].notnull().values)[0]]
    earlier = model["posterior_mean"].values[0, : len(problem.names)]  # without the states at any restarts
    if spec.varying or spec.process_noise:
        updated, findings = with_sample(start, series, fit_sampled(problem, seed, earlier)), list[Finding]()
    else:
        estimate = _renewed(problem, start, earlier, new, seed, settings.get("intervals") == "quick")
        updated = with_estimate(start, series, estimate)
        noise = np.array([get_json(model, "noise_sd").get(name, np.nan) for name in ode.parsed.columns])
        tables = (get_json(each, "parameters") for each in (model, updated))
        findings = disagreement(estimate.solutions[0].optimum, new, noise, *tables)
    MESSAGES.record(updated, *findings)
    times = series["sample_time"].values[added]
    set_json(updated, updates=listed(model, times, int(new.sum()), bool(findings)))
    return updated.assign_attrs(until=max(model.attrs["until"], horizon_after(model, known_times(updated)[-1])))


def _renewed(problem: OdeProblem, gps: xr.Dataset, earlier: Array, new: Array, seed: int, quick: bool) -> Estimate:
    if (cut := fit_in_pieces(problem, seed, earlier)) and cut.miss <= POOR_FIT / 2:
        return estimate_from(problem, [], cut, seed, quick)
    if (x := carried_on(problem, earlier, new)) is not None:
        return estimate_from(problem, [x], None, seed, quick)
    return fit_ode(problem, None, [], gp_gains(gps), gps["gp_noise"].values, seed, quick)


def _pieces(
    model: xr.Dataset, sources: Sequence[Any], spec: Equations, reading: ReadSettings, experiment: Any
) -> list[tuple[int, xr.Dataset]]:
    """The new data on the model's clock, each with the number of its experiment."""
    entries, clock, pieces = get_json(model, "experiments") or [{}] * model.sizes["trajectory"], Clock.of(model), []
    group = entries[0].get("group") if experiment is None else None
    if experiment is None and not group and len(entries) not in (1, len(sources)):
        raise InputError(
            f"the model has {len(entries)} experiments. Give a file for each, or name one with --experiment."
        )
    for k, source in enumerate(sources):
        label, options = describe_source(source), reading_like(model, source, reading)
        read = read_experiments([source], spec.model_copy(update={"group": group or False}), options)
        observations, own = require_real(read), Clock.of(read)
        times = clock.numbers(own.coordinate(observations["time"].values).values, label, own.units)
        for j in range(trajectory_count(observations)):
            name = get_json(observations, "experiments")[j]["value"] if group else experiment
            index = k % len(entries) if name is None else experiment_named(model, name)[0]
            piece = trajectory(observations.assign_coords(time=times), j)
            if options.dt:  # data without times follow on
                piece = piece.assign_coords(time=piece["time"] + known_times(model, index)[-1] + options.dt)
            pieces.append((index, piece.isel(time=new_rows(model, index, piece["time"].values, label))))
    return pieces


def _extended(
    model: xr.Dataset,
    pieces: list[tuple[int, xr.Dataset]],
    spec: Equations,
    inputs: Sequence[Any],
    doses: Sequence[Any],
    reading: ReadSettings,
) -> tuple[xr.Dataset, Array]:
    """The model's series with the new rows and any new columns, and which of its rows are new."""
    if spec.known_errors and "known_sd" not in model:
        raise InputError(
            "this model does not hold its measurements' errors, so it cannot be updated. Estimate it again."
        )
    found = [_columns(piece, spec) for _, piece in pieces]
    columns = list(dict.fromkeys([*get_json(model, "columns"), *(name for each in found for name in each)]))
    owner = np.concatenate([model["sample_trajectory"], *(np.full(each.sizes["time"], k) for k, each in pieces)])
    times = np.concatenate([model["sample_time"], *(each["time"] for _, each in pieces)])
    tables = {name: np.full((len(times), len(columns)), blank) for name, blank in _TABLES.items()}
    for name in (name for name in tables if name in model):
        tables[name][: model.sizes["sample"], : model.sizes["column"]] = model[name].values
    first = model.sizes["sample"]
    for (_, piece), own in zip(pieces, found, strict=True):
        rows, first = slice(first, first + piece.sizes["time"]), first + piece.sizes["time"]
        values = {name: table for name, (_, table) in errors_and_limits(piece, spec, own).items()}
        for name, table in (values | {"series": np.column_stack([piece[each] for each in own.values()])}).items():
            tables[name][rows, [columns.index(each) for each in own]] = table
    order = np.lexsort((times, owner))
    order = order[~np.isnan(tables["series"][order]).all(axis=1)]
    series = xr.Dataset(
        {name: (("sample", "column"), each[order]) for name, each in tables.items() if np.nan_to_num(each).any()}
        | {"sample_time": ("sample", times[order]), "sample_trajectory": ("sample", owner[order])}
        | {"start_time": model["start_time"].variable},
        attrs={key: value for key, value in model.attrs.items() if key not in _OF_THE_OLD_FIT},
    )
    continued, signals = list(dict.fromkeys(k for k, _ in pieces)), []
    if len(inputs) not in (0, 1, len(continued)):
        raise InputError(
            f"--inputs is given {len(inputs)} times for {len(continued)} experiments; give one, or one each."
        )
    for k in range(model.sizes["trajectory"]):
        later = np.sort(times[model.sizes["sample"] :][owner[model.sizes["sample"] :] == k])
        source = inputs[continued.index(k) % len(inputs)] if inputs and len(later) else None
        signals.append(later_inputs(model, k, source, reading, later) if len(later) else signal_of(model, k))
    attach_inputs(series, input_names(model), signals)
    units = dict.fromkeys(columns) | get_json(model, "column_units")
    set_json(series, columns=columns, column_units=units, experiments=_entries(model, spec, continued, doses))
    return series, order >= model.sizes["sample"]


def _columns(piece: xr.Dataset, spec: Equations) -> dict[str, str]:
    """{name in the equations: name in the data}."""
    available = [name for name in variable_names(piece) if piece[name].notnull().any()]
    found = {name: column for name in spec.columns if (column := match(netcdf_name(name), available))}
    found = {name: column for name, column in found.items() if column == name or column not in found}
    if not found or any(piece[column].dims != ("time",) for column in found.values()):
        raise InputError(f"the new data need one value per time in at least one of {', '.join(spec.columns)}.")
    return found


def _entries(model: xr.Dataset, spec: Equations, continued: list[int], doses: Sequence[Any]) -> list[dict[str, Any]]:
    """Each experiment's design without restarts. New `doses` replace its own from the end of its data on."""
    stored = get_json(model, "experiments") or [{} for _ in range(model.sizes["trajectory"])]
    entries = [{"label": f"file {k + 1}"} | entry | {"restarts": []} for k, entry in enumerate(stored)]
    schedules = read_doses(doses, spec, model, [entries[k] for k in continued]) if doses else []
    for k, schedule in zip(continued, schedules, strict=False):
        end = known_times(model, k)[-1]
        kept = [row for row in entries[k]["doses"] if row[0] < end or (row[0] == end and end not in schedule[:, 0])]
        entries[k]["doses"] = kept + schedule[schedule[:, 0] >= end].tolist()
    return entries
