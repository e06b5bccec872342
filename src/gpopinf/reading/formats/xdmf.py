"""XDMF. meshio's reader would keep one of several collections, and refuses version 2."""

import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from gpopinf.reading.arrays.meshes import POINTS, SIZES, cell_grid, mesh_fields
from gpopinf.reading.formats.viewed import MeshForecast
from gpopinf.reading.formats.xdmf_cells import cells_of_topology, mixed_topology
from gpopinf.reading.formats.xml_files import listed_file, parse_xml, xml_text
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike, write_with_parts

_RESAVE_ADVICE = "Open it in ParaView, apply Merge Blocks, and save it as .pvd."
# An XInclude pointer to a mesh. The groups are the path of the grids, and which of them, counted from 1.
_POINTER = re.compile(r"xpointer\((/.*?)(?:\[(\d+)\])?/(?:\*|Topology|Geometry)")
_ATTRIBUTE_TYPES = {(): "Scalar", (2,): "Vector", (3,): "Vector", (9,): "Tensor"}  # by the shape of one value


def members(path: PathLike) -> list[Path]:
    """The HDF5 files that hold the values."""
    names = set()
    for item in parse_xml(path).iter("DataItem"):
        if item.get("Format") == "HDF":
            name, _, _ = (item.text or "").rpartition(":")
            names.add(name.strip())
    return [listed_file(path, name) for name in sorted(names)]


def read(path: PathLike, settings: ReadSettings) -> Iterator[tuple[str, xr.Dataset]]:
    """The label and the Dataset of each step in turn.

    Grids with the same time are one step, since a file may have a collection for each field.
    """
    root = parse_xml(path)
    for collection in root.iter("Grid"):
        if collection.get("CollectionType") == "Spatial" and len(collection.findall("Grid")) > 1:
            raise InputError(f"{path} has several blocks for each time, which are not read. {_RESAVE_ADVICE}")

    with ExitStack() as stack:
        data = _DataItems(path, stack)
        previous_mesh = None
        for time, grids in _steps(root, data).items():
            mesh = _mesh_elements(grids[0], root, previous_mesh)
            if mesh != previous_mesh:
                topology, geometry = mesh
                mesh_coordinates = _mesh_coordinates(topology, geometry, data, str(path))
                previous_mesh = mesh

            fields = _fields(grids, mesh_coordinates, data, path)
            coordinates: dict[str, Any] = dict(mesh_coordinates)
            if not isinstance(time, str) and settings.dt is None:
                coordinates["time"] = time
            yield f"{path}: {time}", xr.Dataset(fields, coordinates)


class _DataItems:
    """Reads the DataItem elements of the file at `path`. At most one HDF5 file is open, which `stack` closes."""

    def __init__(self, path: PathLike, stack: ExitStack) -> None:
        self._path = path
        self._stack = stack
        self._open_name: str | None = None
        self._open_file: Any = None

    def values(self, parent: Any, k: int = 0) -> Array:
        """The values of the DataItem with index `k` in `parent`."""
        import h5py

        item = parent.findall("DataItem")[k]
        is_plain = item.get("ItemType", "Uniform") == "Uniform" and not item.get("Reference")
        item_format = item.get("Format", "XML")
        if not is_plain or item_format not in ("XML", "HDF"):
            raise InputError(
                f"{self._path} has computed, sliced or raw binary data items, which are not read. {_RESAVE_ADVICE}"
            )

        if item_format == "XML":
            values = np.array(item.text.split(), dtype=float)
            shape = [int(size) for size in item.get("Dimensions", "-1").split()]
            return values.reshape(shape)

        name, _, key = item.text.strip().rpartition(":")
        if name != self._open_name:
            self._stack.close()
            self._open_file = self._stack.enter_context(h5py.File(listed_file(self._path, name), "r"))
            self._open_name = name
        return np.asarray(self._open_file[key])


def _steps(root: Any, data: _DataItems) -> dict[float | str, list[Any]]:
    """The grids that have arrays, by their time, or by a label if they have none.

    If some grids form a time series, then one outside it, such as a boundary's tags, is not a step.
    """
    times: dict[Any, float] = {}
    for parent in root.iter("Grid"):
        time = parent.find("Time")
        if time is None:
            continue
        if time.get("TimeType") == "List":
            listed_times = data.values(time).ravel().tolist()
            times.update(zip(parent.findall("Grid"), listed_times, strict=True))
        elif time.get("Value"):
            for grid in parent.iter("Grid"):
                times[grid] = float(time.get("Value"))

    in_series = set(times)
    for collection in root.iterfind(".//Grid[@CollectionType='Temporal']"):
        in_series.update(collection.iter("Grid"))
    with_arrays = [grid for grid in root.iter("Grid") if grid.find("Attribute") is not None]
    step_grids = [grid for grid in with_arrays if grid in in_series] or with_arrays

    steps: dict[float | str, list[Any]] = {}
    for k, grid in enumerate(step_grids):
        key = times.get(grid, f"step {k}")
        steps.setdefault(key, []).append(grid)
    return steps


def _mesh_elements(grid: Any, root: Any, previous: tuple[Any, Any] | None) -> tuple[Any, Any]:
    """A grid's Topology and Geometry: its own, those that it includes, the `previous` step's, or the file's first."""
    holders = [grid]
    for child in grid:
        if not child.tag.endswith("}include"):
            continue
        if pointer := _POINTER.match(child.get("xpointer", "")):
            targets = root.findall("." + pointer[1].removeprefix("/Xdmf"))
            first_target = int(pointer[2] or 1) - 1
            holders += targets[first_target:]

    elements = []
    for k, tag in enumerate(("Topology", "Geometry")):
        stated = (element for holder in holders for element in holder.findall(tag))
        fallback = [previous[k]] if previous else root.iter(tag)
        elements.append(next(chain(stated, fallback)))
    topology, geometry = elements
    return topology, geometry


