"""One step in VTK's .vtu or legacy .vtk format, through meshio."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.errors import InputError
from gpopinf.io.atomic import PathLike
from gpopinf.io.formats.xml_files import parse_xml
from gpopinf.io.meshes import mesh_fields, mesh_grid
from gpopinf.io.names import hints_at_time
from gpopinf.io.text import first_bytes
from gpopinf.settings import ReadSettings

_RESAVE = "In ParaView, apply Merge Blocks, and Tetrahedralize for unusual cells, and save as .vtu."


def read(path: PathLike, settings: ReadSettings) -> xr.Dataset:
    """The fields on nodes and cells, the mesh, and the scalar `time` if the field data have one."""
    import meshio

    content = first_bytes(path)
    if content.startswith(b"# vtk"):
        if b"DATASET POLYDATA" in content[:2000]:
            raise InputError(f"{path} is VTK polygonal data, which is not read. {_RESAVE}")
        mesh, stated = _read_legacy(path, content), re.search(rb"\nCELL_TYPES (\d+)", content)
    else:
        if (kind := parse_xml(path, root_only=True).get("type")) != "UnstructuredGrid":
            raise InputError(f"{path} is VTK {kind} data, which is not read. {_RESAVE}")
        if content.partition(b"<AppendedData")[0].count(b"<Piece ") > 1:  # meshio would keep the last one's cells
            raise InputError(f"{path} is in several pieces, which are not read. {_RESAVE}")
        if b'Name="faces"' in content or b'Name="face_connectivity"' in content:
            raise InputError(f"{path} has polyhedral cells, which are not read. {_RESAVE}")
        mesh, stated = meshio.vtu.read(str(path)), re.search(rb'NumberOfCells="\s*(\d+)', content)
    if stated and int(stated[1]) != sum(len(block.data) for block in mesh.cells):  # meshio drops them with their data
        raise InputError(f"{path} has cells of a kind that is not read, such as voxels. {_RESAVE}")
    on_cells = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}
    fields = mesh_fields(mesh.point_data, on_cells)
    grid: dict[str, Any] = mesh_grid(mesh.points, [(block.type, block.data) for block in mesh.cells])
    for name, value in mesh.field_data.items():
        if np.size(value) == 1 and (name == settings.time or hints_at_time(name)):
            grid[settings.time or "time"] = float(np.ravel(value)[0])
    return xr.Dataset({name: each for name, each in fields.items() if not name.startswith("vtk")}, grid)


def _read_legacy(path: PathLike, content: bytes) -> Any:
    """meshio reads structured grids only as of version 4.2, which they still follow, and loses the field data."""
    from meshio.vtk import _main, _vtk_42

    with Path(path).open("rb") as file:
        if re.search(rb"DATASET\s+UNSTRUCTURED_GRID", content[:2000]):
            mesh = _main.read_buffer(file)
        else:
            file.readline()
            mesh = _vtk_42.read(file)
    head = re.split(rb"\n(?:POINTS|DIMENSIONS) ", content, maxsplit=1)[0]
    for found in re.finditer(rb"\n(\w+) 1 1 (double|float)\r?\n", head):
        rest, kind = content[found.end() : found.end() + 64], ">f8" if found[2] == b"double" else ">f4"
        binary = re.search(rb"\nBINARY\s", head)
        mesh.field_data[found[1].decode()] = np.frombuffer(rest, kind, 1) if binary else float(rest.split()[0])
    return mesh
