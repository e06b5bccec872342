"""Any forecast or data set: series with bands, and for a field its maps and two of its points."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from gpopinf.plots import panels
from gpopinf.plots.geometry import Line, Plane, geometry_of
from gpopinf.plots.maps import PlaneMaps, plane_height, space_time
from gpopinf.plots.shown import Shown, quantities, value_text
from gpopinf.plots.style import WIDTH, shared_legend
from gpopinf.reading.parsing.clock import Clock

MOST_SERIES, MOST_FIELDS = 12, 4
_SERIES_HEIGHT, _MAP_HEIGHT = 1.6, 1.9  # inches


def draw_variables(dataset: xr.Dataset, names: list[str], observations: xr.Dataset | None = None) -> Figure:
    """`dataset` is a forecast, or observations with no band. Of a complex variable, the real part is drawn."""
    series, fields, hidden = chosen(dataset, names, observations)
    shapes, moments = (
        [geometry_of(dataset, each.centre) for each in fields],
        [_moment(dataset, each) for each in fields],
    )
    heights = [series_height(len(series))] if series else []
    for each, shape, (_, data) in zip(fields, shapes, moments, strict=True):
        count = 1 + bool(each.edges) + data
        heights += [_MAP_HEIGHT if isinstance(shape, Line) else plane_height(shape, count), _SERIES_HEIGHT + 0.1]
    figure = Figure(figsize=(WIDTH, 0.5 + sum(heights)), layout="constrained")
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    slots = (rows[k] for k in range(len(heights)))
    if series:
        draw_all_series(next(slots), dataset, series)
    for each, shape, (row, data) in zip(fields, shapes, moments, strict=True):
        if isinstance(shape, Line):
            maps = space_time(next(slots), dataset, each, shape)
        else:
            maps = PlaneMaps(next(slots), dataset, each, shape, [row], data).axes
        _points(panels.two_columns(next(slots), 2), maps[-1 - bool(each.edges)], dataset, each, shape)
    if hidden:
        figure.suptitle("Not all the variables are shown: choose some with --variables", fontsize=8)
    return shared_legend(figure)


def chosen(
    dataset: xr.Dataset, names: list[str], observations: xr.Dataset | None
) -> tuple[list[Shown], list[Shown], bool]:
    """The series and the fields that fit in a figure, and whether there are more."""
    found = quantities(dataset, names, observations, MOST_SERIES + 1)
    series, fields = ([each for each in found if (each.centre.ndim == 1) == flat] for flat in (True, False))
    return series[:MOST_SERIES], fields[:MOST_FIELDS], len(series) > MOST_SERIES or len(fields) > MOST_FIELDS


def series_height(count: int) -> float:
    """The inches that `draw_all_series` needs."""
    return 2.4 if count == 1 else _SERIES_HEIGHT * (count if count < 3 else -(-count // 2))


def draw_all_series(slot: Any, dataset: xr.Dataset, series: list[Shown]) -> list[Axes]:
    """A panel each: up to two at full width, and more in two columns."""
    count = len(series)
    found = (
        panels.two_columns(slot, count) if count > 2 else list(slot.subgridspec(count, 1).subplots(squeeze=False).flat)
    )
    for axes, each in zip(found, series, strict=True):
        _series(axes, dataset, each, {})
    return found


def _series(axes: Axes, dataset: xr.Dataset, shown: Shown, where: dict[str, int]) -> None:
    clock, times = Clock.of(dataset), shown.centre["time"].values
    if shown.edges:
        centre, lower, upper = (each.isel(where).values for each in (shown.centre, *shown.edges))
        level, name = dataset.attrs["level"], panels.centre_name(dataset)
        panels.band(axes, panels.time_axis(clock, times), centre, lower, upper, level, name)
        if np.isfinite(end := dataset.attrs.get("training_end", np.nan)) and end >= times[0]:
            panels.training_end(axes, panels.time_axis(clock, end)[0])
    if shown.data is not None:
        panels.observed(axes, panels.time_axis(clock, shown.data["time"].values), shown.data.isel(where).values)
    panels.label_time(axes, clock)
    axes.set_ylabel(shown.label)


def _moment(dataset: xr.Dataset, shown: Shown) -> tuple[int, bool]:
    """The time of a plane's maps, and whether data stand beside them: the last held-back snapshot's, or the last."""
    times = shown.centre["time"].values
    if shown.edges and shown.data is not None:
        own, end = shown.data["time"].values, dataset.attrs.get("training_end", np.nan)
        if len(later := own[(own >= times[0]) & (own <= times[-1] + 1e-9 * np.ptp(times)) & ~(own <= end)]):
            return int(np.argmin(abs(times - later[-1]))), True
    return len(times) - 1, False


def _points(pair: list[Axes], chart: Axes, dataset: xr.Dataset, shown: Shown, shape: Line | Plane) -> None:
    """The series of the point that varies most, and of one of median variation. A plane's `chart` marks them."""
    variance = np.nan_to_num(np.ma.masked_invalid(shape.values(shown.sample())).var(axis=0).filled(-1), nan=-1)
    if isinstance(shape, Plane) and shape.visible is not None:
        variance[~shape.visible] = -1
    order = np.argsort(variance, axis=None)[min(int(np.sum(variance <= 0)), variance.size - 1) :]
    for axes, letter, k in zip(pair, "AB", (-1, len(order) // 2 - 1), strict=True):
        index = np.unravel_index(order[k], variance.shape)
        if isinstance(shape, Line):
            where, coordinate = {shape.dim: int(shape.order[index])}, shown.centre[shape.dim].values
            numeric = coordinate.dtype.kind in "fiu"
            title = f"{shape.label} = {value_text(shape.positions[index] if numeric else coordinate[where[shape.dim]])}"
        else:
            steps = [getattr(shape.where.get(dim), "step", 1) for dim in shape.dims]
            where = shape.where | {dim: int(at * step) for dim, at, step in zip(shape.dims, index, steps, strict=True)}
            x, y = (float(each[index]) for each in shape.places)
            title = f"{letter}, at ({value_text(x)}, {value_text(y)})"
            outline = [withStroke(linewidth=2, foreground="white")]
            chart.text(x, y, letter, ha="center", va="center", weight="bold", path_effects=outline, in_layout=False)
        _series(axes, dataset, shown, where)
        axes.set_title(title)
