"""XDMF. meshio's reader would keep one of several collections, and refuses version 2."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.meshes import POINTS, SIZES, cell_grid, mesh_fields
from gpopinf.reading.formats.viewed import Viewed
from gpopinf.reading.formats.xdmf_cells import cells_of_topology, mixed_topology
from gpopinf.reading.formats.xml_files import listed_file, parse_xml, xml_text
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike, write_with_parts

_RESAVE = "Open it in ParaView, apply Merge Blocks, and save it as .pvd."
_POINTER = re.compile(r"xpointer\((/.*?)(?:\[(\d+)\])?/(?:\*|Topology|Geometry)")  # the grids, and which of them


def members(path: PathLike) -> list[Path]:
    """The HDF5 files that hold the values."""
    names = {
        (item.text or "").rpartition(":")[0].strip()
        for item in parse_xml(path).iter("DataItem")
        if item.get("Format") == "HDF"
    }
    return [listed_file(path, name) for name in sorted(names)]


def read(path: PathLike, settings: ReadSettings) -> Iterator[tuple[str, xr.Dataset]]:
    """Each step in turn. Grids with one time, as there are with a collection for each field, are one step."""
    import h5py

    root = parse_xml(path)
    if any(grid.get("CollectionType") == "Spatial" and len(grid.findall("Grid")) > 1 for grid in root.iter("Grid")):
        raise InputError(f"{path} has several blocks for each time, which are not read. {_RESAVE}")
    with ExitStack() as stack:
        opened: dict[str, Any] = {}

        def values(parent: Any, k: int = 0) -> Array:
            item = parent.findall("DataItem")[k]
            if (
                item.get("ItemType", "Uniform") != "Uniform"
                or item.get("Reference")
                or item.get("Format", "XML") not in ("XML", "HDF")
            ):
                raise InputError(f"{path} has computed, sliced or raw binary data items, which are not read. {_RESAVE}")
            if item.get("Format") == "HDF":
                name, _, inside = item.text.strip().rpartition(":")
                if name not in opened:
                    stack.close()
                    opened.clear()
                    opened[name] = stack.enter_context(h5py.File(listed_file(path, name), "r"))
                return np.asarray(opened[name][inside])
            return np.array(item.text.split(), dtype=float).reshape(
                [int(size) for size in item.get("Dimensions", "-1").split()]
            )

        mesh = None
        for time, grids in _steps(root, values).items():
            if (own := _mesh_of(grids[0], root, mesh)) != mesh:
                mesh, grid = own, _grid(*own, values, str(path))
                counts = {"Node": grid[POINTS].shape[0], "Cell": grid[SIZES].size}
            found: dict[str, dict[str, Array]] = {"Node": {}, "Cell": {}}
            for attribute in (each for member in grids for each in member.findall("Attribute")):
                centre, name = attribute.get("Center", "Node"), attribute.get("Name")
                if centre not in found or attribute.get("ItemType") or name in found[centre]:
                    raise InputError(f"{path}: '{name}' is not one array on nodes or cells. {_RESAVE}")
                array = values(attribute)
                if array.size % counts[centre] or (array.ndim > 1 and len(array) not in (1, counts[centre])):
                    raise InputError(f"{path}: '{name}' is not on the {counts[centre]} {centre.lower()}s of the mesh.")
                found[centre][name] = array.reshape(counts[centre], -1)
            moment = {} if isinstance(time, str) or settings.dt is not None else {"time": time}
            yield f"{path}: {time}", xr.Dataset(mesh_fields(found["Node"], found["Cell"]), {**grid, **moment})


def _steps(root: Any, values: Callable[..., Array]) -> dict[Any, list[Any]]:
    """The grids with arrays, by time. Beside grids in time, one without, such as a boundary's tags, is no step."""
    listed: dict[Any, float] = {}
    for parent in root.iter("Grid"):
        if (time := parent.find("Time")) is not None and time.get("TimeType") == "List":
            listed |= dict(zip(parent.findall("Grid"), values(time).ravel().tolist(), strict=True))
        elif time is not None and time.get("Value"):
            listed |= {grid: float(time.get("Value")) for grid in parent.iter("Grid")}
    filled = [grid for grid in root.iter("Grid") if grid.find("Attribute") is not None]
    in_series = {grid for each in root.iterfind(".//Grid[@CollectionType='Temporal']") for grid in each.iter("Grid")}
    steps: dict[Any, list[Any]] = {}
    for k, grid in enumerate([grid for grid in filled if grid in listed or grid in in_series] or filled):
        steps.setdefault(listed.get(grid, f"step {k}"), []).append(grid)
    return steps


