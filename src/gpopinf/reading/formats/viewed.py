"""A forecast in the form that a viewer such as ParaView needs: points, cells, and real fields on them at each time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpopinf.reading.arrays import meshes
from gpopinf.reading.arrays.cell_kinds import Cells
from gpopinf.reading.arrays.components import component_axis
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import is_position
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, warn

_KIND_BY_CORNERS = {2: "line", 3: "triangle", 4: "quad", 8: "hexahedron"}


class _Fields(NamedTuple):
    """The variables on the nodes, or those on the cells."""

    dims: list[str]  # that list the nodes or cells
    variables: dict[str, xr.Variable]

    @classmethod
    def on(cls, dims: list[str], variables: dict[str, xr.Variable]) -> "_Fields":
        """Those of `variables` that have all of `dims`. There are none if `dims` is empty."""
        if not dims:
            return cls(dims, {})
        return cls(dims, {name: variable for name, variable in variables.items() if set(dims) <= set(variable.dims)})

    def step(self, k: int) -> dict[str, Array]:
        """The real arrays at the time with index `k`, (count,) or (count, components). A complex one gives two."""
        arrays = {}
        for name, variable in self.variables.items():
            values = variable.isel(time=k).transpose(*self.dims, ...).values
            if values.ndim == len(self.dims):
                values = values.reshape(-1)
            else:
                count = int(np.prod(values.shape[: len(self.dims)]))
                values = values.reshape(count, -1)

            if values.dtype.kind == "c":
                arrays[f"{name}_real"] = values.real
                arrays[f"{name}_imag"] = values.imag
            else:
                arrays[name] = values
        return arrays


@dataclass(frozen=True)
class MeshForecast:
    """A forecast and its bands on a mesh. `times` are numbers; for dated data, days since the first observation."""

    times: list[float]
    points: Array  # (nodes, 3)
    cells: Cells
    on_nodes: _Fields
    on_cells: _Fields

    @classmethod
    def of(cls, forecast: xr.Dataset) -> "MeshForecast":
        """`forecast` on the data's own mesh, or else on the grid of its largest variable."""
        names = [str(name) for name in forecast.data_vars if f"{name}_lower" in forecast]
        variables = {}
        for name in names:
            for suffix in ("", "_lower", "_upper"):
                variables[name + suffix] = forecast.variables[name + suffix]

        if meshes.POINTS in forecast.variables:
            node_dims = ["node"]
            cell_dims = ["cell"]
            points = forecast[meshes.POINTS].values
            cells = meshes.cells_of(forecast)
        else:
            largest = max(variables, key=lambda name: variables[name].size)
            node_dims = _viewable_space(forecast[largest])
            cell_dims = []
            points, blocks = grid_mesh(forecast, node_dims)
            cells = Cells.of_blocks(blocks)

        on_nodes = _Fields.on(node_dims, variables)
        on_cells = _Fields.on(cell_dims, variables)
        left_out = [name for name in names if name not in on_nodes.variables and name not in on_cells.variables]
        if left_out:
            warn(f"{', '.join(left_out)} are not on the viewer's mesh and are left out. A .nc file holds them.")

        if not len(cells.kinds):  # Each scattered point becomes a cell, so that it is drawn.
            cells = Cells.of_blocks([("vertex", np.arange(len(points))[:, None])])
        times = Clock.of(forecast).numbers(forecast["time"].values, "the forecast")
        return cls(times=times.tolist(), points=points, cells=cells, on_nodes=on_nodes, on_cells=on_cells)

    def step(self, k: int) -> tuple[dict[str, Array], dict[str, Array]]:
        """The arrays on the nodes and on the cells at the time with index `k`, (count,) or (count, components)."""
        return self.on_nodes.step(k), self.on_cells.step(k)


def _viewable_space(field: xr.DataArray) -> list[str]:
    """The spatial dimensions of a field. Raises InputError unless there are one to three."""
    axis = component_axis(field, by_values=False)
    space = [str(dim) for dim in field.dims if dim not in ("time", axis)]
    if not 1 <= len(space) <= 3:
        raise InputError(
            "a viewer needs a field with one to three axes of space. Write the forecast to a .nc or .csv file."
        )
    return space


