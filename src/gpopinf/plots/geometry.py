"""Where a field's points lie on the page: along a line, or on a plane, which may be a cut through a volume."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from gpopinf.plots.polygons import Polygons, cut, faces, is_solid
from gpopinf.plots.variables import label_of, value_text
from gpopinf.reading.arrays import meshes
from gpopinf.reading.formats.viewed import grid_mesh, positions_on
from gpopinf.runtime.arrays import Array

_MOST_PIXELS = 600  # along each side of a map
_ASPECT_LIMITS = (0.12, 3.0)  # of a map's height relative to its width
_DEFAULT_ASPECT = 0.7
_NEGLIGIBLE_EXTENT = 1e-9  # relative to the largest extent; a mesh is flat along an axis that is this short


@dataclass(frozen=True)
class Line:
    """The points of a field that has one dimension of space."""

    dim: str
    order: Array  # the indices of the points that are drawn, by increasing position
    positions: Array
    label: str

    def values(self, field: xr.DataArray) -> Array:
        """The field's values, (..., points), in the order of `positions`."""
        return field.isel({self.dim: self.order}).transpose(..., self.dim).values


@dataclass(frozen=True)
class Plane:
    """The points of a field that lie on a plane: a grid, a mesh, or scattered points."""

    where: dict[str, Any]  # the indices and slices that select the plane from the field
    dims: list[str]  # those that remain: two for a grid, and otherwise one
    positions: tuple[Array, Array]  # the x and the y of each value
    labels: tuple[str, str]
    paint: Callable[..., Any]  # (axes, values, cmap=, vmin=, vmax=) → the artist
    same_units: bool = True  # on both axes
    note: str = ""  # where a volume was cut, for a title
    visible: Array | None = None  # a mask of the values that appear in a cut through a mesh

    def values(self, field: xr.DataArray) -> Array:
        """The field's values on the plane, (..., *dims)."""
        return field.isel(self.where).transpose(..., *self.dims).values

    def field_indices(self, index: tuple[np.intp, ...]) -> dict[str, Any]:
        """The indices in the whole field of the point that has this index among the plane's `values`."""
        indices = dict(self.where)
        for dim, position in zip(self.dims, index, strict=True):
            stride = getattr(self.where.get(dim), "step", 1)
            indices[dim] = int(position * stride)
        return indices

    @property
    def aspect(self) -> float:
        """The map's height relative to its width. It is the true ratio, within limits, if the axes share a unit."""
        x, y = self.positions
        width = float(np.nanmax(x) - np.nanmin(x))
        height = float(np.nanmax(y) - np.nanmin(y))
        if self.same_units and width:
            return float(np.clip(height / width, *_ASPECT_LIMITS))
        return _DEFAULT_ASPECT

    @property
    def true_to_scale(self) -> bool:
        """Whether a unit is drawn with the same length on both axes."""
        return self.same_units and self.aspect not in _ASPECT_LIMITS


def pixel_stride(count: int) -> int:
    """The least stride that thins `count` values to no more than a side of a map can show."""
    return math.ceil(count / _MOST_PIXELS)


def geometry_of(dataset: xr.Dataset, field: xr.DataArray) -> Line | Plane:
    """The line or the plane on which to draw `field`, which has time and at least one dimension of space."""
    space_dims = [str(dim) for dim in field.dims if dim != "time"]
    dim = space_dims[0]
    if meshes.POINTS in dataset.variables and dim in ("node", "cell"):
        first_of_other_dims = dict.fromkeys(space_dims[1:], 0)
        points = dataset[meshes.POINTS].values
        return _mesh_geometry(dim, points, meshes.blocks_of(dataset), ["x", "y", "z"], first_of_other_dims)
    if len(space_dims) > 1:
        return _grid_plane(field, space_dims)

    # The points of a single dimension lie on a line, unless coordinates spread them over a plane or a volume.
    points, blocks = grid_mesh(dataset, space_dims)
    labels = [label_of(dataset[name]) for name in positions_on(dataset, space_dims)]
    if not np.ptp(points[:, 1:], axis=0).any():
        return _line(dim, points[:, 0], labels[0] if labels else label_of(field[dim]))
    padded_labels = (labels or ["x", "y", "z"]) + ["", ""]
    return _mesh_geometry(dim, points, blocks, padded_labels, {})


def _line(dim: str, positions: Array, label: str) -> Line:
    """Points at `positions`, or at their indices if the positions repeat or are not all finite."""
    if len(np.unique(positions)) < len(positions) or not np.isfinite(positions).all():
        positions = np.arange(len(positions))
    order = np.argsort(positions)[:: pixel_stride(len(positions))]
    return Line(dim=dim, order=order, positions=positions[order], label=label)


