"""Converting between XDMF's topologies and VTK's cells. Both order the nodes of a cell in the same way."""

from typing import Any

import numpy as np

from gpopinf.reading.arrays.cell_kinds import POLYHEDRON, Cells, kind_name
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

# By XDMF's number: its names, VTK's number, and the number of nodes, which is 0 if each cell states its own.
_KINDS = {
    1: ("polyvertex", 2, 0),
    2: ("polyline", 4, 0),
    3: ("polygon", 7, 0),
    4: ("triangle", 5, 3),
    5: ("quadrilateral", 9, 4),
    6: ("tetrahedron", 10, 4),
    7: ("pyramid", 14, 5),
    8: ("wedge", 13, 6),
    9: ("hexahedron", 12, 8),
    34: ("edge_3", 21, 3),
    35: ("quadrilateral_9 quad_9", 28, 9),
    36: ("triangle_6 tri_6", 22, 6),
    37: ("quadrilateral_8 quad_8", 23, 8),
    38: ("tetrahedron_10 tet_10", 24, 10),
    39: ("pyramid_13", 27, 13),
    40: ("wedge_15", 26, 15),
    41: ("wedge_18", 32, 18),
    48: ("hexahedron_20 hex_20", 25, 20),
    49: ("hexahedron_24 hex_24", 33, 24),
    50: ("hexahedron_27 hex_27", 29, 27),
}
_XDMF_POLYHEDRON = 16
# VTK's simpler kind for a (kind, size): a poly-vertex of one node is a vertex, and a poly-line of two is a line.
_SIMPLER_KINDS = {(2, 1): 1, (4, 2): 3}
# XDMF's number by VTK's. A vertex is written as a polyvertex, and a line as a polyline.
_XDMF_NUMBERS = {kind: number for number, (_, kind, _) in _KINDS.items()} | {1: 1, 3: 2}


def cells_of_topology(topology: Any, entries: Array, source: str) -> Cells:
    """The cells of a Topology element whose values are `entries`."""
    name = (topology.get("TopologyType") or topology.get("Type")).lower()
    if name == "mixed":
        cells = _mixed_cells(entries.ravel().tolist(), source)
    else:
        kind, size = _kind_and_size(name, source)
        dimensions = topology.get("NumberOfElements") or topology.get("Dimensions") or str(len(entries))
        count = int(dimensions.split()[0])
        rows = entries.reshape((-1, size) if size else (count, -1))
        cell_count, node_count = rows.shape
        kind = _SIMPLER_KINDS.get((kind, node_count), kind)
        cells = Cells(kinds=np.full(cell_count, kind), sizes=np.full(cell_count, node_count), nodes=rows.ravel())
    first_node = int(topology.get("BaseOffset", 0))
    return Cells.concatenate([cells], node_offsets=[-first_node])


def _kind_and_size(name: str, source: str) -> tuple[int, int]:
    """VTK's number and the number of nodes for the kind of cell that XDMF calls `name`."""
    for names, kind, size in _KINDS.values():
        if name in names.split():
            return kind, size
    raise InputError(f"{source} has cells of the kind {name}, which are not read. Save it as .pvd in ParaView.")


def _mixed_cells(entries: list[int], source: str) -> Cells:
    """The cells of a mixed topology, which lists each as XDMF's number, its size if that varies, and its nodes.

    After its number, a polyhedron has its count of faces, and then the size and the nodes of each face.
    """
    kinds = []
    sizes = []
    cell_entries = []
    position = 0
    while position < len(entries):
        number = entries[position]
        position += 1
        if number == _XDMF_POLYHEDRON:
            kind = POLYHEDRON
            size = 1
            for _ in range(entries[position]):
                size += max(entries[position + size], 0) + 1
        elif number in _KINDS:
            _, kind, size = _KINDS[number]
            if not size:
                size = max(entries[position], 0)
                position += 1
        else:
            raise InputError(f"{source} has cells of XDMF's kind {number}, which are not read.")

        kinds.append(_SIMPLER_KINDS.get((kind, size), kind))
        sizes.append(size)
        cell_entries += entries[position : position + size]
        position += size
    return Cells.of_rows(np.array(kinds, int), np.array(sizes, int), np.array(cell_entries, np.int64))


def mixed_topology(cells: Cells) -> Array:
    """The entries of a mixed topology: for each cell, XDMF's number, its size if that varies, and its nodes."""
    kinds, kind_indices = np.unique(cells.kinds, return_inverse=True)
    for kind in kinds.tolist():
        if kind not in _XDMF_NUMBERS:
            raise InputError(
                f"not all readers of XDMF know a {kind_name(kind)} cell. Write the forecast to a .pvd file."
            )
    numbers = np.array([_XDMF_NUMBERS[kind] for kind in kinds.tolist()])[kind_indices]

    # Each cell's heading is inserted before its nodes. Only the first three kinds state their size.
    headings = np.column_stack([numbers, cells.sizes])
    is_written = np.column_stack([np.ones(len(numbers), bool), numbers <= 3])
    positions = np.repeat(cells.starts(), is_written.sum(axis=1))
    return np.insert(cells.nodes.astype(np.int64), positions, headings[is_written])
