"""The panels that figures are built from. A band is a pointwise credible interval."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from gpopinf.forecast.bands import is_stable, quantile_band
from gpopinf.gp.kernel import Hyperparameters
from gpopinf.paper.long_records import estimate
from gpopinf.plots.style import BAND, BLUE, DATA, GREEN, GREY, MEAN, WIDTH, literal, restyled
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import unit_in_time_name
from gpopinf.runtime.arrays import Array


def mode_label(mode: int) -> str:
    """The symbol of a reduced coordinate. `mode` counts from 0, and the symbol from 1."""
    return rf"$\hat q_{{{mode + 1}}}$"


def time_axis(clock: Clock, numbers: Any) -> Any:
    """Times on the clock as values for an axis: dates if matplotlib can draw them, and otherwise numbers."""
    values = clock.coordinate(np.atleast_1d(numbers)).values
    return values if values.dtype.kind in "fM" else np.atleast_1d(numbers)


def _draws_dates(clock: Clock) -> bool:
    return bool(time_axis(clock, 0.0).dtype.kind == "M")


def time_label(clock: Clock) -> str:
    """The label of a time axis: the name and the unit of time. Dates need none."""
    if clock.origin:
        return "" if _draws_dates(clock) else f"days since {clock.label(0)}"
    if not clock.units or unit_in_time_name(clock.name):  # `hours` and `time (min)` already give the unit
        return literal(clock.name)
    return literal(f"{clock.name} ({clock.units})")


def label_time(axes: Axes, clock: Clock) -> None:
    """Label the time axis, and space its ticks."""
    axes.set_xlabel(time_label(clock))
    if not _draws_dates(clock):
        axes.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])  # room for labels as long as years


def time_title(clock: Clock, time: float) -> str:
    """A time as text for a title."""
    if clock.origin:
        return clock.label(time)
    return literal(f"{clock.name} = {time:.6g} {clock.units or ''}".strip())


def centre_name(forecast: xr.Dataset) -> str:
    """Which statistic of the draws the forecast's variables hold: the median or the mean."""
    return "median" if "median" in forecast.attrs.get("bands", "") else "mean"


def band(axes: Axes, times: Any, centre: Array, lower: Array, upper: Array, level: float, name: str = "mean") -> None:
    """Draw a curve labelled `name`, and its band of probability `level`. Each array is (times,)."""
    axes.plot(times, centre, **restyled(MEAN, label=name))
    axes.fill_between(times, lower, upper, label=f"{100 * level:g}% band", **BAND)


def variable_band(axes: Axes, forecast: xr.Dataset, name: str, **where: int) -> None:
    """Draw one variable of a forecast with its band, at the point whose indices are `where`."""
    clock = Clock.of(forecast)
    times = time_axis(clock, clock.numbers(forecast["time"].values, "the forecast"))
    centre = forecast[name].isel(where).values
    lower = forecast[f"{name}_lower"].isel(where).values
    upper = forecast[f"{name}_upper"].isel(where).values
    band(axes, times, centre, lower, upper, forecast.attrs["level"], centre_name(forecast))


def stable_draws(forecast: xr.Dataset) -> Array:
    """A forecast's stable draws of the reduced state, (draws, times, r)."""
    # The name gets a suffix if one of the user's variables, which come first, has taken it.
    name = next(name for name in reversed(list(forecast.data_vars)) if str(name).startswith("reduced_draws"))
    draws = forecast[name].values
    return draws[is_stable(draws)]


def mode_band(axes: Axes, times: Any, draws: Array, level: float) -> None:
    """Draw the mean and the quantile band of one mode's draws, (draws, times)."""
    mean = draws.mean(axis=0)
    lower, upper = quantile_band(draws.T.copy(), level)
    band(axes, times, mean, lower, upper, level)


def draw_observations(axes: Axes, times: Any, values: Array) -> None:
    """Draw observations as dots, which are smaller as there are more."""
    count = int(np.isfinite(values).sum())
    if count <= 30:
        size = 3.2
    elif count <= 100:
        size = 2.4
    else:
        size = 1.7
    axes.plot(times, values, **restyled(DATA, markersize=size))


