"""A field's maps: the data, the forecast, and the width of its band."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.gridspec import SubplotSpec

from gpopinf.plots import panels
from gpopinf.plots.geometry import Line, Plane, pixel_stride
from gpopinf.plots.style import WIDTH
from gpopinf.plots.variables import PlotVariable, value_colours, width_colours
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array

_WIDTH_TITLE = "width of the band"
_STACKING_ASPECT = 0.3  # maps that are flatter than this go one above another
_MISSING_COLOUR = "0.85"


def draw_space_time(slot: SubplotSpec, dataset: xr.Dataset, field: PlotVariable, line: Line) -> list[Axes]:
    """Map a field on a line against time, and next to it the width of any band. Returns their axes."""
    clock = Clock.of(dataset)
    time_indices = slice(None, None, pixel_stride(len(field.times)))
    times = panels.time_axis(clock, field.times[time_indices])
    training_end = dataset.attrs.get("training_end", np.nan)

    centre = line.values(field.centre.isel(time=time_indices)).T
    maps = [(_centre_title(dataset, field), centre, value_colours(centre))]
    if field.has_band:
        widths = _band_widths(field, line, time_indices).T
        maps.append((_WIDTH_TITLE, widths, width_colours(widths)))

    map_axes = panels.side_by_side(slot, len(maps))
    for axes, (title, values, colours) in zip(map_axes, maps, strict=True):
        image = axes.pcolormesh(times, line.positions, values, shading="nearest", rasterized=True, **colours)
        axes.figure.colorbar(image, ax=axes, pad=0.02)
        axes.set(title=f"{field.label}: {title}", ylabel=line.label, facecolor=_MISSING_COLOUR)
        panels.label_time(axes, clock)
        if field.times[0] < training_end < field.times[-1]:
            axes.axvline(panels.time_axis(clock, training_end)[0], color="black", linewidth=0.7, linestyle=":")
    return map_axes


def _centre_title(dataset: xr.Dataset, field: PlotVariable) -> str:
    return panels.centre_name(dataset) if field.has_band else "data"


def _band_widths(field: PlotVariable, geometry: Line | Plane, time_indices: Any) -> Array:
    lower, upper = field.edges
    return geometry.values(upper.isel(time=time_indices)) - geometry.values(lower.isel(time=time_indices))


def plane_height(plane: Plane, map_count: int) -> float:
    """The height in inches that `PlaneMaps` needs for `map_count` maps, with their titles and labels."""
    aspect = plane.aspect
    if aspect < _STACKING_ASPECT:
        map_height = (WIDTH - 1.2) * aspect
        return map_count * (map_height + 0.5) + 0.2
    map_width = WIDTH / map_count - 0.75
    return min(map_width * aspect, 3.0) + 0.8


class _Map(NamedTuple):
    title: str
    snapshot: Callable[[int], tuple[Array, float]]  # a frame's index → its values and their time
    colours: dict[str, Any]


class PlaneMaps:
    """Maps of a field on a plane: the observations if asked for, the centre, and the width of any band.

    There is a frame for each of `time_indices`, and the colour scales cover them all. The last is shown at first.
    """

    def __init__(
        self,
        slot: SubplotSpec,
        dataset: xr.Dataset,
        field: PlotVariable,
        plane: Plane,
        time_indices: Array | list[int],
        with_observations: bool,
    ) -> None:
        self._field = field
        self._plane = plane
        self._clock = Clock.of(dataset)
        self._times = field.times[time_indices]
        self._is_stacked = plane.aspect < _STACKING_ASPECT
        self._maps = self._choose_maps(dataset, time_indices, with_observations)
        self._artists: list[Any] = []

        arrange = panels.stacked if self._is_stacked else panels.side_by_side
        self.axes = arrange(slot, len(self._maps))
        self.show(len(self._times) - 1)
        self._add_labels_and_colour_bars()

    def show(self, frame: int) -> None:
        """Paint the frame with this index, in place of the previous one."""
        for artist in self._artists:
            artist.remove()
        self._artists = []

        separator = ", " if self._is_stacked else "\n"
        for axes, (title, snapshot, colours) in zip(self.axes, self._maps, strict=True):
            values, time = snapshot(frame)
            self._artists.append(self._plane.paint(axes, values, **colours))

            heading = f"{self._field.label}: {title}" if axes is self.axes[0] else title
            details = [panels.time_title(self._clock, time), self._plane.note]
            axes.set_title(heading + separator + ", ".join(filter(None, details)))

    def _choose_maps(self, dataset: xr.Dataset, time_indices: Array | list[int], with_observations: bool) -> list[_Map]:
        field = self._field
        times = self._times
        centre = self._plane.values(field.centre.isel(time=time_indices))
        visible = ... if self._plane.visible is None else self._plane.visible

        maps = []
        if with_observations and field.has_band:
            # The observations and the forecast share a scale, so that they can be compared.
            last_observed, _ = self._nearest_observation(-1)
            colours = value_colours(np.append(centre[:, visible], last_observed[visible]))
            maps.append(_Map("data", self._nearest_observation, colours))
        else:
            colours = value_colours(centre[:, visible])
        maps.append(_Map(_centre_title(dataset, field), lambda k: (centre[k], times[k]), colours))

        if field.has_band:
            widths = _band_widths(field, self._plane, time_indices)
            maps.append(_Map(_WIDTH_TITLE, lambda k: (widths[k], times[k]), width_colours(widths[:, visible])))
        return maps

    def _nearest_observation(self, frame: int) -> tuple[Array, float]:
        """The observed snapshot that is nearest in time to a frame, and its time."""
        observed = self._field.observed
        assert observed is not None
        observed_times = observed["time"].values
        nearest = int(np.argmin(abs(observed_times - self._times[frame])))
        return self._plane.values(observed.isel(time=nearest)), float(observed_times[nearest])

    def _add_labels_and_colour_bars(self) -> None:
        plane = self._plane
        is_grid = len(plane.dims) > 1
        background = _MISSING_COLOUR if is_grid else "white"
        bar_width = 0.015 if self._is_stacked else 0.045

        for axes, artist in zip(self.axes, self._artists, strict=True):
            in_bottom_row = not self._is_stacked or axes is self.axes[-1]
            in_left_column = self._is_stacked or axes is self.axes[0]
            axes.set(facecolor=background, aspect="equal" if plane.true_to_scale else "auto")
            axes.set_xlabel(plane.labels[0] if in_bottom_row else "")
            axes.set_ylabel(plane.labels[1] if in_left_column else "")
            axes.tick_params(labelleft=in_left_column)
            axes.figure.colorbar(artist, cax=axes.inset_axes((1.02, 0, bar_width, 1)))
