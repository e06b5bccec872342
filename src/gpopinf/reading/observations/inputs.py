"""Reading tables of inputs u(t), and storing them in a Dataset."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.dynamics.signal import Signal
from gpopinf.reading.arrays.grids import INPUT_VARIABLES as INPUT_VARIABLES
from gpopinf.reading.observations.reading import describe_source, read_source, without_negligible_imaginary
from gpopinf.reading.parsing.clock import ROUNDING, Clock
from gpopinf.reading.parsing.names import any_by_number, select
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import get_json, set_json

# An input is an observed variable if more than this share of their values is equal, or if they have the same name and
# a correlation above this.
_SAME_SERIES = 0.9
_LONGEST_USUAL_GAP = 3.0  # relative to an input's median time step
_MOST_INTERPOLATION_ERROR = 0.3  # over a gap, relative to the input's standard deviation
# The least duration of a step, in floating-point spacings (1 ms in Unix seconds). With fewer, the rounding of time
# stalls the integrator.
_STEP_SPACINGS = 4096


def read_inputs(
    source: Any, clock: Clock, settings: ReadSettings, names: Sequence[str] | None = None
) -> tuple[list[str], Signal]:
    """The names and the signal of the inputs called `names`, or of all of them. Two rows at one time make a step."""
    label = describe_source(source)
    table = _read_table(source, settings, names, label)
    chosen = select(list(map(str, table.data_vars)), names, label)
    table = without_negligible_imaginary(table, label)
    if any(table[name].dims != ("time",) or table[name].dtype.kind == "c" for name in chosen):
        raise InputError(f"{label}: each input must be one real value per time.")

    times = clock.numbers(table["time"].values, label, table["time"].attrs.get("units"))
    order = np.argsort(times, kind="stable")
    times = times[order]
    values = np.column_stack([table[name].values[order] for name in chosen]).astype(float)
    if not np.isfinite(times).all() or np.ptp(times) == 0:
        raise InputError(f"{label}: inputs need at least two different, finite times.")
    times, values = _with_steps(times, values)

    # Short gaps are filled here. A column with a long one keeps its NaNs, so that the signal records its gaps.
    for name, column in zip(chosen, values.T, strict=True):
        known = ~np.isnan(column)
        if not (known[0] and known[-1]):
            raise InputError(f"{label}: the input '{name}' has no value in the first or the last row.")
        if gap := _gap_too_long_to_fill(times, column):
            warn(
                f"{label}: the input '{name}' has no values from {clock.label(gap[0], 5)} to {clock.label(gap[1], 5)}, "
                "which is long beside its changes. A fit takes it as a straight line there, and a forecast's band "
                "widens. Fill those cells."
            )
        else:
            column[:] = np.interp(times, times[known], column[known])
    return list(chosen.values()), Signal.bridging(times, values)


def _read_table(source: Any, settings: ReadSettings, names: Sequence[str] | None, label: str) -> xr.Dataset:
    """The table of inputs, read with those of the observations' `settings` that apply to it."""
    text_settings = ReadSettings(date_order=settings.date_order, decimal=settings.decimal, encoding=settings.encoding)
    if names and any_by_number(names):
        text_settings = text_settings.model_copy(update={"variables": list(names)})

    # --time and --sheet may name something that only the observations have, so try with both, with one, and without.
    time = {"time": settings.time}
    sheet = {"sheet": settings.sheet}
    for further_settings in (time | sheet, sheet, time):
        with suppress(InputError):
            return read_source(source, text_settings.model_copy(update=further_settings), label)
    return read_source(source, text_settings, label)


def _with_steps(times: Array, values: Array) -> tuple[Array, Array]:
    """The sorted rows with strictly increasing times, where rows at one time have become a step.

    Of such rows the first moves back by an instant, the last stays, and any between them are dropped.
    """
    rising = np.diff(times) > 0
    is_first = np.append(True, rising)
    is_last = np.append(rising, True)

    instant = max(ROUNDING * np.ptp(times), _STEP_SPACINGS * np.spacing(np.abs(times).max()))
    half_interval = np.diff(times, prepend=-np.inf) / 2
    moved_back = times - np.minimum(instant, half_interval)

    kept = is_first | is_last
    return np.where(is_last, times, moved_back)[kept], values[kept]


