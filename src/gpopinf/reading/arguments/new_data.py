"""The steps of `update` that the kinds of model share: appending the times and inputs of later data."""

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
    """The arguments of `update`."""

    sources: Sequence[Any]
    reading: ReadSettings
    inputs: Sequence[Any]
    experiment: Any
    doses: Sequence[Any]


def known_times(model: xr.Dataset, run: int = 0) -> Array:
    """The times of one run's training data. For the first run, the last time of any update follows them."""
    training_times = model["sample_time"].values[model["sample_trajectory"].values == run]
    update_times = []
    if "updated_until" in model.attrs and not run:
        update_times.append(model.attrs["updated_until"])
    return np.append(training_times, update_times)


def new_rows(model: xr.Dataset, run: int, times: Array, label: str) -> Array:
    """A mask, (m,), of the `times` that are later than the model's data. The others would be counted twice."""
    clock = Clock.of(model)
    known = known_times(model, run)
    data_end = known[-1]
    span = data_end - min(known[0], model.attrs["initial_time"])
    is_new = times > data_end + ROUNDING * span

    if not is_new.any():
        raise InputError(
            f"{label} has no measurements after {clock.label(data_end)}, where the model's data end. "
            "For another run, use `predict --start`, or fit again with it."
        )
    if times.max() > data_end + FURTHEST * span:
        raise InputError(
            f"{label} ends over {FURTHEST:g} training spans after the model's data. Check its unit of time."
        )
    if not is_new.all():
        warn(
            f"{label}: {counted(np.sum(~is_new), 'time')} up to {clock.label(data_end)}, "
            "where the model's data end, are left out."
        )
    return np.asarray(is_new)


def spliced(stored: Signal, later: Signal) -> Signal:
    """Join two signals: `stored` until just before `later` begins, and `later` from then on."""
    if later.times[0] <= stored.times[0]:
        return later

    # A knot just before the join keeps the interpolation from blending the two signals.
    just_before = later.times[0] - 100 * ROUNDING * np.ptp(stored.times)
    stored_end = min(just_before, stored.times[-1])
    kept_times = np.append(stored.times[stored.times < stored_end], stored_end)
    kept_gaps = [gap._replace(last=min(gap.last, stored_end)) for gap in stored.gaps if gap.first < stored_end]

    times = np.append(kept_times, later.times)
    values = np.vstack([stored(kept_times), later.values])
    return Signal(times, values, (*kept_gaps, *later.gaps))


def later_inputs(model: xr.Dataset, run: int, source: Any, reading: ReadSettings, times: Array) -> Signal:
    """The run's inputs up to the last of `times`: the stored ones until its data end, and then those of `source`."""
    signal = signal_of(model, run)
    clock = Clock.of(model)
    data_end = known_times(model, run)[-1]

    if source is not None:
        if not input_names(model):
            raise InputError("the model was fitted without --inputs, so it cannot use any.")
        _, new_inputs = read_inputs(source, clock, reading, input_names(model))
        needed_from = max(times[0], signal.times[-1]).clip(max=times[-1])
        check_coverage(new_inputs, needed_from, times[-1], clock, "the update")
        signal = spliced(signal, _from_time(new_inputs, data_end))

    check_coverage(signal, data_end, times[-1], clock, "the update")
    return signal


def _from_time(signal: Signal, time: float) -> Signal:
    """The part of `signal` from `time` on."""
    start = max(time, signal.times[0])
    knots = np.append(start, signal.times[signal.times > start])
    gaps = tuple(gap for gap in signal.gaps if gap.first >= knots[0])
    return Signal(knots, signal(knots), gaps)


def horizon_after(model: xr.Dataset, last: float) -> float:
    """The forecast horizon once the data end at `last`.

    It is as far past `last` as the model's horizon was past its data, and at least a tenth of their span.
    """
    known = known_times(model)
    lead_time = max(model.attrs["until"] - known[-1], 0.1 * np.ptp(known))
    return float(last + lead_time)


def updates_with_entry(model: xr.Dataset, times: Array, values: int, contradicts: bool) -> list[dict[str, Any]]:
    """The model's attribute `updates`, with one more entry: for `values` measurements at these `times`."""
    clock = Clock.of(model)
    entry = {
        "count": len(times),
        "first": clock.label(times.min()),
        "last": clock.label(times.max()),
        "values": values,
        "contradicts": contradicts,
    }
    return [*get_json(model, "updates", []), entry]
