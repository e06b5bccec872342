"""The cells of a mesh, as VTK lists them. The fit needs none, so every kind passes through to the forecast."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array

Blocks = list[tuple[str, Array]]  # the name of a kind of cell, and the nodes of each, (cells, corners)
WEDGE, POLYHEDRON = 13, 42
_HIGHER = ("CURVE", "TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "WEDGE", "PYRAMID")
# By VTK's number. Models store these names, which are meshio's; any other kind is called vtk_NUMBER.
_NAMES = {
    **{0: "empty", 1: "vertex", 3: "line", 5: "triangle", 7: "polygon", 9: "quad", 10: "tetra", 12: "hexahedron"},
    **{WEDGE: "wedge", 14: "pyramid", 15: "penta_prism", 16: "hexa_prism", 21: "line3", 22: "triangle6", 23: "quad8"},
    **{24: "tetra10", 25: "hexahedron20", 26: "wedge15", 27: "pyramid13", 28: "quad9", 29: "hexahedron27"},
    **{30: "quad6", 31: "wedge12", 32: "wedge18", 33: "hexahedron24", 34: "triangle7", 35: "line4"},
    POLYHEDRON: "polyhedron",
    **{68 + k: f"VTK_LAGRANGE_{shape}" for k, shape in enumerate(_HIGHER)},
    **{75 + k: f"VTK_BEZIER_{shape}" for k, shape in enumerate(_HIGHER)},
}
_NUMBERS = {name: number for number, name in _NAMES.items()}
_ALIGNED = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])}  # pixels and voxels, as quads and hexahedra
_NONE = np.zeros(0, np.int64)


def kind_name(number: int) -> str:
    """What a model calls VTK's kind of cell."""
    return _NAMES.get(number, f"vtk_{number}")


def kind_number(name: str) -> int:
    """The inverse of `kind_name`."""
    return _NUMBERS[name] if name in _NUMBERS else int(name.removeprefix("vtk_"))


class Cells(NamedTuple):
    """In the order of the values on them, and with their nodes in VTK's order."""

    kinds: Array = _NONE  # (cells,): VTK's numbers
    sizes: Array = _NONE  # (cells,): how many of `nodes` each has
    nodes: Array = _NONE  # of each cell in turn
    faces: Array = _NONE  # for each polyhedron: its number of faces, then each face's size and nodes

    @classmethod
    def of_blocks(cls, blocks: Blocks) -> "Cells":
        """From blocks of one kind and size each."""
        counts = np.array([len(cells) for _, cells in blocks], int)
        return cls(
            np.repeat(np.array([kind_number(kind) for kind, _ in blocks], int), counts),
            np.repeat(np.array([cells.shape[1] for _, cells in blocks], int), counts),
            np.concatenate([_NONE, *(np.ravel(cells) for _, cells in blocks)]).astype(np.int64),
        )

    @classmethod
    def of_rows(cls, kinds: Array, sizes: Array, entries: Array) -> "Cells":
        """From each cell's `entries` in turn, which are its nodes, or a polyhedron's faces."""
        if POLYHEDRON not in kinds:
            return cls(kinds, sizes, entries)
        rows = np.split(entries, np.cumsum(sizes)[:-1])
        faces = entries[np.repeat(kinds == POLYHEDRON, sizes)]
        for k in np.flatnonzero(kinds == POLYHEDRON):
            rows[k] = np.unique(rows[k][face_layout(rows[k])[0]])
        return cls(kinds, np.array(list(map(len, rows))), np.concatenate(rows), faces)

    @classmethod
    def end_to_end(cls, parts: Sequence["Cells"], firsts: Sequence[int]) -> "Cells":
        """The cells of several pieces, whose nodes are numbered on from `firsts`."""
        moved = [
            part._replace(nodes=part.nodes + first, faces=part.faces + first * face_layout(part.faces)[0])
            if first
            else part
            for part, first in zip(parts, firsts, strict=True)
        ]
        return cls(*map(np.concatenate, zip(cls(), *moved, strict=True)))

    def checked(self, points: int) -> "Cells":
        """With pixels and voxels as quads and hexahedra. Raises ValueError unless the cells fit a mesh's `points`."""
        if len(self.kinds) != len(self.sizes) or self.sizes.sum() != len(self.nodes) or (self.sizes < 0).any():
            raise ValueError("the cells' sizes do not fit their nodes")
        if len(self.nodes) and not 0 <= self.nodes.min() <= self.nodes.max() < points:
            raise ValueError(f"a cell names a node outside the mesh's {points}")
        cells = self
        for old, (new, order) in _ALIGNED.items():
            cells = cells.reordered(old, order)._replace(kinds=np.where(cells.kinds == old, new, cells.kinds))
        return cells

    def reordered(self, kind: int, order: Sequence[int]) -> "Cells":
        """With the nodes of each cell of one kind in another order."""
        chosen = (self.kinds == kind) & (self.sizes == len(order))
        if not chosen.any():
            return self
        firsts, nodes = (np.cumsum(self.sizes) - self.sizes)[chosen, None], self.nodes.copy()
        nodes[firsts + np.arange(len(order))] = self.nodes[firsts + np.array(order)]
        return self._replace(nodes=nodes)

    def blocks(self) -> Iterator[tuple[str, Array]]:
        """Each run of cells of one kind and size."""
        firsts = np.flatnonzero(np.diff(self.sizes, prepend=-1) | np.diff(self.kinds, prepend=-1))
        pieces = np.split(self.nodes, (np.cumsum(self.sizes) - self.sizes)[firsts[1:]])
        for first, count, piece in zip(firsts, np.diff(firsts, append=len(self.kinds)), pieces, strict=False):
            yield kind_name(int(self.kinds[first])), piece.reshape(count, self.sizes[first])


def face_layout(faces: Array) -> tuple[Array, Array]:
    """Which entries of `Cells.faces` are nodes; and where each polyhedron's end."""
    entries, counts, ends, at = faces.tolist(), [], [], 0
    while at < len(entries):
        counts.append(at)
        number, at = entries[at], at + 1
        for _ in range(number):
            if at >= len(entries) or not 0 <= entries[at] < len(entries) - at:
                raise ValueError("a polyhedron's faces are cut short")
            counts.append(at)
            at += entries[at] + 1
        ends.append(at)
    is_node = np.ones(len(entries), bool)
    is_node[counts] = False
    return is_node, np.array(ends, np.int64)
