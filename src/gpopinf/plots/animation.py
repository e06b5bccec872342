"""A forecast or data as a GIF: planes as maps, lines as profiles with their band, and series with a cursor."""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from gpopinf.plots import panels
from gpopinf.plots.forecasts import choose_variables, draw_all_series, series_height
from gpopinf.plots.geometry import Line, geometry_of
from gpopinf.plots.maps import PlaneMaps, plane_height
from gpopinf.plots.style import WIDTH, shared_legend
from gpopinf.plots.variables import PlotVariable
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.storage.atomic import PathLike, replacing

_MOST_FRAMES = 60
_FRAME_MILLISECONDS = 120
_DPI = 100
_PROFILE_HEIGHT = 2.3  # inches

Painter = Callable[[int], None]  # updates a part of the figure to the frame with this index


def save_animation(dataset: xr.Dataset, names: list[str], observations: xr.Dataset | None, path: PathLike) -> None:
    """Write a GIF with a frame for every n-th time. The axes and the colour scales are the same in all the frames."""
    time_count = dataset.sizes["time"]
    time_indices = np.arange(0, time_count, math.ceil(time_count / _MOST_FRAMES))
    series, fields, _ = choose_variables(dataset, names, observations)
    figure, painters = _build_figure(dataset, series, fields, time_indices)

    canvas = FigureCanvasAgg(figure)
    frames = []
    for frame_index in range(len(time_indices)):
        for paint in painters:
            paint(frame_index)
        canvas.draw()
        figure.set_layout_engine("none")  # or the panels would shift between frames
        pixels = np.asarray(canvas.buffer_rgba())
        frames.append(Image.fromarray(pixels).convert("RGB"))

    palette = _shared_palette(frames)
    indexed_frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    with replacing(path) as partial:
        indexed_frames[0].save(
            partial, format="GIF", save_all=True, append_images=indexed_frames[1:], duration=_FRAME_MILLISECONDS, loop=0
        )


def _shared_palette(frames: list[Image.Image]) -> Image.Image:
    """One palette, from the first, the middle and the last frame, so that colours do not flicker."""
    sampled_pixels = np.vstack([np.asarray(frames[k]) for k in (0, len(frames) // 2, -1)])
    palette = Image.fromarray(sampled_pixels).quantize(255, Image.Quantize.MAXCOVERAGE)

    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    lightest = colours.sum(axis=1).argmax()
    colours[lightest] = 255  # the background stays white
    palette.putpalette(colours.ravel().tolist())
    return palette


def _build_figure(
    dataset: xr.Dataset, series: list[PlotVariable], fields: list[PlotVariable], time_indices: Array
) -> tuple[Figure, list[Painter]]:
    """A figure with a row for each field and the series below them, and the functions that update its rows."""
    geometries = [geometry_of(dataset, field.centre) for field in fields]
    heights = []
    for field, geometry in zip(fields, geometries, strict=True):
        if isinstance(geometry, Line):
            heights.append(_PROFILE_HEIGHT)
        else:
            heights.append(plane_height(geometry, map_count=2 if field.has_band else 1))
    if series:
        heights.append(series_height(len(series)))
    figure = Figure(figsize=(WIDTH, 0.3 + sum(heights)), dpi=_DPI, layout="constrained")
    slots = figure.add_gridspec(len(heights), 1, height_ratios=heights)

    painters = []
    for row, (field, geometry) in enumerate(zip(fields, geometries, strict=True)):
        if isinstance(geometry, Line):
            axes = figure.add_subplot(slots[row])
            painters.append(_profile_painter(axes, dataset, field, geometry, time_indices))
        else:
            maps = PlaneMaps(slots[row], dataset, field, geometry, time_indices, with_observations=False)
            painters.append(maps.show)
    if series:
        times = panels.time_axis(Clock.of(dataset), series[0].times[time_indices])
        series_axes = draw_all_series(slots[-1], dataset, series)
        painters.append(_cursor_painter(series_axes, times))
    return shared_legend(figure), painters


def _cursor_painter(series_axes: list[Axes], times: Array) -> Painter:
    """Add a vertical line to each panel, and return the function that moves it to a frame's time."""
    cursors = [axes.axvline(times[0], color="black", linewidth=0.8) for axes in series_axes]

    def paint(frame: int) -> None:
        for cursor in cursors:
            cursor.set_xdata([times[frame], times[frame]])

    return paint


def _profile_painter(axes: Axes, dataset: xr.Dataset, field: PlotVariable, line: Line, time_indices: Array) -> Painter:
    """Draw the first frame of a field along a line, and return the function that redraws it for any frame."""
    times = field.times[time_indices]
    clock = Clock.of(dataset)
    curves = [line.values(array.isel(time=time_indices)) for array in (field.centre, *field.edges)]
    snapshots = {} if field.observed is None else _snapshots_by_frame(field.observed, line, times)

    all_values = np.ma.masked_invalid(np.vstack([*curves, *snapshots.values()]))
    low = all_values.min()
    high = all_values.max()
    margin = 0.05 * float(high - low) or 1.0
    axes.set(xlabel=line.label, ylabel=field.label, ylim=(low - margin, high + margin))

    def paint(frame: int) -> None:
        for artist in [*axes.lines, *axes.collections]:
            artist.remove()
        if field.has_band:
            centre, lower, upper = curves
            level = dataset.attrs["level"]
            name = panels.centre_name(dataset)
            panels.band(axes, line.positions, centre[frame], lower[frame], upper[frame], level, name)
        if field.observed is not None:
            # A frame without a snapshot still draws an empty one, which keeps its entry in the legend.
            empty_snapshot = np.full(len(line.positions), np.nan)
            panels.draw_observations(axes, line.positions, snapshots.get(frame, empty_snapshot))

        title = panels.time_title(clock, times[frame])
        if times[frame] > dataset.attrs.get("training_end", np.nan):
            title += ", past the training data"
        axes.set_title(title, loc="left")

    paint(0)
    return paint


def _snapshots_by_frame(observed: xr.DataArray, line: Line, frame_times: Array) -> dict[int, Array]:
    """The nearest snapshot to each frame that has one within half the mean spacing of the frames."""
    half_spacing = np.ptp(frame_times) / max(2 * len(frame_times) - 2, 1)
    snapshots = {}
    for frame, time in enumerate(frame_times):
        distances = abs(observed["time"].values - time)
        if distances.min() <= half_spacing:
            snapshots[frame] = line.values(observed.isel(time=int(distances.argmin())))
    return snapshots