def _grid_plane(field: xr.DataArray, space_dims: list[str]) -> Plane:
    """The plane of the two longest dimensions, at the middle of any others. One named x or lon is horizontal."""
    longest_dims = sorted(space_dims, key=lambda dim: field.sizes[dim])[-2:]
    dims = [dim for dim in space_dims if dim in longest_dims]  # vertical, then horizontal
    if dims[0].casefold() in ("x", "lon", "longitude"):
        dims.reverse()
    middles = {dim: field.sizes[dim] // 2 for dim in space_dims if dim not in dims}
    where = middles | {dim: slice(None, None, pixel_stride(field.sizes[dim])) for dim in dims}
    snapshot = field.isel(where).isel(time=0, drop=True).transpose(*dims)

    position_names = positions_on(snapshot.coords.to_dataset(), dims)
    curvilinear = [snapshot[name] for name in position_names if snapshot[name].ndim == 2][:2]
    if len(curvilinear) == 2 and all(np.isfinite(coordinate.values).all() for coordinate in curvilinear):
        horizontal, vertical = curvilinear
        x = horizontal.transpose(*dims).values
        y = vertical.transpose(*dims).values
    else:
        horizontal = _monotonic_coordinate(snapshot, dims[1])
        vertical = _monotonic_coordinate(snapshot, dims[0])
        x, y = np.meshgrid(horizontal.values, vertical.values)

    def paint(axes: Axes, values: Array, **colours: Any) -> Any:
        return axes.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)

    cuts = [f"{value_text(dim)} = {value_text(field[dim].values[index])}" for dim, index in middles.items()]
    return Plane(
        where=where,
        dims=dims,
        positions=(x, y),
        labels=(label_of(horizontal), label_of(vertical)),
        paint=paint,
        same_units=_base_unit(horizontal) == _base_unit(vertical),
        note=", ".join(cuts),
    )


def _base_unit(coordinate: xr.DataArray) -> str:
    """The unit up to any underscore, so that degrees_east and degrees_north count as the same."""
    return str(coordinate.attrs.get("units")).partition("_")[0]


def _monotonic_coordinate(snapshot: xr.DataArray, dim: str) -> xr.DataArray:
    """The coordinate of `dim` if it is numeric and strictly monotonic, and otherwise its indices."""
    values = snapshot[dim].values
    if values.dtype.kind in "fiu":
        steps = np.diff(values.astype(float))
        if (steps > 0).all() or (steps < 0).all():
            return snapshot[dim]
    return xr.DataArray(np.arange(len(values)), name=dim)


def _mesh_geometry(
    dim: str, points: Array, blocks: meshes.Blocks, labels: list[str], where: dict[str, Any]
) -> Line | Plane:
    """The geometry of values on a mesh's nodes or cells. `points` is (nodes, 3), and `labels` names its columns.

    A surface is viewed along its thinnest axis, and a solid is cut across that axis.
    """
    extents = np.ptp(points, axis=0)
    on_cells = dim == "cell"
    positions = np.vstack([points[cells].mean(axis=1) for _, cells in blocks]) if on_cells else points

    dimension_count = np.sum(extents > _NEGLIGIBLE_EXTENT * extents.max())
    if dimension_count < 2 and not where:
        longest_axis = int(np.argmax(extents))
        return _line(dim, positions[:, longest_axis], labels[longest_axis])

    depth_axis = 2 - int(np.argmin(extents[::-1]))  # the last of the thinnest axes
    x_axis, y_axis = [axis for axis in range(3) if axis != depth_axis]
    view_points = points[:, [x_axis, y_axis, depth_axis]]

    visible = None
    note = ""
    if any(is_solid(kind) for kind, _ in blocks):
        # The cut is just off the middle, where a layer of nodes often lies. The note gives the middle itself.
        level = points[:, depth_axis].min() + 0.5001 * extents[depth_axis]
        note = f"{labels[depth_axis]} = {level - 0.0001 * extents[depth_axis]:.3g}"
        polygons = cut(view_points, blocks, level)
        if polygons is not None:
            drawn_indices = polygons.cells if on_cells else polygons.averaging.indices
            visible = np.isin(np.arange(len(positions)), drawn_indices)
    else:
        polygons = faces(view_points, blocks)

    x = positions[:, x_axis]
    y = positions[:, y_axis]
    return Plane(
        where=where,
        dims=[dim],
        positions=(x, y),
        labels=(labels[x_axis], labels[y_axis]),
        paint=_scatter_painter(x, y) if polygons is None else _polygon_painter(polygons, on_cells),
        note=note,
        visible=visible,
    )


def _scatter_painter(x: Array, y: Array) -> Callable[..., Any]:
    """A `Plane.paint` that draws a dot for each value. The dots are smaller as there are more."""

    def paint(axes: Axes, values: Array, *, cmap: str, vmin: float, vmax: float) -> Any:
        size = float(np.clip(6000 / len(x), 2, 40))
        return axes.scatter(x, y, size, values, cmap=cmap, vmin=vmin, vmax=vmax, linewidths=0)

    return paint


def _polygon_painter(polygons: Polygons, on_cells: bool) -> Callable[..., Any]:
    """A `Plane.paint` that fills each polygon with its cell's value, or with the mean of the values at its corners."""

    def paint(axes: Axes, values: Array, *, cmap: str, vmin: float, vmax: float) -> Any:
        polygon_values = values[polygons.cells] if on_cells else polygons.averaging @ values
        artist = PolyCollection(polygons.corners, cmap=cmap, edgecolors="face", linewidths=0.3, rasterized=True)
        artist.set(array=polygon_values, clim=(vmin, vmax))
        axes.add_collection(artist)
        axes.margins(0)
        axes.autoscale_view()
        return artist

    return paint
