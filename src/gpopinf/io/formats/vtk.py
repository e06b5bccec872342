"""One step in one of VTK's XML formats, or through meshio in its legacy one."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import xarray as xr

from gpopinf.io.arrays.meshes import mesh_fields, mesh_grid
from gpopinf.io.files.atomic import PathLike
from gpopinf.io.files.text import first_bytes
from gpopinf.io.formats import vtk_xml
from gpopinf.io.parsing.names import hints_at_time
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings


def read(path: PathLike, settings: ReadSettings) -> xr.Dataset:
    """The fields on nodes and cells, the mesh, and the scalar `time` if the field data have one."""
    mesh = _legacy_part(path) if first_bytes(path, 5) == b"# vtk" else vtk_xml.read(path)
    fields = mesh_fields(mesh.on_nodes, mesh.on_cells)
    grid: dict[str, Any] = mesh_grid(mesh.points, mesh.blocks)
    for name, value in mesh.field_data.items():
        if np.size(value) == 1 and (name == settings.time or hints_at_time(name)):
            grid[settings.time or "time"] = float(np.ravel(value)[0])
    return xr.Dataset({name: each for name, each in fields.items() if not name.startswith("vtk")}, grid)


def _legacy_part(path: PathLike) -> vtk_xml.Part:
    content = first_bytes(path)
    if b"DATASET POLYDATA" in content[:2000]:
        raise InputError(f"{path} is legacy VTK polygonal data, which is not read. {vtk_xml.RESAVE}")
    unread = InputError(f"{path} has cells that are not read from a legacy file, such as voxels. {vtk_xml.RESAVE}")
    try:
        mesh, stated = _read_legacy(path, content), re.search(rb"\nCELL_TYPES (\d+)", content)
    except KeyError as error:
        raise unread if error.args == ("pixel",) else error from None
    if stated and int(stated[1]) != sum(len(block.data) for block in mesh.cells):  # meshio drops them with their data
        raise unread
    return vtk_xml.Part(
        mesh.points,
        [(block.type, block.data) for block in mesh.cells],
        {unquote(name): values for name, values in mesh.point_data.items()},
        {unquote(name): np.concatenate(blocks) for name, blocks in mesh.cell_data.items()},
        mesh.field_data,
    )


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
