"""A mesh as coordinates of a Dataset, so that it travels with the model like any other grid."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.runtime.arrays import Array

POINTS, CELLS, SIZES, TYPES = "mesh_points", "mesh_connectivity", "mesh_cell_sizes", "mesh_cell_types"
NAMES = [POINTS, CELLS, SIZES, TYPES]
Blocks = list[tuple[str, Array]]  # meshio's name for a kind of cell, and the points of each, (cells, corners)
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
    """`points` is (nodes, 1 to 3). The cells keep their order, along the dimension `cell`."""
    kinds = list(dict.fromkeys(kind for kind, _ in blocks))
    counts = [len(cells) for _, cells in blocks]
    corners = np.concatenate([np.zeros(0, int), *(np.ravel(cells) for _, cells in blocks)])
    sizes = np.repeat([cells.shape[1] for _, cells in blocks], counts).astype(np.int32)
    types = np.repeat([kinds.index(kind) for kind, _ in blocks], counts).astype(np.int32)
    return {
        POINTS: xr.Variable(
            ("node", "mesh_axis"), np.pad(np.asarray(points, float), [(0, 0), (0, 3 - points.shape[1])])
        ),
        CELLS: xr.Variable("mesh_corner", corners.astype(np.int64), {"long_name": "the nodes of each cell in turn"}),
        SIZES: xr.Variable("cell", sizes, {"long_name": "the number of nodes of each cell"}),
        TYPES: xr.Variable(
            "cell", types, {"long_name": "each cell's place in cell_types", "cell_types": " ".join(kinds)}
        ),
    }


def blocks_of(dataset: xr.Dataset) -> Blocks:
    """The cells that `mesh_grid` stored."""
    sizes, types, kinds = dataset[SIZES].values, dataset[TYPES].values, dataset[TYPES].attrs["cell_types"].split()
    firsts = np.flatnonzero(np.diff(sizes, prepend=-1) | np.diff(types, prepend=-1))
    pieces = np.split(dataset[CELLS].values, (np.cumsum(sizes) - sizes)[firsts[1:]])
    return [(kinds[types[k]], piece.reshape(-1, sizes[k])) for k, piece in zip(firsts, pieces, strict=False)]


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
            values = np.asarray(array).reshape(len(array), -1)
            values, size = values.astype(values.dtype.newbyteorder("=")), values.shape[1]
            dims: Sequence[str] = (dimension, f"component_{size}")[: 1 + (size > 1)]
            fields[f"{name}_cell" if name in fields else name] = xr.Variable(dims, values if size > 1 else values[:, 0])
    return fields
