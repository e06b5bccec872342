"""VTK's XML files. meshio reads only .vtu, drops voxels and all pieces but one, and mixes up raw appended arrays."""

import base64
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpopinf.reading.arrays.cell_kinds import POLYHEDRON, Cells, face_layout
from gpopinf.reading.formats.vtk_parts import POLY_DATA, Part, grid_cells, grid_points, in_first_order, poly_kinds
from gpopinf.reading.formats.xml_files import listed_file, parse_xml
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import first_bytes

RESAVE = "In ParaView, apply Merge Blocks, and save all time steps as .pvd."
FOAM_VOLUME = "internal"  # what foamToVTK calls the block of a case's cells, beside those of its boundary
_KINDS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_UNPACK: dict[str, Any] = {"vtkZLibDataCompressor": zlib.decompress, "vtkLZMADataCompressor": lzma.decompress}


def members(path: PathLike) -> list[Path]:
    """The pieces that a parallel file names, or the blocks of a multiblock file; of an OpenFOAM case's, the volume."""
    if not re.search(rb"<VTKFile[^>]*type=.(P(?!oly)|vtkMultiBlock)", first_bytes(path, 4096)):
        return []
    root = parse_xml(path)
    blocks = [each for each in root.iter("DataSet") if each.get("file")]
    blocks = [each for each in blocks if each.get("name") == FOAM_VOLUME] or blocks
    names = [each.get("file") for each in blocks] or [each.get("Source", "") for each in root.iter("Piece")]
    return [listed_file(path, name) for name in names]


def parts(path: PathLike) -> list[Part]:
    """The pieces in one file."""
    return list(_File(path).parts())


def field_data(path: PathLike) -> dict[str, Array]:
    """The arrays that are on neither nodes nor cells."""
    return _File(path).field_data()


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

    def named(self, parent: Any, tag: str) -> dict[str, Array]:
        """The numeric arrays under a tag."""
        items = [each for each in parent.findall(f"{tag}/DataArray") if each.get("type") not in ("String", "Bit")]
        if any(each.get("TimeStep") for each in items):
            raise InputError(f"{self.path} holds several times in one file, which is not read. {RESAVE}")
        return {each.get("Name", f"array_{k}"): self.values(each) for k, each in enumerate(items)}

    def field_data(self) -> dict[str, Array]:
        places = ("FieldData", "*/FieldData", "*/Piece/FieldData")
        return {name: each for tag in places for name, each in self.named(self.root, tag).items()}

    def parts(self) -> Iterator[Part]:
        if (kind := self.root.get("type")) not in _KINDS:
            raise InputError(f"{self.path} is VTK {kind} data, which is not read. {RESAVE}")
        for piece in self.root.findall(f"{kind}/Piece"):
            unstructured = kind in ("UnstructuredGrid", "PolyData")
            if unstructured and not int(piece.get("NumberOfPoints")):
                continue
            on_nodes, on_cells = self.named(piece, "PointData"), self.named(piece, "CellData")
            if unstructured:
                points, cells = self.values(piece.find("Points/DataArray")), self.cells(piece)
            else:
                values = max(map(len, [*on_nodes.values(), *on_cells.values()]), default=0)
                points, cells = self.grid(self.root.find(kind), piece, values)
            yield Part(points, cells, on_nodes, on_cells, self.field_data())

    def grid(self, whole: Any, piece: Any, values: int) -> tuple[Array, Cells]:
        """The points of a structured piece whose longest array has so many `values`, and the boxes between them."""

        def numbers(element: Any, key: str, default: str) -> Array:
            return np.array(element.get(key, default).split(), dtype=float)

        extent = numbers(piece, "Extent", "").reshape(3, 2)
        if not values:
            raise InputError(f"{self.path} has no arrays on its grid.")
        if not np.fmax(np.ptp(extent, axis=1), 1).prod() <= values:
            raise ValueError(f"its extent needs more than {values} values")
        axes = [np.arange(low, high + 1) for low, high in extent]
        shape = list(map(len, axes))
        if whole.tag == "RectilinearGrid":
            axes = [self.values(each).ravel() for each in piece.findall("Coordinates/DataArray")]
            if list(map(len, axes)) != shape:
                raise ValueError("its coordinates do not fit its extent")
        points = self.values(piece.find("Points/DataArray")) if whole.tag == "StructuredGrid" else grid_points(axes)
        if whole.tag == "ImageData":
            turn = numbers(whole, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
            points = numbers(whole, "Origin", "0 0 0") + (points * numbers(whole, "Spacing", "1 1 1")) @ turn.T
        return points, grid_cells(shape)

    def cells(self, piece: Any) -> Cells:
        """In the order of the cell data."""
        lists = []
        for tag in (tag for tag in ("Cells", *POLY_DATA) if int(piece.get(f"NumberOf{tag}", 0))):
            arrays = {name: each.ravel().astype(np.int64) for name, each in self.named(piece, tag).items()}
            sizes = np.diff(arrays["offsets"], prepend=0)
            kinds = poly_kinds(tag, sizes) if tag in POLY_DATA else arrays["types"]
            cells = Cells(kinds, sizes, arrays["connectivity"])
            lists.append(cells._replace(faces=_faces(arrays, kinds == POLYHEDRON)) if POLYHEDRON in kinds else cells)
        cells = Cells.end_to_end(lists, [0] * len(lists))
        return in_first_order(cells) if self.root.get("version", "") >= "2.1" else cells


def _faces(arrays: dict[str, Array], polyhedra: Array) -> Array:
    """As `Cells.faces`. Since VTK 9.4, a file lists the faces, and then which of them each cell has."""
    if "faces" in arrays:
        faces = arrays["faces"]
    else:
        listed = np.split(arrays["face_connectivity"], arrays["face_offsets"][:-1])
        owned = np.split(arrays["polyhedron_to_faces"], arrays["polyhedron_offsets"][:-1])
        entries: list[int] = []
        for k in np.flatnonzero(polyhedra):
            entries.append(len(owned[k]))
            for face in owned[k]:
                entries += [len(listed[face]), *listed[face].tolist()]
        faces = np.array(entries, np.int64)
    if len(face_layout(faces)[1]) != polyhedra.sum():
        raise ValueError("its faces are not those of its polyhedra")
    return faces
