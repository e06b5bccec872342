"""Choosing the times at which a trajectory is observed, and noise for data of any kind."""

import numpy as np
import xarray as xr

from gpopinf.reading.parsing.clock import ROUNDING
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError


def resample(whole: xr.Dataset, times: Array) -> xr.Dataset:
    """A finely solved trajectory, whose first dimension is time, at other times."""
    from scipy.interpolate import make_interp_spline

    variables = {
        name: (field.dims, make_interp_spline(whole["time"].values, field.values, k=5)(times), field.attrs)
        for name, field in whole.data_vars.items()
    }
    grid = {name: value for name, value in whole.coords.items() if "time" not in value.dims}
    return xr.Dataset(variables, {"time": times, **grid})


def at_random_times(whole: xr.Dataset, end: float, m: int | None, generator: np.random.Generator) -> xr.Dataset:
    """m times up to `end`: both ends, and uniformly random ones between."""
    if m is None:
        return thinned(whole, end, m, generator)
    first = float(whole["time"][0])
    return resample(whole, np.array([first, *np.sort(generator.uniform(first, end, m - 2)), end]))


def thinned(whole: xr.Dataset, end: float, m: int | None, generator: np.random.Generator) -> xr.Dataset:
    """m of the stored times up to `end`, with the first and the last; all of them if m is None."""
    times = whole["time"].values
    available = int(np.sum(times <= end + ROUNDING * np.ptp(times)))
    if m is None:
        return whole.isel(time=slice(available))
    if m > available:
        raise InputError(f"m is {m}, but there are only {available} times up to train_until.")
    return whole.isel(time=[0, *np.sort(1 + generator.choice(available - 2, m - 2, replace=False)), available - 1])


def each_variable_thinned(whole: xr.Dataset, end: float, m: int | None, generator: np.random.Generator) -> xr.Dataset:
    """As `thinned`, with other times for each variable."""
    columns = [thinned(whole[[name]], end, m, generator) for name in whole.data_vars]
    return xr.merge(columns, join="outer", compat="no_conflicts")


def add_relative_noise(clean: xr.Dataset, level: float, generator: np.random.Generator) -> xr.Dataset:
    """Noise in proportion to each variable's RMS about its time mean."""
    return clean.copy(
        data={
            name: field.data + level * float(np.sqrt(field.var("time").mean())) * generator.standard_normal(field.shape)
            for name, field in clean.data_vars.items()
        }
    )
