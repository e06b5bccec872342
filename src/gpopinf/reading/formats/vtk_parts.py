"""What VTK's XML and legacy files share: a mesh with its arrays, which may come in pieces."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from gpopinf.reading.arrays.cell_kinds import Cells
from gpopinf.reading.arrays.meshes import box_cells
from gpopinf.runtime.arrays import Array

_CURVED_HEXAHEDRA = (72, 79)  # Lagrange's and Bézier's
# For each list of polygonal data: VTK's kind of cell for each size, and for any other size
POLY_DATA = {"Verts": ({1: 1}, 2), "Lines": ({2: 3}, 4), "Polys": ({3: 5, 4: 9}, 7), "Strips": ({3: 5}, 6)}


class Part(NamedTuple):
    """Each array is (tuples, components)."""

    points: Array
    cells: Cells
    on_nodes: dict[str, Array]
    on_cells: dict[str, Array]
    field_data: dict[str, Array]

    def checked(self) -> "Part":
        """Raises ValueError unless the cells and the arrays fit the mesh."""
        for arrays, count in ((self.on_nodes, len(self.points)), (self.on_cells, len(self.cells.kinds))):
            for name in (name for name, each in arrays.items() if len(each) != count):
                raise ValueError(f"'{name}' has {len(arrays[name])} of {count} values")
        return self._replace(cells=self.cells.checked(len(self.points)))


def end_to_end(parts: Sequence[Part]) -> Part:
    """One mesh of all the pieces, with the arrays that all have. A node that pieces share occurs once in each."""

    def stacked(each: list[dict[str, Array]]) -> dict[str, Array]:
        shared = [name for name in (each[0] if each else ()) if all(name in arrays for arrays in each)]
        return {name: np.concatenate([arrays[name] for arrays in each]) for name in shared}

    firsts = np.cumsum([0] + [len(part.points) for part in parts[:-1]]).tolist()
    return Part(
        np.concatenate([part.points for part in parts]),
        Cells.end_to_end([part.cells for part in parts], firsts),
        stacked([part.on_nodes for part in parts]),
        stacked([part.on_cells for part in parts if len(part.cells.kinds)]),
        parts[0].field_data,
    )


def in_first_order(cells: Cells) -> Cells:
    """VTK 9 swapped two edges of a curved hexahedron. It swaps them for the reader of an older file, as ours are."""
    for size in np.unique(cells.sizes[np.isin(cells.kinds, _CURVED_HEXAHEDRA)]).tolist():
        inner = round(size ** (1 / 3)) - 2 if 0 < size <= len(cells.nodes) else 0  # nodes on an edge
        if inner > 0 and size == (inner + 2) ** 3:
            order, first = np.arange(size), 8 + 10 * inner
            order[first : first + 2 * inner] = np.roll(order[first : first + 2 * inner], inner)
            for kind in _CURVED_HEXAHEDRA:
                cells = cells.reordered(kind, order.tolist())
    return cells


def poly_kinds(tag: str, sizes: Array) -> Array:
    """The kinds of the cells in one of the lists of `POLY_DATA`."""
    by_size, other = POLY_DATA[tag]
    return np.select([sizes == size for size in by_size], list(by_size.values()), other)


def grid_points(axes: Sequence[Array]) -> Array:
    """(nodes, 3), with x running fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1).reshape(-1, 3)


def grid_cells(shape: Sequence[int]) -> Cells:
    """The boxes between the points of a grid that has so many along x, y and z."""
    return Cells.of_blocks(box_cells(np.arange(prod(shape)).reshape(shape[::-1]), x_last=True))
