"""What VTK's XML and legacy files share: a mesh with its arrays, which may come in pieces."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from gpopinf.reading.arrays.cell_kinds import Cells
from gpopinf.reading.arrays.meshes import box_cells
from gpopinf.runtime.arrays import Array

_CURVED_HEXAHEDRA = (72, 79)  # VTK's numbers for the Lagrange and Bézier hexahedra
# For each list of polygonal data: VTK's kind of cell by the number of nodes, and the kind for any other number.
POLY_DATA = {
    "Verts": ({1: 1}, 2),  # vertex; poly-vertex
    "Lines": ({2: 3}, 4),  # line; poly-line
    "Polys": ({3: 5, 4: 9}, 7),  # triangle, quadrilateral; polygon
    "Strips": ({3: 5}, 6),  # triangle; triangle strip
}


class Part(NamedTuple):
    """A mesh, or one piece of it, with its arrays. Each array is (tuples, components)."""

    points: Array
    cells: Cells
    on_nodes: dict[str, Array]
    on_cells: dict[str, Array]
    field_data: dict[str, Array]

    def checked(self) -> "Part":
        """This part after `Cells.checked`. Raises ValueError unless the cells and the arrays fit the mesh."""
        _check_lengths(self.on_nodes, len(self.points))
        _check_lengths(self.on_cells, len(self.cells.kinds))
        return self._replace(cells=self.cells.checked(len(self.points)))


def _check_lengths(arrays: dict[str, Array], count: int) -> None:
    for name, array in arrays.items():
        if len(array) != count:
            raise ValueError(f"'{name}' has {len(array)} of {count} values")


def concatenate_parts(parts: Sequence[Part]) -> Part:
    """One mesh of all the pieces, with the arrays that all have. A node that pieces share occurs once for each."""
    point_counts = [len(part.points) for part in parts]
    node_offsets = np.cumsum([0] + point_counts[:-1]).tolist()
    return Part(
        points=np.concatenate([part.points for part in parts]),
        cells=Cells.concatenate([part.cells for part in parts], node_offsets),
        on_nodes=_concatenate_shared([part.on_nodes for part in parts]),
        on_cells=_concatenate_shared([part.on_cells for part in parts if len(part.cells.kinds)]),
        field_data=parts[0].field_data,
    )


def _concatenate_shared(arrays_of_parts: list[dict[str, Array]]) -> dict[str, Array]:
    """The arrays that every part has, each concatenated over the parts."""
    if not arrays_of_parts:
        return {}
    shared = {}
    for name in arrays_of_parts[0]:
        if all(name in arrays for arrays in arrays_of_parts):
            shared[name] = np.concatenate([arrays[name] for arrays in arrays_of_parts])
    return shared


def in_vtk8_order(cells: Cells) -> Cells:
    """`cells`, with the nodes of curved hexahedra changed from the order of VTK 9 to that of earlier versions.

    VTK 9 swapped their last two edges. It swaps them again when it reads an older file, as those written here are.
    """
    is_curved = np.isin(cells.kinds, _CURVED_HEXAHEDRA)
    for size in np.unique(cells.sizes[is_curved]).tolist():
        if not 0 < size <= len(cells.nodes):
            continue
        edge_nodes = round(size ** (1 / 3)) - 2  # on an edge, between its corners
        if edge_nodes <= 0 or size != (edge_nodes + 2) ** 3:
            continue

        start = 8 + 10 * edge_nodes  # after the corners and the other ten edges
        last_two_edges = slice(start, start + 2 * edge_nodes)
        order = np.arange(size)
        order[last_two_edges] = np.roll(order[last_two_edges], edge_nodes)
        for kind in _CURVED_HEXAHEDRA:
            cells = cells.reordered(kind, order.tolist())
    return cells


def poly_kinds(tag: str, sizes: Array) -> Array:
    """The kinds of the cells with these `sizes` in the list `tag` of `POLY_DATA`."""
    kind_by_size, other_kind = POLY_DATA[tag]
    return np.select([sizes == size for size in kind_by_size], list(kind_by_size.values()), other_kind)


def grid_points(axes: Sequence[Array]) -> Array:
    """The points, (nodes, 3), of the rectilinear grid with these x, y and z `axes`, with x running fastest."""
    z_y_x = np.meshgrid(*axes[::-1], indexing="ij")
    return np.stack(z_y_x[::-1], axis=-1).reshape(-1, 3)


def grid_cells(shape: Sequence[int]) -> Cells:
    """The cells of a structured grid that has `shape` points along x, y and z."""
    numbers = np.arange(prod(shape)).reshape(shape[::-1])
    return Cells.of_blocks(box_cells(numbers, x_last=True))
