"""What both kinds of model do with later data: put their times and inputs after the model's own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpopinf.dynamics.signal import Signal
from gpopinf.reading.observations.inputs import check_coverage, input_names, read_inputs, signal_of
from gpopinf.reading.parsing.clock import ROUNDING, Clock
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, counted, warn
from gpopinf.runtime.limits import FURTHEST
from gpopinf.settings import ReadSettings
from gpopinf.storage.store import get_json


class NewData(NamedTuple):
    """What `update` is given."""

    sources: Sequence[Any]
    reading: ReadSettings
    inputs: Sequence[Any]
    experiment: Any
    doses: Sequence[Any]


def known_times(model: xr.Dataset, run: int = 0) -> Array:
    """The times of one run's data, with the ends of those that `update` has added."""
    own = model["sample_time"].values[model["sample_trajectory"].values == run]
    return np.append(own, [model.attrs["updated_until"]] if "updated_until" in model.attrs and not run else [])


def new_rows(model: xr.Dataset, run: int, times: Array, label: str) -> Array:
    """Which of `times` are after those that the model has seen, and so do not count twice."""
    clock, known = Clock.of(model), known_times(model, run)
    span = known[-1] - min(known[0], model.attrs["initial_time"])
    new = times > known[-1] + ROUNDING * span
    if not new.any():
        raise InputError(
            f"{label} has no measurements after {clock.label(known[-1])}, where the model's data end. "
            "For another run, use `predict --start`, or fit again with it."
        )
    if times.max() > known[-1] + FURTHEST * span:
        raise InputError(
            f"{label} ends over {FURTHEST:g} training spans after the model's data. Check its unit of time."
        )
    if not new.all():
        warn(
            f"{label}: {counted(np.sum(~new), 'time')} up to {clock.label(known[-1])}, "
            "where the model's data end, are left out."
        )
    return np.asarray(new)


def spliced(stored: Signal, given: Signal) -> Signal:
    """`given`, after those rows of `stored` that come before it."""
    if given.times[0] <= stored.times[0]:
        return given
    last = min(given.times[0] - 100 * ROUNDING * np.ptp(stored.times), stored.times[-1])
    times = np.append(stored.times[stored.times < last], last)
    gaps = [gap._replace(last=min(gap.last, last)) for gap in stored.gaps if gap.first < last]
    return Signal(np.append(times, given.times), np.vstack([stored(times), given.values]), (*gaps, *given.gaps))


def later_inputs(model: xr.Dataset, run: int, source: Any, reading: ReadSettings, times: Array) -> Signal:
    """The run's inputs up to the last of `times`: its own as far as its data go, and from there those of `source`."""
    signal, clock, end = signal_of(model, run), Clock.of(model), known_times(model, run)[-1]
    if source is not None:
        if not input_names(model):
            raise InputError("the model was fitted without --inputs, so it cannot use any.")
        given = read_inputs(source, clock, reading, input_names(model))[1]
        check_coverage(given, max(times[0], signal.times[-1]).clip(max=times[-1]), times[-1], clock, "the update")
        knots = np.append(max(end, given.times[0]), given.times[given.times > max(end, given.times[0])])
        signal = spliced(signal, Signal(knots, given(knots), tuple(gap for gap in given.gaps if gap.first >= knots[0])))
    check_coverage(signal, end, times[-1], clock, "the update")
    return signal


def horizon_after(model: xr.Dataset, last: float) -> float:
    """As far past `last` as the model's horizon was past its data, and at least a tenth of their span."""
    known = known_times(model)
    return float(last + max(model.attrs["until"] - known[-1], 0.1 * np.ptp(known)))


def listed(model: xr.Dataset, times: Array, values: int, contradicts: bool) -> list[dict[str, Any]]:
    """The attribute `updates`, with one more entry."""
    first, last = (Clock.of(model).label(each) for each in (times.min(), times.max()))
    entry = {"count": len(times), "first": first, "last": last, "values": values, "contradicts": contradicts}
    return [*get_json(model, "updates", []), entry]
