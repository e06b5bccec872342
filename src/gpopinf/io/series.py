"""The few time series that the GPs and the regression work on: POD coordinates, or an ODE's columns."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.dynamics.signal import Signal
from gpopinf.io.inputs import INPUT_VARIABLES, signal_of
from gpopinf.io.observations import TRAJECTORY

_SERIES_VARIABLES = ["series", "sample_time", "sample_trajectory"]


@dataclass(frozen=True)
class Trajectory:
    times: Array  # (m,), sorted
    values: Array  # (m, series), NaN where not observed
    signal: Signal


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
    return dataset[[name for name in [*_SERIES_VARIABLES, "start_time", *INPUT_VARIABLES] if name in dataset]].compute()


def trajectories_of(dataset: xr.Dataset) -> list[Trajectory]:
    values, times, owner = (dataset[name].values for name in _SERIES_VARIABLES)
    return [Trajectory(times[owner == k], values[owner == k], signal_of(dataset, k)) for k in np.unique(owner)]
