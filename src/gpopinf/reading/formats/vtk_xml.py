"""VTK's XML files. meshio reads only .vtu, drops voxels and all pieces but one, and mixes up raw appended arrays."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpopinf.reading.arrays.cell_kinds import POLYHEDRON, Cells, face_layout
from gpopinf.reading.formats.vtk_parts import POLY_DATA, Part, grid_cells, grid_points, in_vtk8_order, poly_kinds
from gpopinf.reading.formats.xml_files import listed_file, parse_xml
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import first_bytes

RESAVE_ADVICE = "In ParaView, apply Merge Blocks, and save all time steps as .pvd."
FOAM_VOLUME = "internal"  # what foamToVTK calls the block of a case's cells, as opposed to those of its boundary
_UNSTRUCTURED_TYPES = ("UnstructuredGrid", "PolyData")
_DATASET_TYPES = (*_UNSTRUCTURED_TYPES, "ImageData", "RectilinearGrid", "StructuredGrid")
_DECOMPRESSORS: dict[str, Callable[[Any], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def members(path: PathLike) -> list[Path]:
    """The files of the pieces of a parallel file, or of the blocks of a multiblock file. Any other file has none.

    Of the blocks of an OpenFOAM case, only the volume is listed.
    """
    if not re.search(rb"<VTKFile[^>]*type=.(P(?!oly)|vtkMultiBlock)", first_bytes(path, 4096)):
        return []
    root = parse_xml(path)
    blocks = [block for block in root.iter("DataSet") if block.get("file")]
    if blocks:
        volumes = [block for block in blocks if block.get("name") == FOAM_VOLUME]
        names = [block.get("file") for block in volumes or blocks]
    else:
        names = [piece.get("Source", "") for piece in root.iter("Piece")]
    return [listed_file(path, name) for name in names]


def parts(path: PathLike) -> list[Part]:
    """The pieces in one file."""
    return list(_File(path).parts())


def field_data(path: PathLike) -> dict[str, Array]:
    """The arrays of a file that are on neither nodes nor cells."""
    return _File(path).field_data()


class _File:
    """A parsed file. Its appended data may be raw bytes, which are not valid XML, so they are kept apart."""

    def __init__(self, path: PathLike) -> None:
        xml, appended_tag, tail = first_bytes(path).partition(b"<AppendedData")
        if appended_tag:
            xml += b"</VTKFile>"
        self.path = path
        self.root = parse_xml(path, xml)
        self.byte_order = ">" if self.root.get("byte_order") == "BigEndian" else "<"

        tag_attributes, _, tail = tail.partition(b">")
        self.appended_is_raw = b"raw" in tag_attributes
        start = tail.find(b"_") + 1  # An underscore marks the start of the data.
        end = tail.rfind(b"</AppendedData")
        self.appended = memoryview(tail)[start:end]

        # Each appended array ends where the next begins.
        offsets = sorted({int(item.get("offset")) for item in self.root.iter() if item.get("format") == "appended"})
        self.end_by_offset = dict(zip(offsets, [*offsets[1:], None], strict=False))

    def values(self, item: Any) -> Array:
        """The values of a DataArray element, (tuples, components)."""
        dtype = np.dtype(item.get("type").lower())
        width = int(item.get("NumberOfComponents") or 1)
        if item.get("format", "ascii") == "ascii":
            return np.array((item.text or "").split(), dtype=dtype).reshape(-1, width)
        content = self._payload(self._binary_content(item))
        return np.frombuffer(content, dtype.newbyteorder(self.byte_order)).astype(dtype).reshape(-1, width)

    def _binary_content(self, item: Any) -> bytes | memoryview:
        """The header and the data of a DataArray that is not ASCII, decoded from base64 unless they are raw."""
        content: bytes | memoryview
        if item.get("format") == "appended":
            offset = int(item.get("offset"))
            content = self.appended[offset : self.end_by_offset[offset]]
            if self.appended_is_raw:
                return content
        else:
            content = (item.text or "").encode()

        # The header may be encoded separately from the data, with padding between them.
        without_whitespace = b"".join(bytes(content).split())
        segments = re.findall(rb"[^=]+=*", without_whitespace)
        return b"".join(map(base64.b64decode, segments))

    def _payload(self, content: bytes | memoryview) -> bytes | memoryview:
        """The data that follow the header of `content`, decompressed.

        Without compression, the header is the number of bytes. With it, the header is the number of blocks, two
        uncompressed sizes, and the compressed size of each block.
        """
        header_dtype = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self.byte_order)
        count = int(np.frombuffer(content, header_dtype, 1)[0])  # of bytes, or of compressed blocks
        compressor = self.root.get("compressor")
        if not compressor:
            return content[header_dtype.itemsize : header_dtype.itemsize + count]

        if compressor not in _DECOMPRESSORS:
            raise InputError(f"{self.path} uses {compressor}, which is not read. Save it with ZLib compression.")
        decompress = _DECOMPRESSORS[compressor]
        header_length = 3 + count
        block_sizes = np.frombuffer(content, header_dtype, header_length)[3:].astype(int)
        ends = header_length * header_dtype.itemsize + np.cumsum(block_sizes)
        starts = ends - block_sizes
        return b"".join(decompress(content[start:end]) for start, end in zip(starts, ends, strict=True))

    def arrays(self, parent: Any, tag: str) -> dict[str, Array]:
        """The numeric arrays in the elements `tag` below `parent`, by name."""
        items = [item for item in parent.findall(f"{tag}/DataArray") if item.get("type") not in ("String", "Bit")]
        if any(item.get("TimeStep") for item in items):
            raise InputError(f"{self.path} holds several times in one file, which is not read. {RESAVE_ADVICE}")
        return {item.get("Name", f"array_{k}"): self.values(item) for k, item in enumerate(items)}

    def field_data(self) -> dict[str, Array]:
        """The arrays that are on neither nodes nor cells, wherever the writer has put them."""
        arrays = {}
        for tag in ("FieldData", "*/FieldData", "*/Piece/FieldData"):
            arrays.update(self.arrays(self.root, tag))
        return arrays

    def parts(self) -> Iterator[Part]:
        """Each piece that has points, in turn."""
        dataset_type = self.root.get("type")
        if dataset_type not in _DATASET_TYPES:
            raise InputError(f"{self.path} is VTK {dataset_type} data, which is not read. {RESAVE_ADVICE}")
        unstructured = dataset_type in _UNSTRUCTURED_TYPES

        for piece in self.root.findall(f"{dataset_type}/Piece"):
            if unstructured and not int(piece.get("NumberOfPoints")):
                continue
            on_nodes = self.arrays(piece, "PointData")
            on_cells = self.arrays(piece, "CellData")
            if unstructured:
                points = self.values(piece.find("Points/DataArray"))
                cells = self.cells(piece)
            else:
                value_count = max(map(len, [*on_nodes.values(), *on_cells.values()]), default=0)
                points, cells = self.grid(self.root.find(dataset_type), piece, value_count)
            yield Part(points, cells, on_nodes=on_nodes, on_cells=on_cells, field_data=self.field_data())

    def grid(self, dataset: Any, piece: Any, value_count: int) -> tuple[Array, Cells]:
        """The points and cells of a `piece` of a structured `dataset`.

        `value_count` is the length of its longest array, which bounds the grid that a damaged file can claim.
        """
        extent = _attribute_numbers(piece, "Extent", "").reshape(3, 2)
        if not value_count:
            raise InputError(f"{self.path} has no arrays on its grid.")
        cell_count = np.fmax(np.ptp(extent, axis=1), 1).prod()
        if not cell_count <= value_count:
            raise ValueError(f"its extent needs more than {value_count} values")
        axes = [np.arange(low, high + 1) for low, high in extent]
        shape = [len(axis) for axis in axes]

        if dataset.tag == "StructuredGrid":
            points = self.values(piece.find("Points/DataArray"))
        elif dataset.tag == "RectilinearGrid":
            axes = [self.values(item).ravel() for item in piece.findall("Coordinates/DataArray")]
            if [len(axis) for axis in axes] != shape:
                raise ValueError("its coordinates do not fit its extent")
            points = grid_points(axes)
        else:  # ImageData
            direction = _attribute_numbers(dataset, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
            origin = _attribute_numbers(dataset, "Origin", "0 0 0")
            spacing = _attribute_numbers(dataset, "Spacing", "1 1 1")
            points = origin + (grid_points(axes) * spacing) @ direction.T
        return points, grid_cells(shape)

    def cells(self, piece: Any) -> Cells:
        """The cells of an unstructured piece, in the order of its cell data."""
        cell_lists = []
        for tag in ("Cells", *POLY_DATA):
            if not int(piece.get(f"NumberOf{tag}", 0)):
                continue
            arrays = {name: array.ravel().astype(np.int64) for name, array in self.arrays(piece, tag).items()}
            sizes = np.diff(arrays["offsets"], prepend=0)
            kinds = poly_kinds(tag, sizes) if tag in POLY_DATA else arrays["types"]
            cell_list = Cells(kinds, sizes, arrays["connectivity"])
            if POLYHEDRON in kinds:
                cell_list = cell_list._replace(faces=_faces(arrays, kinds == POLYHEDRON))
            cell_lists.append(cell_list)

        cells = Cells.concatenate(cell_lists, node_offsets=[0] * len(cell_lists))
        if self.root.get("version", "") >= "2.1":
            return in_vtk8_order(cells)
        return cells


def _attribute_numbers(element: Any, key: str, default: str) -> Array:
    return np.array(element.get(key, default).split(), dtype=float)


def _faces(arrays: dict[str, Array], is_polyhedron: Array) -> Array:
    """The faces of the polyhedra, laid out as `Cells.faces`.

    Since VTK 9.4, a file lists the faces, and then which of them each cell has.
    """
    if "faces" in arrays:
        faces = arrays["faces"]
    else:
        nodes_of_face = np.split(arrays["face_connectivity"], arrays["face_offsets"][:-1])
        faces_of_cell = np.split(arrays["polyhedron_to_faces"], arrays["polyhedron_offsets"][:-1])
        entries: list[int] = []
        for k in np.flatnonzero(is_polyhedron):
            entries.append(len(faces_of_cell[k]))
            for face in faces_of_cell[k]:
                entries.append(len(nodes_of_face[face]))
                entries += nodes_of_face[face].tolist()
        faces = np.array(entries, np.int64)

    _, polyhedron_ends = face_layout(faces)
    if len(polyhedron_ends) != is_polyhedron.sum():
        raise ValueError("its faces are not those of its polyhedra")
    return faces
