"""Any forecast or data set: series with bands, and maps for fields."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpopinf.io.clock import Clock
from gpopinf.io.names import match, netcdf_name
from gpopinf.io.observations import like, variable_names
from gpopinf.plots import panels
from gpopinf.plots.style import WIDTH, literal, shared_legend

_MOST_SERIES, _MOST_FIELDS = 12, 4
_MOST_PIXELS = 600  # along each side of a map


def draw_variables(dataset: xr.Dataset, names: list[str], observations: xr.Dataset | None = None) -> Figure:
    """`dataset` is a forecast, or observations with no band. Of a complex variable, the real part is drawn."""
    dataset, observations = _real(dataset), observations and _real(observations)
    series = [name for name in names if dataset[name].ndim == 1][:_MOST_SERIES]
    fields = [name for name in names if dataset[name].ndim > 1][:_MOST_FIELDS]
    columns = 1 if len(series) < 3 else 2
    series_rows = -(-len(series) // columns)
    figure = Figure(figsize=(WIDTH, 0.7 + 1.6 * series_rows + 3.3 * len(fields)), layout="constrained")
    rows = figure.add_gridspec(series_rows + 2 * len(fields), 6)
    for k, name in enumerate(series):
        first = k % columns * 3
        axes = figure.add_subplot(rows[k // columns, first : first + 6 // columns])
        _series(axes, dataset, name, {}, observations)
    for k, name in enumerate(fields):
        row = series_rows + 2 * k
        _maps(figure, rows[row, :], dataset, name)
        for column, where in enumerate(_lively_points(dataset[name])):
            axes = figure.add_subplot(rows[row + 1, 3 * column : 3 * column + 3])
            _series(axes, dataset, name, where, observations)
            axes.set_title(literal(", ".join(f"{dim} = {_value(dataset[dim].values[k])}" for dim, k in where.items())))
    if hidden := len(names) - len(series) - len(fields):
        figure.suptitle(f"{hidden} more variables are not shown", fontsize=8)
    return shared_legend(figure)


def _real(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign({name: each.real for name, each in dataset.data_vars.items() if each.dtype.kind == "c"})


def _value(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def _label(field: xr.DataArray) -> str:
    units, original = field.attrs.get("units"), str(field.attrs.get("long_name"))
    name = original if netcdf_name(original) == field.name else field.name
    return literal(f"{name} ({units})" if units else name)


def _times(dataset: xr.Dataset) -> Any:
    return Clock.of(dataset).numbers(dataset["time"].values, "the file")


def _series(axes: Any, dataset: xr.Dataset, name: str, where: dict[str, int], observations: xr.Dataset | None) -> None:
    clock = Clock.of(dataset)
    if f"{name}_lower" not in dataset:
        observations = dataset
    else:
        panels.variable_band(axes, dataset, name, **where)
        if np.isfinite(end := dataset.attrs.get("training_end", np.nan)) and end >= _times(dataset)[0]:
            panels.training_end(axes, panels.time_axis(clock, end)[0])
    if observations is not None and match(name, variable_names(observations)):
        values = like(observations, dataset[[name]], "--data", "the forecast")[name].isel(where).values
        panels.observed(axes, panels.time_axis(clock, observations["time"].values), values)
    panels.label_time(axes, clock)
    axes.set_ylabel(_label(dataset[name]))


def _thinned(field: xr.DataArray, most: int) -> xr.DataArray:
    return field.isel({dim: slice(None, None, -(-size // most)) for dim, size in field.sizes.items()})


def _lively_points(field: xr.DataArray) -> list[dict[str, int]]:
    """The point that varies most in time, and one of median variation."""
    sample = field.isel(time=slice(None, None, -(-field.sizes["time"] // 20)))
    variance = np.nan_to_num(sample.var("time", skipna=field.size < 1e7).values, nan=-1)
    order = np.argsort(variance, axis=None)[min(int(np.sum(variance <= 0)), variance.size - 1) :]
    space = [str(dim) for dim in field.dims if dim != "time"]
    indices = (np.unravel_index(order[k], variance.shape) for k in (-1, len(order) // 2 - 1))
    return [dict(zip(space, map(int, index), strict=True)) for index in indices]


def _maps(figure: Figure, slot: Any, dataset: xr.Dataset, name: str) -> None:
    """A line of points against time; a plane, or the middle plane of a volume, at the last time."""
    space, clock = [dim for dim in dataset[name].dims if dim != "time"], Clock.of(dataset)
    where = {dim: dataset.sizes[dim] // 2 for dim in space[:-2]} | ({"time": -1} if len(space) > 1 else {})
    dims = [*space, "time"] if len(space) == 1 else space[-2:]
    suffixes = ("", "_lower", "_upper") if f"{name}_lower" in dataset else ("",)
    mean, *edges = (_thinned(dataset[name + suffix].isel(where), _MOST_PIXELS).transpose(*dims) for suffix in suffixes)
    maps = [("mean" if edges else "data", mean.values, "viridis")]
    maps += [("width of the band", (edges[1] - edges[0]).values, "cividis")] if edges else []
    axis_values, labels = [], []
    for dim in reversed(dims):
        values = mean[dim].values
        if dim == "time":
            axis_values.append(panels.time_axis(clock, clock.numbers(values, "the file")))
        else:
            steps = np.diff(values) if values.dtype.kind in "fiu" else np.zeros(1)
            axis_values.append(values if (steps > 0).all() or (steps < 0).all() else np.arange(len(values)))
        labels.append(panels.time_label(clock) if dim == "time" else _label(dataset[dim]))
    when = f" at {clock.label(_times(dataset)[-1])}" if "time" in where else ""
    for axes, (title, values, colours) in zip(
        slot.subgridspec(1, len(maps)).subplots(squeeze=False)[0], maps, strict=True
    ):
        image = axes.pcolormesh(*axis_values, values, cmap=colours, shading="nearest", rasterized=True)
        figure.colorbar(image, ax=axes, pad=0.02)
        axes.set(title=f"{_label(dataset[name])}\n{title}{when}", xlabel=labels[0], ylabel=labels[1], facecolor="0.85")
