"""A mesh as coordinates of a Dataset, so that it travels with the model like any other grid."""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.cell_kinds import WEDGE, Cells, kind_name, kind_number
from gpopinf.reading.arrays.cell_kinds import Blocks as Blocks
from gpopinf.runtime.arrays import Array

POINTS, CELLS, SIZES, TYPES = "mesh_points", "mesh_connectivity", "mesh_cell_sizes", "mesh_cell_types"
FACES = "mesh_faces"
NAMES = [POINTS, CELLS, SIZES, TYPES, FACES]
_STORED_WEDGE = [0, 2, 1, 3, 5, 4]  # models hold a wedge's nodes in meshio's order, which mirrors VTK's
_BOXES = {1: ("line", [0, 1]), 2: ("quad", [0, 2, 3, 1]), 3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])}


def box_cells(numbers: Array, *, x_last: bool = False) -> Blocks:
    """The cells between the nodes of a grid, given their `numbers` in its shape. The last axis runs fastest."""
    numbers = numbers.squeeze()
    if not numbers.ndim:
        return [("vertex", numbers.reshape(1, 1))]
    keys = product((slice(-1), slice(1, None)), repeat=numbers.ndim)
    corners = [numbers[key[::-1] if x_last else key].ravel() for key in keys]
    kind, order = _BOXES[numbers.ndim]
    return [(kind, np.column_stack(corners)[:, order])]


def mesh_grid(points: Array, blocks: Blocks) -> dict[str, xr.Variable]:
    """`cell_grid`, for blocks of cells."""
    return cell_grid(points, Cells.of_blocks(blocks).checked(len(points)))


def cell_grid(points: Array, cells: Cells) -> dict[str, xr.Variable]:
    """`points` is (nodes, 1 to 3). The cells keep their order, along the dimension `cell`."""
    kinds, types = np.unique(cells.kinds, return_inverse=True)
    names, corners = " ".join(map(kind_name, kinds.tolist())), cells.reordered(WEDGE, _STORED_WEDGE).nodes
    grid = {
        POINTS: (("node", "mesh_axis"), np.pad(np.asarray(points, float), [(0, 0), (0, 3 - points.shape[1])]), {}),
        CELLS: ("mesh_corner", corners.astype(np.int64), {"long_name": "the nodes of each cell in turn"}),
        SIZES: ("cell", cells.sizes.astype(np.int32), {"long_name": "the number of nodes of each cell"}),
        TYPES: ("cell", types.astype(np.int32), {"long_name": "each cell's place in cell_types", "cell_types": names}),
    }
    if len(cells.faces):
        meaning = "for each polyhedron: its number of faces, then each face's size and nodes"
        grid[FACES] = ("mesh_face_entry", cells.faces.astype(np.int64), {"long_name": meaning})
    return {name: xr.Variable(*each) for name, each in grid.items()}


def cells_of(dataset: xr.Dataset) -> Cells:
    """The cells that `cell_grid` stored."""
    kinds = np.array([kind_number(name) for name in dataset[TYPES].attrs["cell_types"].split()], int)
    cells = Cells(kinds[dataset[TYPES].values], dataset[SIZES].values, dataset[CELLS].values)
    cells = cells._replace(faces=dataset[FACES].values) if FACES in dataset.variables else cells
    return cells.reordered(WEDGE, _STORED_WEDGE)


def blocks_of(dataset: xr.Dataset) -> Blocks:
    """The stored cells, in blocks of one kind and size."""
    return list(cells_of(dataset).blocks())


def places(dataset: xr.Dataset, dim: str) -> Array:
    """Where each `node` is, or the mean of each `cell`'s nodes; (count, 3)."""
    points, sizes = dataset[POINTS].values, dataset[SIZES].values
    if dim == "node":
        return points
    owners, corners = np.repeat(np.arange(len(sizes)), sizes), points[dataset[CELLS].values]
    return np.column_stack([np.bincount(owners, axis, len(sizes)) for axis in corners.T]) / np.fmax(sizes, 1)[:, None]


def mesh_fields(on_nodes: Mapping[str, Any], on_cells: Mapping[str, Any]) -> dict[str, xr.Variable]:
    """One step's arrays, (nodes or cells, ...), with any further axes as one of components."""
    fields = {}
    for dimension, arrays in (("node", on_nodes), ("cell", on_cells)):
        for name, array in arrays.items():
            values = np.asarray(array).reshape(len(array), prod(np.shape(array)[1:]))
            values, size = values.astype(values.dtype.newbyteorder("=")), values.shape[1]
            dims: Sequence[str] = (dimension, f"component_{size}")[: 1 + (size > 1)]
            fields[f"{name}_cell" if name in fields else name] = xr.Variable(dims, values if size > 1 else values[:, 0])
    return fields
