"""Exodus II, which is NetCDF with fixed names. meshio names the cells; its own reader keeps only the first time."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.meshes import mesh_fields, mesh_grid
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.netcdf import open_netcdf

_CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}


def is_exodus(dataset: xr.Dataset) -> bool:
    """By the names that the format fixes."""
    return "time_whole" in dataset.variables and "num_nodes" in dataset.dims


def read(path: PathLike, settings: ReadSettings) -> Iterator[tuple[str, xr.Dataset]]:
    """The nodal and element variables of each step. Cells keep their corners, and all nodes their values."""
    from meshio.exodus._exodus import exodus_to_meshio_type

    file = open_netcdf(path).variables
    points = (
        file["coord"].values.T
        if "coord" in file
        else np.column_stack([file[f"coord{axis}"].values for axis in "xyz" if f"coord{axis}" in file])
    )
    numbers, blocks = sorted(int(str(name)[7:]) for name in file if re.fullmatch(r"connect\d+", str(name))), []
    for cells in (file[f"connect{number}"] for number in numbers):
        stated = cells.attrs["elem_type"].upper()
        stem = stated.rstrip("0123456789")
        kind = exodus_to_meshio_type.get(stated) or (
            exodus_to_meshio_type
            | {"TET": "tetra", "BAR": "line", "EDGE": "line", "TRUSS": "line", "TRISHELL": "triangle"}
        ).get(stem)
        if kind is None:
            raise InputError(
                f"{path} has {stated} elements, which are not read. In ParaView, apply Tetrahedralize and save as .pvd."
            )
        kind = "triangle" if stem == "SHELL" and cells.shape[1] == 3 else kind.rstrip("0123456789")
        blocks.append((kind, cells.values[:, : _CORNERS[kind]].astype(int) - 1))
    grid = mesh_grid(points, blocks)

    def names(key: str) -> list[tuple[int, str]]:
        stored: Any = file[key].values if key in file else []
        return [
            (j, bytes(name).partition(b"\0")[0].decode("latin-1").strip() or f"{key[5:]}{j}")
            for j, name in enumerate(stored, 1)
        ]

    for k, time in enumerate(file["time_whole"].values):
        on_nodes = {
            name: (file["vals_nod_var"][k, j - 1] if "vals_nod_var" in file else file[f"vals_nod_var{j}"][k]).values
            for j, name in names("name_nod_var")
        }
        on_cells = {
            name: np.concatenate(
                [
                    file[key][k].values
                    if (key := f"vals_elem_var{j}eb{number}") in file
                    else np.full(len(cells), np.nan)
                    for number, (_, cells) in zip(numbers, blocks, strict=True)
                ]
            )
            for j, name in names("name_elem_var")
        }
        yield f"{path}: step {k + 1}", xr.Dataset(mesh_fields(on_nodes, on_cells), {**grid, "time": time})
