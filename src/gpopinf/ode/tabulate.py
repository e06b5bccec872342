"""Observations and equations → series: an ODE's measured columns. It takes the place of `reduce`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.expressions import names_in
from gpopinf.ode.equations.design import Layout
from gpopinf.ode.equations.schema import Equations, ParsedEquations, Unknown
from gpopinf.ode.measurements import check_measurements
from gpopinf.ode.messages import MESSAGES
from gpopinf.ode.reading.doses import read_doses
from gpopinf.ode.stored import LIMIT_SIDE, designs_of
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.inputs import check_coverage, input_names, signal_of
from gpopinf.reading.observations.observations import TRAJECTORY, training_window, trajectory_count
from gpopinf.reading.observations.trajectories import series_dataset, trajectories_of
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import match, netcdf_name
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, counted, suggestion
from gpopinf.settings import WindowSettings
from gpopinf.storage.store import get_json, set_json, stamp

# Limits on the gap before the last time or after the first, relative to the span of all the other times.
_GAP_RATIO_WARNED = 1e3
_GAP_RATIO_REFUSED = 1e5


def tabulate(
    observations: xr.Dataset,
    equations: Equations,
    settings: WindowSettings,
    doses: Sequence[Any] = (),
    is_stated: bool = False,
) -> xr.Dataset:
    """The columns that the equations observe, in the training window, and each experiment's design.

    `doses` are tables in place of the files of `settings.doses`. If the problem `is_stated` in full, with its
    noise and bounds, any number of measurements will do.
    """
    experiment_count = trajectory_count(observations)
    conditions = _condition_columns(observations, equations)
    window = _training_rows(observations, equations, list(conditions.values()), settings)
    dose_sources = doses or settings.doses
    if dose_sources and not equations.doses:
        raise InputError(
            "--doses is given, but the equations do not say what jumps. Add `doses: {state: column}`, "
            "and leave that column out of the state's rate."
        )
    columns = _observed_columns(window, equations)
    _check_entry_counts(equations, experiment_count)
    parsed = ParsedEquations(equations, input_names(window), list(columns), list(conditions))

    values = np.column_stack([window[column].values for column in columns.values()]).astype(float)
    dataset = series_dataset(values, window)
    dataset = dataset.assign(errors_and_limits(window, equations, columns))

    entries = _experiment_entries(observations, settings.group or equations.group)
    schedules = read_doses(dose_sources, equations, observations, entries)
    for k, entry in enumerate(entries):
        entry["conditions"] = {
            name: _condition_value(observations, column, k, entry["label"]) for name, column in conditions.items()
        }
        entry["doses"] = schedules[k]
    units = {name: window[column].attrs.get("units") for name, column in columns.items()}
    set_json(dataset, equations=equations.model_dump(), columns=list(columns), column_units=units, experiments=entries)
    dataset["start_time"] = ("trajectory", _start_times(dataset, parsed, schedules))

    _check_outlying_times(dataset)
    check_measurements(dataset, parsed)
    if not is_stated:
        _check_estimable(dataset, parsed)
    data_names = list(columns.values())
    _note_missing_counts(dataset, observations, [data_names[increase.column] for increase in parsed.increases])
    return stamp(dataset.assign_attrs(dynamics="ode"), "series", settings)


def _condition_columns(observations: xr.Dataset, equations: Equations) -> dict[str, str]:
    """{name in the equations: name in the data} of the conditions, which are undeclared names that are not inputs."""
    available = variable_names(observations)
    columns = {}
    for name in equations.conditions:
        if name in input_names(observations):
            continue
        if column := match(name, available):
            columns[name] = column
    return columns


def _training_rows(
    observations: xr.Dataset, equations: Equations, condition_columns: list[str], settings: WindowSettings
) -> xr.Dataset:
    """The rows of the training window that hold a measurement."""
    available = variable_names(observations)
    matches = [match(netcdf_name(name), available) for name in equations.columns]
    measured = [column for column in matches if column]
    for column in [*measured, *condition_columns]:
        if observations[column].dims != ("time",):
            raise InputError(f"'{column}' must be one value per time. For fields, use `gpopinf fit`.")

    # The inputs are hidden from `training_window`, because `_start_times` checks them from each experiment's start.
    rows = _blank_unmeasured_rows(observations, measured).assign_attrs(input_names="[]")
    window = training_window(rows, settings.train_until, fewest=1)
    set_json(window, input_names=input_names(observations))
    return window


def _blank_unmeasured_rows(observations: xr.Dataset, measured: list[str]) -> xr.Dataset:
    """The observations with NaN throughout each row that has only conditions or errors."""
    if not measured:
        return observations
    has_measurement = np.any([observations[name].notnull().values for name in measured], axis=0)
    blanked = {}
    for name in variable_names(observations):
        if observations[name].dims == ("time",) and name not in measured:
            blanked[name] = observations[name].variable.where(has_measurement)
    return observations.assign(blanked)


def _observed_columns(window: xr.Dataset, equations: Equations) -> dict[str, str]:
    """{name in the equations: name in the data} of the observed columns that have any values."""
    available = [name for name in variable_names(window) if window[name].notnull().any()]
    matches = {name: match(netcdf_name(name), available) for name in equations.columns}
    for name in equations.observe:
        if matches[name] is None:
            raise InputError(f"observe: the data have no values in a column '{name}'. {suggestion(name, available)}")

    # A column that has exactly one of the names is not also a loose match for another.
    columns = {name: column for name, column in matches.items() if column and (column == name or column not in matches)}
    if not columns:
        raise InputError(f"no column is named like a state. Say under `observe` what {', '.join(available)} measure.")
    return columns


def _check_entry_counts(equations: Equations, count: int) -> None:
    """`initial` and `steady_start` must have one entry for all the `count` experiments, or one for each."""
    if len(equations.initial) not in (1, count):
        raise InputError(f"`initial` has {len(equations.initial)} entries for {counted(count, 'experiment')}.")
    resets = equations.steady_start
    if isinstance(resets, list) and len(resets) not in (0, 1, count):
        raise InputError(f"`steady_start` has {len(resets)} entries for {counted(count, 'experiment')}.")


def _experiment_entries(observations: xr.Dataset, group: str | bool | None) -> list[dict[str, Any]]:
    """The record of each experiment: its label, and its value of `group` if the data were split."""
    entries = get_json(observations, "experiments")
    if not entries:
        entries = [{"label": f"file {k + 1}"} for k in range(trajectory_count(observations))]
    if group and "group" not in entries[0]:
        raise InputError(f"these observations were not split by '{group}' when they were read. Give one file for each.")
    return entries


def errors_and_limits(window: xr.Dataset, equations: Equations, columns: dict[str, str]) -> dict[str, Any]:
    """The variables `known_sd` and `limit_side` of these columns. One that would be blank throughout is left out."""
    shape = (window.sizes["time"], len(columns))
    errors = np.full(shape, np.nan)
    sides = np.zeros(shape)
    for k, (name, column) in enumerate(columns.items()):
        sd = equations.known_errors.get(name, np.nan)
        if isinstance(sd, str):
            error_column = match(netcdf_name(sd), variable_names(window))
            if error_column is None:
                raise InputError(f"noise: the data have no column '{sd}', for the errors of '{name}'.")
            errors[:, k] = window[error_column].values
        else:
            errors[:, k] = sd
        if column + LIMIT_SIDE in window:
            sides[:, k] = np.nan_to_num(window[column + LIMIT_SIDE].values)

    tables = {"known_sd": errors, "limit_side": sides}
    return {name: (("sample", "column"), table) for name, table in tables.items() if np.nan_to_num(table).any()}


def _condition_value(observations: xr.Dataset, column: str, experiment: int, label: str) -> float:
    """The single value that a condition has in one experiment."""
    values = observations[column].values[observations[TRAJECTORY].values == experiment]
    distinct = np.unique(values[~np.isnan(values)])
    if not len(distinct):
        raise InputError(f"the equations use '{column}', which has no value in {label}.")
    if len(distinct) > 1:
        raise InputError(
            f"the equations use '{column}', which changes within {label}. If it tells experiments apart, split them "
            f"with `group: {column}`; if it varies in time, give it in --inputs."
        )
    return float(distinct[0])


def _start_times(dataset: xr.Dataset, parsed: ParsedEquations, schedules: list[Array]) -> list[float]:
    """Each experiment's start time. Its inputs must cover the interval from then to its last observation."""
    clock = Clock.of(dataset)
    starts = []
    for k, (data, doses) in enumerate(zip(trajectories_of(dataset), schedules, strict=True)):
        start = _start_time(dataset, parsed, k, data.times, doses, clock)
        _note_dose_at_sample(dataset, parsed, data.times, doses)
        try:
            check_coverage(signal_of(dataset, k), start, data.times[-1], clock, f"trajectory {k + 1}")
        except InputError as error:
            raise InputError(f"{error} If their rows are doses, use `doses` in the equations, and --doses.") from None
        starts.append(start)
    return starts


