"""VTK's legacy .vtk files. meshio drops polyhedra, voxels, polygonal data and the time, and refuses SU2's."""

import re
from urllib.parse import unquote

import numpy as np

from gpopinf.reading.arrays.cell_kinds import Cells
from gpopinf.reading.formats.vtk_parts import Part, grid_cells, grid_points, in_vtk8_order, poly_kinds
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import first_bytes

_DTYPES = {
    "char": "i1",
    "signed_char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "vtkidtype": "i4",
    "unsigned_char": "u1",
    "unsigned_short": "u2",
    "unsigned_int": "u4",
    "unsigned_long": "u8",
    "float": "f4",
    "double": "f8",
    "bit": "u1",
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_POLY_DATA_TAGS = {"VERTICES": "Verts", "LINES": "Lines", "POLYGONS": "Polys", "TRIANGLE_STRIPS": "Strips"}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_METADATA = re.compile(rb"\s*METADATA\s*?\n(?:[^\n]*\n)*?[ \r]*(?:\n(?!\s*INFORMATION)|\Z)")


class _Stream:
    """A reader for lines of words, each followed by its values as text or in big-endian binary."""

    def __init__(self, content: bytes) -> None:
        _, _, self.content = content.split(b"\n", 2)  # after the version and the title
        self.position = 0
        self.binary = self.words()[0].upper() == "BINARY"

    def words(self) -> list[str]:
        """Read the words of the next line, skipping any metadata. There are none at the end of the file."""
        if metadata := _METADATA.match(self.content, self.position):
            self.position = metadata.end()
        line = _LINE.match(self.content, self.position)
        assert line is not None
        self.position = line.end()
        return line[1].decode("utf-8", "replace").split()

    def follows(self, keyword: bytes) -> bool:
        """Whether the next line begins with `keyword`. Nothing is consumed."""
        upcoming = self.content[self.position : self.position + 64]
        return upcoming.lstrip().upper().startswith(keyword)

    def values(self, count: int, type_name: str, width: int = 1) -> Array | None:
        """Read an array, (count, width). An array of strings is skipped, and gives None."""
        type_name = type_name.lower()
        size = count * width
        remaining_bits = 8 * (len(self.content) - self.position)
        if not 0 <= size <= remaining_bits:
            raise ValueError(f"{size} values are stated, and fewer follow")
        if type_name in ("string", "utf8_string"):
            for _ in range(size):
                self._skip_string()
            return None

        dtype = np.dtype(_DTYPES.get(type_name) or type_name.removeprefix("vtktype"))
        if not self.binary:
            values = self._text_values(size).astype(dtype)
        elif type_name == "bit":
            byte_count = (size + 7) // 8
            values = np.unpackbits(self._binary_values(byte_count, dtype))[:size]
        else:
            values = self._binary_values(size, dtype).astype(dtype)
        return values.reshape(count, width)

    def numbers(self, count: int, type_name: str, width: int = 1) -> Array:
        """As `values`, for an array that must be numeric."""
        values = self.values(count, type_name, width)
        if values is None:
            raise ValueError("text stands where numbers should")
        return values

    def _text_values(self, size: int) -> Array:
        words = self.content[self.position :].split(None, size)
        rest = words.pop() if len(words) > size else b""
        self.position = len(self.content) - len(rest)
        return np.array(words, float)

    def _binary_values(self, size: int, dtype: np.dtype) -> Array:
        values = np.frombuffer(self.content, dtype.newbyteorder(">"), count=size, offset=self.position)
        self.position += values.nbytes
        return values

    def _skip_string(self) -> None:
        if not self.binary:
            self.position = self.content.index(b"\n", self.position) + 1
            return
        # The first two bits give the size of the header, and its other bits the length of the string.
        header_bytes = 8 >> (self.content[self.position] >> 6)
        header = int.from_bytes(self.content[self.position : self.position + header_bytes])
        length = header % 2 ** (8 * header_bytes - 2)
        self.position += header_bytes + length

    def _indices(self, count: int, type_name: str) -> Array:
        return self.numbers(count, type_name).ravel().astype(np.int64)

    def cell_rows(self, count: int, size: int) -> tuple[Array, Array]:
        """Read a list of cells whose heading states `count` and `size`. Returns each cell's size, and the entries."""
        if self.follows(b"OFFSETS"):  # since version 5
            offsets = self._indices(count, self.words()[1])
            connectivity = self._indices(size, self.words()[1])
            return np.diff(offsets), connectivity

        # Before that, each cell's entries follow their number.
        entries = self._indices(size, "int")
        entry_list = entries.tolist()
        size_indices = []
        index = 0
        while index < size:
            size_indices.append(index)
            index += max(entry_list[index], 0) + 1
        return entries[size_indices], np.delete(entries, size_indices)

    def arrays(self, keyword: str, arguments: list[str], count: int) -> dict[str, Array | None]:
        """Read the arrays, on `count` nodes or cells, of the section that is headed by `keyword` and `arguments`."""
        name = unquote(arguments[0])
        if keyword == "FIELD":
            return self._field_arrays(int(arguments[1]))
        if keyword == "SCALARS":  # name, type, and optionally the number of components
            if self.follows(b"LOOKUP_TABLE"):
                self.words()
            width = int(arguments[2]) if len(arguments) > 2 else 1
            return {name: self.values(count, arguments[1], width)}
        if keyword == "TEXTURE_COORDINATES":  # name, number of components, type
            return {name: self.values(count, arguments[2], int(arguments[1]))}
        if keyword in _COMPONENTS:  # name, type
            return {name: self.values(count, arguments[1], _COMPONENTS[keyword])}

        # Colours run from 0 to 255 in binary files, and from 0 to 1 in text.
        colour_type = "unsigned_char" if self.binary else "float"
        if keyword == "COLOR_SCALARS":  # name, number of components
            scale = 1 if self.binary else 255
            return {name: self.numbers(count, colour_type, int(arguments[1])) * scale}
        if keyword == "LOOKUP_TABLE":  # name, number of RGBA colours; they are skipped
            self.values(int(arguments[1]), colour_type, 4)
            return {}
        raise ValueError(f"'{keyword[:30]}' is no keyword of the format")

    def _field_arrays(self, array_count: int) -> dict[str, Array | None]:
        """Read the arrays of a FIELD, each headed by its name, its numbers of components and tuples, and its type."""
        arrays = {}
        for _ in range(array_count):
            heading = self.words()
            if heading != ["NULL_ARRAY"]:
                values = self.values(count=int(heading[2]), type_name=heading[3], width=int(heading[1]))
                arrays[unquote(heading[0])] = values
        return arrays


def read(path: PathLike) -> Part:
    """The mesh and the arrays of a legacy file."""
    stream = _Stream(first_bytes(path))
    geometry: dict[str, Array] = {}
    cell_lists: dict[str, tuple[Array, Array]] = {}
    arrays: dict[str, dict[str, Array]] = {"FIELD_DATA": {}, "POINT_DATA": {}, "CELL_DATA": {}}
    section = "FIELD_DATA"
    count = 0  # of the nodes or cells that the arrays of this section are on

    while line := stream.words():
        keyword = line[0].upper()
        arguments = line[1:]
        if keyword == "DATASET":
            if not re.fullmatch(r"(?i)POLYDATA|STRUCTURED_POINTS|(UN)?STRUCTURED_GRID|RECTILINEAR_GRID", arguments[0]):
                raise InputError(f"{path} is legacy VTK {arguments[0]} data, which is not read. Save it as .vtu.")
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(arguments, float)
        elif keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            width = 3 if keyword == "POINTS" else 1
            geometry[keyword] = stream.numbers(int(arguments[0]), arguments[1], width)
        elif keyword == "CELL_TYPES":
            geometry[keyword] = stream.numbers(int(arguments[0]), "int").ravel()
        elif keyword in ("CELLS", *_POLY_DATA_TAGS):
            cell_lists[keyword] = stream.cell_rows(int(arguments[0]), int(arguments[1]))
        elif keyword in arrays:
            section = keyword
            count = int(arguments[0])
        else:
            for name, values in stream.arrays(keyword, arguments, count).items():
                if values is not None:
                    arrays[section][name] = values

    if "DIMENSIONS" in geometry:
        # The file has at least one bit for each point, which bounds the grid that a damaged file can claim.
        points, cells = _structured_mesh(geometry, most_points=8 * len(stream.content))
    else:
        points, cells = _unstructured_mesh(geometry, cell_lists)
    return Part(
        points, cells, on_nodes=arrays["POINT_DATA"], on_cells=arrays["CELL_DATA"], field_data=arrays["FIELD_DATA"]
    )


def _structured_mesh(geometry: dict[str, Array], most_points: int) -> tuple[Array, Cells]:
    """The points and cells of a curvilinear, rectilinear or uniform grid."""
    shape = geometry["DIMENSIONS"].astype(int).tolist()
    if not 0 < geometry["DIMENSIONS"].clip(0).prod() <= most_points:
        raise ValueError(f"its grid of {shape} points has too few values")
    if "POINTS" in geometry:
        return geometry["POINTS"], grid_cells(shape)

    origin = geometry.get("ORIGIN", np.zeros(3))
    spacing = geometry.get("SPACING", np.ones(3))
    axes = []
    for k, letter in enumerate("XYZ"):
        uniform_axis = origin[k] + spacing[k] * np.arange(shape[k])
        axes.append(geometry.get(f"{letter}_COORDINATES", uniform_axis).ravel())
    if [len(axis) for axis in axes] != shape:
        raise ValueError(f"its coordinates are not those of a grid of {shape}")
    return grid_points(axes), grid_cells(shape)


def _unstructured_mesh(geometry: dict[str, Array], cell_lists: dict[str, tuple[Array, Array]]) -> tuple[Array, Cells]:
    """The points and cells of an unstructured grid or of polygonal data."""
    points = geometry["POINTS"]
    if "CELLS" in cell_lists:
        sizes, entries = cell_lists["CELLS"]
        return points, in_vtk8_order(Cells.of_rows(geometry["CELL_TYPES"], sizes, entries))

    parts = []
    for keyword, tag in _POLY_DATA_TAGS.items():
        if keyword in cell_lists:
            sizes, nodes = cell_lists[keyword]
            parts.append(Cells(poly_kinds(tag, sizes), sizes, nodes))
    return points, Cells.concatenate(parts, node_offsets=[0] * len(parts))
