"""VTK's XML files. meshio reads only .vtu, drops voxels and all pieces but one, and mixes up raw appended arrays."""

import base64
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpopinf.io.arrays.meshes import Blocks, box_cells
from gpopinf.io.files.atomic import PathLike
from gpopinf.io.files.text import first_bytes
from gpopinf.io.formats.xml_files import listed_file, parse_xml
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

RESAVE = "In ParaView, apply Merge Blocks, and Tetrahedralize for unusual cells, and save all time steps as .pvd."
_KINDS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_UNPACK: dict[str, Any] = {"vtkZLibDataCompressor": zlib.decompress, "vtkLZMADataCompressor": lzma.decompress}
_ALIGNED = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])}  # pixels and voxels, as quads and hexahedra
_POLYHEDRON = 42
# The cell type of each size of cell, and of any other size
_POLY_DATA = {"Verts": ({1: 1}, 2), "Lines": ({2: 3}, 4), "Polys": ({3: 5, 4: 9}, 7), "Strips": ({3: 5}, 6)}


class Part(NamedTuple):
    """A mesh with its arrays."""

    points: Array
    blocks: Blocks
    on_nodes: dict[str, Array]
    on_cells: dict[str, Array]
    field_data: dict[str, Array]


def members(path: PathLike) -> list[Path]:
    """The pieces that a parallel file names."""
    if not re.search(rb"<VTKFile[^>]*type=.P(?!oly)", first_bytes(path, 4096)):
        return []
    return [listed_file(path, each.get("Source", "")) for each in parse_xml(path).iter("Piece")]


def read(path: PathLike) -> Part:
    """All pieces, end to end. A node that pieces share occurs once in each."""
    files = members(path)
    parts = [part for file in files or [Path(path)] for part in _File(file).parts()]
    if not parts:
        raise InputError(f"{path} holds no points.")
    firsts = np.cumsum([0] + [len(part.points) for part in parts])

    def stacked(each: list[dict[str, Array]]) -> dict[str, Array]:
        return {name: np.concatenate([arrays[name] for arrays in each]) for name in (each[0] if each else ())}

    return Part(
        np.concatenate([part.points for part in parts]),
        [(kind, cells + first) for part, first in zip(parts, firsts, strict=False) for kind, cells in part.blocks],
        stacked([part.on_nodes for part in parts]),
        stacked([part.on_cells for part in parts if part.blocks]),
        parts[0].field_data | (_File(path).field_data() if files else {}),
    )


