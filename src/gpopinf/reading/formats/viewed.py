"""A forecast as a viewer wants it: points, cells, and real fields on them at each time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import meshes
from gpopinf.reading.arrays.cell_kinds import Cells
from gpopinf.reading.arrays.components import component_axis
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import is_position
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

_BY_CORNERS = {2: "line", 3: "triangle", 4: "quad", 8: "hexahedron"}


@dataclass(frozen=True)
class Viewed:
    """`times` are numbers; for dated data, days since the first observation."""

    times: list[float]
    points: Array  # (nodes, 3)
    cells: Cells
    fields: list[tuple[list[str], dict[str, xr.Variable]]]  # for nodes and for cells: the dimensions, and the fields

    @classmethod
    def of(cls, forecast: xr.Dataset) -> "Viewed":
        """On the data's own mesh, or else on the grid of the largest variable."""
        names = [
            str(name) + edge
            for name in forecast.data_vars
            if f"{name}_lower" in forecast
            for edge in ("", "_lower", "_upper")
        ]
        variables = {name: forecast.variables[name] for name in names}
        if meshes.POINTS in forecast.variables:
            places, points, cells = [["node"], ["cell"]], forecast[meshes.POINTS].values, meshes.cells_of(forecast)
        else:
            largest = forecast[max(names, key=lambda name: variables[name].size)]
            space = [str(dim) for dim in largest.dims if dim not in ("time", component_axis(largest, by_values=False))]
            if not 1 <= len(space) <= 3:
                raise InputError(
                    "a viewer needs a field with one to three axes of space. Write the forecast to a .nc or .csv file."
                )
            places, (points, blocks) = [space, []], grid_mesh(forecast, space)
            cells = Cells.of_blocks(blocks)
        fields = [
            (dims, {name: each for name, each in variables.items() if dims and set(dims) <= set(each.dims)})
            for dims in places
        ]
        if left := [name for name in names[::3] if not any(name in found for _, found in fields)]:
            warn(f"{', '.join(left)} are not on the viewer's mesh and are left out. A .nc file holds them.")
        cells = cells if len(cells.kinds) else Cells.of_blocks([("vertex", np.arange(len(points))[:, None])])
        return cls(Clock.of(forecast).numbers(forecast["time"].values, "the forecast").tolist(), points, cells, fields)

    def step(self, k: int) -> list[dict[str, Array]]:
        """The arrays on nodes and on cells, (count,) or (count, components)."""
        found: list[dict[str, Array]] = [{}, {}]
        for arrays, (dims, variables) in zip(found, self.fields, strict=True):
            for name, variable in variables.items():
                values = variable.isel(time=k).transpose(*dims, ...).values
                values = values.reshape(
                    (-1,) if values.ndim == len(dims) else (int(np.prod(values.shape[: len(dims)])), -1)
                )
                arrays |= (
                    {f"{name}_real": values.real, f"{name}_imag": values.imag}
                    if values.dtype.kind == "c"
                    else {name: values}
                )
        return found


def _constants(dataset: xr.Dataset) -> dict[str, Any]:
    return {
        str(name): each.variable
        for name, each in dataset.coords.items()
        if "time" not in each.dims and each.dtype.kind in "fiu"
    }


def positions_on(dataset: xr.Dataset, space: list[str]) -> list[str]:
    """The coordinates that place the points of these dimensions, in the order x, y, z."""
    names = [
        name
        for name, each in _constants(dataset).items()
        if each.ndim and set(each.dims) <= set(space) and is_position(name) and each.dtype.kind == "f"
    ]
    return sorted(names, key=lambda name: name.replace("lon", "x").replace("lat", "y").replace("depth", "z"))


def grid_mesh(forecast: xr.Dataset, space: list[str]) -> tuple[Array, meshes.Blocks]:
    """The points, (nodes, 3), and the cells of data that came without a mesh."""
    sizes, constants = {dim: forecast.sizes[dim] for dim in space}, _constants(forecast)
    on_grid = {name: each for name, each in constants.items() if each.ndim and set(each.dims) <= set(space)}
    placed = positions_on(forecast, space)
    axes = [on_grid[name] for name in placed]
    axes += [
        on_grid.get(dim, xr.Variable(dim, np.arange(size)))
        for dim, size in sizes.items()
        if not any(dim in each.dims for each in axes)
    ]
    points = np.column_stack([each.set_dims(sizes).transpose(*space).values.ravel() for each in axes[:3]]).astype(float)
    listed = [
        each
        for each in constants.values()
        if each.ndim == 2 and each.dims[0] == space[0] and each.shape[1] <= 3 and each.dtype.kind == "f"
    ]
    if len(space) == 1 and listed and not placed:
        points = listed[0].values
    dimensions, points = points.shape[1], np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    for each in constants.values() if len(space) == 1 else ():  # a table of each cell's nodes
        if each.ndim == 2 and each.dtype.kind in "iu" and each.shape[1] in _BY_CORNERS and space[0] not in each.dims:
            cells = each.values - each.attrs.get("start_index", int(each.values.max() == len(points)))
            if cells.min() >= 0 and cells.max() < len(points):
                solid = each.shape[1] == 4 and np.ptp(points, axis=0).all()
                return points, [("tetra" if solid else _BY_CORNERS[each.shape[1]], cells)]
    numbers = np.arange(len(points)).reshape(list(sizes.values())).squeeze()
    if not numbers.ndim or (len(space) == 1 and dimensions > 1):
        return points, []  # scattered
    ((kind, cells),) = meshes.box_cells(numbers)
    if kind == "hexahedron" and np.linalg.det(points[cells[0, [1, 3, 4]]] - points[cells[0, 0]]) < 0:
        cells = np.roll(cells, 4, axis=1)  # inside out, they would have negative volumes
    return points, [(kind, cells)]