def _start_time(
    dataset: xr.Dataset, parsed: ParsedEquations, experiment: int, times: Array, doses: Array, clock: Clock
) -> float:
    """The time that `initial` gives, or else that of the experiment's first observation or dose."""
    first_event = float(doses[:, 0].min(initial=times[0]))
    stated_time = parsed.spec.initial_of(experiment).get("time")
    if isinstance(stated_time, Unknown):
        raise InputError("initial: time must be a number or a date.")

    if stated_time is None:
        # If the data begin shortly after time zero, a known initial state was probably meant for time zero.
        has_known_state = any(not isinstance(value, Unknown) for value in parsed.initial_of(experiment).values())
        if has_known_state and first_event == times[0] and 0 < first_event < np.ptp(times):
            MESSAGES.record(dataset, Finding("undated_initial", {"first": first_event}))
        return first_event

    start = clock.number(stated_time, "initial: time")
    if start > first_event:
        event = "observation" if first_event == times[0] else "dose"
        raise InputError(f"initial: time is after the first {event}, at {clock.label(first_event)}.")
    return start


def _note_dose_at_sample(dataset: xr.Dataset, parsed: ParsedEquations, times: Array, doses: Array) -> None:
    """Note, once, that a dosed state is measured at the time of a bolus: the measurement is taken to come first."""
    bolus_times = doses[doses[:, -1] == 0, 0]
    shared_times = np.intersect1d(bolus_times, times)
    observed_dosed_states = names_in(("+", *parsed.observed)) & set(parsed.spec.doses)
    if len(shared_times) and observed_dosed_states and not dataset.attrs.get("dose_at_sample"):
        MESSAGES.record(dataset, Finding("dose_at_sample", {"time": shared_times[0]}))
        dataset.attrs["dose_at_sample"] = 1