class _File:
    def __init__(self, path: PathLike) -> None:
        head, mark, rest = first_bytes(path).partition(b"<AppendedData")
        self.path, self.root = path, parse_xml(path, head + b"</VTKFile>" * bool(mark))
        tag, _, rest = rest.partition(b">")
        self.raw, self.appended = b"raw" in tag, memoryview(rest)[rest.find(b"_") + 1 : rest.rfind(b"</AppendedData")]
        offsets = sorted({int(each.get("offset")) for each in self.root.iter() if each.get("format") == "appended"})
        self.ends = dict(zip(offsets, [*offsets[1:], None], strict=False))
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"

    def values(self, item: Any) -> Array:
        """(tuples, components)"""
        kind, width = np.dtype(item.get("type").lower()), int(item.get("NumberOfComponents") or 1)
        if item.get("format", "ascii") == "ascii":
            return np.array((item.text or "").split(), dtype=kind).reshape(-1, width)
        if item.get("format") == "appended":
            content: Any = self.appended[(offset := int(item.get("offset"))) : self.ends[offset]]
        else:
            content = (item.text or "").encode()
        if not (self.raw and item.get("format") == "appended"):  # the sizes may be encoded apart from the values
            content = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(bytes(content).split()))))
        word = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self.order)
        count = int(np.frombuffer(content, word, 1)[0])  # of bytes, or of compressed blocks
        if compressor := self.root.get("compressor"):
            if compressor not in _UNPACK:
                raise InputError(f"{self.path} uses {compressor}, which is not read. Save it with ZLib compression.")
            sizes = np.frombuffer(content, word, 3 + count)[3:].astype(int)
            ends = (3 + count) * word.itemsize + np.cumsum(sizes)
            content = b"".join(_UNPACK[compressor](content[a:b]) for a, b in zip(ends - sizes, ends, strict=True))
        else:
            content = content[word.itemsize : word.itemsize + count]
        return np.frombuffer(content, kind.newbyteorder(self.order)).astype(kind).reshape(-1, width)

    def named(self, parent: Any, tag: str, count: int | None = None) -> dict[str, Array]:
        """The numeric arrays under a tag, which must have `count` tuples."""
        items = [each for each in parent.findall(f"{tag}/DataArray") if each.get("type") not in ("String", "Bit")]
        if any(each.get("TimeStep") for each in items):
            raise InputError(f"{self.path} holds several times in one file, which is not read. {RESAVE}")
        arrays = {each.get("Name", f"array_{k}"): self.values(each) for k, each in enumerate(items)}
        for name in (name for name, each in arrays.items() if count not in (None, len(each))):
            raise ValueError(f"'{name}' has {len(arrays[name])} of {count} values")
        return arrays

    def field_data(self) -> dict[str, Array]:
        return self.named(self.root, "*/FieldData") | self.named(self.root, "*/Piece/FieldData")

    def parts(self) -> Iterator[Part]:
        if (kind := self.root.get("type")) not in _KINDS:
            raise InputError(f"{self.path} is VTK {kind} data, which is not read. {RESAVE}")
        for piece in self.root.findall(f"{kind}/Piece"):
            if kind in ("UnstructuredGrid", "PolyData"):
                if not int(piece.get("NumberOfPoints")):
                    continue
                points, blocks = self.values(piece.find("Points/DataArray")), self.cells(piece)
            else:
                points, blocks = self.grid(self.root.find(kind), piece)
            yield Part(
                points,
                blocks,
                self.named(piece, "PointData", len(points)),
                self.named(piece, "CellData", sum(len(cells) for _, cells in blocks)),
                self.field_data(),
            )

    def grid(self, whole: Any, piece: Any) -> tuple[Array, Blocks]:
        """The points of a structured piece, x running fastest, and the boxes between them."""

        def numbers(element: Any, key: str, default: str) -> Array:
            return np.array(element.get(key, default).split(), dtype=float)

        axes = [np.arange(low, high + 1) for low, high in numbers(piece, "Extent", "").reshape(3, 2)]
        if whole.tag == "RectilinearGrid":
            axes = [self.values(each).ravel() for each in piece.findall("Coordinates/DataArray")]
        if whole.tag == "StructuredGrid":
            points = self.values(piece.find("Points/DataArray"))
        else:
            points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1).reshape(-1, 3)
        if whole.tag == "ImageData":
            turn = numbers(whole, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
            points = numbers(whole, "Origin", "0 0 0") + (points * numbers(whole, "Spacing", "1 1 1")) @ turn.T
        return points, box_cells(np.arange(len(points)).reshape([len(axis) for axis in axes[::-1]]), x_last=True)

    def cells(self, piece: Any) -> Blocks:
        """In the order of the cell data."""
        from meshio._vtk_common import vtk_cells_from_data, vtk_to_meshio_type

        blocks = []
        for tag in (tag for tag in ("Cells", *_POLY_DATA) if int(piece.get(f"NumberOf{tag}", 0))):
            arrays = {name: each.ravel().astype(np.int64) for name, each in self.named(piece, tag).items()}
            corners, ends, types = arrays["connectivity"], arrays["offsets"], arrays.get("types", np.zeros(0))
            if tag in _POLY_DATA:
                by_size, other = _POLY_DATA[tag]
                types = np.array([by_size.get(size, other) for size in np.diff(ends, prepend=0).tolist()])
            for old, (new, order) in _ALIGNED.items():
                firsts = ends[types == old, None] - len(order)
                corners[firsts + np.arange(len(order))] = corners[firsts + order]
                types[types == old] = new
            if unknown := set(np.unique(types).tolist()) - (set(vtk_to_meshio_type) - {_POLYHEDRON}):
                what = "polyhedral cells" if _POLYHEDRON in unknown else f"cells of VTK's type {min(unknown)}"
                raise InputError(f"{self.path} has {what}, which are not read. {RESAVE}")
            blocks += [(each.type, each.data) for each in vtk_cells_from_data(corners, ends, types, {})[0]]
        return blocks