def _static_coordinates(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The numeric coordinates that do not depend on time."""
    return {
        str(name): coordinate.variable
        for name, coordinate in dataset.coords.items()
        if "time" not in coordinate.dims and coordinate.dtype.kind in "fiu"
    }


def _lies_on(coordinate: xr.Variable, space: list[str]) -> bool:
    return coordinate.ndim > 0 and set(coordinate.dims) <= set(space)


def positions_on(dataset: xr.Dataset, space: list[str]) -> list[str]:
    """The names of the coordinates that locate the points of the dimensions `space`, in the order x, y, z."""
    names = []
    for name, coordinate in _static_coordinates(dataset).items():
        if _lies_on(coordinate, space) and is_position(name) and coordinate.dtype.kind == "f":
            names.append(name)
    return sorted(names, key=lambda name: name.replace("lon", "x").replace("lat", "y").replace("depth", "z"))


def grid_mesh(forecast: xr.Dataset, space: list[str]) -> tuple[Array, meshes.Blocks]:
    """The points, (nodes, 3), and the cells of data on the dimensions `space` that came without a mesh.

    The cells come from a connectivity table among the coordinates, or else from the grid. Scattered points have none.
    """
    sizes = {dim: forecast.sizes[dim] for dim in space}
    coordinates = _static_coordinates(forecast)
    points = _grid_points(coordinates, positions_on(forecast, space), sizes)
    dimension = points.shape[1]
    points = np.pad(points, [(0, 0), (0, 3 - dimension)])

    if len(space) == 1:
        blocks = _connectivity_table(coordinates, space[0], points)
        if blocks:
            return points, blocks

    numbers = np.arange(len(points)).reshape(list(sizes.values())).squeeze()
    is_scattered = len(space) == 1 and dimension > 1
    if not numbers.ndim or is_scattered:
        return points, []

    ((kind, cells),) = meshes.box_cells(numbers)
    if kind == "hexahedron":
        edges = points[cells[0, [1, 3, 4]]] - points[cells[0, 0]]
        if np.linalg.det(edges) < 0:  # The cells are inside out, and would have negative volumes.
            cells = np.roll(cells, 4, axis=1)
    return points, [(kind, cells)]


def _grid_points(coordinates: dict[str, xr.Variable], position_names: list[str], sizes: dict[str, int]) -> Array:
    """The points, (nodes, 1 to 3), of the dimensions in `sizes`. One with no position uses its values or indices."""
    space = list(sizes)
    on_grid = {name: coordinate for name, coordinate in coordinates.items() if _lies_on(coordinate, space)}
    axes = [on_grid[name] for name in position_names]
    located_dims = {dim for axis in axes for dim in axis.dims}
    for dim, size in sizes.items():
        if dim not in located_dims:
            axes.append(on_grid.get(dim, xr.Variable(dim, np.arange(size))))
    columns = [axis.set_dims(sizes).transpose(*space).values.ravel() for axis in axes[:3]]
    points = np.column_stack(columns).astype(float)

    # A list of points may instead have its positions in one table, with a row for each.
    if len(space) == 1 and not position_names:
        for table in coordinates.values():
            if table.ndim == 2 and table.dims[0] == space[0] and table.shape[1] <= 3 and table.dtype.kind == "f":
                return table.values
    return points


def _connectivity_table(coordinates: dict[str, xr.Variable], node_dim: str, points: Array) -> meshes.Blocks:
    """The cells in the first coordinate that could be a table of each cell's nodes, (cells, corners), if any."""
    for table in coordinates.values():
        if table.ndim != 2 or table.dtype.kind not in "iu" or node_dim in table.dims:
            continue
        corner_count = table.shape[1]
        if corner_count not in _KIND_BY_CORNERS:
            continue
        counts_from_one = table.values.max() == len(points)
        cells = table.values - table.attrs.get("start_index", int(counts_from_one))
        if cells.min() >= 0 and cells.max() < len(points):
            is_solid = corner_count == 4 and np.ptp(points, axis=0).all()
            return [("tetra" if is_solid else _KIND_BY_CORNERS[corner_count], cells)]
    return []
