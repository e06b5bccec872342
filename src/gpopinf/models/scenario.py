"""Reading what to forecast: from which state, under which inputs, and at which times."""

import os
from typing import Any, ClassVar, Protocol

import numpy as np
import xarray as xr

from gpopinf.core.model import Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.reading.arguments.new_data import known_times, spliced
from gpopinf.reading.arguments.start import first_snapshots
from gpopinf.reading.arguments.times import read_times
from gpopinf.reading.observations.inputs import check_coverage, input_names, read_inputs, signal_of
from gpopinf.reading.observations.reading import inherit_read_settings, open_source
from gpopinf.reading.observations.trajectories import with_seasons
from gpopinf.reading.parsing.cells import kind_of_cell
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

_DEFAULT_TIMES = 201
_MOST_DEFAULT_TIMES = 2001
_JUMP = 1e-4  # of the span: longer than the jump with which two input signals are spliced
_ONE_STEP = 1.5  # times the last step of the model's inputs: new inputs may begin with the row after their last


class ScenarioOwner(Protocol):
    """What reading a scenario needs of a model. `models.base.Model` documents each member."""

    dataset: xr.Dataset
    clock: Clock
    follows_data_step: ClassVar[bool]

    @property
    def template(self) -> xr.Dataset | None: ...

    def experiment(self, name: Any, doses: Any) -> tuple[int, Array | None]: ...

    def start_reading(self, reading: ReadSettings) -> ReadSettings: ...

    def start_values(self, snapshots: xr.Dataset) -> Array: ...


def build_scenario(
    owner: ScenarioOwner, times: Any, start: Any, inputs: Any, reading: ReadSettings, experiment: Any, doses: Any
) -> Scenario:
    """Read the arguments, which are as `gpopinf.predict` takes them, and check them against the model."""
    model = owner.dataset
    clock = owner.clock
    trajectory = 0
    dose_table = None
    if experiment is not None or doses is not None:
        trajectory, dose_table = owner.experiment(experiment, doses)
        model = model.assign_attrs(initial_time=float(model["start_time"][trajectory]))
    training_times = model["sample_time"].values[model["sample_trajectory"].values == trajectory]

    snapshots = None if start is None else _read_start(owner, model, start, reading)
    start_time = float(model.attrs["initial_time"] if snapshots is None else snapshots["time"][0])

    # The forecast continues the training run only if their inputs agree up to `compared_until`.
    compared_until = known_times(model, trajectory)[-1]
    training_inputs = signal_of(model, trajectory)
    signal = training_inputs
    if inputs is not None:
        signal = _read_inputs(model, inputs, clock, reading)
        if _follows_on(signal, training_inputs, None if snapshots is None else start_time):
            # New inputs need not repeat the past, and may begin with a jump.
            if signal.times[0] >= compared_until:
                jump = _JUMP * (compared_until - training_times[0])
                compared_until = min(compared_until, signal.times[0] - jump)
            signal = spliced(training_inputs, signal)

    if times is None:
        inputs_end = signal.times[-1] if signal.width else np.inf
        forecast_times = _default_times(model, training_times, start_time, inputs_end, owner.follows_data_step)
    else:
        forecast_times = np.unique(_parse_times(model, times, reading))
    training_span = training_times[-1] - model.attrs["initial_time"]
    _check_times(forecast_times, dose_table, start_time, training_span, clock)
    check_coverage(signal, start_time, forecast_times[-1], clock, "the forecast")

    continues = (
        snapshots is None
        and doses is None
        and _same_inputs(signal, training_inputs, training_times[0], min(compared_until, signal.times[-1]))
    )
    signal = with_seasons(model, signal, start_time, max(start_time, forecast_times[-1]))
    start_trajectory = None
    if snapshots is not None:
        values = owner.start_values(snapshots)
        start_trajectory = Trajectory(snapshots["time"].values[: len(values)], values, signal)
    return Scenario(forecast_times, start_time, signal, start_trajectory, continues, trajectory, dose_table)


def _read_inputs(model: xr.Dataset, inputs: Any, clock: Clock, reading: ReadSettings) -> Signal:
    names = input_names(model)
    if not names:
        raise InputError("the model was fitted without --inputs, so it cannot use any.")
    if isinstance(inputs, Signal):
        return inputs
    _, signal = read_inputs(inputs, clock, reading, names)
    return signal


def _follows_on(signal: Signal, training: Signal, new_start_time: float | None) -> bool:
    """Whether the `training` inputs should serve until `signal` begins.

    They must reach to within a step of it. With a new start, they are needed only if that precedes the signal.
    """
    last_step = np.diff(training.times[-2:]).max(initial=0)
    if signal.times[0] > training.times[-1] + _ONE_STEP * last_step:
        return False
    return new_start_time is None or bool(training.times[0] <= new_start_time < signal.times[0])


