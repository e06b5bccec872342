"""Where a field's points lie on the page: along a line, or on a plane, which may be a cut through a volume."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from gpopinf.plots.polygons import cut, faces, is_solid
from gpopinf.plots.shown import label_of, value_text
from gpopinf.reading.arrays import meshes
from gpopinf.reading.formats.viewed import grid_mesh, positions_on
from gpopinf.runtime.arrays import Array

MOST_PIXELS = 600  # along each side of a map
_PROPORTIONS = (0.12, 3.0)
_FLAT = 1e-9  # of the largest extent: an axis this short is none


@dataclass(frozen=True)
class Line:
    """Points in a row."""

    dim: str
    order: Any  # of the points that are drawn
    positions: Array
    label: str

    def values(self, field: xr.DataArray) -> Array:
        """(..., points), in the order of `positions`."""
        return field.isel({self.dim: self.order}).transpose(..., self.dim).values


@dataclass(frozen=True)
class Plane:
    """Points on a plane. `where` cuts it out of the field, and `places` has the x and y of each of its values."""

    where: dict[str, Any]
    dims: list[str]
    places: tuple[Array, Array]
    labels: tuple[str, str]
    paint: Callable[..., Any]  # (axes, values, cmap=, vmin=, vmax=) → the artist
    to_scale: bool = True
    note: str = ""
    visible: Array | None = None  # which values show in a cut through a mesh

    def values(self, field: xr.DataArray) -> Array:
        """Those on the plane, with any time first."""
        return field.isel(self.where).transpose(..., *self.dims).values

    @property
    def proportion(self) -> float:
        """The map's height over its width: the true one, as far as that has a meaning and can be read."""
        width, height = (float(np.nanmax(each) - np.nanmin(each)) for each in self.places)
        return float(np.clip(height / width, *_PROPORTIONS)) if self.to_scale and width else 0.7

    @property
    def true_to_scale(self) -> bool:
        """Whether a unit is as long on both axes."""
        return self.to_scale and self.proportion not in _PROPORTIONS


def geometry_of(dataset: xr.Dataset, field: xr.DataArray) -> Line | Plane:
    """`field` has time, and at least one axis of space."""
    space = [str(dim) for dim in field.dims if dim != "time"]
    if meshes.POINTS in dataset.variables and space[0] in ("node", "cell"):
        points, blocks = dataset[meshes.POINTS].values, meshes.blocks_of(dataset)
        return _mesh(space[0], points, blocks, ["x", "y", "z"], dict.fromkeys(space[1:], 0))
    if len(space) > 1:
        return _grid(field, space)
    points, blocks = grid_mesh(dataset, space)
    named = [label_of(dataset[name]) for name in positions_on(dataset, space)]
    if not np.ptp(points[:, 1:], axis=0).any():
        return _line(space[0], points[:, 0], named[0] if named else label_of(field[space[0]]))
    return _mesh(space[0], points, blocks, (named or ["x", "y", "z"]) + [""] * 2, {})


def _line(dim: str, positions: Array, label: str) -> Line:
    if len(np.unique(positions)) < len(positions) or not np.isfinite(positions).all():
        positions = np.arange(len(positions))
    order = np.argsort(positions)[:: -(-len(positions) // MOST_PIXELS)]
    return Line(dim, order, positions[order], label)


def _grid(field: xr.DataArray, space: list[str]) -> Plane:
    """The two longest axes, at the middle of any others. One named x or lon runs across."""
    kept = sorted(space, key=lambda dim: field.sizes[dim])[-2:]
    dims = [dim for dim in space if dim in kept]
    dims = dims[::-1] if dims[0].casefold() in ("x", "lon", "longitude") else dims
    middle = {dim: field.sizes[dim] // 2 for dim in space if dim not in dims}
    where = middle | {dim: slice(None, None, -(-field.sizes[dim] // MOST_PIXELS)) for dim in dims}
    sheet = field.isel(where).isel(time=0, drop=True).transpose(*dims)
    curved = [sheet[name] for name in positions_on(sheet.coords.to_dataset(), dims) if sheet[name].ndim == 2]
    if len(curved) >= 2 and all(np.isfinite(each.values).all() for each in curved[:2]):
        axes_of = curved[:2]
        x, y = (each.transpose(*dims).values for each in axes_of)
    else:
        axes_of = [_axis(sheet, dim) for dim in reversed(dims)]
        x, y = np.meshgrid(*(each.values for each in axes_of))

    def paint(axes: Axes, values: Array, **colours: Any) -> Any:
        return axes.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)

    units = {str(each.attrs.get("units")).partition("_")[0] for each in axes_of}  # degrees east and north are alike
    note = ", ".join(f"{value_text(dim)} = {value_text(field[dim].values[k])}" for dim, k in middle.items())
    return Plane(where, dims, (x, y), (label_of(axes_of[0]), label_of(axes_of[1])), paint, len(units) == 1, note)


def _axis(sheet: xr.DataArray, dim: str) -> xr.DataArray:
    values = sheet[dim].values
    steps = np.diff(values.astype(float)) if values.dtype.kind in "fiu" else np.zeros(1)
    return sheet[dim] if (steps > 0).all() or (steps < 0).all() else xr.DataArray(np.arange(len(values)), name=dim)


def _mesh(dim: str, points: Array, blocks: meshes.Blocks, names: list[str], where: dict[str, Any]) -> Line | Plane:
    """A surface is seen along its thinnest axis, and a solid is cut across it."""
    extents, on_cells = np.ptp(points, axis=0), dim == "cell"
    places = np.vstack([points[cells].mean(axis=1) for _, cells in blocks]) if on_cells else points
    if np.sum(extents > _FLAT * extents.max()) < 2 and not where:
        return _line(dim, places[:, np.argmax(extents)], names[int(np.argmax(extents))])
    depth = 2 - int(np.argmin(extents[::-1]))
    x, y = (axis for axis in range(3) if axis != depth)
    solid = any(is_solid(kind) for kind, _ in blocks)
    level = points[:, depth].min() + 0.5001 * extents[depth]  # just off the middle, where a layer of nodes often lies
    turned = points[:, [x, y, depth]]
    polygons = cut(turned, blocks, level) if solid else faces(turned, blocks)

    def paint(axes: Axes, values: Array, *, cmap: str, vmin: float, vmax: float) -> Any:
        if polygons is None:
            size = float(np.clip(6000 / len(places), 2, 40))
            return axes.scatter(places[:, x], places[:, y], size, values, cmap=cmap, vmin=vmin, vmax=vmax, linewidths=0)
        artist = PolyCollection(polygons.corners, cmap=cmap, edgecolors="face", linewidths=0.3, rasterized=True)
        artist.set(array=values[polygons.cells] if on_cells else polygons.averaging @ values, clim=(vmin, vmax))
        axes.add_collection(artist)
        axes.margins(0)
        axes.autoscale_view()
        return artist

    visible = None
    if solid and polygons:
        visible = np.isin(np.arange(len(places)), polygons.cells if on_cells else polygons.averaging.indices)
    note = f"{names[depth]} = {level - 0.0001 * extents[depth]:.3g}" if solid else ""
    return Plane(where, [dim], (places[:, x], places[:, y]), (names[x], names[y]), paint, True, note, visible)
