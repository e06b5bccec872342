"""ParaView's index files, which list a VTK file for each time: .pvd, in XML, and .series, in JSON."""

import base64
import json
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.cell_kinds import POLYHEDRON, Cells, face_layout
from gpopinf.reading.formats import vtk, vtk_xml
from gpopinf.reading.formats.viewed import MeshForecast
from gpopinf.reading.formats.xml_files import listed_file, parse_xml, xml_text
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike, write_with_parts
from gpopinf.storage.text import read_text

_STEP_FILE = "step_{:06}.vtu"
_BLOCK_BYTES = 1 << 20  # that are compressed together
_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}  # by NumPy's kind
_VTU_TEMPLATE = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64" \
compressor="vtkZLibDataCompressor">
<UnstructuredGrid>
<Piece NumberOfPoints="{point_count}" NumberOfCells="{cell_count}">
{sections}</Piece>
</UnstructuredGrid>
</VTKFile>
"""


def _entries(path: PathLike) -> list[tuple[Path, float | None]]:
    """Each file that the index lists, and its time if that is stated."""
    if Path(path).suffix.lower() == ".series":
        text, _ = read_text(path)
        listed = [(str(entry["name"]), entry.get("time")) for entry in json.loads(text)["files"]]
    else:
        entries = list(parse_xml(path).iter("DataSet"))
        parts = {(entry.get("part", "0"), entry.get("group", "")) for entry in entries}
        if len(parts) > 1:
            raise InputError(f"{path} has several parts for each time. {vtk_xml.RESAVE_ADVICE}")
        listed = [(entry.get("file", ""), entry.get("timestep")) for entry in entries]
    return [(listed_file(path, name), None if time is None else float(time)) for name, time in listed]


def members(path: PathLike) -> list[Path]:
    """The files of the steps, and of their pieces."""
    files = []
    for step_file, _ in _entries(path):
        files.append(step_file)
        files += vtk_xml.members(step_file)
    return files


def read(path: PathLike, settings: ReadSettings, *, interpolated: bool = False) -> Iterator[tuple[str, xr.Dataset]]:
    """The label and the Dataset of each step in turn, as `vtk.read` gives it but with the index's time."""
    for file, time in _entries(path):
        step = vtk.read(file, settings, interpolated=interpolated)
        if settings.dt is not None:  # Many writers give the step's number as its time, so --dt overrides it.
            step = step.drop_vars("time", errors="ignore")
        elif time is not None:
            step = step.assign_coords(time=time)
        yield str(file), step


def write(forecast: xr.Dataset, path: PathLike) -> None:
    """Write the index, and next to it a folder `NAME.steps` with a .vtu file for each time.

    meshio is not used, because it cannot mix polyhedra with other cells.
    """
    view = MeshForecast.of(forecast)
    cell_arrays = _cell_arrays(view.cells)
    mesh_sections = _section("Points", {"Points": view.points}) + _section("Cells", cell_arrays)

    def write_steps(folder: Path) -> None:
        folder.mkdir()
        for k in range(len(view.times)):
            on_nodes, on_cells = view.step(k)
            field_sections = _section("PointData", on_nodes) + _section("CellData", on_cells)
            text = _VTU_TEMPLATE.format(
                point_count=len(view.points), cell_count=len(view.cells.kinds), sections=mesh_sections + field_sections
            )
            (folder / _STEP_FILE.format(k)).write_text(text, encoding="utf-8")

    def index_text(folder_name: str) -> str:
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        for k, time in enumerate(view.times):
            file = f"{folder_name}/{_STEP_FILE.format(k)}"
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=file)
        return xml_text(root)

    write_with_parts(path, ".steps", write_steps, index_text)


def _cell_arrays(cells: Cells) -> dict[str, Array]:
    """The arrays of a .vtu file's Cells section."""
    arrays = {"connectivity": cells.nodes, "offsets": np.cumsum(cells.sizes), "types": cells.kinds.astype(np.uint8)}
    if len(cells.faces):
        _, polyhedron_ends = face_layout(cells.faces)
        face_offsets = np.full(len(cells.kinds), -1)  # for the cells that are not polyhedra
        face_offsets[cells.kinds == POLYHEDRON] = polyhedron_ends
        arrays["faces"] = cells.faces
        arrays["faceoffsets"] = face_offsets
    return arrays


def _section(tag: str, arrays: Mapping[str, Array]) -> str:
    """The XML element `tag` with a DataArray for each of `arrays`, or the empty string if there are none."""
    if not arrays:
        return ""
    lines = []
    for name, array in arrays.items():
        data = _encoded(array)
        vtk_type = f"{_TYPE_NAMES[array.dtype.kind]}{8 * array.itemsize}"
        width = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
        lines.append(f'<DataArray type="{vtk_type}" Name={quoteattr(name)}{width} format="binary">{data}</DataArray>\n')
    return f"<{tag}>\n{''.join(lines)}</{tag}>\n"


def _encoded(array: Array) -> str:
    """An array in VTK's compressed binary form: a header and then zlib blocks, each of the two encoded in base64.

    The header has the number of blocks, the size of a full block and of a partial last one, and each compressed size.
    """
    content = array.astype(array.dtype.newbyteorder("<")).tobytes()
    blocks = []
    for start in range(0, len(content), _BLOCK_BYTES):
        blocks.append(zlib.compress(content[start : start + _BLOCK_BYTES], level=1))
    header = np.array([len(blocks), _BLOCK_BYTES, len(content) % _BLOCK_BYTES, *map(len, blocks)], "<u8")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
