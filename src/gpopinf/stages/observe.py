"""Truth → observations: sample times, and add noise."""

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from gpopinf.data.clock import Clock
from gpopinf.data.inputs import input_names, signal_of
from gpopinf.data.observations import assemble, trajectory, trajectory_count
from gpopinf.data.store import stamp
from gpopinf.errors import InputError
from gpopinf.systems import euler, heat, seird
from gpopinf.systems.settings import ObserveSettings


def observe(truth: xr.Dataset, settings: ObserveSettings) -> xr.Dataset:
    """m times per trajectory: the first, the last up to `train_until`, and random ones between."""
    clock = Clock.of(truth)
    sample, add_noise = {
        "euler": (_at_random_times, euler.add_noise),
        "heat": (_at_random_times, heat.add_noise),
        "seird": (_each_variable_thinned, seird.add_noise),
        None: (_thinned, _add_relative_noise),
    }[truth.attrs.get("system")]
    count = trajectory_count(truth) - truth.attrs.get("unseen", 0)
    pieces = []
    for k in range(count):
        whole = trajectory(truth, k)
        times = whole["time"].values
        end = times[-1] if settings.train_until is None else clock.number(settings.train_until, "train_until")
        if end <= times[0]:
            raise InputError(f"train_until is not after the first time, {clock.label(times[0])}.")
        for_times, for_noise = (np.random.default_rng([settings.seed, 2, k, use]) for use in range(2))
        piece = sample(whole, min(end, times[-1]), settings.m, for_times)
        pieces.append(add_noise(piece, settings.noise, for_noise) if settings.noise else piece)
    observations = assemble(pieces, clock, input_names(truth), [signal_of(truth, k) for k in range(count)])
    observations.attrs.update(settings=truth.attrs["settings"], data_end=float(truth["time"].max()))
    return stamp(observations, "observations", settings)


def resample(whole: xr.Dataset, times: np.ndarray) -> xr.Dataset:
    """A finely solved trajectory, whose first dimension is time, at other times."""
    variables = {
        name: (field.dims, make_interp_spline(whole["time"].values, field.values, k=5)(times), field.attrs)
        for name, field in whole.data_vars.items()
    }
    grid = {name: value for name, value in whole.coords.items() if "time" not in value.dims}
    return xr.Dataset(variables, {"time": times, **grid})


def _at_random_times(
    whole: xr.Dataset, end: float, m: int | None, generator: np.random.Generator
) -> xr.Dataset:
    if m is None:
        return _thinned(whole, end, m, generator)
    first = float(whole["time"][0])
    return resample(whole, np.array([first, *np.sort(generator.uniform(first, end, m - 2)), end]))


def _thinned(whole: xr.Dataset, end: float, m: int | None, generator: np.random.Generator) -> xr.Dataset:
    times = whole["time"].values
    available = int(np.sum(times <= end + 1e-9 * np.ptp(times)))
    if m is None:
        return whole.isel(time=slice(available))
    if m > available:
        raise InputError(f"m is {m}, but there are only {available} times up to train_until.")
    return whole.isel(
        time=[0, *np.sort(1 + generator.choice(available - 2, m - 2, replace=False)), available - 1]
    )


def _each_variable_thinned(
    whole: xr.Dataset, end: float, m: int | None, generator: np.random.Generator
) -> xr.Dataset:
    columns = [_thinned(whole[[name]], end, m, generator) for name in whole.data_vars]
    return xr.merge(columns, join="outer", compat="no_conflicts")


def _add_relative_noise(clean: xr.Dataset, level: float, generator: np.random.Generator) -> xr.Dataset:
    """Noise in proportion to each variable's RMS about its time mean."""
    return clean.copy(
        data={
            name: field.data
            + level * float(np.sqrt(field.var("time").mean())) * generator.standard_normal(field.shape)
            for name, field in clean.data_vars.items()
        }
    )
