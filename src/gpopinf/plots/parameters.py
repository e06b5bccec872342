"""A parametric model's leave-one-out errors, and its uncertainty over the parameters."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpopinf.models.base import Model
from gpopinf.plots.style import BLUE, DATA, GREY, SKY, grid, literal, restyled, shared_legend
from gpopinf.questions.suggest import spread_over
from gpopinf.reading.arguments.parameters import stored_parameters
from gpopinf.runtime.arrays import Array
from gpopinf.storage.store import get_json
from gpopinf.studies.space import Space

_RANGE_MARGIN = 0.15  # the fraction of a parameter's range that is also shown on each side of it
_CURVE_POINTS = 40
_MAP_POINTS = 100
_PANELS_PER_ROW = 3


def parametric_diagnostics(model: Model) -> Figure:
    """A panel for each parameter, with the others at the middle of their ranges. Two parameters also get a map."""
    runs = stored_parameters(model.dataset)
    errors = get_json(model.dataset, "held_out")["error"]
    low = runs.values.min(axis=0)
    high = runs.values.max(axis=0)
    parameter_count = len(low)

    has_map = parameter_count == 2
    panel_count = parameter_count + 1 if has_map else parameter_count
    row_count = math.ceil(panel_count / _PANELS_PER_ROW)
    figure, all_axes = grid(row_count, min(panel_count, _PANELS_PER_ROW), 0.5 + 2.3 * row_count)

    error_style = restyled(DATA, markersize=4.5, label="error in a run that was left out")
    for k, (name, axes) in enumerate(zip(runs.names, all_axes.flat, strict=False)):
        points = _points_along(k, low, high)
        axes.axvspan(low[k], high[k], color=SKY, alpha=0.15, linewidth=0, label="trained range")
        axes.plot(points[:, k], model.uncertainty(points), color=BLUE, label="forecast's standard deviation")
        axes.plot(runs.values[:, k], errors, **error_style)
        in_left_column = k % _PANELS_PER_ROW == 0
        axes.set(xlabel=literal(name), yscale="log", ylabel="beside the data's spread" if in_left_column else "")

    if has_map:
        corners = [[x, y] for x in (low[0], high[0]) for y in (low[1], high[1])]
        points = np.vstack([spread_over(Space(runs.values), _MAP_POINTS), corners])
        _draw_uncertainty_map(figure, all_axes.flat[2], points, model.uncertainty(points), runs.values, runs.names)
    for unused_axes in all_axes.flat[panel_count:]:
        unused_axes.remove()
    return shared_legend(figure)


def _points_along(parameter: int, low: Array, high: Array) -> Array:
    """Points, (n, p), at which one parameter crosses its range and its margins, and the others are at their middles."""
    fractions = np.linspace(-_RANGE_MARGIN, 1 + _RANGE_MARGIN, _CURVE_POINTS)
    values = low[parameter] + (high[parameter] - low[parameter]) * fractions
    if low[parameter] > 0:
        values = values[values > 0]  # a positive parameter stays positive
    is_varied = np.arange(len(low)) == parameter
    return np.where(is_varied, values[:, None], (low + high) / 2)


def _draw_uncertainty_map(
    figure: Figure, axes: Axes, points: Array, deviations: Array, runs: Array, names: list[str]
) -> None:
    """Contours of the standard `deviations` at `points`, (n, 2), with the training `runs` marked."""
    from matplotlib.tri import Triangulation

    # The parameters' scales may differ greatly, so the points are triangulated in the unit square.
    unit_points = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    triangles = Triangulation(unit_points[:, 0], unit_points[:, 1]).triangles

    contours = axes.tricontourf(points[:, 0], points[:, 1], triangles, deviations, cmap="Blues")
    axes.plot(*runs.T, "o", markersize=4, color="white", markeredgecolor=GREY, clip_on=False, label="runs")
    axes.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    figure.colorbar(contours, ax=axes, label="standard deviation")
