"""A mesh as flat polygons: the cells of a surface, or the sections of a solid's cells by a plane."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpopinf.reading.arrays.cell_kinds import Blocks
from gpopinf.runtime.arrays import Array

_CORNERS = {"triangle": 3, "quad": 4}  # cells of higher order list these first
_EDGES = {
    "tetra": "01 12 20 03 13 23",
    "pyramid": "01 12 23 30 04 14 24 34",
    "wedge": "01 12 20 34 45 53 03 14 25",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
}
_OTHER_SOLIDS = ("polyhedron", "penta_prism", "hexa_prism")  # drawn as their convex hulls
_HIGHER = {"TRIANGLE": "triangle", "QUADRILATERAL": "quad", "TETRAHEDRON": "tetra", "HEXAHEDRON": "hexahedron"}
_HIGHER |= {"WEDGE": "wedge", "PYRAMID": "pyramid"}
_AROUND = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)  # the directions in which a hull's corners are sought


@dataclass(frozen=True)
class Polygons:
    """In the order in which they are painted."""

    corners: list[Array]  # each (corners, 2)
    cells: Array  # (polygons,): the cell that each belongs to
    averaging: sparse.csr_array  # (polygons, nodes): from values on the nodes to each polygon's mean


def _shape(kind: str) -> str:
    return _HIGHER.get(kind.rpartition("_")[2], kind.rstrip("0123456789"))


def is_solid(kind: str) -> bool:
    """Whether a cell of this kind, as meshio names it, has a volume."""
    return _shape(kind) in (*_EDGES, *_OTHER_SOLIDS)


def faces(points: Array, blocks: Blocks) -> Polygons | None:
    """Seen from above; `points` is (nodes, 3). None if no cell has an area."""
    parts, first = [], 0
    for kind, cells in blocks:
        if _shape(kind) in (*_CORNERS, "polygon"):
            nodes = cells[:, : _CORNERS.get(_shape(kind))]
            parts.append((points[nodes], first + np.arange(len(cells)), nodes, np.ones(nodes.shape)))
        first += len(cells)
    return _joined(parts, len(points))


def cut(points: Array, blocks: Blocks, level: float) -> Polygons | None:
    """The section at the height `level`; None if it meets no cell."""
    parts, first, above = [], 0, points[:, 2] > level
    for kind, cells in blocks:
        if is_solid(kind):
            known = [list(map(int, edge)) for edge in _EDGES.get(_shape(kind), "").split()]
            edges = np.array(known or np.transpose(np.triu_indices(cells.shape[1], 1)))
            crossed = above[cells][:, edges[:, 0]] != above[cells][:, edges[:, 1]]
            met = np.flatnonzero(crossed.any(axis=1))
            crossed = crossed[met]
            chosen = np.where(crossed, np.arange(len(edges)), crossed.argmax(axis=1)[:, None])  # the rest repeat one
            start, end = (np.take_along_axis(cells[met], edges[chosen, side], axis=1) for side in (0, 1))
            share = (level - points[start, 2]) / (points[end, 2] - points[start, 2])
            corners = points[start] + share[..., None] * (points[end] - points[start])
            offsets = corners - corners.mean(axis=1, keepdims=True)
            order = np.argsort(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=1)
            if not known:  # lines between all the nodes cross the inside too
                order = ((offsets[..., 0] + 1j * offsets[..., 1])[..., None] / _AROUND).real.argmax(axis=1)
            weights = np.hstack([(1 - share) * crossed, share * crossed])
            corners = np.take_along_axis(corners, order[..., None], axis=1)
            parts.append((corners, first + met, np.hstack([start, end]), weights))
        first += len(cells)
    return _joined(parts, len(points))


def _joined(parts: list[tuple[Array, Array, Array, Array]], count: int) -> Polygons | None:
    """Each part has corners, cells, and the nodes and weights of its means. The highest are painted last."""
    if not (parts := [part for part in parts if len(part[1])]):
        return None
    rows = []
    for _, cells, nodes, weights in parts:
        starts = np.arange(len(cells) + 1) * nodes.shape[1]
        shares = (weights / weights.sum(axis=1, keepdims=True)).ravel()
        rows.append(sparse.csr_array((shares, nodes.ravel(), starts), (len(cells), count)))
    order = np.argsort(np.concatenate([part[0][..., 2].mean(axis=1) for part in parts]), kind="stable")
    corners = [each for part in parts for each in part[0][..., :2]]
    cells = np.concatenate([part[1] for part in parts])
    return Polygons([corners[k] for k in order], cells[order], sparse.vstack(rows, format="csr")[order])
