"""What to forecast: from which state, under which inputs, and at which times."""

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
from gpopinf.reading.observations.reading import open_source, reading_like
from gpopinf.reading.observations.trajectories import with_seasons
from gpopinf.reading.parsing.cells import kind_of_cell
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

_DEFAULT_TIMES = 201
_JUMP = 1e-4  # of the span: longer than a splice takes
_ONE_STEP = 1.5  # of the last step of the model's inputs: a plan may begin with the row after their last
_MOST_DEFAULT_TIMES = 2001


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
    model, clock, index, schedule = owner.dataset, owner.clock, 0, None
    if experiment is not None or doses is not None:
        index, schedule = owner.experiment(experiment, doses)
        model = model.assign_attrs(initial_time=float(model["start_time"][index]))
    snapshot = None if start is None else _read_start(owner, model, start, reading)
    begin = float(model.attrs["initial_time"] if snapshot is None else snapshot["time"][0])
    own = model["sample_time"].values[model["sample_trajectory"].values == index]
    last = known_times(model, index)[-1]
    signal = training = signal_of(model, index)
    if inputs is not None:
        if not input_names(model):
            raise InputError("the model was fitted without --inputs, so it cannot use any.")
        signal = inputs if isinstance(inputs, Signal) else read_inputs(inputs, clock, reading, input_names(model))[1]
        follows = signal.times[0] <= training.times[-1] + _ONE_STEP * np.diff(training.times[-2:]).max(initial=0)
        if follows and (snapshot is None or training.times[0] <= begin < signal.times[0]):
            last = min(last, signal.times[0] - _JUMP * (last - own[0])) if signal.times[0] >= last else last
            signal = spliced(training, signal)  # the plan need not repeat the past, and may begin with a jump
    if times is None:
        wanted = _default_times(
            model, own, begin, signal.times[-1] if signal.width else np.inf, owner.follows_data_step
        )
    else:
        wanted = np.unique(_parse_times(model, times, reading))
    _check_count(len(wanted))
    if not len(wanted) or not np.isfinite(wanted).all():
        raise InputError("--times must be one or more finite times.")
    span = own[-1] - model.attrs["initial_time"]
    if schedule is not None and (schedule[:, 0] < begin).any():
        raise InputError(
            f"--doses has a dose before the forecast's start at {clock.label(begin)}. Give an earlier --start."
        )
    if wanted[0] < begin - 1e-7 * span:
        raise InputError(
            f"--times begins at {clock.label(wanted[0])}, before the forecast's start at {clock.label(begin)}. "
            "Ask for later times, or give an earlier --start."
        )
    if wanted[-1] > begin + limits.FURTHEST * span:
        raise InputError(
            f"--times ends over {limits.FURTHEST:g} training spans past the start. Check the unit of time."
        )
    check_coverage(signal, begin, wanted[-1], clock, "the forecast")
    continues = (
        snapshot is None and doses is None and _same_inputs(signal, training, own[0], min(last, signal.times[-1]))
    )
    signal = with_seasons(model, signal, begin, max(begin, wanted[-1]))
    if snapshot is None:
        return Scenario(wanted, begin, signal, None, continues, index, schedule)
    values = owner.start_values(snapshot)
    given = Trajectory(snapshot["time"].values[: len(values)], values, signal)
    return Scenario(wanted, begin, signal, given, continues, index, schedule)


def _check_count(times: int) -> None:
    if times > limits.TIMES:
        raise InputError(f"--times has {times:,} times; the limit is {limits.TIMES:,}.")


def _same_inputs(signal: Signal, training: Signal, first: float, last: float) -> bool:
    times = np.clip(np.union1d(signal.times, training.times), first, last)
    return bool((np.abs(signal(times) - training(times)) <= 1e-3 * np.ptp(training.values, axis=0)).all())


def _default_times(model: xr.Dataset, own: Array, begin: float, inputs_end: float, on_step: bool) -> Array:
    """Up to the horizon, on the observations' own step if they have one."""
    end = min(begin + max(model.attrs["until"], own[-1]) - model.attrs["initial_time"], max(inputs_end, begin))
    steps = np.diff(np.unique(own))
    if len(steps) and np.ptp(steps) < 1e-6 * steps.mean():
        count = int((end - begin) / steps.mean() + 1e-6) + 1
        if 2 <= count <= _MOST_DEFAULT_TIMES and on_step:
            return begin + steps.mean() * np.arange(count)
    return np.unique(np.linspace(begin, end, _DEFAULT_TIMES))


def _parse_times(model: xr.Dataset, times: Any, reading: ReadSettings) -> Array:
    clock = Clock.of(model)
    if isinstance(times, str) and times.count(":") >= 2 and not os.path.exists(times):  # noqa: PTH110
        return _even_times(times, clock, reading)
    if isinstance(times, str | os.PathLike | xr.Dataset):
        return read_times(times, clock, reading_like(model, times, reading))
    values = np.atleast_1d(np.asarray(times)).ravel()
    _check_count(len(values))
    if values.dtype.kind in "OU" or not len(values):
        return np.array(
            [clock.number(value if isinstance(value, float | int) else str(value), "--times") for value in values]
        )
    return clock.numbers(values, "--times")


def _even_times(text: str, clock: Clock, reading: ReadSettings) -> Array:
    """START:STOP:COUNT, in which dates may have colons of their own."""
    *pieces, count = text.split(":")
    if not count.strip().isdecimal() or not 1 <= int(count[:20]) <= limits.TIMES:
        raise InputError(f"--times {text}: COUNT must be a whole number from 1 to {limits.TIMES:,}.")
    cut = next((k for k in range(1, len(pieces)) if kind_of_cell(pieces[k]) == "date"), len(pieces) - 1)
    ends = []
    for piece in (":".join(pieces[:cut]), ":".join(pieces[cut:])):
        try:
            ends.append(float(piece))
        except ValueError:
            ends.append(clock.number(piece, "--times", reading.date_order))
    if not (np.isfinite(ends).all() and (ends[0] < ends[1] or (ends[0] == ends[1] and int(count) == 1))):
        raise InputError(f"--times {text}: START and STOP must be finite, with STOP after START.")
    return np.linspace(ends[0], ends[1], int(count))


def _read_start(owner: ScenarioOwner, model: xr.Dataset, start: Any, reading: ReadSettings) -> xr.Dataset:
    """The first snapshots of `start`. One without a time holds at the model's own initial time."""
    options, source = reading_like(model, start, reading), open_source(start)
    if isinstance(source, dict) and all(np.ndim(value) == 0 for value in source.values()):
        source = xr.Dataset(source)
    if isinstance(source, xr.Dataset) and not {"time", Clock.of(model).name, options.time} & set(source.dims):
        time = source["time"].values.reshape(1) if "time" in source.variables else [model.attrs["initial_time"]]
        source = source.drop_vars("time", errors="ignore").expand_dims(time=time)
    return first_snapshots(
        source, owner.start_reading(options), Clock.of(model), owner.template, model.attrs["initial_time"]
    )
