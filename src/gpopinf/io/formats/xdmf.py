"""XDMF. meshio names the cells; its own reader would keep one of several collections, and refuses version 2."""

import io
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from gpopinf.io.arrays.meshes import Blocks, mesh_fields, mesh_grid
from gpopinf.io.files.atomic import PathLike, write_with_parts
from gpopinf.io.formats.viewed import Viewed
from gpopinf.io.formats.xml_files import listed_file, parse_xml, xml_text
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

_RESAVE = "Open it in ParaView, apply Merge Blocks, and save it as .pvd."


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

    root, steps = parse_xml(path), dict[Any, list[Any]]()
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

        listed: dict[Any, float] = {}
        for parent in root.iter("Grid"):
            if (time := parent.find("Time")) is not None and time.get("TimeType") == "List":
                listed |= dict(zip(parent.findall("Grid"), values(time).ravel().tolist(), strict=True))
            elif time is not None and time.get("Value"):
                listed |= {grid: float(time.get("Value")) for grid in parent.iter("Grid")}
        for k, grid in enumerate(grid for grid in root.iter("Grid") if grid.find("Attribute") is not None):
            steps.setdefault(listed.get(grid, f"step {k}"), []).append(grid)
        shape = None
        for time, grids in steps.items():
            own = [grids[0].find(tag) for tag in ("Topology", "Geometry")]
            if shape is None or None not in own:
                topology, geometry = (
                    next(root.iter(tag)) if each is None else each
                    for tag, each in zip(("Topology", "Geometry"), own, strict=True)
                )
                if "Mesh" in (kind := topology.get("TopologyType") or topology.get("Type")) or len(geometry) != 1:
                    raise InputError(
                        f"{path} has a structured grid, which is not read. Give its HDF5 file. Or: {_RESAVE}"
                    )
                points = values(geometry).reshape(
                    -1, len(geometry.get("GeometryType") or geometry.get("Type") or "XYZ")
                )
                blocks = _blocks(kind, values(topology).astype(int), topology)
                shape, counts = (
                    mesh_grid(points, blocks),
                    {"Node": len(points), "Cell": sum(len(cells) for _, cells in blocks)},
                )
            found: dict[str, dict[str, Array]] = {"Node": {}, "Cell": {}}
            for attribute in (each for grid in grids for each in grid.findall("Attribute")):
                centre = attribute.get("Center", "Node")
                if centre not in found or attribute.get("ItemType") or attribute.get("Name") in found[centre]:
                    raise InputError(f"{path}: '{attribute.get('Name')}' is not one array on nodes or cells. {_RESAVE}")
                found[centre][attribute.get("Name")] = values(attribute).reshape(counts[centre], -1)
            moment = {} if isinstance(time, str) or settings.dt is not None else {"time": time}
            yield f"{path}: {time}", xr.Dataset(mesh_fields(found["Node"], found["Cell"]), {**shape, **moment})


def _blocks(kind: str, cells: Array, topology: Any) -> Blocks:
    from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

    if kind.lower() == "mixed":
        return [(block.type, block.data) for block in translate_mixed_cells(cells.ravel())]
    kinds = {name.lower(): each for name, each in xdmf_to_meshio_type.items()} | {"polygon": "polygon"}
    count = int((topology.get("NumberOfElements") or topology.get("Dimensions") or str(len(cells))).split()[0])
    return [(kinds[kind.lower()], cells.reshape(count, -1))]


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
    domain, topology, keys = ElementTree.SubElement(root, "Domain"), _mixed_topology(view.blocks), {}
    series = ElementTree.SubElement(domain, "Grid", Name="forecast", GridType="Collection", CollectionType="Temporal")
    count = str(sum(len(cells) for _, cells in view.blocks))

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


def _mixed_topology(blocks: Blocks) -> Array:
    from meshio.xdmf.common import meshio_type_to_xdmf_index

    codes, rows = meshio_type_to_xdmf_index | {"polygon": 3}, []
    for kind, cells in blocks:
        if kind not in codes:
            raise InputError(f"XDMF has no cells of the kind {kind}. Write the forecast to a .pvd file.")
        head = [codes[kind], cells.shape[1]] if codes[kind] <= 3 else [codes[kind]]  # these three state their size
        rows.append(np.hstack([np.tile(head, (len(cells), 1)), cells]).ravel())
    return np.concatenate(rows).astype(np.int64)
