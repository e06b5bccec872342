"""A forecast or data as a GIF: planes as maps, lines as profiles with their band, and series with a cursor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from gpopinf.plots import panels
from gpopinf.plots.forecasts import chosen, draw_all_series, series_height
from gpopinf.plots.geometry import Line, geometry_of
from gpopinf.plots.maps import PlaneMaps, plane_height
from gpopinf.plots.shown import Shown
from gpopinf.plots.style import WIDTH, shared_legend
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.storage.atomic import PathLike, replacing

_MOST_FRAMES, _MILLISECONDS, _DPI = 60, 120, 100
_PROFILE_HEIGHT = 2.3  # inches
Painter = Callable[[int], None]  # shows the k-th frame


def save_animation(dataset: xr.Dataset, names: list[str], observations: xr.Dataset | None, path: PathLike) -> None:
    """Write frames that are evenly spaced among the times, on scales that do not change."""
    count = dataset.sizes["time"]
    rows = np.arange(0, count, -(-count // _MOST_FRAMES))
    figure, painters = _figure(dataset, *chosen(dataset, names, observations)[:2], rows)
    canvas, frames = FigureCanvasAgg(figure), []
    for k in range(len(rows)):
        for paint in painters:
            paint(k)
        canvas.draw()
        figure.set_layout_engine("none")  # or the panels would shift between frames
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    palette = _palette(frames)
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    with replacing(path) as partial:
        first.save(partial, format="GIF", save_all=True, append_images=others, duration=_MILLISECONDS, loop=0)


def _palette(frames: list[Image.Image]) -> Image.Image:
    """One for all the frames, so that colours do not flicker."""
    some = np.vstack([np.asarray(frames[k]) for k in (0, len(frames) // 2, -1)])
    palette = Image.fromarray(some).quantize(255, Image.Quantize.MAXCOVERAGE)
    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    colours[colours.sum(axis=1).argmax()] = 255  # the background stays white
    palette.putpalette(colours.ravel().tolist())
    return palette


def _figure(dataset: xr.Dataset, series: list[Shown], fields: list[Shown], rows: Array) -> tuple[Figure, list[Painter]]:
    shapes = [geometry_of(dataset, each.centre) for each in fields]
    heights = [
        _PROFILE_HEIGHT if isinstance(shape, Line) else plane_height(shape, 1 + bool(each.edges))
        for each, shape in zip(fields, shapes, strict=True)
    ]
    heights += [series_height(len(series))] if series else []
    figure = Figure(figsize=(WIDTH, 0.3 + sum(heights)), dpi=_DPI, layout="constrained")
    slots, painters = figure.add_gridspec(len(heights), 1, height_ratios=heights), []
    for k, (each, shape) in enumerate(zip(fields, shapes, strict=True)):
        if isinstance(shape, Line):
            painters.append(_profile(figure.add_subplot(slots[k]), dataset, each, shape, rows))
        else:
            painters.append(PlaneMaps(slots[k], dataset, each, shape, rows, data=False).show)
    if series:
        times = panels.time_axis(Clock.of(dataset), series[0].centre["time"].values[rows])
        painters.append(_cursor(draw_all_series(slots[-1], dataset, series), times))
    return shared_legend(figure), painters


def _cursor(found: list[Any], times: Array) -> Painter:
    lines = [axes.axvline(times[0], color="black", linewidth=0.8) for axes in found]

    def paint(k: int) -> None:
        for line in lines:
            line.set_xdata([times[k]] * 2)

    return paint


def _profile(axes: Any, dataset: xr.Dataset, shown: Shown, line: Line, rows: Array) -> Painter:
    """A snapshot is drawn in the frame that is nearest to its time."""
    times, clock = shown.centre["time"].values[rows], Clock.of(dataset)
    arrays = [line.values(each.isel(time=rows)) for each in (shown.centre, *shown.edges)]
    reach = np.ptp(times) / max(2 * len(times) - 2, 1)
    snapshots: dict[int, Array] = {}
    for k, time in enumerate(times) if shown.data is not None else ():
        assert shown.data is not None
        if (gaps := abs(shown.data["time"].values - time)).min() <= reach:
            snapshots[k] = line.values(shown.data.isel(time=int(gaps.argmin())))
    values = np.ma.masked_invalid(np.vstack([*arrays, *snapshots.values()]))
    margin = 0.05 * float(values.max() - values.min()) or 1.0
    axes.set(xlabel=line.label, ylabel=shown.label, ylim=(values.min() - margin, values.max() + margin))

    def paint(k: int) -> None:
        for artist in [*axes.lines, *axes.collections]:
            artist.remove()
        if shown.edges:
            centre, lower, upper = (each[k] for each in arrays)
            panels.band(axes, line.positions, centre, lower, upper, dataset.attrs["level"], panels.centre_name(dataset))
        if shown.data is not None:
            panels.observed(axes, line.positions, snapshots.get(k, np.full(len(line.positions), np.nan)))
        ahead = times[k] > dataset.attrs.get("training_end", np.nan)
        axes.set_title(panels.moment(clock, times[k]) + (", past the training data" if ahead else ""), loc="left")

    paint(0)
    return paint
