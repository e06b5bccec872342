"""The figure of a forecast or of data: series with their bands, and for a field its maps and two of its points."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.patheffects import withStroke

from gpopinf.plots import panels
from gpopinf.plots.geometry import Line, Plane, geometry_of
from gpopinf.plots.maps import PlaneMaps, draw_space_time, plane_height
from gpopinf.plots.style import WIDTH, shared_legend
from gpopinf.plots.variables import PlotVariable, plot_variables, value_text
from gpopinf.reading.parsing.clock import Clock

_MOST_SERIES = 12
_MOST_FIELDS = 4
_SERIES_HEIGHT = 1.6  # inches
_SPACE_TIME_HEIGHT = 1.9  # inches


def draw_variables(dataset: xr.Dataset, names: list[str], observations: xr.Dataset | None = None) -> Figure:
    """Draw the variables `names` of a forecast, with any `observations`, or those of data, which have no band.

    The series come first. Each field then has a row of maps and a row of two points. A complex variable is drawn by
    its real part.
    """
    series, fields, some_omitted = choose_variables(dataset, names, observations)
    geometries = [geometry_of(dataset, field.centre) for field in fields]
    map_times = [_map_time(dataset, field) for field in fields]

    heights = []
    if series:
        heights.append(series_height(len(series)))
    for field, geometry, (_, with_observations) in zip(fields, geometries, map_times, strict=True):
        if isinstance(geometry, Line):
            heights.append(_SPACE_TIME_HEIGHT)
        else:
            map_count = 1 + int(field.has_band) + int(with_observations)
            heights.append(plane_height(geometry, map_count))
        heights.append(_SERIES_HEIGHT + 0.1)
    figure = Figure(figsize=(WIDTH, 0.5 + sum(heights)), layout="constrained")
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    slots = (rows[k] for k in range(len(heights)))

    if series:
        draw_all_series(next(slots), dataset, series)
    for field, geometry, (time_index, with_observations) in zip(fields, geometries, map_times, strict=True):
        if isinstance(geometry, Line):
            map_axes = draw_space_time(next(slots), dataset, field, geometry)
        else:
            map_axes = PlaneMaps(next(slots), dataset, field, geometry, [time_index], with_observations).axes
        centre_map = map_axes[-2] if field.has_band else map_axes[-1]
        _draw_two_points(panels.two_columns(next(slots), 2), centre_map, dataset, field, geometry)

    if some_omitted:
        figure.suptitle("Not all the variables are shown: choose some with --variables", fontsize=8)
    return shared_legend(figure)


def choose_variables(
    dataset: xr.Dataset, names: list[str], observations: xr.Dataset | None
) -> tuple[list[PlotVariable], list[PlotVariable], bool]:
    """The series and the fields that fit in a figure, and whether any were omitted."""
    variables = plot_variables(dataset, names, observations, _MOST_SERIES + 1)
    series = [variable for variable in variables if variable.is_series]
    fields = [variable for variable in variables if not variable.is_series]
    some_omitted = len(series) > _MOST_SERIES or len(fields) > _MOST_FIELDS
    return series[:_MOST_SERIES], fields[:_MOST_FIELDS], some_omitted


def series_height(count: int) -> float:
    """The height in inches that `draw_all_series` needs for `count` series."""
    if count == 1:
        return 2.4
    row_count = count if count < 3 else math.ceil(count / 2)
    return _SERIES_HEIGHT * row_count


def draw_all_series(slot: SubplotSpec, dataset: xr.Dataset, series: list[PlotVariable]) -> list[Axes]:
    """Draw each series in a panel, and return the panels. Up to two have the full width, and more share two columns."""
    count = len(series)
    series_axes = panels.two_columns(slot, count) if count > 2 else panels.stacked(slot, count)
    for axes, variable in zip(series_axes, series, strict=True):
        _draw_series(axes, dataset, variable, {})
    return series_axes


def _draw_series(axes: Axes, dataset: xr.Dataset, variable: PlotVariable, where: dict[str, int]) -> None:
    """A variable against time, at the point whose indices are `where`."""
    clock = Clock.of(dataset)
    if variable.has_band:
        centre, lower, upper = [array.isel(where).values for array in (variable.centre, *variable.edges)]
        times = panels.time_axis(clock, variable.times)
        panels.band(axes, times, centre, lower, upper, dataset.attrs["level"], panels.centre_name(dataset))

        training_end = dataset.attrs.get("training_end", np.nan)
        if np.isfinite(training_end) and training_end >= variable.times[0]:
            panels.training_end(axes, panels.time_axis(clock, training_end)[0])

    if variable.observed is not None:
        observed_times = panels.time_axis(clock, variable.observed["time"].values)
        panels.draw_observations(axes, observed_times, variable.observed.isel(where).values)
    panels.label_time(axes, clock)
    axes.set_ylabel(variable.label)


def _map_time(dataset: xr.Dataset, field: PlotVariable) -> tuple[int, bool]:
    """The index of the time at which a plane is mapped, and whether an observed snapshot is mapped next to it.

    It is the time nearest to the last held-out snapshot within the forecast, or the last time if there is none.
    """
    times = field.times
    if field.has_band and field.observed is not None:
        observed_times = field.observed["time"].values
        tolerance = 1e-9 * np.ptp(times)
        in_forecast = (observed_times >= times[0]) & (observed_times <= times[-1] + tolerance)
        in_training = observed_times <= dataset.attrs.get("training_end", np.nan)
        held_out_times = observed_times[in_forecast & ~in_training]
        if len(held_out_times):
            return int(np.argmin(abs(times - held_out_times[-1]))), True
    return len(times) - 1, False


def _draw_two_points(
    point_axes: list[Axes], map_axes: Axes, dataset: xr.Dataset, field: PlotVariable, geometry: Line | Plane
) -> None:
    """The series at the point of largest variance and at one of median variance. A plane's map marks them A and B."""
    for axes, letter, index in zip(point_axes, "AB", _representative_points(field, geometry), strict=True):
        if isinstance(geometry, Line):
            point = int(geometry.order[index])
            where = {geometry.dim: point}
            coordinate = field.centre[geometry.dim].values
            is_numeric = coordinate.dtype.kind in "fiu"
            position = geometry.positions[index] if is_numeric else coordinate[point]
            title = f"{geometry.label} = {value_text(position)}"
        else:
            where = geometry.field_indices(index)
            x = float(geometry.positions[0][index])
            y = float(geometry.positions[1][index])
            title = f"{letter}, at ({value_text(x)}, {value_text(y)})"
            outline = [withStroke(linewidth=2, foreground="white")]
            map_axes.text(x, y, letter, ha="center", va="center", weight="bold", path_effects=outline, in_layout=False)
        _draw_series(axes, dataset, field, where)
        axes.set_title(title)


def _representative_points(field: PlotVariable, geometry: Line | Plane) -> list[tuple[np.intp, ...]]:
    """The indices, among the geometry's values, of the points of largest and of median variance in time.

    Points that are constant, missing or hidden are not counted, unless there are no others.
    """
    sampled_values = np.ma.masked_invalid(geometry.values(field.sample()))
    variance = np.nan_to_num(sampled_values.var(axis=0).filled(-1), nan=-1)
    if isinstance(geometry, Plane) and geometry.visible is not None:
        variance[~geometry.visible] = -1

    skipped_count = min(int(np.sum(variance <= 0)), variance.size - 1)
    ascending = np.argsort(variance, axis=None)[skipped_count:]
    largest = ascending[-1]
    median = ascending[len(ascending) // 2 - 1]
    return [np.unravel_index(flat_index, variance.shape) for flat_index in (largest, median)]
