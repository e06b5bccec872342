"""The figures of `explore`, and of a steady forecast."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec, SubplotSpec

from gpopinf.plots import panels
from gpopinf.plots.geometry import Line, Plane, geometry_of
from gpopinf.plots.style import BAND, BLUE, MEAN, ORANGE, SKY, VERMILION, WIDTH, literal, shared_legend
from gpopinf.plots.variables import PlotVariable, plot_variables, value_colours, width_colours
from gpopinf.reading.arrays.components import component_axis
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.storage.store import get_json, scalar_quantities, with_time

_MOST_QUANTITIES = 6
_MOST_SOBOL_FIELDS = 2
_MOST_MAPPED_PARAMETERS = 4  # for each field of Sobol indices
_MOST_STEADY_FIELDS = 4


def draw_exploration(explored: xr.Dataset) -> Figure:
    """For each quantity, its distribution with any limits, and its Sobol indices; then maps of the total indices."""
    results = get_json(explored, "exploration")
    limits = get_json(explored, "levels")  # {a limit's text: (its quantity, its threshold)}
    names = list(results["quantities"])[:_MOST_QUANTITIES]
    sobol_fields = _sobol_fields(explored)
    figure, slots = _figure_of_rows(max(len(names) + len(sobol_fields), 1))

    for row, name in enumerate(names):
        has_indices = name in results["sobol"]
        row_axes = panels.side_by_side(slots[row], 2 if has_indices else 1)
        _draw_histogram(row_axes[0], explored[f"{name}_draws"].values, name)
        thresholds = {limit: threshold for limit, (quantity, threshold) in limits.items() if quantity == name}
        _draw_limits(row_axes[0], thresholds, results["limits"])
        if has_indices:
            _draw_sobol_bars(row_axes[1], results["sobol"][name], name)

    for row, field in enumerate(sobol_fields, len(names)):
        _draw_sobol_field(figure, slots[row], explored, field)
    return shared_legend(figure)


def _figure_of_rows(count: int) -> tuple[Figure, GridSpec]:
    figure = Figure(figsize=(WIDTH, 0.4 + 2.0 * count), layout="constrained")
    return figure, figure.add_gridspec(count, 1)


def _draw_histogram(axes: Axes, draws: Array, name: str) -> None:
    """The density of a quantity's finite draws, without the outermost 0.1% on each side."""
    finite_draws = draws[np.isfinite(draws)]
    if len(finite_draws):
        low, high = np.quantile(finite_draws, [0.001, 0.999])
        has_spread = high - low > 1e-9 * abs(high)
        bin_range = (low, high) if has_spread else (low - 1, high + 1)
        axes.hist(finite_draws, bins=40, range=bin_range, color=SKY, density=True)
    axes.set(xlabel=literal(name), yticks=[], ylabel="density")


def _draw_limits(axes: Axes, thresholds: dict[str, float], probabilities: dict[str, Any]) -> None:
    """A line at each limit's threshold, and in the title the probability that the limit is met."""
    title_lines = []
    for limit, threshold in thresholds.items():
        axes.axvline(threshold, color=VERMILION, linewidth=1)
        probability = probabilities[limit]
        interval = f"{probability['lower']:.1%} to {probability['upper']:.1%}"
        title_lines.append(f"P({limit}) = {probability['estimate']:.1%} ({interval})")
    axes.set_title(literal("\n".join(title_lines)))


def _draw_sobol_bars(axes: Axes, indices: dict[str, Any], name: str) -> None:
    """A pair of bars for each parameter: its first-order and its total index, with their intervals."""
    for order, label, colour, offset in (("first", "alone", BLUE, -0.2), ("total", "with interactions", ORANGE, 0.2)):
        intervals = np.array([list(orders[order].values()) for orders in indices.values()])
        estimate, lower, upper = intervals.T
        positions = np.arange(len(indices)) + offset
        errors = [estimate - lower, upper - estimate]
        axes.barh(positions, estimate, 0.4, xerr=errors, color=colour, label=label, error_kw={"linewidth": 0.7})
    axes.set_yticks(range(len(indices)), [literal(parameter) for parameter in indices])
    axes.set(xlabel=literal(f"share of the variance of {name}"), xlim=(0, 1), ylim=(len(indices) - 0.5, -0.5))


def _sobol_fields(explored: xr.Dataset) -> list[xr.DataArray]:
    """The first few arrays of total indices that vary over time or space, each with the parameters as its first axis.

    For a vector, only the first component is kept.
    """
    candidates = [
        field for name, field in explored.data_vars.items() if str(name).endswith("_sobol") and field.ndim > 1
    ]
    fields = []
    for field in candidates[:_MOST_SOBOL_FIELDS]:
        axis = component_axis(field[0], by_values=False) if field.ndim > 2 else None
        fields.append(field.isel({axis: 0}) if axis else field)
    return fields


