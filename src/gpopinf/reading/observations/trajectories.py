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

_SERIES_VARIABLES = ("series", "sample_time", "sample_trajectory", "start_time", "sample_seen", *INPUT_VARIABLES)


def series_dataset(values: Array, observations: xr.Dataset) -> xr.Dataset:
    """A Dataset of `values`, (samples, series), at the times of `observations` and with its inputs and attributes."""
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
    """The series, their times and their inputs in memory, without the basis, which may be large."""
    names = [name for name in _SERIES_VARIABLES if name in dataset]
    return dataset[names].compute()


def trajectories_of(dataset: xr.Dataset) -> list[Trajectory]:
    """The trajectories, with the user's inputs and parameters, but without the seasonal inputs."""
    values = dataset["series"].values
    times = dataset["sample_time"].values
    trajectory_indices = dataset["sample_trajectory"].values
    observed_shares = dataset["sample_seen"].values if "sample_seen" in dataset else None
    all_samples = Trajectory(times, values, Signal.none(), observed_shares)

    trajectories = []
    for index in np.unique(trajectory_indices):
        samples = all_samples.rows(trajectory_indices == index)
        trajectories.append(replace(samples, inputs=signal_of(dataset, index)))

    if parameter_table := get_json(dataset, "run_parameters"):
        return [
            replace(trajectory, parameters=np.array(row, float))
            for trajectory, row in zip(trajectories, parameter_table["values"], strict=True)
        ]
    return trajectories


def first_times(dataset: xr.Dataset) -> Array:
    """The times of the first trajectory."""
    return dataset["sample_time"].values[dataset["sample_trajectory"].values == 0]


def input_count(dataset: xr.Dataset) -> int:
    """The number p of the model's inputs: the user's, and a sine and a cosine for each harmonic of any period."""
    seasonal_count = 2 * HARMONICS if "period" in dataset.attrs else 0
    return len(input_names(dataset)) + seasonal_count


def with_seasons(dataset: xr.Dataset, inputs: Signal, first: float, last: float) -> Signal:
    """The model's inputs from `first` to `last`: the user's, then the seasonal ones if it has a period."""
    period = dataset.attrs.get("period")
    clock = Clock.of(dataset)
    if period:
        cycles = (last - first) / period
        if cycles * KNOTS_PER_PERIOD > limits.SEASONAL_KNOTS:
            raise InputError(
                f"--period {clock.duration(period)} repeats {cycles:.3g} times up to {clock.label(last)}; "
                f"the limit is {limits.SEASONAL_KNOTS // KNOTS_PER_PERIOD:,}. Check its unit, --until and --times."
            )
    origin = float(dataset["sample_time"][0])
    return inputs.with_seasons(period, origin, first, last)


def driven_trajectories(dataset: xr.Dataset, until: float = -np.inf) -> list[Trajectory]:
    """The trajectories, each with all of the model's inputs up to its end, or up to `until` if that is later."""
    driven = []
    for trajectory in trajectories_of(dataset):
        last = max(until, trajectory.times[-1])
        inputs = with_seasons(dataset, trajectory.inputs, trajectory.times[0], last)
        driven.append(replace(trajectory, inputs=inputs))
    return driven
