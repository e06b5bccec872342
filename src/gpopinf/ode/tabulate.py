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
from gpopinf.runtime.errors import InputError, counted, suggestion
from gpopinf.settings import WindowSettings
from gpopinf.storage.store import get_json, set_json, stamp

_STRAY, _ABSURD = 1e3, 1e5  # a gap beside the span of all the other times: warned of, and refused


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
    count, present = trajectory_count(observations), variable_names(observations)
    wanted = [name for name in equations.conditions if name not in input_names(observations)]
    conditions = {name: column for name in wanted if (column := match(name, present))}
    measured = [column for name in equations.columns if (column := match(netcdf_name(name), present))]
    for column in (column for column in [*measured, *conditions.values()] if observations[column].dims != ("time",)):
        raise InputError(f"'{column}' must be one value per time. For fields, use `gpopinf fit`.")
    rows = _without_idle_rows(observations, measured).assign_attrs(input_names="[]")  # they are checked from the start
    window = training_window(rows, settings.train_until, fewest=1)
    set_json(window, input_names=input_names(observations))
    if (doses or settings.doses) and not equations.doses:
        raise InputError(
            "--doses is given, but the equations do not say what jumps. Add `doses: {state: column}`, "
            "and leave that column out of the state's rate."
        )
    columns = _columns(window, equations)
    if len(equations.initial) not in (1, count):
        raise InputError(f"`initial` has {len(equations.initial)} entries for {counted(count, 'experiment')}.")
    if isinstance(equations.steady_start, list) and len(equations.steady_start) not in (0, 1, count):
        given = len(equations.steady_start)
        raise InputError(f"`steady_start` has {given} entries for {counted(count, 'experiment')}.")
    parsed = ParsedEquations(equations, input_names(window), list(columns), list(conditions))

    dataset = series_dataset(np.column_stack([window[name].values for name in columns.values()]).astype(float), window)
    dataset = dataset.assign(errors_and_limits(window, equations, columns))
    entries = get_json(observations, "experiments") or [{"label": f"file {k + 1}"} for k in range(count)]
    if (group := settings.group or equations.group) and "group" not in entries[0]:
        raise InputError(f"these observations were not split by '{group}' when they were read. Give one file for each.")
    schedules = read_doses(doses or settings.doses, equations, observations, entries)
    for k, entry in enumerate(entries):
        values = {name: _condition(observations, column, k, entry["label"]) for name, column in conditions.items()}
        entry.update(conditions=values, doses=schedules[k])
    units = {name: window[column].attrs.get("units") for name, column in columns.items()}
    set_json(dataset, equations=equations.model_dump(), columns=list(columns), column_units=units, experiments=entries)
    dataset["start_time"] = ("trajectory", _start_times(dataset, parsed, schedules))
    _check_times(dataset)
    check_measurements(dataset, parsed)
    if not is_stated:
        _check_enough(dataset, parsed)
    _note_gaps(dataset, observations, [list(columns.values())[each.column] for each in parsed.increases])
    return stamp(dataset.assign_attrs(dynamics="ode"), "series", settings)


def _without_idle_rows(observations: xr.Dataset, measured: list[str]) -> xr.Dataset:
    """A row that has only conditions or errors is blank."""
    if not measured:
        return observations
    used = np.any([observations[name].notnull().values for name in measured], axis=0)
    others = [name for name in variable_names(observations) if observations[name].dims == ("time",)]
    return observations.assign(
        {name: observations[name].variable.where(used) for name in others if name not in measured}
    )


def _columns(window: xr.Dataset, equations: Equations) -> dict[str, str]:
    """{name in the equations: name in the data}."""
    available = [name for name in variable_names(window) if window[name].notnull().any()]
    found = {name: match(netcdf_name(name), available) for name in equations.columns}
    for name in (name for name in equations.observe if found[name] is None):
        raise InputError(f"observe: the data have no values in a column '{name}'. {suggestion(name, available)}")
    columns = {name: column for name, column in found.items() if column and (column == name or column not in found)}
    if not columns:
        raise InputError(f"no column is named like a state. Say under `observe` what {', '.join(available)} measure.")
    return columns


def errors_and_limits(window: xr.Dataset, equations: Equations, columns: dict[str, str]) -> dict[str, Any]:
    """The variables `known_sd` and `limit_side` of these columns, as far as they have any."""
    errors, sides = (
        np.full((window.sizes["time"], len(columns)), np.nan),
        np.zeros((window.sizes["time"], len(columns))),
    )
    for k, (name, column) in enumerate(columns.items()):
        if isinstance(source := equations.known_errors.get(name, np.nan), str):
            if (found := match(netcdf_name(source), variable_names(window))) is None:
                raise InputError(f"noise: the data have no column '{source}', for the errors of '{name}'.")
            errors[:, k] = window[found].values
        else:
            errors[:, k] = source
        if column + LIMIT_SIDE in window:
            sides[:, k] = np.nan_to_num(window[column + LIMIT_SIDE].values)
    tables = {"known_sd": errors, "limit_side": sides}
    return {name: (("sample", "column"), table) for name, table in tables.items() if np.nan_to_num(table).any()}