def _gap_too_long_to_fill(times: Array, column: Array) -> tuple[float, float] | None:
    """The start and end of the longest run of empty cells, or None if linear interpolation can be trusted there.

    The error over a gap of length L is estimated where the input u is known, as the root mean square of
    (u(t − L/2) + u(t + L/2)) / 2 − u(t).
    """
    known_rows = np.flatnonzero(~np.isnan(column))
    known_times = times[known_rows]
    known_values = column[known_rows]

    intervals = np.diff(known_times)
    gap_lengths = intervals * (np.diff(known_rows) > 1)  # zero between neighbouring rows
    longest = int(gap_lengths.argmax())
    length = gap_lengths[longest]
    if length <= _LONGEST_USUAL_GAP * np.median(intervals):
        return None

    before = np.interp(known_times - length / 2, known_times, known_values)
    after = np.interp(known_times + length / 2, known_times, known_values)
    error = np.sqrt(np.mean(((before + after) / 2 - known_values) ** 2))
    tolerance = _MOST_INTERPOLATION_ERROR * known_values.std() + 1e-9 * np.abs(known_values).max()
    if error > tolerance:
        return known_times[longest], known_times[longest + 1]
    return None


def without_states(
    names: list[str], signal: Signal, piece: xr.Dataset, label: str, needed: Sequence[str] = ()
) -> tuple[list[str], Signal]:
    """The inputs without those that are also variables of `piece`, unless they are `needed`.

    Such an input would hand the model the very values that it should predict.
    """
    times = piece["time"].values
    covered = (times >= signal.times[0]) & (times <= signal.times[-1])
    states = {}
    for name in piece.data_vars:
        if piece.variables[name].ndim == 1:
            states[str(name)] = piece.variables[name].values[covered]

    kept_columns = []
    for column, values in enumerate(signal(times[covered]).T):
        if names[column] in needed or not _is_state(names[column], values, states):
            kept_columns.append(column)
    kept_names = [names[column] for column in kept_columns]

    if not kept_names:
        raise InputError(
            f"{label}: {', '.join(names)} would be both variables and inputs. Name the states with "
            "--variables; the other columns are then the inputs."
        )
    if len(kept_names) < len(names):
        warn(f"{label}: the inputs are {', '.join(kept_names)}. Its other columns are observed variables.")
    return kept_names, Signal.bridging(signal.times, signal.with_blanks()[:, kept_columns])


def _is_state(name: str, values: Array, states: Mapping[str, Array]) -> bool:
    """Whether the input `name` repeats one of the observed `states`. All have their values at the same times."""
    is_default_name = name == "q" or name.startswith("column_")  # which any unnamed array or column has
    for state_name, state in states.items():
        known = np.isfinite(state)
        if known.sum() < 3 or not np.ptp(state[known]) or not np.ptp(values[known]):
            continue
        if np.mean(state[known] == values[known]) > _SAME_SERIES:
            return True
        named_alike = state_name == name and not is_default_name
        if named_alike and np.corrcoef(state[known], values[known])[0, 1] > _SAME_SERIES:
            return True
    return False


def check_coverage(signal: Signal, first: float, last: float, clock: Clock, what: str) -> None:
    """Refuse inputs that do not reach from `first` to `last`. In the message, `what` needs them."""
    slack = 10 * ROUNDING * max(last - first, np.ptp(signal.times))
    if signal.width and (signal.times[0] > first + slack or signal.times[-1] < last - slack):
        raise InputError(
            f"the inputs cover {clock.label(signal.times[0])} to {clock.label(signal.times[-1])}, but {what} "
            f"needs them from {clock.label(first)} to {clock.label(last)}. Give --inputs that cover those times."
        )


def attach_inputs(dataset: xr.Dataset, names: Sequence[str], signals: Sequence[Signal]) -> None:
    """Store one signal per trajectory in `dataset`, end to end, with NaN in its gaps."""
    set_json(dataset, input_names=list(names))
    if not names:
        return
    values_name, times_name, trajectory_name = INPUT_VARIABLES
    knot_dim = "gpopinf_knot"
    knot_counts = [len(signal.times) for signal in signals]
    dataset[values_name] = ((knot_dim, "gpopinf_channel"), np.vstack([signal.with_blanks() for signal in signals]))
    dataset[times_name] = (knot_dim, np.concatenate([signal.times for signal in signals]))
    dataset[trajectory_name] = (knot_dim, np.repeat(np.arange(len(signals)), knot_counts))


def input_names(dataset: xr.Dataset) -> list[str]:
    """The names of the user's inputs, in the order of a Signal's columns."""
    names: list[str] = get_json(dataset, "input_names", [])
    return names


def signal_of(dataset: xr.Dataset, trajectory: int) -> Signal:
    """One trajectory's inputs, from a Dataset that `attach_inputs` filled."""
    if not input_names(dataset):
        return Signal.none()
    values_name, times_name, trajectory_name = INPUT_VARIABLES
    values = dataset[values_name].values
    times = dataset[times_name].values
    knots = dataset[trajectory_name].values == trajectory
    return Signal.bridging(times[knots], values[knots])
