"""Tables of inputs u(t), and their place in a Dataset."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.dynamics.signal import Signal
from gpopinf.reading.arrays.grids import INPUT_VARIABLES as INPUT_VARIABLES
from gpopinf.reading.observations.reading import describe_source, read_source, without_residues
from gpopinf.reading.parsing.clock import ROUNDING, Clock
from gpopinf.reading.parsing.names import any_by_number, select
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import get_json, set_json

_SAME_SERIES = 0.9  # the correlation above which an input with a variable's name is that variable
_USUAL_GAP, _BRIDGED = 3.0, 0.3  # beside an input's median step, and a miss beside its sd
_STEP_SPACINGS = 4096  # floats within a step (1 ms in Unix seconds), or rounding in time stalls the integrator


def read_inputs(
    source: Any, clock: Clock, settings: ReadSettings, names: Sequence[str] | None = None
) -> tuple[list[str], Signal]:
    """The inputs called `names`, or all of them. Two rows at one time make a step."""
    label = describe_source(source)
    spelling = ReadSettings(date_order=settings.date_order, decimal=settings.decimal, encoding=settings.encoding)
    if names and any_by_number(names):
        spelling = spelling.model_copy(update={"variables": list(names)})
    for own in ({"time": settings.time, "sheet": settings.sheet}, {"sheet": settings.sheet}, {"time": settings.time}):
        with suppress(InputError):  # --time and --sheet may name only what the observations have
            table = read_source(source, spelling.model_copy(update=own), label)
            break
    else:
        table = read_source(source, spelling, label)
    chosen = select(list(map(str, table.data_vars)), names, label)
    table = without_residues(table, label)
    if any(table[name].dims != ("time",) or table[name].dtype.kind == "c" for name in chosen):
        raise InputError(f"{label}: each input must be one real value per time.")
    times = clock.numbers(table["time"].values, label, table["time"].attrs.get("units"))
    order = np.argsort(times, kind="stable")
    times, values = (
        times[order],
        np.column_stack([table[name].values[order] for name in chosen]).astype(float),
    )
    if not np.isfinite(times).all() or np.ptp(times) == 0:
        raise InputError(f"{label}: inputs need at least two different, finite times.")
    times, values = _with_steps(times, values)
    for name, column in zip(chosen, values.T, strict=True):
        known = ~np.isnan(column)
        if not (known[0] and known[-1]):
            raise InputError(f"{label}: the input '{name}' has no value in the first or the last row.")
        if gap := _unbridgeable(times, column):
            warn(
                f"{label}: the input '{name}' has no values from {clock.label(gap[0], 5)} to {clock.label(gap[1], 5)}, "
                "which is long beside its changes. A fit takes it as a straight line there, and a forecast's band "
                "widens. Fill those cells."
            )
        else:
            column[:] = np.interp(times, times[known], column[known])
    return list(chosen.values()), Signal.bridging(times, values)


def _unbridgeable(times: Array, column: Array) -> tuple[float, float] | None:
    """The longest run of empty cells, if a straight line of its length would miss the input where that is known."""
    rows = np.flatnonzero(~np.isnan(column))
    known, values = times[rows], column[rows]
    lengths = np.diff(known) * (np.diff(rows) > 1)
    if (length := lengths[k := int(lengths.argmax())]) <= _USUAL_GAP * np.median(np.diff(known)):
        return None
    before, after = (np.interp(known + side * length / 2, known, values) for side in (-1, 1))
    miss = np.sqrt(np.mean(((before + after) / 2 - values) ** 2))
    return (known[k], known[k + 1]) if miss > _BRIDGED * values.std() + 1e-9 * np.abs(values).max() else None


def without_states(
    names: list[str], signal: Signal, piece: xr.Dataset, label: str, needed: Sequence[str] = ()
) -> tuple[list[str], Signal]:
    """The inputs that are `needed`, or are not also variables of `piece`. Those would hand the model its answer."""
    times = piece["time"].values
    inside = (times >= signal.times[0]) & (times <= signal.times[-1])
    series = {
        str(name): piece.variables[name].values[inside] for name in piece.data_vars if piece.variables[name].ndim == 1
    }

    def is_state(name: str, values: Array) -> bool:
        for other, state in series.items():
            known = np.isfinite(state)
            if known.sum() < 3 or not np.ptp(state[known]) or not np.ptp(values[known]):
                continue
            named_alike = other == name and name != "q" and not name.startswith("column_")
            if np.mean(state[known] == values[known]) > _SAME_SERIES or (
                named_alike and np.corrcoef(state[known], values[known])[0, 1] > _SAME_SERIES
            ):
                return True
        return False

    kept = [
        k for k, values in enumerate(signal(times[inside]).T) if names[k] in needed or not is_state(names[k], values)
    ]
    if not kept:
        raise InputError(
            f"{label}: {', '.join(names)} would be both variables and inputs. Name the states with "
            "--variables; the other columns are then the inputs."
        )
    if len(kept) < len(names):
        warn(f"{label}: the inputs are {', '.join(names[k] for k in kept)}. Its other columns are observed variables.")
    return [names[k] for k in kept], Signal.bridging(signal.times, signal.with_blanks()[:, kept])


def _with_steps(times: Array, values: Array) -> tuple[Array, Array]:
    """Of sorted rows at one time, the first moves back by an instant, and the last stays."""
    rising = np.diff(times) > 0
    first, last = np.append(True, rising), np.append(rising, True)
    instant = max(ROUNDING * np.ptp(times), _STEP_SPACINGS * np.spacing(np.abs(times).max()))
    moved = times - np.minimum(instant, np.diff(times, prepend=-np.inf) / 2)
    return np.where(last, times, moved)[first | last], values[first | last]


def check_coverage(signal: Signal, first: float, last: float, clock: Clock, what: str) -> None:
    """Refuse inputs that do not reach from `first` to `last`."""
    slack = 10 * ROUNDING * max(last - first, np.ptp(signal.times))
    if signal.width and (signal.times[0] > first + slack or signal.times[-1] < last - slack):
        raise InputError(
            f"the inputs cover {clock.label(signal.times[0])} to {clock.label(signal.times[-1])}, but {what} "
            f"needs them from {clock.label(first)} to {clock.label(last)}. Give --inputs that cover those times."
        )


def attach_inputs(dataset: xr.Dataset, names: Sequence[str], signals: Sequence[Signal]) -> None:
    """Store one signal per trajectory, end to end, with NaN in its gaps."""
    set_json(dataset, input_names=list(names))
    if names:
        values, times, owner = INPUT_VARIABLES
        knot = "gpopinf_knot"
        dataset[values] = ((knot, "gpopinf_channel"), np.vstack([signal.with_blanks() for signal in signals]))
        dataset[times] = (knot, np.concatenate([signal.times for signal in signals]))
        dataset[owner] = (knot, np.repeat(np.arange(len(signals)), [len(signal.times) for signal in signals]))


def input_names(dataset: xr.Dataset) -> list[str]:
    """The names of the user's inputs, in the order of a Signal's columns."""
    names: list[str] = get_json(dataset, "input_names", [])
    return names


def signal_of(dataset: xr.Dataset, trajectory: int) -> Signal:
    """One trajectory's inputs, from a Dataset that `attach_inputs` filled."""
    if not input_names(dataset):
        return Signal.none()
    values, times, owner = (dataset[name].values for name in INPUT_VARIABLES)
    return Signal.bridging(times[owner == trajectory], values[owner == trajectory])
