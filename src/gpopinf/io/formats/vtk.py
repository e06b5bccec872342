"""One step in VTK's .vtu or legacy .vtk format, through meshio."""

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

_RESAVE = "In ParaView, apply Merge Blocks, and Tetrahedralize for polyhedra, and save as .vtu."


def read(path: PathLike, settings: ReadSettings) -> xr.Dataset:
    """The fields on nodes and cells, the mesh, and the scalar `time` if the field data have one."""
    import meshio

    content = first_bytes(path)
    if content.startswith(b"# vtk"):
        if b"DATASET POLYDATA" in content[:2000]:
            raise InputError(f"{path} is VTK polygonal data, which is not read. {_RESAVE}")
        mesh = meshio.vtk.read(str(path))
    else:
        if (kind := parse_xml(path, root_only=True).get("type")) != "UnstructuredGrid":
            raise InputError(f"{path} is VTK {kind} data, which is not read. {_RESAVE}")
        if content.partition(b"<AppendedData")[0].count(b"<Piece ") > 1:  # meshio would keep the last one's cells
            raise InputError(f"{path} is in several pieces, which are not read. {_RESAVE}")
        if b'Name="faces"' in content or b'Name="face_connectivity"' in content:
            raise InputError(f"{path} has polyhedral cells, which are not read. {_RESAVE}")
        mesh = meshio.vtu.read(str(path))
    on_cells = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}
    fields = mesh_fields(mesh.point_data, on_cells)
    grid: dict[str, Any] = mesh_grid(mesh.points, [(block.type, block.data) for block in mesh.cells])
    for name, value in mesh.field_data.items():
        if np.size(value) == 1 and (name == settings.time or hints_at_time(name)):
            grid[settings.time or "time"] = float(np.ravel(value)[0])
    return xr.Dataset({name: each for name, each in fields.items() if not name.startswith("vtk")}, grid)
