"""Storing a mesh as coordinates of a Dataset, so that it travels with the model like any other grid."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.cell_kinds import WEDGE, Cells, kind_name, kind_number
from gpopinf.reading.arrays.cell_kinds import Blocks as Blocks
from gpopinf.runtime.arrays import Array

POINTS = "mesh_points"
CELLS = "mesh_connectivity"
SIZES = "mesh_cell_sizes"
TYPES = "mesh_cell_types"
FACES = "mesh_faces"
NAMES = [POINTS, CELLS, SIZES, TYPES, FACES]
_STORED_WEDGE_ORDER = [0, 2, 1, 3, 5, 4]  # models hold a wedge's nodes in meshio's order, which mirrors VTK's
# By a grid's number of axes: the kind of its cells, and VTK's order of their corners, from the lexicographic order.
_BOXES = {
    1: ("line", [0, 1]),
    2: ("quad", [0, 2, 3, 1]),
    3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}


def box_cells(numbers: Array, *, x_last: bool = False) -> Blocks:
    """The cells between the nodes of a structured grid, given the nodes' `numbers` in the shape of the grid.

    The cells are listed with the last axis running fastest. The first axis is x, unless `x_last`.
    """
    numbers = numbers.squeeze()
    if not numbers.ndim:
        return [("vertex", numbers.reshape(1, 1))]

    lower_and_upper = (slice(-1), slice(1, None))
    corners = []
    for slices in product(lower_and_upper, repeat=numbers.ndim):
        key = slices[::-1] if x_last else slices
        corners.append(numbers[key].ravel())
    kind, order = _BOXES[numbers.ndim]
    return [(kind, np.column_stack(corners)[:, order])]


def mesh_grid(points: Array, blocks: Blocks) -> dict[str, xr.Variable]:
    """As `cell_grid`, for blocks of cells, which are checked first."""
    cells = Cells.of_blocks(blocks).checked(len(points))
    return cell_grid(points, cells)


def cell_grid(points: Array, cells: Cells) -> dict[str, xr.Variable]:
    """The coordinates that store a mesh. `points` is (nodes, 1 to 3). The cells keep their order, along `cell`."""
    kinds, kind_indices = np.unique(cells.kinds, return_inverse=True)
    kind_names = " ".join(map(kind_name, kinds.tolist()))
    corners = cells.reordered(WEDGE, _STORED_WEDGE_ORDER).nodes
    points_in_3d = np.pad(np.asarray(points, float), [(0, 0), (0, 3 - points.shape[1])])

    type_attrs = {"long_name": "each cell's place in cell_types", "cell_types": kind_names}
    grid = {
        POINTS: xr.Variable(("node", "mesh_axis"), points_in_3d, {}),
        CELLS: xr.Variable("mesh_corner", corners.astype(np.int64), {"long_name": "the nodes of each cell in turn"}),
        SIZES: xr.Variable("cell", cells.sizes.astype(np.int32), {"long_name": "the number of nodes of each cell"}),
        TYPES: xr.Variable("cell", kind_indices.astype(np.int32), type_attrs),
    }
    if len(cells.faces):
        meaning = "for each polyhedron: its number of faces, then each face's size and nodes"
        grid[FACES] = xr.Variable("mesh_face_entry", cells.faces.astype(np.int64), {"long_name": meaning})
    return grid


def cells_of(dataset: xr.Dataset) -> Cells:
    """The cells that `cell_grid` stored."""
    kinds = np.array([kind_number(name) for name in dataset[TYPES].attrs["cell_types"].split()], int)
    cells = Cells(kinds=kinds[dataset[TYPES].values], sizes=dataset[SIZES].values, nodes=dataset[CELLS].values)
    if FACES in dataset.variables:
        cells = cells._replace(faces=dataset[FACES].values)
    return cells.reordered(WEDGE, _STORED_WEDGE_ORDER)  # This permutation is its own inverse.


def blocks_of(dataset: xr.Dataset) -> Blocks:
    """The stored cells, in blocks of one kind and size."""
    return list(cells_of(dataset).blocks())


def entity_positions(dataset: xr.Dataset, dim: str) -> Array:
    """The position of each node, or the mean position of each cell's nodes, (count, 3). `dim` is `node` or `cell`."""
    points = dataset[POINTS].values
    sizes = dataset[SIZES].values
    if dim == "node":
        return points
    cell_of_corner = np.repeat(np.arange(len(sizes)), sizes)
    corners = points[dataset[CELLS].values]
    sums = [np.bincount(cell_of_corner, weights=column, minlength=len(sizes)) for column in corners.T]
    return np.column_stack(sums) / np.fmax(sizes, 1)[:, None]


def mesh_fields(on_nodes: Mapping[str, Any], on_cells: Mapping[str, Any]) -> dict[str, xr.Variable]:
    """The variables for one step's arrays, (nodes or cells, ...). Any further axes are merged into one of components.

    An array on the cells gets the suffix `_cell` if one on the nodes has its name.
    """
    fields = {}
    for dim, arrays in (("node", on_nodes), ("cell", on_cells)):
        for name, array in arrays.items():
            component_count = prod(np.shape(array)[1:])
            values = np.asarray(array).reshape(len(array), component_count)
            values = values.astype(values.dtype.newbyteorder("="))
            key = f"{name}_cell" if name in fields else name
            if component_count > 1:
                fields[key] = xr.Variable((dim, f"component_{component_count}"), values)
            else:
                fields[key] = xr.Variable((dim,), values[:, 0])
    return fields
