"""One of VTK's files, in an XML or the legacy format. It holds one step, unless its arrays are named after times."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.meshes import cell_grid, mesh_fields
from gpopinf.reading.formats import vtk_legacy, vtk_xml
from gpopinf.reading.formats.vtk_parts import Part, end_to_end
from gpopinf.reading.parsing.names import likeliest_time, stamped_names
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import first_bytes


def read(path: PathLike, settings: ReadSettings, *, interpolated: bool = False) -> xr.Dataset:
    """The fields on nodes and cells, the mesh, and `time` if the file tells it.

    Where the values on nodes are only `interpolated` from those on cells, as foamToVTK's are, they are left out.
    """
    files = vtk_xml.members(path)
    parts = [part.checked() for file in files or [Path(path)] for part in _parts(file)]
    if not parts:
        raise InputError(f"{path} holds no points.")
    mesh = end_to_end(parts)
    interpolated |= len(files) == 1 and files[0].stem == vtk_xml.FOAM_VOLUME
    on_nodes = {name: each for name, each in mesh.on_nodes.items() if not (interpolated and name in mesh.on_cells)}
    fields = {name: each for name, each in mesh_fields(on_nodes, mesh.on_cells).items() if not name.startswith("vtk")}
    grid: dict[str, Any] = cell_grid(mesh.points, mesh.cells)
    if len(stamps := stamped_names(fields)) > 1:
        return _in_time(fields, stamps, path).assign_coords(grid)
    facts = mesh.field_data | (vtk_xml.field_data(path) if files else {})
    scalars = {name: np.ravel(value)[0] for name, value in facts.items() if np.size(value) == 1}
    if name := settings.time if settings.time in scalars else likeliest_time(scalars):
        grid[settings.time or "time"] = float(str(scalars[name]))  # in single precision too, 0.1 is 0.1
    return xr.Dataset(fields, grid)


def _parts(path: Path) -> list[Part]:
    return [vtk_legacy.read(path)] if first_bytes(path, 5) == b"# vtk" else vtk_xml.parts(path)


def _in_time(fields: dict[str, xr.Variable], stamps: dict[str, tuple[str, float, str]], path: PathLike) -> xr.Dataset:
    """From an array for each variable and time, as COMSOL exports them."""
    series: dict[str, dict[float, xr.Variable]] = {}
    for name, (variable, time, _) in stamps.items():
        if series.setdefault(variable, {}).setdefault(time, fields[name]) is not fields[name]:
            raise InputError(f"{path} has two arrays of '{variable}' at the time {time}.")
    times, unit = sorted({time for _, time, _ in stamps.values()}), next(iter(stamps.values()))[2]
    for variable in (variable for variable, steps in series.items() if len(steps) < len(times)):
        raise InputError(f"{path} has '{variable}' at only {len(series[variable])} of its {len(times)} times.")
    variables = {name: xr.Variable.concat([steps[time] for time in times], "time") for name, steps in series.items()}
    constants = {name: each for name, each in fields.items() if name not in stamps and name not in variables}
    return xr.Dataset(variables, {**constants, "time": ("time", times, {"units": unit} if unit else {})})