def _mesh_of(grid: Any, root: Any, earlier: tuple[Any, Any] | None) -> tuple[Any, Any]:
    """A grid's Topology and Geometry: its own, those that it includes, the `earlier` step's, or the file's first."""
    holders = [grid]
    for include in (each for each in grid if each.tag.endswith("}include")):
        if pointer := _POINTER.match(include.get("xpointer", "")):
            named = root.findall("." + pointer[1].removeprefix("/Xdmf"))
            holders += named[int(pointer[2] or 1) - 1 :]
    found = []
    for k, tag in enumerate(("Topology", "Geometry")):
        stated = (each for holder in holders for each in holder.findall(tag))
        found.append(next(chain(stated, [earlier[k]] if earlier else root.iter(tag))))
    return found[0], found[1]


def _grid(topology: Any, geometry: Any, values: Callable[..., Array], path: str) -> dict[str, xr.Variable]:
    axes = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if "mesh" in (topology.get("TopologyType") or topology.get("Type")).lower():
        raise InputError(f"{path} has a structured grid, which is not read. Give its HDF5 file. Or: {_RESAVE}")
    if "_" in axes:  # an array for each
        points = np.column_stack([values(geometry, k).ravel() for k in range(len(axes.split("_")))])
    else:
        points = values(geometry).reshape(-1, len(axes))
    return cell_grid(points, cells_of_topology(topology, values(topology).astype(np.int64), path).checked(len(points)))


class _ForgivingFile(io.FileIO):
    """Keeps a failed write from HDF5, which crashes when it cannot close a file. `check` raises the failure."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


def write(forecast: xr.Dataset, path: PathLike) -> None:
    """The index, and beside it `NAME.xdmf.h5` with the values."""
    import h5py

    view, root = Viewed.of(forecast), ElementTree.Element("Xdmf", Version="3.0")
    domain, topology, keys = ElementTree.SubElement(root, "Domain"), mixed_topology(view.cells), {}
    series = ElementTree.SubElement(domain, "Grid", Name="forecast", GridType="Collection", CollectionType="Temporal")
    count = str(len(view.cells.kinds))

    def add(file: Any, grid: Any, tag: str, key: str, array: Array, **attributes: str) -> None:
        if key not in file:
            file.create_dataset(key, data=array)
        item = ElementTree.SubElement(ElementTree.SubElement(grid, tag, attributes), "DataItem")
        item.set("NumberType", "Float" if array.dtype.kind == "f" else "Int")
        item.attrib.update(Precision=str(array.itemsize), Format="HDF", Dimensions=" ".join(map(str, array.shape)))
        keys[item] = key

    def add_step(file: Any, k: int) -> None:
        grid = ElementTree.SubElement(series, "Grid", Name="mesh", GridType="Uniform")
        ElementTree.SubElement(grid, "Time", Value=repr(view.times[k]))
        add(file, grid, "Topology", "cells", topology, TopologyType="Mixed", NumberOfElements=count)
        add(file, grid, "Geometry", "points", view.points, GeometryType="XYZ")
        for centre, fields in zip(("Node", "Cell"), view.step(k), strict=True):
            for j, (name, array) in enumerate(fields.items()):
                kind = {(): "Scalar", (2,): "Vector", (3,): "Vector", (9,): "Tensor"}.get(array.shape[1:], "Matrix")
                key = f"step_{k}/{centre}_{j}"
                add(file, grid, "Attribute", key, array, Name=name, AttributeType=kind, Center=centre)

    def write_values(store: Path) -> None:
        with _ForgivingFile(store, "w+") as disk:
            with h5py.File(disk, "w") as file:
                for k in range(len(view.times)):
                    add_step(file, k)
                    disk.check()
            disk.check()

    def index(store: str) -> str:
        for item, key in keys.items():
            item.text = f"{store}:/{key}"
        return xml_text(root)

    write_with_parts(path, f"{Path(path).suffix}.h5", write_values, index)
