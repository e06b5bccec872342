"""The cells of a mesh, as VTK lists them. The fit does not use them, so every kind passes through to the forecast."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpopinf.runtime.arrays import Array

Blocks = list[tuple[str, Array]]  # the name of a kind of cell, and the nodes of each, (cells, corners)
WEDGE = 13
POLYHEDRON = 42
_HIGHER_ORDER_SHAPES = ("CURVE", "TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "WEDGE", "PYRAMID")
# By VTK's number. Models store these names, which are meshio's; any other kind is called vtk_NUMBER.
_NAMES = {
    0: "empty",
    1: "vertex",
    3: "line",
    5: "triangle",
    7: "polygon",
    9: "quad",
    10: "tetra",
    12: "hexahedron",
    WEDGE: "wedge",
    14: "pyramid",
    15: "penta_prism",
    16: "hexa_prism",
    21: "line3",
    22: "triangle6",
    23: "quad8",
    24: "tetra10",
    25: "hexahedron20",
    26: "wedge15",
    27: "pyramid13",
    28: "quad9",
    29: "hexahedron27",
    30: "quad6",
    31: "wedge12",
    32: "wedge18",
    33: "hexahedron24",
    34: "triangle7",
    35: "line4",
    POLYHEDRON: "polyhedron",
    **{68 + k: f"VTK_LAGRANGE_{shape}" for k, shape in enumerate(_HIGHER_ORDER_SHAPES)},
    **{75 + k: f"VTK_BEZIER_{shape}" for k, shape in enumerate(_HIGHER_ORDER_SHAPES)},
}
_NUMBERS = {name: number for number, name in _NAMES.items()}
# For each axis-aligned kind of cell: the general kind that replaces it, and the order of its nodes as that kind.
_AXIS_ALIGNED = {
    8: (9, [0, 1, 3, 2]),  # a pixel, as a quadrilateral
    11: (12, [0, 1, 3, 2, 4, 5, 7, 6]),  # a voxel, as a hexahedron
}
_EMPTY = np.zeros(0, np.int64)


def kind_name(number: int) -> str:
    """The name that a model stores for VTK's cell type `number`."""
    return _NAMES.get(number, f"vtk_{number}")


def kind_number(name: str) -> int:
    """The inverse of `kind_name`."""
    return _NUMBERS[name] if name in _NUMBERS else int(name.removeprefix("vtk_"))