def _mesh_coordinates(topology: Any, geometry: Any, data: _DataItems, path: str) -> dict[str, xr.Variable]:
    """The mesh that these elements describe, as `cell_grid` stores it."""
    geometry_type = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    topology_type = topology.get("TopologyType") or topology.get("Type")
    if "mesh" in topology_type.lower():
        raise InputError(f"{path} has a structured grid, which is not read. Give its HDF5 file. Or: {_RESAVE_ADVICE}")

    if "_" in geometry_type:  # X_Y_Z has an array for each axis.
        axis_count = len(geometry_type.split("_"))
        points = np.column_stack([data.values(geometry, k).ravel() for k in range(axis_count)])
    else:
        points = data.values(geometry).reshape(-1, len(geometry_type))
    cells = cells_of_topology(topology, data.values(topology).astype(np.int64), path)
    return cell_grid(points, cells.checked(len(points)))


def _fields(grids: list[Any], mesh: dict[str, xr.Variable], data: _DataItems, path: PathLike) -> dict[str, xr.Variable]:
    """The variables in the Attribute elements of one step's `grids`."""
    counts = {"Node": mesh[POINTS].shape[0], "Cell": mesh[SIZES].size}
    arrays: dict[str, dict[str, Array]] = {"Node": {}, "Cell": {}}
    for grid in grids:
        for attribute in grid.findall("Attribute"):
            centre = attribute.get("Center", "Node")
            name = attribute.get("Name")
            if centre not in arrays or attribute.get("ItemType") or name in arrays[centre]:
                raise InputError(f"{path}: '{name}' is not one array on nodes or cells. {_RESAVE_ADVICE}")
            array = data.values(attribute)
            count = counts[centre]
            if array.size % count or (array.ndim > 1 and len(array) not in (1, count)):
                raise InputError(f"{path}: '{name}' is not on the {count} {centre.lower()}s of the mesh.")
            arrays[centre][name] = array.reshape(count, -1)
    return mesh_fields(arrays["Node"], arrays["Cell"])


class _DeferredErrorFile(io.FileIO):
    """A file that hides a failed write from HDF5, which crashes when it cannot close a file. `check` raises it."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        remaining = memoryview(content)
        try:
            while remaining and not self.failure:
                written = super().write(remaining)
                remaining = remaining[written:]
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
    """Write the index, and next to it `NAME.xdmf.h5` with the values."""
    writer = _Writer(MeshForecast.of(forecast))
    write_with_parts(path, f"{Path(path).suffix}.h5", writer.write_values, writer.index_text)


class _Writer:
    """Writes the values of a forecast to an HDF5 file, and builds the index that refers to them."""

    def __init__(self, view: MeshForecast) -> None:
        self._view = view
        self._topology = mixed_topology(view.cells)
        self._root = ElementTree.Element("Xdmf", Version="3.0")
        domain = ElementTree.SubElement(self._root, "Domain")
        self._series = ElementTree.SubElement(
            domain, "Grid", Name="forecast", GridType="Collection", CollectionType="Temporal"
        )
        self._keys: dict[ElementTree.Element, str] = {}  # for each DataItem, the key of its array in the HDF5 file

    def write_values(self, path: Path) -> None:
        """Write the HDF5 file, and add each step to the index."""
        import h5py

        with _DeferredErrorFile(path, "w+") as disk:
            with h5py.File(disk, "w") as file:
                for k in range(len(self._view.times)):
                    self._add_step(file, k)
                    disk.check()
            disk.check()

    def index_text(self, values_name: str) -> str:
        """The text of the index, given the name of the HDF5 file."""
        for item, key in self._keys.items():
            item.text = f"{values_name}:/{key}"
        return xml_text(self._root)

    def _add_step(self, file: Any, k: int) -> None:
        view = self._view
        grid = ElementTree.SubElement(self._series, "Grid", Name="mesh", GridType="Uniform")
        ElementTree.SubElement(grid, "Time", Value=repr(view.times[k]))

        cell_count = str(len(view.cells.kinds))
        topology = ElementTree.SubElement(grid, "Topology", TopologyType="Mixed", NumberOfElements=cell_count)
        self._add_array(file, topology, "cells", self._topology)
        geometry = ElementTree.SubElement(grid, "Geometry", GeometryType="XYZ")
        self._add_array(file, geometry, "points", view.points)

        for centre, fields in zip(("Node", "Cell"), view.step(k), strict=True):
            for j, (name, array) in enumerate(fields.items()):
                kind = _ATTRIBUTE_TYPES.get(array.shape[1:], "Matrix")
                attribute = ElementTree.SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center=centre)
                self._add_array(file, attribute, f"step_{k}/{centre}_{j}", array)

    def _add_array(self, file: Any, parent: ElementTree.Element, key: str, array: Array) -> None:
        """Add a DataItem for `array` to `parent`. The array is stored under `key`, unless an earlier step stored it."""
        if key not in file:
            file.create_dataset(key, data=array)
        item = ElementTree.SubElement(
            parent,
            "DataItem",
            NumberType="Float" if array.dtype.kind == "f" else "Int",
            Precision=str(array.itemsize),
            Format="HDF",
            Dimensions=" ".join(map(str, array.shape)),
        )
        self._keys[item] = key
