"""VTK's legacy .vtk files. meshio drops polyhedra, voxels, polygonal data and the time, and refuses SU2's."""

import re
from urllib.parse import unquote

import numpy as np

from gpopinf.reading.arrays.cell_kinds import Cells
from gpopinf.reading.formats.vtk_parts import Part, grid_cells, grid_points, in_first_order, poly_kinds
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import first_bytes

_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "bit": "u1"},
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_POLY_DATA = {"VERTICES": "Verts", "LINES": "Lines", "POLYGONS": "Polys", "TRIANGLE_STRIPS": "Strips"}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_METADATA = re.compile(rb"\s*METADATA\s*?\n(?:[^\n]*\n)*?[ \r]*(?:\n(?!\s*INFORMATION)|\Z)")


class _Stream:
    """Lines of words, each followed by its values as text or in big-endian binary."""

    def __init__(self, content: bytes) -> None:
        _, _, self.content = content.split(b"\n", 2)  # after the version and the title
        self.at = 0
        self.binary = self.words()[0].upper() == "BINARY"

    def words(self) -> list[str]:
        """The next line; nothing at the end of the file."""
        if notes := _METADATA.match(self.content, self.at):
            self.at = notes.end()
        line = _LINE.match(self.content, self.at)
        assert line is not None
        self.at = line.end()
        return line[1].decode("utf-8", "replace").split()

    def follows(self, keyword: bytes) -> bool:
        return self.content[self.at : self.at + 64].lstrip().upper().startswith(keyword)

    def values(self, count: int, name: str, width: int = 1) -> Array | None:
        """(count, width); None for text, which is passed over."""
        name, size = name.lower(), count * width
        if not 0 <= size <= 8 * (len(self.content) - self.at):
            raise ValueError(f"{size} values are stated, and fewer follow")
        if name in ("string", "utf8_string"):
            for _ in range(size):
                self._skip_text()
            return None
        kind = np.dtype(_TYPES.get(name) or name.removeprefix("vtktype"))
        if not self.binary:
            words = self.content[self.at :].split(None, size)
            self.at = len(self.content) - len(words.pop() if len(words) > size else b"")
            return np.array(words, float).astype(kind).reshape(count, width)
        found = np.frombuffer(self.content, kind.newbyteorder(">"), -(-size // 8) if name == "bit" else size, self.at)
        self.at += found.nbytes
        return (np.unpackbits(found)[:size] if name == "bit" else found.astype(kind)).reshape(count, width)

    def numbers(self, count: int, name: str, width: int = 1) -> Array:
        if (found := self.values(count, name, width)) is None:
            raise ValueError("text stands where numbers should")
        return found

    def _skip_text(self) -> None:
        if not self.binary:
            self.at = self.content.index(b"\n", self.at) + 1
            return
        head = 8 >> (self.content[self.at] >> 6)  # the first two bits say how many bytes hold the length
        self.at += head + int.from_bytes(self.content[self.at : self.at + head]) % 2 ** (8 * head - 2)

    def cell_rows(self, count: int, size: int) -> tuple[Array, Array]:
        """Each cell's number of entries, and the entries."""
        if self.follows(b"OFFSETS"):  # since version 5
            offsets = self.numbers(count, self.words()[1]).ravel().astype(np.int64)
            return np.diff(offsets), self.numbers(size, self.words()[1]).ravel().astype(np.int64)
        entries = self.numbers(size, "int").ravel().astype(np.int64)
        listed, heads, at = entries.tolist(), [], 0
        while at < size:
            heads.append(at)
            at += max(listed[at], 0) + 1
        return entries[heads], np.delete(entries, heads)

    def arrays(self, keyword: str, details: list[str], count: int) -> dict[str, Array | None]:
        """Those of one section, on `count` nodes or cells."""
        name = unquote(details[0])
        if keyword == "FIELD":
            found = {}
            for _ in range(int(details[1])):
                if (line := self.words()) != ["NULL_ARRAY"]:
                    found[unquote(line[0])] = self.values(int(line[2]), line[3], int(line[1]))
            return found
        if keyword == "SCALARS":
            if self.follows(b"LOOKUP_TABLE"):
                self.words()
            return {name: self.values(count, details[1], int(details[2]) if details[2:] else 1)}
        if keyword == "TEXTURE_COORDINATES":
            return {name: self.values(count, details[2], int(details[1]))}
        if keyword in _COMPONENTS:
            return {name: self.values(count, details[1], _COMPONENTS[keyword])}
        colours = "unsigned_char" if self.binary else "float"
        if keyword == "COLOR_SCALARS":
            return {name: self.numbers(count, colours, int(details[1])) * (1 if self.binary else 255)}
        if keyword != "LOOKUP_TABLE":
            raise ValueError(f"'{keyword[:30]}' is no keyword of the format")
        self.values(int(details[1]), colours, 4)
        return {}


def read(path: PathLike) -> Part:
    """The mesh and its arrays."""
    stream, geometry, lists = _Stream(first_bytes(path)), dict[str, Array](), dict[str, tuple[Array, Array]]()
    arrays: dict[str, dict[str, Array]] = {"FIELD_DATA": {}, "POINT_DATA": {}, "CELL_DATA": {}}
    place, count = "FIELD_DATA", 0
    while line := stream.words():
        keyword, details = line[0].upper(), line[1:]
        if keyword == "DATASET":
            if not re.fullmatch(r"(?i)POLYDATA|STRUCTURED_POINTS|(UN)?STRUCTURED_GRID|RECTILINEAR_GRID", details[0]):
                raise InputError(f"{path} is legacy VTK {details[0]} data, which is not read. Save it as .vtu.")
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(details, float)
        elif keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            geometry[keyword] = stream.numbers(int(details[0]), details[1], 3 if keyword == "POINTS" else 1)
        elif keyword == "CELL_TYPES":
            geometry[keyword] = stream.numbers(int(details[0]), "int").ravel()
        elif keyword in ("CELLS", *_POLY_DATA):
            lists[keyword] = stream.cell_rows(int(details[0]), int(details[1]))
        elif keyword in arrays:
            place, count = keyword, int(details[0])
        else:
            found = stream.arrays(keyword, details, count)
            arrays[place] |= {name: each for name, each in found.items() if each is not None}
    most = 8 * len(stream.content)
    return Part(*_mesh(geometry, lists, most), arrays["POINT_DATA"], arrays["CELL_DATA"], arrays["FIELD_DATA"])


def _mesh(geometry: dict[str, Array], lists: dict[str, tuple[Array, Array]], most: int) -> tuple[Array, Cells]:
    """A grid may have at `most` so many points, since the file has a value for each."""
    if "DIMENSIONS" in geometry:
        shape = geometry["DIMENSIONS"].astype(int).tolist()
        if not 0 < geometry["DIMENSIONS"].clip(0).prod() <= most:
            raise ValueError(f"its grid of {shape} points has too few values")
        if "POINTS" in geometry:
            return geometry["POINTS"], grid_cells(shape)
        origin, spacing = geometry.get("ORIGIN", np.zeros(3)), geometry.get("SPACING", np.ones(3))
        axes = [
            geometry.get(f"{axis}_COORDINATES", origin[k] + spacing[k] * np.arange(shape[k])).ravel()
            for k, axis in enumerate("XYZ")
        ]
        if list(map(len, axes)) != shape:
            raise ValueError(f"its coordinates are not those of a grid of {shape}")
        return grid_points(axes), grid_cells(shape)
    if "CELLS" in lists:
        return geometry["POINTS"], in_first_order(Cells.of_rows(geometry["CELL_TYPES"], *lists["CELLS"]))
    parts = [Cells(poly_kinds(tag, lists[key][0]), *lists[key]) for key, tag in _POLY_DATA.items() if key in lists]
    return geometry["POINTS"], Cells.end_to_end(parts, [0] * len(parts))
