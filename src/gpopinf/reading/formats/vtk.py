"""One of VTK's files, in an XML or the legacy format. It holds one step, unless its arrays are named after times."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.meshes import cell_grid, mesh_fields
from gpopinf.reading.formats import vtk_legacy, vtk_xml
from gpopinf.reading.formats.vtk_parts import Part, concatenate_parts
from gpopinf.reading.parsing.names import likeliest_time, stamped_names
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import first_bytes


def read(path: PathLike, settings: ReadSettings, *, interpolated: bool = False) -> xr.Dataset:
    """The fields on the nodes and cells, the mesh, and `time` if the file states it.

    If the values on the nodes are only `interpolated` from those on the cells, as foamToVTK's are, they are left out.
    """
    members = vtk_xml.members(path)
    parts = []
    for file in members or [Path(path)]:
        parts += [part.checked() for part in _parts(file)]
    if not parts:
        raise InputError(f"{path} holds no points.")
    mesh = concatenate_parts(parts)

    is_foam_volume = len(members) == 1 and members[0].stem == vtk_xml.FOAM_VOLUME
    on_nodes = mesh.on_nodes
    if interpolated or is_foam_volume:
        on_nodes = {name: array for name, array in on_nodes.items() if name not in mesh.on_cells}
    fields = mesh_fields(on_nodes, mesh.on_cells)
    fields = {name: field for name, field in fields.items() if not name.startswith("vtk")}  # VTK's own bookkeeping
    grid: dict[str, Any] = cell_grid(mesh.points, mesh.cells)

    stamps = stamped_names(fields)
    if len(stamps) > 1:
        return _time_series(fields, stamps, path).assign_coords(grid)

    field_data = mesh.field_data
    if members:
        field_data = field_data | vtk_xml.field_data(path)
    scalars = {name: np.ravel(value)[0] for name, value in field_data.items() if np.size(value) == 1}
    time_name = settings.time if settings.time in scalars else likeliest_time(scalars)
    if time_name:
        # Converting through text keeps a single-precision 0.1 at 0.1.
        grid[settings.time or "time"] = float(str(scalars[time_name]))
    return xr.Dataset(fields, grid)


def _parts(path: Path) -> list[Part]:
    if first_bytes(path, 5) == b"# vtk":
        return [vtk_legacy.read(path)]
    return vtk_xml.parts(path)


def _time_series(
    fields: dict[str, xr.Variable], stamps: dict[str, tuple[str, float, str]], path: PathLike
) -> xr.Dataset:
    """The Dataset of a file with an array for each variable and time, as COMSOL exports them.

    `stamps` has the variable, the time and its unit for each such array. The other fields become coordinates.
    """
    steps_by_variable: dict[str, dict[float, xr.Variable]] = {}
    for name, (variable, time, _) in stamps.items():
        steps = steps_by_variable.setdefault(variable, {})
        if time in steps:
            raise InputError(f"{path} has two arrays of '{variable}' at the time {time}.")
        steps[time] = fields[name]

    times = sorted({time for _, time, _ in stamps.values()})
    for variable, steps in steps_by_variable.items():
        if len(steps) < len(times):
            raise InputError(f"{path} has '{variable}' at only {len(steps)} of its {len(times)} times.")
    variables = {}
    for variable, steps in steps_by_variable.items():
        variables[variable] = xr.Variable.concat([steps[time] for time in times], "time")

    constants = {name: field for name, field in fields.items() if name not in stamps and name not in variables}
    _, _, unit = next(iter(stamps.values()))
    time_attrs = {"units": unit} if unit else {}
    return xr.Dataset(variables, {**constants, "time": ("time", times, time_attrs)})
