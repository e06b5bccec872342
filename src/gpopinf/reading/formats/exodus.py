"""Exodus II, which is NetCDF with fixed names. meshio names the cells; its own reader keeps only the first time."""

import re
from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.cell_kinds import Blocks
from gpopinf.reading.arrays.meshes import mesh_fields, mesh_grid
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.netcdf import open_netcdf

_File = Mapping[Hashable, xr.Variable]
_CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
# These add to meshio's table of element types, or override it, for a type's name without its number of nodes.
_MORE_KINDS = {"TET": "tetra", "BAR": "line", "EDGE": "line", "TRUSS": "line", "TRISHELL": "triangle"}


def is_exodus(dataset: xr.Dataset) -> bool:
    """Whether a NetCDF file has the names that Exodus fixes."""
    return "time_whole" in dataset.variables and "num_nodes" in dataset.dims


def read(path: PathLike, settings: ReadSettings) -> Iterator[tuple[str, xr.Dataset]]:
    """The label and the nodal and element variables of each step in turn.

    Higher-order cells keep only their corners, but all nodes keep their values.
    """
    file = open_netcdf(path).variables
    points = _points(file)
    block_numbers = []
    for key in file:
        if connectivity := re.fullmatch(r"connect(\d+)", str(key)):
            block_numbers.append(int(connectivity[1]))
    block_numbers.sort()
    blocks = [_block(file[f"connect{number}"], path) for number in block_numbers]
    grid = mesh_grid(points, blocks)

    for step, time in enumerate(file["time_whole"].values):
        on_nodes = {}
        for number, name in _variable_names(file, "name_nod_var"):
            on_nodes[name] = _nodal_values(file, number, step)
        on_cells = {}
        for number, name in _variable_names(file, "name_elem_var"):
            on_cells[name] = _element_values(file, number, step, block_numbers, blocks)
        yield f"{path}: step {step + 1}", xr.Dataset(mesh_fields(on_nodes, on_cells), {**grid, "time": time})


def _points(file: _File) -> Array:
    """The positions of the nodes, (nodes, 1 to 3), from one array or from one for each axis."""
    if "coord" in file:
        return file["coord"].values.T
    return np.column_stack([file[f"coord{axis}"].values for axis in "xyz" if f"coord{axis}" in file])


def _block(connectivity: xr.Variable, path: PathLike) -> tuple[str, Array]:
    """The linear kind of an element block, and the corners of its cells, (cells, corners), numbered from zero."""
    from meshio.exodus._exodus import exodus_to_meshio_type

    element_type = connectivity.attrs["elem_type"].upper()
    stem = element_type.rstrip("0123456789")
    kind = exodus_to_meshio_type.get(element_type) or (exodus_to_meshio_type | _MORE_KINDS).get(stem)
    if kind is None:
        raise InputError(
            f"{path} has {element_type} elements, which are not read. "
            "In ParaView, apply Tetrahedralize and save as .pvd."
        )
    is_triangular_shell = stem == "SHELL" and connectivity.shape[1] == 3
    linear_kind = "triangle" if is_triangular_shell else kind.rstrip("0123456789")
    corners = connectivity.values[:, : _CORNERS[linear_kind]]
    return linear_kind, corners.astype(int) - 1


def _variable_names(file: _File, key: str) -> list[tuple[int, str]]:
    """The number, from 1, and the name of each variable in the list `key`. A blank name becomes, say, `nod_var2`."""
    if key not in file:
        return []
    names = []
    for number, stored in enumerate(file[key].values, 1):
        name = bytes(stored).partition(b"\0")[0].decode("latin-1").strip()
        names.append((number, name or f"{key.removeprefix('name_')}{number}"))
    return names


def _nodal_values(file: _File, number: int, step: int) -> Array:
    """One nodal variable at one step, (nodes,), from an array of all the variables or from its own."""
    if "vals_nod_var" in file:
        return file["vals_nod_var"][step, number - 1].values
    return file[f"vals_nod_var{number}"][step].values


def _element_values(file: _File, number: int, step: int, block_numbers: list[int], blocks: Blocks) -> Array:
    """One element variable at one step, (cells,). It is NaN on the blocks that lack it."""
    values = []
    for block_number, (_, cells) in zip(block_numbers, blocks, strict=True):
        key = f"vals_elem_var{number}eb{block_number}"
        values.append(file[key][step].values if key in file else np.full(len(cells), np.nan))
    return np.concatenate(values)