class Cells(NamedTuple):
    """The cells of a mesh, in the order of the values on them, and with their nodes in VTK's order."""

    kinds: Array = _EMPTY  # (cells,): VTK's numbers
    sizes: Array = _EMPTY  # (cells,): how many of `nodes` each has
    nodes: Array = _EMPTY  # of each cell in turn
    faces: Array = _EMPTY  # for each polyhedron: its number of faces, then each face's size and nodes

    @classmethod
    def of_blocks(cls, blocks: Blocks) -> "Cells":
        """The cells in `blocks`, each of which has one kind and one size."""
        counts = np.array([len(nodes) for _, nodes in blocks], int)
        block_kinds = np.array([kind_number(kind) for kind, _ in blocks], int)
        block_sizes = np.array([nodes.shape[1] for _, nodes in blocks], int)
        block_nodes = [np.ravel(nodes) for _, nodes in blocks]
        return cls(
            kinds=np.repeat(block_kinds, counts),
            sizes=np.repeat(block_sizes, counts),
            nodes=np.concatenate([_EMPTY, *block_nodes]).astype(np.int64),
        )

    @classmethod
    def of_rows(cls, kinds: Array, sizes: Array, entries: Array) -> "Cells":
        """The cells whose `entries` are listed in turn, `sizes` for each: its nodes, or the faces of a polyhedron."""
        if POLYHEDRON not in kinds:
            return cls(kinds, sizes, entries)

        rows = np.split(entries, np.cumsum(sizes)[:-1])
        is_polyhedron = kinds == POLYHEDRON
        faces = entries[np.repeat(is_polyhedron, sizes)]
        for k in np.flatnonzero(is_polyhedron):
            is_node, _ = face_layout(rows[k])
            rows[k] = np.unique(rows[k][is_node])
        node_counts = np.array([len(row) for row in rows])
        return cls(kinds=kinds, sizes=node_counts, nodes=np.concatenate(rows), faces=faces)

    @classmethod
    def concatenate(cls, parts: Sequence["Cells"], node_offsets: Sequence[int]) -> "Cells":
        """The cells of several `parts` in turn, with each part's offset added to the numbers of its nodes."""
        shifted = [cls()]  # so that no parts give no cells
        for part, offset in zip(parts, node_offsets, strict=True):
            if offset:
                is_node, _ = face_layout(part.faces)
                shifted.append(part._replace(nodes=part.nodes + offset, faces=part.faces + offset * is_node))
            else:
                shifted.append(part)
        return cls(
            kinds=np.concatenate([part.kinds for part in shifted]),
            sizes=np.concatenate([part.sizes for part in shifted]),
            nodes=np.concatenate([part.nodes for part in shifted]),
            faces=np.concatenate([part.faces for part in shifted]),
        )

    def checked(self, point_count: int) -> "Cells":
        """These cells, with pixels as quadrilaterals and voxels as hexahedra.

        Raises ValueError unless they are consistent, and fit a mesh of `point_count` points.
        """
        if len(self.kinds) != len(self.sizes) or self.sizes.sum() != len(self.nodes) or (self.sizes < 0).any():
            raise ValueError("the cells' sizes do not fit their nodes")
        if len(self.nodes) and not 0 <= self.nodes.min() <= self.nodes.max() < point_count:
            raise ValueError(f"a cell names a node outside the mesh's {point_count}")

        cells = self
        for aligned_kind, (general_kind, order) in _AXIS_ALIGNED.items():
            cells = cells.reordered(aligned_kind, order)
            cells = cells._replace(kinds=np.where(cells.kinds == aligned_kind, general_kind, cells.kinds))
        return cells

    def reordered(self, kind: int, order: Sequence[int]) -> "Cells":
        """These cells, with the nodes permuted by `order` in each cell of this `kind` that has that many."""
        chosen = (self.kinds == kind) & (self.sizes == len(order))
        if not chosen.any():
            return self
        starts = self.starts()[chosen, None]
        nodes = self.nodes.copy()
        nodes[starts + np.arange(len(order))] = self.nodes[starts + np.array(order)]
        return self._replace(nodes=nodes)

    def starts(self) -> Array:
        """The index in `nodes` at which each cell begins, (cells,)."""
        return np.cumsum(self.sizes) - self.sizes

    def blocks(self) -> Iterator[tuple[str, Array]]:
        """Each run of consecutive cells of one kind and size, as the kind's name and the nodes, (cells, corners)."""
        changes = np.diff(self.sizes, prepend=-1) | np.diff(self.kinds, prepend=-1)
        first_cells = np.flatnonzero(changes)
        block_nodes = np.split(self.nodes, self.starts()[first_cells[1:]])
        counts = np.diff(first_cells, append=len(self.kinds))
        for first, count, nodes in zip(first_cells, counts, block_nodes, strict=False):
            yield kind_name(int(self.kinds[first])), nodes.reshape(count, self.sizes[first])


def face_layout(faces: Array) -> tuple[Array, Array]:
    """A mask of the entries of `Cells.faces` that are nodes, not counts, and the offset where each polyhedron ends."""
    entries = faces.tolist()
    count_positions = []
    ends = []
    position = 0
    while position < len(entries):
        count_positions.append(position)
        face_count = entries[position]
        position += 1
        for _ in range(face_count):
            if position >= len(entries) or not 0 <= entries[position] < len(entries) - position:
                raise ValueError("a polyhedron's faces are cut short")
            count_positions.append(position)
            position += entries[position] + 1
        ends.append(position)

    is_node = np.ones(len(entries), bool)
    is_node[count_positions] = False
    return is_node, np.array(ends, np.int64)