def training_end(axes: Axes, time: Any) -> None:
    """Draw a vertical line where the training data end."""
    axes.axvline(time, color=GREY, linewidth=0.6, linestyle=":", zorder=0, label="end of training")


def spectrum(axes: Axes, model: xr.Dataset, rank: int | None = None, shown: int = 30) -> None:
    """Draw up to `shown` singular values relative to the largest. The first `rank` have filled markers."""
    rank = rank or model.attrs["rank"]
    singular_values = model["singular_values"].values[:shown]
    largest = singular_values[0]
    relative = singular_values[singular_values > 1e-14 * largest] / largest
    modes = np.arange(1, len(relative) + 1)

    axes.semilogy(modes[:rank], relative[:rank], "o", color=BLUE, markersize=3.5, label="modes kept")
    axes.semilogy(
        modes[rank:], relative[rank:], "o", color=GREY, markersize=3, markerfacecolor="none", markeredgewidth=0.6
    )
    axes.set(xlabel="mode", ylabel="singular value, relative", xlim=(0, len(relative) + 1))
    axes.locator_params(axis="x", integer=True)


def gp_band(axes: Axes, times: Any, mean: Array, sd: Array) -> None:
    """Draw a GP's mean ± 3 standard deviations, each (times,)."""
    axes.plot(times, mean, **restyled(MEAN, color=GREEN, label="GP mean"))
    axes.fill_between(times, mean - 3 * sd, mean + 3 * sd, **restyled(BAND, color=GREEN, alpha=0.25, label="GP ± 3 sd"))


def gp_fit(axes: Axes, model: xr.Dataset, mode: int, trajectory: int = 0) -> None:
    """Draw a mode's observations and its GP, whether or not the model uses the mode."""
    data = trajectories_of(model)[trajectory]
    clock = Clock.of(model)
    stored_values = [float(model[f"gp_{name}"][trajectory, mode]) for name in Hyperparameters._fields]
    hyperparameters = Hyperparameters(*stored_values)

    # Six points to a length scale give a smooth curve.
    count = int(np.clip(6 * np.ptp(data.times) / hyperparameters.length_scale, 400, 1400))
    times = np.linspace(data.times[0], data.times[-1], count)
    fitted = estimate(data.times, data.values[:, mode], hyperparameters, times)

    draw_observations(axes, time_axis(clock, data.times), data.values[:, mode])
    gp_band(axes, time_axis(clock, times), fitted.states, fitted.state_sd)
    axes.set_ylabel(mode_label(mode))


def two_parts(top_height: float, bottom_height: float) -> tuple[Figure, SubplotSpec, SubplotSpec]:
    """A figure and its upper and lower slots, of these heights in inches."""
    figure = Figure(figsize=(WIDTH, top_height + bottom_height + 0.4), layout="constrained")
    slots = figure.add_gridspec(2, 1, height_ratios=[top_height, bottom_height])
    return figure, slots[0], slots[1]


def add_axes(slot: SubplotSpec) -> Axes:
    """New axes that fill a slot, in the figure to which the slot belongs."""
    grid: Any = slot.get_gridspec()  # matplotlib's annotations omit its `figure`
    axes: Axes = grid.figure.add_subplot(slot)
    return axes


def side_by_side(slot: SubplotSpec, count: int, **options: Any) -> list[Axes]:
    """`count` axes in one row of a slot. `options` are those of `subplots`."""
    return list(slot.subgridspec(1, count).subplots(squeeze=False, **options).flat)


def stacked(slot: SubplotSpec, count: int) -> list[Axes]:
    """`count` axes in one column of a slot."""
    return list(slot.subgridspec(count, 1).subplots(squeeze=False).flat)


def two_columns(slot: SubplotSpec, count: int) -> list[Axes]:
    """`count` axes that fill two columns of a slot, row by row. A single one has the full width."""
    column_count = min(count, 2)
    cells = slot.subgridspec(math.ceil(count / column_count), column_count)
    return [add_axes(cells[k]) for k in range(count)]
