"""XDMF's topologies, to and from VTK's cells. The two order a cell's nodes alike."""

from typing import Any

import numpy as np

from gpopinf.reading.arrays.cell_kinds import POLYHEDRON, Cells, kind_name
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

# By XDMF's number: its names, VTK's number, and the count of nodes, which the first three state for each cell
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
_POLYHEDRON = 16
_SIMPLEST = {(2, 1): 1, (4, 2): 3}  # a list of one vertex is a vertex, and a chain of two nodes a line
_NUMBERS = {kind: number for number, (_, kind, _) in _KINDS.items()} | {1: 1, 3: 2}


def cells_of_topology(topology: Any, entries: Array, source: str) -> Cells:
    """From a Topology element and its values."""
    name = (topology.get("TopologyType") or topology.get("Type")).lower()
    if name == "mixed":
        cells = _mixed(entries.ravel().tolist(), source)
    else:
        kind, size = next(((kind, size) for names, kind, size in _KINDS.values() if name in names.split()), (0, 0))
        if not kind:
            raise InputError(f"{source} has cells of the kind {name}, which are not read. Save it as .pvd in ParaView.")
        count = int((topology.get("NumberOfElements") or topology.get("Dimensions") or str(len(entries))).split()[0])
        rows = entries.reshape((-1, size) if size else (count, -1))
        kind = _SIMPLEST.get((kind, rows.shape[1]), kind)
        cells = Cells(np.full(len(rows), kind), np.full(len(rows), rows.shape[1]), rows.ravel())
    return Cells.end_to_end([cells], [-int(topology.get("BaseOffset", 0))])


def _mixed(entries: list[int], source: str) -> Cells:
    kinds, sizes, kept, at = [], [], [], 0
    while at < len(entries):
        number, at = entries[at], at + 1
        if number == _POLYHEDRON:
            kind, size = POLYHEDRON, 1
            for _ in range(entries[at]):
                size += max(entries[at + size], 0) + 1
        elif number in _KINDS:
            _, kind, size = _KINDS[number]
            size, at = (size, at) if size else (max(entries[at], 0), at + 1)
        else:
            raise InputError(f"{source} has cells of XDMF's kind {number}, which are not read.")
        kinds.append(_SIMPLEST.get((kind, size), kind))
        sizes.append(size)
        kept += entries[at : at + size]
        at += size
    return Cells.of_rows(np.array(kinds, int), np.array(sizes, int), np.array(kept, np.int64))


def mixed_topology(cells: Cells) -> Array:
    """Each cell's kind, its size if the kind leaves that open, and its nodes."""
    kinds, which = np.unique(cells.kinds, return_inverse=True)
    for kind in (kind for kind in kinds.tolist() if kind not in _NUMBERS):
        raise InputError(f"not all readers of XDMF know a {kind_name(kind)} cell. Write the forecast to a .pvd file.")
    numbers = np.array([_NUMBERS[kind] for kind in kinds.tolist()])[which]
    stated = np.column_stack([np.ones(len(numbers), bool), numbers <= 3])
    firsts = np.repeat(np.cumsum(cells.sizes) - cells.sizes, stated.sum(axis=1))
    return np.insert(cells.nodes.astype(np.int64), firsts, np.column_stack([numbers, cells.sizes])[stated])
