"""ParaView's .pvd: an index of one VTK file for each time."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import xarray as xr

from gpopinf.io.files.atomic import PathLike, write_with_parts
from gpopinf.io.formats import vtk, vtk_xml
from gpopinf.io.formats.viewed import Viewed
from gpopinf.io.formats.xml_files import listed_file, parse_xml, xml_text
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings

_STEP = "step_{:06}.vtu"


def _steps(path: PathLike) -> list[Path]:
    return [listed_file(path, entry.get("file", "")) for entry in parse_xml(path).iter("DataSet")]


def members(path: PathLike) -> list[Path]:
    """The files of the steps, and of their pieces."""
    return [file for step in _steps(path) for file in (step, *vtk_xml.members(step))]


def read(path: PathLike, settings: ReadSettings) -> Iterator[tuple[str, xr.Dataset]]:
    """Each step in turn."""
    entries = list(parse_xml(path).iter("DataSet"))
    if len({(entry.get("part", "0"), entry.get("group", "")) for entry in entries}) > 1:
        raise InputError(f"{path} has several parts for each time. In ParaView, apply Merge Blocks and save as .pvd.")
    for entry, file in zip(entries, _steps(path), strict=True):
        step, time = vtk.read(file, settings), entry.get("timestep")
        if settings.dt is not None:  # many writers put the step's number here
            step = step.drop_vars("time", errors="ignore")
        yield str(file), step if time is None or settings.dt is not None else step.assign_coords(time=float(time))


def write(forecast: xr.Dataset, path: PathLike) -> None:
    """The index, and beside it a folder `NAME.steps` with a .vtu for each time."""
    import meshio

    view = Viewed.of(forecast)

    def write_steps(folder: Path) -> None:
        folder.mkdir()
        for k in range(len(view.times)):
            on_nodes, on_cells = view.step(k, escaped=True)
            mesh = meshio.Mesh(
                view.points, view.blocks, on_nodes, {name: view.by_block(each) for name, each in on_cells.items()}
            )
            meshio.vtu.write(str(folder / _STEP.format(k)), mesh)

    def index(folder: str) -> str:
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        steps = ElementTree.SubElement(root, "Collection")
        for k, time in enumerate(view.times):
            ElementTree.SubElement(steps, "DataSet", timestep=repr(time), part="0", file=f"{folder}/{_STEP.format(k)}")
        return xml_text(root)

    write_with_parts(path, ".steps", write_steps, index)
