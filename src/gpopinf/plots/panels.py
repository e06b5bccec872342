"""The panels that figures are built from."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpopinf.forecast.bands import is_stable, quantile_band
from gpopinf.gp.kernel import Hyperparameters
from gpopinf.paper.long_records import estimate
from gpopinf.plots.style import BAND, BLUE, DATA, GREEN, GREY, MEAN, WIDTH, literal, restyled
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import unit_in_time_name
from gpopinf.runtime.arrays import Array


def mode_label(mode: int) -> str:
    """The symbol of a coordinate, counted from 0."""
    return rf"$\hat q_{{{mode + 1}}}$"


def time_axis(clock: Clock, numbers: Any) -> Any:
    """Dates where matplotlib can draw them, and otherwise numbers."""
    values = clock.coordinate(np.atleast_1d(numbers)).values
    return values if values.dtype.kind in "fM" else np.atleast_1d(numbers)


def time_label(clock: Clock) -> str:
    """The name and unit of time. Dates need none."""
    if clock.origin:
        return "" if time_axis(clock, 0.0).dtype.kind == "M" else f"days since {clock.label(0)}"
    if not clock.units or unit_in_time_name(clock.name):  # `hours` and `time (min)` say it already
        return literal(clock.name)
    return literal(f"{clock.name} ({clock.units})")


def label_time(axes: Axes, clock: Clock) -> None:
    """Label and space the time axis."""
    axes.set_xlabel(time_label(clock))
    if time_axis(clock, 0.0).dtype.kind != "M":
        axes.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])  # room for labels as long as years


def moment(clock: Clock, time: float) -> str:
    """A time, for a title."""
    return clock.label(time) if clock.origin else literal(f"{clock.name} = {time:.6g} {clock.units or ''}".strip())


def centre_name(forecast: xr.Dataset) -> str:
    """What the forecast's own variables are of its draws."""
    return "median" if "median" in forecast.attrs.get("bands", "") else "mean"


def band(axes: Axes, times: Any, mean: Array, lower: Array, upper: Array, level: float, name: str = "mean") -> None:
    """A mean, or what else `name` says, and its band, each (times,)."""
    axes.plot(times, mean, **restyled(MEAN, label=name))
    axes.fill_between(times, lower, upper, label=f"{100 * level:g}% band", **BAND)


def variable_band(axes: Axes, forecast: xr.Dataset, name: str, **where: int) -> None:
    """One variable of a forecast, at one point."""
    clock = Clock.of(forecast)
    times = time_axis(clock, clock.numbers(forecast["time"].values, "the forecast"))
    mean, lower, upper = (forecast[name + suffix].isel(where).values for suffix in ("", "_lower", "_upper"))
    band(axes, times, mean, lower, upper, forecast.attrs["level"], centre_name(forecast))


def stable_draws(forecast: xr.Dataset) -> Array:
    """A forecast's stable draws, (draws, times, r)."""
    name = next(name for name in reversed(list(forecast.data_vars)) if str(name).startswith("reduced_draws"))
    draws = forecast[name].values
    return draws[is_stable(draws)]


def mode_band(axes: Axes, times: Any, draws: Array, level: float) -> None:
    """From one mode's draws, (draws, times)."""
    band(axes, times, draws.mean(axis=0), *quantile_band(draws.T.copy(), level), level)


def observed(axes: Axes, times: Any, values: Array) -> None:
    """Observations as dots, smaller as there are more."""
    count = int(np.isfinite(values).sum())
    axes.plot(times, values, **restyled(DATA, markersize=3.2 if count <= 30 else 2.4 if count <= 100 else 1.7))


def training_end(axes: Axes, time: Any) -> None:
    """A line where the training data end."""
    axes.axvline(time, color=GREY, linewidth=0.6, linestyle=":", zorder=0, label="end of training")


def spectrum(axes: Axes, model: xr.Dataset, rank: int | None = None, shown: int = 30) -> None:
    """The leading singular values, with those of the model filled in."""
    values, rank = model["singular_values"].values[:shown], rank or model.attrs["rank"]
    values = values[values > 1e-14 * values[0]] / values[0]
    index = np.arange(1, len(values) + 1)
    axes.semilogy(index[:rank], values[:rank], "o", color=BLUE, markersize=3.5, label="modes kept")
    axes.semilogy(
        index[rank:], values[rank:], "o", color=GREY, markersize=3, markerfacecolor="none", markeredgewidth=0.6
    )
    axes.set(xlabel="mode", ylabel="singular value, relative", xlim=(0, len(values) + 1))
    axes.locator_params(axis="x", integer=True)


def gp_band(axes: Axes, times: Any, mean: Array, sd: Array) -> None:
    """A GP's mean ± 3 sd, each (times,)."""
    axes.plot(times, mean, **restyled(MEAN, color=GREEN, label="GP mean"))
    axes.fill_between(times, mean - 3 * sd, mean + 3 * sd, **restyled(BAND, color=GREEN, alpha=0.25, label="GP ± 3 sd"))


def gp_fit(axes: Axes, model: xr.Dataset, mode: int, trajectory: int = 0) -> None:
    """A mode's observations and its GP, whether or not the model uses the mode."""
    series, clock = trajectories_of(model)[trajectory], Clock.of(model)
    gp = Hyperparameters(*(float(model[f"gp_{name}"][trajectory, mode]) for name in Hyperparameters._fields))
    count = int(np.clip(6 * np.ptp(series.times) / gp.length_scale, 400, 1400))
    times = np.linspace(series.times[0], series.times[-1], count)
    fitted = estimate(series.times, series.values[:, mode], gp, times)
    observed(axes, time_axis(clock, series.times), series.values[:, mode])
    gp_band(axes, time_axis(clock, times), fitted.states, fitted.state_sd)
    axes.set_ylabel(mode_label(mode))


def two_parts(top: float, bottom: float) -> tuple[Figure, Any, Any]:
    """A figure and its upper and lower slots, of these heights in inches."""
    figure = Figure(figsize=(WIDTH, top + bottom + 0.4), layout="constrained")
    parts = figure.add_gridspec(2, 1, height_ratios=[top, bottom])
    return figure, parts[0], parts[1]


def two_columns(slot: Any, count: int) -> list[Any]:
    """`count` axes in a slot, by rows."""
    columns = min(count, 2)
    cells = slot.subgridspec(-(-count // columns), columns)
    return [cells.figure.add_subplot(cells[k // columns, k % columns]) for k in range(count)]
