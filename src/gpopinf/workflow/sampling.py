"""Choosing the times at which a trajectory is observed, and adding noise to data of any kind."""

import numpy as np
import xarray as xr

from gpopinf.reading.parsing.clock import ROUNDING
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError


def resample(truth: xr.Dataset, times: Array) -> xr.Dataset:
    """Interpolate a finely solved trajectory to other times with quintic splines. Its first dimension must be time."""
    from scipy.interpolate import make_interp_spline

    variables = {}
    for name, field in truth.data_vars.items():
        values = make_interp_spline(truth["time"].values, field.values, k=5)(times)
        variables[name] = (field.dims, values, field.attrs)
    grid = {name: coordinate for name, coordinate in truth.coords.items() if "time" not in coordinate.dims}
    return xr.Dataset(variables, {"time": times, **grid})


def at_random_times(truth: xr.Dataset, end: float, m: int | None, generator: np.random.Generator) -> xr.Dataset:
    """The trajectory at m times: its first time, `end`, and uniformly random times between them.

    If m is None, all the stored times up to `end` are kept.
    """
    if m is None:
        return thinned(truth, end, m, generator)
    start = float(truth["time"][0])
    interior_times = np.sort(generator.uniform(start, end, m - 2))
    return resample(truth, np.array([start, *interior_times, end]))


def thinned(truth: xr.Dataset, end: float, m: int | None, generator: np.random.Generator) -> xr.Dataset:
    """The trajectory at m of its stored times up to `end`: the first, the last, and a random choice of the others.

    If m is None, all the stored times up to `end` are kept.
    """
    times = truth["time"].values
    available = int(np.sum(times <= end + ROUNDING * np.ptp(times)))
    if m is None:
        return truth.isel(time=slice(available))
    if m > available:
        raise InputError(f"m is {m}, but there are only {available} times up to train_until.")
    interior_rows = np.sort(1 + generator.choice(available - 2, m - 2, replace=False))
    return truth.isel(time=[0, *interior_rows, available - 1])


def each_variable_thinned(truth: xr.Dataset, end: float, m: int | None, generator: np.random.Generator) -> xr.Dataset:
    """Apply `thinned` to each variable separately. A variable is NaN at the times that only the others have."""
    columns = [thinned(truth[[name]], end, m, generator) for name in truth.data_vars]
    return xr.merge(columns, join="outer", compat="no_conflicts")


def add_relative_noise(clean: xr.Dataset, level: float, generator: np.random.Generator) -> xr.Dataset:
    """Add Gaussian noise whose standard deviation is `level` times each variable's RMS about its time mean."""
    noisy = {}
    for name, field in clean.data_vars.items():
        noise_sd = level * float(np.sqrt(field.var("time").mean()))
        noisy[name] = field.data + noise_sd * generator.standard_normal(field.shape)
    return clean.copy(data=noisy)