def _check_times(times: Array, dose_table: Array | None, start_time: float, training_span: float, clock: Clock) -> None:
    _check_count(len(times))
    if not len(times) or not np.isfinite(times).all():
        raise InputError("--times must be one or more finite times.")
    if dose_table is not None and (dose_table[:, 0] < start_time).any():
        raise InputError(
            f"--doses has a dose before the forecast's start at {clock.label(start_time)}. Give an earlier --start."
        )
    if times[0] < start_time - 1e-7 * training_span:
        raise InputError(
            f"--times begins at {clock.label(times[0])}, before the forecast's start at {clock.label(start_time)}. "
            "Ask for later times, or give an earlier --start."
        )
    if times[-1] > start_time + limits.FURTHEST * training_span:
        raise InputError(
            f"--times ends over {limits.FURTHEST:g} training spans past the start. Check the unit of time."
        )


def _check_count(times: int) -> None:
    if times > limits.TIMES:
        raise InputError(f"--times has {times:,} times; the limit is {limits.TIMES:,}.")


def _same_inputs(signal: Signal, training: Signal, first: float, last: float) -> bool:
    """Whether they agree from the time `first` to `last`, to a thousandth of the range of the `training` inputs."""
    times = np.clip(np.union1d(signal.times, training.times), first, last)
    differences = np.abs(signal(times) - training(times))
    return bool((differences <= 1e-3 * np.ptp(training.values, axis=0)).all())


def _default_times(
    model: xr.Dataset, training_times: Array, start_time: float, inputs_end: float, follows_data_step: bool
) -> Array:
    """Times as far ahead as the horizon and the inputs allow, at the observations' own step if they have one."""
    horizon = start_time + max(model.attrs["until"], training_times[-1]) - model.attrs["initial_time"]
    end = min(horizon, max(inputs_end, start_time))
    steps = np.diff(np.unique(training_times))
    is_equally_spaced = len(steps) > 0 and np.ptp(steps) < 1e-6 * steps.mean()
    if is_equally_spaced and follows_data_step:
        count = int((end - start_time) / steps.mean() + 1e-6) + 1
        if 2 <= count <= _MOST_DEFAULT_TIMES:
            return start_time + steps.mean() * np.arange(count)
    return np.unique(np.linspace(start_time, end, _DEFAULT_TIMES))


def _parse_times(model: xr.Dataset, times: Any, reading: ReadSettings) -> Array:
    """--times on the model's clock: from START:STOP:COUNT, from a file or a Dataset, or from numbers or dates."""
    clock = Clock.of(model)
    if isinstance(times, str) and times.count(":") >= 2 and not os.path.exists(times):  # noqa: PTH110
        return _parse_range(times, clock, reading)
    if isinstance(times, str | os.PathLike | xr.Dataset):
        return read_times(times, clock, inherit_read_settings(model, times, reading))

    values = np.atleast_1d(np.asarray(times)).ravel()
    _check_count(len(values))
    if values.dtype.kind not in "OU" and len(values):
        return clock.numbers(values, "--times")
    numbers_or_texts = [value if isinstance(value, float | int) else str(value) for value in values]
    return np.array([clock.number(value, "--times") for value in numbers_or_texts])


def _parse_range(text: str, clock: Clock, reading: ReadSettings) -> Array:
    """START:STOP:COUNT, in which dates may have colons of their own."""
    *pieces, count = text.split(":")
    if not count.strip().isdecimal() or not 1 <= int(count[:20]) <= limits.TIMES:
        raise InputError(f"--times {text}: COUNT must be a whole number from 1 to {limits.TIMES:,}.")

    # STOP begins at the second date, or else it is the last piece.
    later_dates = (index for index in range(1, len(pieces)) if kind_of_cell(pieces[index]) == "date")
    stop_index = next(later_dates, len(pieces) - 1)
    start = _parse_time(":".join(pieces[:stop_index]), clock, reading)
    stop = _parse_time(":".join(pieces[stop_index:]), clock, reading)

    is_ordered = start < stop or (start == stop and int(count) == 1)
    if not (np.isfinite([start, stop]).all() and is_ordered):
        raise InputError(f"--times {text}: START and STOP must be finite, with STOP after START.")
    return np.linspace(start, stop, int(count))


def _parse_time(text: str, clock: Clock, reading: ReadSettings) -> float:
    try:
        return float(text)
    except ValueError:
        return clock.number(text, "--times", reading.date_order)


def _read_start(owner: ScenarioOwner, model: xr.Dataset, start: Any, reading: ReadSettings) -> xr.Dataset:
    """The first snapshots of `start`. One without a time is taken to be at the model's own initial time."""
    clock = Clock.of(model)
    initial_time = model.attrs["initial_time"]
    options = inherit_read_settings(model, start, reading)
    source = open_source(start)
    if isinstance(source, dict) and all(np.ndim(value) == 0 for value in source.values()):
        source = xr.Dataset(source)
    if isinstance(source, xr.Dataset) and not {"time", clock.name, options.time} & set(source.dims):
        time = source["time"].values.reshape(1) if "time" in source.variables else [initial_time]
        source = source.drop_vars("time", errors="ignore").expand_dims(time=time)
    return first_snapshots(source, owner.start_reading(options), clock, owner.template, initial_time)