def _draw_sobol_field(figure: Figure, slot: SubplotSpec, explored: xr.Dataset, field: xr.DataArray) -> None:
    """The total indices of the parameters with the largest mean index: as curves if possible, and otherwise as maps."""
    parameter_dim = field.dims[0]
    clock = Clock.of(explored)
    variable_name = str(field.name).removesuffix("_sobol")
    label = literal(f"total share in {variable_name}")

    mean_indices = np.nan_to_num(field.values).reshape(len(field), -1).mean(axis=1)
    leading = field.isel({parameter_dim: np.argsort(-mean_indices)[:_MOST_MAPPED_PARAMETERS]})
    if "time" not in leading.dims:
        leading = leading.expand_dims(time=[0.0])
    times = panels.time_axis(clock, clock.numbers(leading["time"].values, "the file"))
    geometry = None if leading.ndim == 2 else geometry_of(explored, leading.isel({parameter_dim: 0}))
    by_parameter = [
        (literal(indices[parameter_dim].item()), indices) for indices in leading.transpose(parameter_dim, "time", ...)
    ]

    if geometry is None:
        axes = panels.side_by_side(slot, 1)[0]
        for parameter, indices in by_parameter:
            axes.plot(times, indices.values, label=parameter)
        axes.set(ylabel=label, ylim=(0, 1.02), xlabel=panels.time_label(clock))
    elif isinstance(geometry, Line) and len(times) == 1:
        axes = panels.side_by_side(slot, 1)[0]
        for parameter, indices in by_parameter:
            axes.plot(geometry.positions, geometry.values(indices)[0], label=parameter)
        axes.set(ylabel=label, ylim=(0, 1.02), xlabel=geometry.label)
    else:
        row_axes = panels.side_by_side(slot, len(by_parameter), sharex=True, sharey=True)
        for axes, (parameter, indices) in zip(row_axes, by_parameter, strict=True):
            artist = _draw_sobol_map(axes, geometry, indices, parameter, clock, times)
        row_axes[0].set_ylabel(geometry.label if isinstance(geometry, Line) else geometry.labels[1])
        figure.colorbar(artist, ax=row_axes, label=label)


def _draw_sobol_map(
    axes: Axes, geometry: Line | Plane, indices: xr.DataArray, parameter: str, clock: Clock, times: Array
) -> Any:
    """Map one parameter's total index, on a line against time or on a plane at the last time. Returns the artist."""
    values = geometry.values(indices)
    if isinstance(geometry, Line):
        artist = axes.pcolormesh(times, geometry.positions, values.T, vmin=0, vmax=1, rasterized=True)
        axes.set(xlabel=panels.time_label(clock), title=parameter)
    else:
        artist = geometry.paint(axes, values[-1], cmap="viridis", vmin=0, vmax=1)
        title = f"{parameter}, at the end" if len(times) > 1 else parameter
        axes.set(xlabel=geometry.labels[0], title=title)
    return artist


def draw_steady(forecast: xr.Dataset, names: list[str]) -> Figure:
    """A steady forecast: a row for each field with its band, and one row for all the scalars."""
    at_time_zero = with_time(forecast)
    variables = plot_variables(at_time_zero, names, None, _MOST_QUANTITIES)
    fields = [variable for variable in variables if not variable.is_series][:_MOST_STEADY_FIELDS]
    scalars = [name for name in [*names, *scalar_quantities(forecast)] if forecast[name].ndim == 0][:_MOST_QUANTITIES]
    figure, slots = _figure_of_rows(len(fields) + 1 if scalars else len(fields))
    band_label = f"{100 * forecast.attrs['level']:g}% band"

    for row, field in enumerate(fields):
        geometry = geometry_of(at_time_zero, field.centre)
        _draw_steady_field(figure, slots[row], field, geometry, band_label)
    if scalars:
        for axes, name in zip(panels.side_by_side(slots[-1], len(scalars)), scalars, strict=True):
            _draw_steady_scalar(axes, forecast, name, band_label)
    return shared_legend(figure)


def _draw_steady_field(
    figure: Figure, slot: SubplotSpec, field: PlotVariable, geometry: Line | Plane, band_label: str
) -> None:
    """A profile with its band, or maps of the mean and of the band's width."""
    centre, lower, upper = [geometry.values(array.isel(time=0)) for array in (field.centre, *field.edges)]
    if isinstance(geometry, Line):
        axes = panels.side_by_side(slot, 1)[0]
        axes.fill_between(geometry.positions, lower, upper, label=band_label, **BAND)
        axes.plot(geometry.positions, centre, **MEAN)
        axes.set(xlabel=geometry.label, ylabel=field.label)
        return

    widths = upper - lower
    maps = [("mean", centre, value_colours(centre)), (f"width of the {band_label}", widths, width_colours(widths))]
    for axes, (title, values, colours) in zip(panels.side_by_side(slot, 2), maps, strict=True):
        artist = geometry.paint(axes, values, **colours)
        figure.colorbar(artist, ax=axes, label=field.label)
        axes.set(title=title, xlabel=geometry.labels[0], ylabel=geometry.labels[1])
        axes.set_aspect("equal" if geometry.true_to_scale else "auto")


def _draw_steady_scalar(axes: Axes, forecast: xr.Dataset, name: str, band_label: str) -> None:
    """A scalar as a short horizontal line within its interval."""
    centre = forecast[name].values.real
    lower = forecast[f"{name}_lower"].values.real
    upper = forecast[f"{name}_upper"].values.real
    axes.fill_between([-1, 1], lower, upper, label=band_label, **BAND)
    axes.plot([-1, 1], [centre, centre], **MEAN)
    axes.set(xticks=[], xlim=(-3, 3), xlabel=literal(name))
