"""The figures of `explore`, and of a forecast that has no time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpopinf.plots import panels
from gpopinf.plots.geometry import Line, geometry_of
from gpopinf.plots.shown import colours_of, quantities, width_colours
from gpopinf.plots.style import BAND, BLUE, MEAN, ORANGE, SKY, VERMILION, WIDTH, literal, shared_legend
from gpopinf.reading.arrays.components import component_axis
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.storage.store import get_json, numbers_in, with_time

_MOST_ROWS, _MOST_MAPS = 6, 4


def _rows(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(WIDTH, 0.4 + 2.0 * count), layout="constrained")
    return figure, figure.add_gridspec(count, 1)


def draw_exploration(explored: xr.Dataset) -> Figure:
    """For each quantity, its distribution with any limits, and its Sobol indices; then maps of the leading ones."""
    answers, levels = get_json(explored, "exploration"), get_json(explored, "levels")
    names, maps = list(answers["quantities"])[:_MOST_ROWS], _mapped(explored)
    figure, rows = _rows(max(len(names) + len(maps), 1))
    for k, name in enumerate(names):
        left, *right = np.atleast_1d(rows[k].subgridspec(1, 1 + (name in answers["sobol"])).subplots())
        values = explored[f"{name}_draws"].values
        if len(values := values[np.isfinite(values)]):
            low, high = np.quantile(values, [0.001, 0.999])
            left.hist(
                values,
                bins=40,
                range=(low, high) if high - low > 1e-9 * abs(high) else (low - 1, high + 1),
                color=SKY,
                density=True,
            )
        left.set(xlabel=literal(name), yticks=[], ylabel="density")
        own = {text: level for text, (quantity, level) in levels.items() if quantity == name}
        for level in own.values():
            left.axvline(level, color=VERMILION, linewidth=1)
        chances = ((text, answers["limits"][text]) for text in own)
        left.set_title(
            literal(
                "\n".join(
                    f"P({text}) = {p['estimate']:.1%} ({p['lower']:.1%} to {p['upper']:.1%})" for text, p in chances
                )
            )
        )
        for axes in right:
            _bars(axes, answers["sobol"][name], name)
    for k, field in enumerate(maps, len(names)):
        _maps(figure, rows[k], explored, field)
    return shared_legend(figure)


def _bars(axes: Any, indices: dict[str, Any], name: str) -> None:
    for order, label, colour, shift in (("first", "alone", BLUE, -0.2), ("total", "with interactions", ORANGE, 0.2)):
        estimate, lower, upper = np.array([list(each[order].values()) for each in indices.values()]).T
        places, errors = np.arange(len(indices)) + shift, [estimate - lower, upper - estimate]
        axes.barh(places, estimate, 0.4, xerr=errors, color=colour, label=label, error_kw={"linewidth": 0.7})
    axes.set_yticks(range(len(indices)), list(map(literal, indices)))
    axes.set(xlabel=literal(f"share of the variance of {name}"), xlim=(0, 1), ylim=(len(indices) - 0.5, -0.5))


def _mapped(explored: xr.Dataset) -> list[xr.DataArray]:
    """The first two variables' indices that vary over time or space. Of a vector it is the first component."""
    fields = [each for name, each in explored.data_vars.items() if str(name).endswith("_sobol") and each.ndim > 1][:2]
    axes = [component_axis(each[0], by_values=False) if each.ndim > 2 else None for each in fields]
    return [each.isel({axis: 0} if axis else {}) for each, axis in zip(fields, axes, strict=True)]


def _maps(figure: Figure, slot: Any, explored: xr.Dataset, field: xr.DataArray) -> None:
    dim, clock, name = field.dims[0], Clock.of(explored), str(field.name).removesuffix("_sobol")
    strength = np.nan_to_num(field.values).reshape(len(field), -1).mean(axis=1)
    field, label = field.isel({dim: np.argsort(-strength)[:_MOST_MAPS]}), literal(f"total share in {name}")
    timed = field if "time" in field.dims else field.expand_dims(time=[0.0])
    times = panels.time_axis(clock, clock.numbers(timed["time"].values, "the file"))
    shape = None if timed.ndim == 2 else geometry_of(explored, timed.isel({dim: 0}))
    if shape is None or (isinstance(shape, Line) and len(times) == 1):
        axes = slot.subgridspec(1, 1).subplots()
        for own in timed.transpose(dim, "time", ...):
            curve = (times, own.values) if shape is None else (shape.positions, shape.values(own)[0])
            axes.plot(*curve, label=literal(own[dim].item()))
        axes.set(ylabel=label, ylim=(0, 1.02), xlabel=shape.label if shape else panels.time_label(clock))
        return
    row = np.atleast_1d(slot.subgridspec(1, len(field)).subplots(sharex=True, sharey=True))
    for axes, own in zip(row, timed.transpose(dim, "time", ...), strict=True):
        if isinstance(shape, Line):
            artist = axes.pcolormesh(times, shape.positions, shape.values(own).T, vmin=0, vmax=1, rasterized=True)
            axes.set(xlabel=panels.time_label(clock), title=literal(own[dim].item()))
        else:
            artist = shape.paint(axes, shape.values(own)[-1], cmap="viridis", vmin=0, vmax=1)
            axes.set(xlabel=shape.labels[0], title=literal(own[dim].item()) + ", at the end" * (len(times) > 1))
    row[0].set_ylabel(shape.label if isinstance(shape, Line) else shape.labels[1])
    figure.colorbar(artist, ax=row.tolist(), label=label)


def draw_steady(forecast: xr.Dataset, names: list[str]) -> Figure:
    """A row for each field with its band, and one for all that is a number."""
    timed = with_time(forecast)
    fields = [each for each in quantities(timed, names, None, _MOST_ROWS) if each.centre.ndim > 1][:_MOST_MAPS]
    numbers = [name for name in [*names, *numbers_in(forecast)] if not forecast[name].ndim][:_MOST_ROWS]
    figure, rows = _rows(len(fields) + bool(numbers))
    level = f"{100 * forecast.attrs['level']:g}% band"
    for k, shown in enumerate(fields):
        shape = geometry_of(timed, shown.centre)
        centre, lower, upper = (shape.values(each.isel(time=0)) for each in (shown.centre, *shown.edges))
        if isinstance(shape, Line):
            axes = rows[k].subgridspec(1, 1).subplots()
            axes.fill_between(shape.positions, lower, upper, label=level, **BAND)
            axes.plot(shape.positions, centre, **MEAN)
            axes.set(xlabel=shape.label, ylabel=shown.label)
            continue
        maps: list[tuple[str, Array, Any]] = [
            ("mean", centre, colours_of),
            (f"width of the {level}", upper - lower, width_colours),
        ]
        for axes, (title, values, colours) in zip(rows[k].subgridspec(1, 2).subplots(), maps, strict=True):
            figure.colorbar(shape.paint(axes, values, **colours(values)), ax=axes, label=shown.label)
            axes.set(title=title, xlabel=shape.labels[0], ylabel=shape.labels[1])
            axes.set_aspect("equal" if shape.true_to_scale else "auto")
    for axes, name in zip(
        np.atleast_1d(rows[-1].subgridspec(1, len(numbers)).subplots()) if numbers else [], numbers, strict=True
    ):
        centre, lower, upper = (forecast[name + suffix].values.real for suffix in ("", "_lower", "_upper"))
        axes.fill_between([-1, 1], lower, upper, label=level, **BAND)
        axes.plot([-1, 1], [centre, centre], **MEAN)
        axes.set(xticks=[], xlim=(-3, 3), xlabel=literal(name))
    return shared_legend(figure)
