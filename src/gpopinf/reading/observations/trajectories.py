"""The few time series that the GPs and the regression work on: POD coordinates, or an ODE's columns."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import HARMONICS, KNOTS_PER_PERIOD, Signal
from gpopinf.reading.arrays.grids import INPUT_VARIABLES
from gpopinf.reading.observations.inputs import input_names, signal_of
from gpopinf.reading.observations.observations import TRAJECTORY
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.store import get_json

_SERIES_VARIABLES = ["series", "sample_time", "sample_trajectory"]


def series_dataset(values: Array, observations: xr.Dataset) -> xr.Dataset:
    """`values`, (samples, series), at the times of `observations` and with its inputs and attributes."""
    dataset = xr.Dataset(
        {
            "series": (("sample", "column"), values, {"long_name": "POD coordinates, or observed columns"}),
            "sample_time": ("sample", observations["time"].values),
            "sample_trajectory": ("sample", observations[TRAJECTORY].values),
        },
        attrs=dict(observations.attrs),
    )
    return dataset.assign({name: observations[name].variable for name in INPUT_VARIABLES if name in observations})


def series_only(dataset: xr.Dataset) -> xr.Dataset:
    """Without the basis, which may be large."""
    return dataset[
        [name for name in [*_SERIES_VARIABLES, "start_time", "sample_seen", *INPUT_VARIABLES] if name in dataset]
    ].compute()


def trajectories_of(dataset: xr.Dataset) -> list[Trajectory]:
    """The trajectories, with the user's own inputs and parameters."""
    values, times, owner = (dataset[name].values for name in _SERIES_VARIABLES)
    seen = dataset["sample_seen"].values if "sample_seen" in dataset else None
    whole = Trajectory(times, values, Signal.none(), seen)
    runs = [replace(whole.rows(owner == k), inputs=signal_of(dataset, k)) for k in np.unique(owner)]
    if stored := get_json(dataset, "run_parameters"):
        runs = [replace(run, parameters=np.array(row, float)) for run, row in zip(runs, stored["values"], strict=True)]
    return runs


def first_times(dataset: xr.Dataset) -> Array:
    """The times of the first trajectory."""
    return dataset["sample_time"].values[dataset["sample_trajectory"].values == 0]


def input_count(dataset: xr.Dataset) -> int:
    """p: the user's inputs, and the seasonal ones."""
    return len(input_names(dataset)) + (2 * HARMONICS if "period" in dataset.attrs else 0)


def with_seasons(dataset: xr.Dataset, inputs: Signal, first: float, last: float) -> Signal:
    """The model's inputs from `first` to `last`: the user's, then the seasonal ones if it has a period."""
    period, clock = dataset.attrs.get("period"), Clock.of(dataset)
    if period and (last - first) / period * KNOTS_PER_PERIOD > limits.SEASONAL_KNOTS:
        raise InputError(
            f"--period {clock.duration(period)} repeats {(last - first) / period:.3g} times up to {clock.label(last)}; "
            f"the limit is {limits.SEASONAL_KNOTS // KNOTS_PER_PERIOD:,}. Check its unit, --until and --times."
        )
    return inputs.with_seasons(period, float(dataset["sample_time"][0]), first, last)


def driven_trajectories(dataset: xr.Dataset, until: float = -np.inf) -> list[Trajectory]:
    """The trajectories, with all of the model's inputs up to their ends or `until`."""
    return [
        replace(each, inputs=with_seasons(dataset, each.inputs, each.times[0], max(until, each.times[-1])))
        for each in trajectories_of(dataset)
    ]
