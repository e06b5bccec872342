"""A mesh as flat polygons: the cells of a surface, or the sections of a solid's cells by a plane."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpopinf.reading.arrays.cell_kinds import Blocks
from gpopinf.runtime.arrays import Array

_CORNER_COUNTS = {"triangle": 3, "quad": 4}  # a cell of higher order lists its corners first

# Each pair of digits is an edge, given by the positions of its two nodes in the cell.
_SOLID_EDGES = {
    "tetra": "01 12 20 03 13 23",
    "pyramid": "01 12 23 30 04 14 24 34",
    "wedge": "01 12 20 34 45 53 03 14 25",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
}
_OTHER_SOLIDS = ("polyhedron", "penta_prism", "hexa_prism")  # drawn as their convex hulls

# VTK's cells of arbitrary order, such as VTK_LAGRANGE_TRIANGLE, by the last word of their names.
_HIGHER_ORDER_SHAPES = {
    "TRIANGLE": "triangle",
    "QUADRILATERAL": "quad",
    "TETRAHEDRON": "tetra",
    "HEXAHEDRON": "hexahedron",
    "WEDGE": "wedge",
    "PYRAMID": "pyramid",
}

# The directions, as unit complex numbers, in which the corners of a convex hull are sought.
_HULL_DIRECTIONS = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)


@dataclass(frozen=True)
class Polygons:
    """Polygons in the plane, in the order in which they are painted."""

    corners: list[Array]  # each (corners, 2)
    cells: Array  # (polygons,): the cell that each belongs to
    averaging: sparse.csr_array  # (polygons, nodes): from values on the nodes to each polygon's mean


class _BlockPolygons(NamedTuple):
    """The polygons of one block of cells, which all have the same number of corners."""

    corners: Array  # (polygons, corners, 3)
    cells: Array  # (polygons,): indices in the whole mesh
    nodes: Array  # (polygons, n): those that contribute to each polygon's mean
    weights: Array  # (polygons, n): their weights, not normalised


def _linear_shape(kind: str) -> str:
    """The first-order cell that has the same corners: "triangle" for triangle6 or VTK_LAGRANGE_TRIANGLE."""
    last_word = kind.rpartition("_")[2]
    return _HIGHER_ORDER_SHAPES.get(last_word, kind.rstrip("0123456789"))


def is_solid(kind: str) -> bool:
    """Whether a cell of this kind, as meshio names it, has a volume."""
    return _linear_shape(kind) in (*_SOLID_EDGES, *_OTHER_SOLIDS)


def faces(points: Array, blocks: Blocks) -> Polygons | None:
    """The surface cells as seen from above, or None if there are none. `points` is (nodes, 3)."""
    parts = []
    first_cell = 0
    for kind, cells in blocks:
        shape = _linear_shape(kind)
        if shape in _CORNER_COUNTS or shape == "polygon":
            nodes = cells[:, : _CORNER_COUNTS.get(shape)]  # every node of a general polygon is a corner
            indices = first_cell + np.arange(len(cells))
            parts.append(
                _BlockPolygons(corners=points[nodes], cells=indices, nodes=nodes, weights=np.ones(nodes.shape))
            )
        first_cell += len(cells)
    return _joined(parts, len(points))


def cut(points: Array, blocks: Blocks, level: float) -> Polygons | None:
    """The sections of the solid cells by the plane z = `level`, or None if it meets none. `points` is (nodes, 3)."""
    is_above = points[:, 2] > level
    parts = []
    first_cell = 0
    for kind, cells in blocks:
        if is_solid(kind):
            parts.append(_cut_block(points, is_above, level, _linear_shape(kind), cells, first_cell))
        first_cell += len(cells)
    return _joined(parts, len(points))


def _cut_block(
    points: Array, is_above: Array, level: float, shape: str, cells: Array, first_cell: int
) -> _BlockPolygons:
    """The sections of one block's `cells`. Their corners are the points at which the edges cross the plane."""
    has_known_edges = shape in _SOLID_EDGES
    if has_known_edges:
        edges = np.array([[int(edge[0]), int(edge[1])] for edge in _SOLID_EDGES[shape].split()])
    else:
        edges = np.transpose(np.triu_indices(cells.shape[1], 1))  # every pair of nodes

    node_is_above = is_above[cells]
    crosses = node_is_above[:, edges[:, 0]] != node_is_above[:, edges[:, 1]]  # (cells, edges)
    cut_cells = np.flatnonzero(crosses.any(axis=1))
    crosses = crosses[cut_cells]

    # To keep the arrays rectangular, each edge that does not cross is replaced by the cell's first edge that does.
    first_crossing = crosses.argmax(axis=1)[:, None]
    used_edges = np.where(crosses, np.arange(len(edges)), first_crossing)
    starts = np.take_along_axis(cells[cut_cells], edges[used_edges, 0], axis=1)
    ends = np.take_along_axis(cells[cut_cells], edges[used_edges, 1], axis=1)
    fractions = (level - points[starts, 2]) / (points[ends, 2] - points[starts, 2])
    crossings = points[starts] + fractions[..., None] * (points[ends] - points[starts])

    offsets = crossings - crossings.mean(axis=1, keepdims=True)
    if has_known_edges:
        order = np.argsort(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=1)
    else:
        # Lines between all the nodes also cross the interior, so take the farthest crossing in each direction.
        complex_offsets = offsets[..., 0] + 1j * offsets[..., 1]
        projections = (complex_offsets[..., None] / _HULL_DIRECTIONS).real
        order = projections.argmax(axis=1)

    # A value at a crossing is interpolated linearly along its edge. The repeated edges have no weight.
    return _BlockPolygons(
        corners=np.take_along_axis(crossings, order[..., None], axis=1),
        cells=first_cell + cut_cells,
        nodes=np.hstack([starts, ends]),
        weights=np.hstack([(1 - fractions) * crosses, fractions * crosses]),
    )


def _joined(parts: list[_BlockPolygons], node_count: int) -> Polygons | None:
    """The polygons of all the blocks, ordered so that the highest are painted last, or None if there are none."""
    parts = [part for part in parts if len(part.cells)]
    if not parts:
        return None

    averaging_blocks = []
    for part in parts:
        polygon_count, nodes_per_polygon = part.nodes.shape
        row_starts = np.arange(polygon_count + 1) * nodes_per_polygon
        weights = part.weights / part.weights.sum(axis=1, keepdims=True)
        entries = (weights.ravel(), part.nodes.ravel(), row_starts)
        averaging_blocks.append(sparse.csr_array(entries, shape=(polygon_count, node_count)))

    heights = np.concatenate([part.corners[..., 2].mean(axis=1) for part in parts])
    order = np.argsort(heights, kind="stable")
    outlines = [outline for part in parts for outline in part.corners[..., :2]]
    cells = np.concatenate([part.cells for part in parts])
    return Polygons(
        corners=[outlines[k] for k in order],
        cells=cells[order],
        averaging=sparse.vstack(averaging_blocks, format="csr")[order],
    )
