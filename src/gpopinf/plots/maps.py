"""A field's maps: the data, the forecast, and the width of its band."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gpopinf.plots import panels
from gpopinf.plots.geometry import MOST_PIXELS, Line, Plane
from gpopinf.plots.shown import Shown, colours_of, width_colours
from gpopinf.plots.style import WIDTH
from gpopinf.reading.parsing.clock import Clock

_WIDTH_TITLE = "width of the band"
_STACKED = 0.3  # maps flatter than this go one above another
_MASK = "0.85"


def _axes(slot: Any, count: int, stacked: bool = False) -> list[Axes]:
    cells = slot.subgridspec(*((count, 1) if stacked else (1, count)))
    return list(cells.subplots(squeeze=False).flat)


def space_time(slot: Any, dataset: xr.Dataset, shown: Shown, line: Line) -> list[Axes]:
    """A line of points against time."""
    clock, rows = Clock.of(dataset), slice(None, None, -(-shown.centre.sizes["time"] // MOST_PIXELS))
    centre, *edges = (line.values(each.isel(time=rows)).T for each in (shown.centre, *shown.edges))
    maps = [(panels.centre_name(dataset) if edges else "data", centre, colours_of(centre))]
    maps += [(_WIDTH_TITLE, edges[1] - edges[0], width_colours(edges[1] - edges[0]))] if edges else []
    times, found = panels.time_axis(clock, shown.centre["time"].values[rows]), _axes(slot, len(maps))
    for axes, (title, values, colours) in zip(found, maps, strict=True):
        image = axes.pcolormesh(times, line.positions, values, shading="nearest", rasterized=True, **colours)
        axes.figure.colorbar(image, ax=axes, pad=0.02)
        axes.set(title=f"{shown.label}: {title}", ylabel=line.label, facecolor=_MASK)
        panels.label_time(axes, clock)
        if shown.centre["time"].values[0] < dataset.attrs.get("training_end", np.nan) < shown.centre["time"].values[-1]:
            end = panels.time_axis(clock, dataset.attrs["training_end"])[0]
            axes.axvline(end, color="black", linewidth=0.7, linestyle=":")
    return found


def plane_height(plane: Plane, count: int) -> float:
    """The inches that `count` maps need."""
    aspect = plane.proportion
    if aspect < _STACKED:
        return count * ((WIDTH - 1.2) * aspect + 0.5) + 0.2
    return min((WIDTH / count - 0.75) * aspect, 3.0) + 0.8


class PlaneMaps:
    """Maps of a plane, side by side, whose colours suit all the forecast's times `rows`."""

    def __init__(self, slot: Any, dataset: xr.Dataset, shown: Shown, plane: Plane, rows: Any, data: bool) -> None:
        self._shown, self._plane, self._clock = shown, plane, Clock.of(dataset)
        centre, *edges = (plane.values(each.isel(time=rows)) for each in (shown.centre, *shown.edges))
        seen = ... if plane.visible is None else plane.visible
        colours = colours_of(centre[:, seen])
        self._maps: list[tuple[str, Callable[[int], tuple[Any, float]], dict[str, Any]]] = []
        self._times = times = shown.centre["time"].values[rows]
        if data and edges:
            colours = colours_of(np.append(centre[:, seen], self._nearest_data(-1)[0][seen]))
            self._maps.append(("data", self._nearest_data, colours))
        self._maps.append((panels.centre_name(dataset) if edges else "data", lambda k: (centre[k], times[k]), colours))
        if edges:
            widths = edges[1] - edges[0]
            self._maps.append((_WIDTH_TITLE, lambda k: (widths[k], times[k]), width_colours(widths[:, seen])))
        stacked = plane.proportion < _STACKED
        self.axes = _axes(slot, len(self._maps), stacked)
        self._artists: list[Any] = []
        self.show(len(times) - 1)
        for k, (axes, artist) in enumerate(zip(self.axes, self._artists, strict=True)):
            axes.set(
                facecolor=_MASK if len(plane.dims) > 1 else "white", aspect="equal" if plane.true_to_scale else "auto"
            )
            axes.set_xlabel(plane.labels[0] if not stacked or k == len(self.axes) - 1 else "")
            axes.set_ylabel(plane.labels[1] if stacked or k == 0 else "")
            axes.tick_params(labelleft=stacked or k == 0)
            axes.figure.colorbar(artist, cax=axes.inset_axes((1.02, 0, 0.015 if stacked else 0.045, 1)))

    def _nearest_data(self, k: int) -> tuple[Any, float]:
        data = self._shown.data
        assert data is not None
        row = int(np.argmin(abs(data["time"].values - self._times[k])))
        return self._plane.values(data.isel(time=row)), float(data["time"].values[row])

    def show(self, k: int) -> None:
        """Paint the k-th of the times, in place of what was there."""
        for artist in self._artists:
            artist.remove()
        self._artists = []
        for axes, (title, source, colours) in zip(self.axes, self._maps, strict=True):
            values, time = source(k)
            self._artists.append(self._plane.paint(axes, values, **colours))
            place = ", ".join(filter(None, [panels.moment(self._clock, time), self._plane.note]))
            title = f"{self._shown.label}: {title}" if axes is self.axes[0] else title
            axes.set_title(title + (", " if self._plane.proportion < _STACKED else "\n") + place)