def _condition(observations: xr.Dataset, column: str, experiment: int, label: str) -> float:
    values = observations[column].values[observations[TRAJECTORY].values == experiment]
    values = np.unique(values[~np.isnan(values)])
    if not len(values):
        raise InputError(f"the equations use '{column}', which has no value in {label}.")
    if len(values) > 1:
        raise InputError(
            f"the equations use '{column}', which changes within {label}. If it tells experiments apart, split them "
            f"with `group: {column}`; if it varies in time, give it in --inputs."
        )
    return float(values[0])


def _start_times(dataset: xr.Dataset, parsed: ParsedEquations, schedules: list[Any]) -> list[float]:
    """As given, or else at the first observation or dose."""
    clock, starts = Clock.of(dataset), []
    for k, (each, doses) in enumerate(zip(trajectories_of(dataset), schedules, strict=True)):
        first, given = float(doses[:, 0].min(initial=each.times[0])), parsed.spec.initial_of(k).get("time")
        if isinstance(given, Unknown):
            raise InputError("initial: time must be a number or a date.")
        start = first if given is None else clock.number(given, "initial: time")
        if start > first:
            what = "observation" if first == each.times[0] else "dose"
            raise InputError(f"initial: time is after the first {what}, at {clock.label(first)}.")
        known = any(not isinstance(value, Unknown) for value in parsed.initial_of(k).values())
        if given is None and known and 0 < each.times[0] == first < np.ptp(each.times):
            MESSAGES.record(dataset, Finding("undated_initial", {"first": first}))
        shared = np.intersect1d(doses[doses[:, -1] == 0, 0], each.times)
        jumps_show = names_in(("+", *parsed.observed)) & {*parsed.spec.doses}
        if len(shared) and jumps_show and not dataset.attrs.get("dose_at_sample"):
            MESSAGES.record(dataset, Finding("dose_at_sample", {"time": shared[0]}))
            dataset.attrs["dose_at_sample"] = 1
        try:
            check_coverage(signal_of(dataset, k), start, each.times[-1], clock, f"trajectory {k + 1}")
        except InputError as error:
            raise InputError(f"{error} If their rows are doses, use `doses` in the equations, and --doses.") from None
        starts.append(start)
    return starts


def _check_times(dataset: xr.Dataset) -> None:
    """One mistyped time would make every solution run on for ages."""
    for times in (np.unique(each.times) for each in trajectories_of(dataset)):
        for lone, others in ((times[-1], times[:-1]), (times[0], times[1:])) if len(times) > 3 else ():
            ratio = np.abs(others - lone).min() / np.ptp(others)
            if ratio > _ABSURD:
                raise InputError(
                    f"the time {Clock.of(dataset).label(lone)} lies {ratio:.2g} times as far from the others as they "
                    "span. Correct it, or leave its row out."
                )
            if ratio > _STRAY:
                MESSAGES.record(dataset, Finding("stray_time", {"time": lone, "ratio": ratio}))


def _check_enough(dataset: xr.Dataset, parsed: ParsedEquations) -> None:
    spec, count = parsed.spec, int(dataset["series"].count())
    unknowns = Layout(parsed, designs_of(dataset, parsed)).reported_count + len(spec.varying) + len(spec.process_noise)
    if spec.varying and dataset.sizes["trajectory"] < 2:
        raise InputError(
            f"'{spec.varying[0]}' varies between experiments, but there is only one. Split them with --group."
        )
    if spec.process_noise and (spec.varying or spec.cumulated or parsed.increases or "censored" in dataset.attrs):
        raise InputError("`process_noise` cannot be used with `varies`, `cumulated`, increase(), or a censored value.")
    if count + sum(bool(each.prior) for each in parsed.spec.parameters.values()) <= unknowns:
        raise InputError(
            f"too few times: {counted(count, 'measurement')} cannot determine "
            f"{counted(unknowns, 'unknown')} and the noise. "
            "More measurements than unknowns are needed."
        )
    if (dataset["sample_time"].values == dataset["start_time"].values[dataset["sample_trajectory"].values]).all():
        raise InputError(
            "too few times: every measurement is at the start, so none shows a change. Give `initial` an earlier time."
        )


def _note_gaps(dataset: xr.Dataset, observations: xr.Dataset, counted: list[str]) -> None:
    """An empty cell among evenly spaced counts is more likely a lost count than a longer period."""
    for name in counted:
        for k in range(dataset.sizes["trajectory"]):
            own = observations[name][observations[TRAJECTORY].values == k]
            times, seen = own["time"].values, own["time"].values[own.notnull().values]
            lost = np.setdiff1d(times[(times > seen.min(initial=np.inf)) & (times < seen.max(initial=-np.inf))], seen)
            if 0 < len(lost) < len(seen) / 2:
                MESSAGES.record(dataset, Finding("increase_gap", {"name": name, "time": lost[0]}))
