"""Tables of inputs u(t), and their place in a Dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.dynamics.signal import Signal
from gpopinf.errors import InputError
from gpopinf.io.clock import Clock
from gpopinf.io.names import select
from gpopinf.io.reading import describe_source, read_source
from gpopinf.io.store import get_json, set_json
from gpopinf.settings import ReadSettings

INPUT_VARIABLES = ["gpopinf_input", "gpopinf_input_time", "gpopinf_input_trajectory"]


def read_inputs(
    source: Any, clock: Clock, settings: ReadSettings, names: Sequence[str] | None = None
) -> tuple[list[str], Signal]:
    """The inputs called `names`, or all of them. Two rows at one time make a step."""
    label = describe_source(source)
    spelling = ReadSettings(date_order=settings.date_order, decimal=settings.decimal, encoding=settings.encoding)
    try:
        table = read_source(source, spelling.model_copy(update={"time": settings.time}), label)
    except InputError:
        if settings.time is None:
            raise
        table = read_source(source, spelling, label)  # --time names the observations' column
    chosen = select(list(map(str, table.data_vars)), names, label)
    if any(table[name].dims != ("time",) for name in chosen):
        raise InputError(f"{label}: each input must be one value per time.")
    times = clock.numbers(table["time"].values, label, table["time"].attrs.get("units"))
    order = np.argsort(times, kind="stable")
    times, values = (
        times[order],
        np.column_stack([table[name].values[order] for name in chosen]).astype(float),
    )
    if not np.isfinite(times).all() or np.ptp(times) == 0:
        raise InputError(f"{label}: inputs need at least two different, finite times.")
    repeated = np.append(np.diff(times) == 0, False)
    times = np.where(repeated, times - 1e-9 * np.ptp(times), times)
    times, first = np.unique(times, return_index=True)
    values = values[first]
    for name, column in zip(chosen, values.T, strict=True):
        known = ~np.isnan(column)
        if not (known[0] and known[-1]):
            raise InputError(f"{label}: the input '{name}' has no value in the first or the last row.")
        column[:] = np.interp(times, times[known], column[known])
    return list(chosen.values()), Signal(times, values)


def check_coverage(signal: Signal, first: float, last: float, clock: Clock, what: str) -> None:
    slack = 1e-8 * max(last - first, np.ptp(signal.times))
    if signal.width and (signal.times[0] > first + slack or signal.times[-1] < last - slack):
        raise InputError(
            f"the inputs cover {clock.label(signal.times[0])} to {clock.label(signal.times[-1])}, but {what} "
            f"needs them from {clock.label(first)} to {clock.label(last)}. Give --inputs that cover those times."
        )


def attach_inputs(dataset: xr.Dataset, names: Sequence[str], signals: Sequence[Signal]) -> None:
    """Store one signal per trajectory, end to end."""
    set_json(dataset, input_names=list(names))
    if names:
        values, times, owner = INPUT_VARIABLES
        knot = "gpopinf_knot"
        dataset[values] = ((knot, "gpopinf_channel"), np.vstack([signal.values for signal in signals]))
        dataset[times] = (knot, np.concatenate([signal.times for signal in signals]))
        dataset[owner] = (knot, np.repeat(np.arange(len(signals)), [len(signal.times) for signal in signals]))


def input_names(dataset: xr.Dataset) -> list[str]:
    names: list[str] = get_json(dataset, "input_names", [])
    return names


def signal_of(dataset: xr.Dataset, trajectory: int) -> Signal:
    if not input_names(dataset):
        return Signal.none()
    values, times, owner = (dataset[name].values for name in INPUT_VARIABLES)
    return Signal(times[owner == trajectory], values[owner == trajectory])
