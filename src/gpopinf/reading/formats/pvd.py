"""ParaView's indices of a VTK file for each time: .pvd, in XML, and .series, in JSON."""

import base64
import json
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.cell_kinds import POLYHEDRON, face_layout
from gpopinf.reading.formats import vtk, vtk_xml
from gpopinf.reading.formats.viewed import Viewed
from gpopinf.reading.formats.xml_files import listed_file, parse_xml, xml_text
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike, write_with_parts
from gpopinf.storage.text import read_text

_STEP = "step_{:06}.vtu"
_BLOCK = 1 << 20  # bytes that are compressed together
_VTU = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64" \
compressor="vtkZLibDataCompressor">
<UnstructuredGrid>
<Piece NumberOfPoints="{}" NumberOfCells="{}">
{}</Piece>
</UnstructuredGrid>
</VTKFile>
"""


def _entries(path: PathLike) -> list[tuple[Path, float | None]]:
    """Each file, and its time."""
    if Path(path).suffix.lower() == ".series":
        listed = [(str(entry["name"]), entry.get("time")) for entry in json.loads(read_text(path)[0])["files"]]
    else:
        entries = list(parse_xml(path).iter("DataSet"))
        if len({(entry.get("part", "0"), entry.get("group", "")) for entry in entries}) > 1:
            raise InputError(f"{path} has several parts for each time. {vtk_xml.RESAVE}")
        listed = [(entry.get("file", ""), entry.get("timestep")) for entry in entries]
    return [(listed_file(path, name), None if time is None else float(time)) for name, time in listed]


def members(path: PathLike) -> list[Path]:
    """The files of the steps, and of their pieces."""
    return [file for step, _ in _entries(path) for file in (step, *vtk_xml.members(step))]


def read(path: PathLike, settings: ReadSettings, *, interpolated: bool = False) -> Iterator[tuple[str, xr.Dataset]]:
    """Each entry in turn, as `vtk.read` gives it."""
    for file, time in _entries(path):
        step = vtk.read(file, settings, interpolated=interpolated)
        if settings.dt is not None:  # many writers put the step's number here
            step = step.drop_vars("time", errors="ignore")
        yield str(file), step if time is None or settings.dt is not None else step.assign_coords(time=time)


def write(forecast: xr.Dataset, path: PathLike) -> None:
    """The index, and beside it a folder `NAME.steps` with a .vtu for each time. meshio cannot mix polyhedra in."""
    view = Viewed.of(forecast)
    cells = view.cells
    lists = {"connectivity": cells.nodes, "offsets": np.cumsum(cells.sizes), "types": cells.kinds.astype(np.uint8)}
    if len(cells.faces):
        lists |= {"faces": cells.faces, "faceoffsets": np.full(len(cells.kinds), -1)}
        lists["faceoffsets"][cells.kinds == POLYHEDRON] = face_layout(cells.faces)[1]
    mesh = _section("Points", {"Points": view.points}) + _section("Cells", lists)

    def write_steps(folder: Path) -> None:
        folder.mkdir()
        for k in range(len(view.times)):
            fields = "".join(map(_section, ("PointData", "CellData"), view.step(k)))
            text = _VTU.format(len(view.points), len(cells.kinds), mesh + fields)
            (folder / _STEP.format(k)).write_text(text, encoding="utf-8")

    def index(folder: str) -> str:
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        steps = ElementTree.SubElement(root, "Collection")
        for k, time in enumerate(view.times):
            ElementTree.SubElement(steps, "DataSet", timestep=repr(time), part="0", file=f"{folder}/{_STEP.format(k)}")
        return xml_text(root)

    write_with_parts(path, ".steps", write_steps, index)


def _section(tag: str, arrays: Mapping[str, Array]) -> str:
    lines = []
    for name, array in arrays.items():
        content = array.astype(array.dtype.newbyteorder("<")).tobytes()
        blocks = [zlib.compress(content[at : at + _BLOCK], 1) for at in range(0, len(content), _BLOCK)]
        sizes = np.array([len(blocks), _BLOCK, len(content) % _BLOCK, *map(len, blocks)], "<u8").tobytes()
        kind = f"{ {'f': 'Float', 'i': 'Int', 'u': 'UInt'}[array.dtype.kind] }{8 * array.itemsize}"
        width = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
        values = (base64.b64encode(sizes) + base64.b64encode(b"".join(blocks))).decode()
        lines.append(f'<DataArray type="{kind}" Name={quoteattr(name)}{width} format="binary">{values}</DataArray>\n')
    return f"<{tag}>\n{''.join(lines)}</{tag}>\n" if lines else ""