def _check_outlying_times(dataset: xr.Dataset) -> None:
    """Refuse or note a first or last time far from the others: one mistyped time would make every solution slow."""
    for data in trajectories_of(dataset):
        times = np.unique(data.times)
        if len(times) <= 3:
            continue
        for extreme, others in ((times[-1], times[:-1]), (times[0], times[1:])):
            ratio = np.abs(others - extreme).min() / np.ptp(others)
            if ratio > _GAP_RATIO_REFUSED:
                label = Clock.of(dataset).label(extreme)
                raise InputError(
                    f"the time {label} lies {ratio:.2g} times as far from the others as they "
                    "span. Correct it, or leave its row out."
                )
            if ratio > _GAP_RATIO_WARNED:
                MESSAGES.record(dataset, Finding("stray_time", {"time": extreme, "ratio": ratio}))


def _check_estimable(dataset: xr.Dataset, parsed: ParsedEquations) -> None:
    """Refuse too few experiments or measurements for the unknowns, and features that cannot be combined."""
    spec = parsed.spec
    measurement_count = int(dataset["series"].count())
    prior_count = sum(bool(parameter.prior) for parameter in spec.parameters.values())
    layout = Layout(parsed, designs_of(dataset, parsed))
    unknown_count = layout.reported_count + len(spec.varying) + len(spec.process_noise)

    if spec.varying and dataset.sizes["trajectory"] < 2:
        raise InputError(
            f"'{spec.varying[0]}' varies between experiments, but there is only one. Split them with --group."
        )
    if spec.process_noise and (spec.varying or spec.cumulated or parsed.increases or "censored" in dataset.attrs):
        raise InputError("`process_noise` cannot be used with `varies`, `cumulated`, increase(), or a censored value.")
    if measurement_count + prior_count <= unknown_count:
        raise InputError(
            f"too few times: {counted(measurement_count, 'measurement')} cannot determine "
            f"{counted(unknown_count, 'unknown')} and the noise. "
            "More measurements than unknowns are needed."
        )

    sample_starts = dataset["start_time"].values[dataset["sample_trajectory"].values]
    if (dataset["sample_time"].values == sample_starts).all():
        raise InputError(
            "too few times: every measurement is at the start, so none shows a change. Give `initial` an earlier time."
        )


def _note_missing_counts(dataset: xr.Dataset, observations: xr.Dataset, increase_columns: list[str]) -> None:
    """Note a few empty cells amid a column of increases: each is more likely a lost count than a longer period."""
    for name in increase_columns:
        for k in range(dataset.sizes["trajectory"]):
            counts = observations[name][observations[TRAJECTORY].values == k]
            times = counts["time"].values
            measured_times = times[counts.notnull().values]
            is_interior = (times > measured_times.min(initial=np.inf)) & (times < measured_times.max(initial=-np.inf))
            missing_times = np.setdiff1d(times[is_interior], measured_times)
            if 0 < len(missing_times) < len(measured_times) / 2:
                MESSAGES.record(dataset, Finding("increase_gap", {"name": name, "time": missing_times[0]}))
