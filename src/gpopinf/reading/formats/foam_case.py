"""An OpenFOAM case, which is read through the files that foamToVTK wrote in it."""

from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from gpopinf.reading.formats import pvd, vtk, vtk_xml
from gpopinf.reading.parsing.names import natural_key
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike

ADVICE = "Run foamToVTK in the case's folder, and give that folder."


def _converted_files(path: PathLike) -> list[Path]:
    """The newest index, or else the volume's file for each step. A legacy conversion's index may have wrong names."""
    case = Path(path) if Path(path).is_dir() else Path(path).parent
    indices = list(case.glob("VTK/*.vt[mu].series"))
    if indices:
        return [max(indices, key=lambda index: index.stat().st_mtime)]

    for pattern in ("VTK/*.vtk", "VTK/*.vtu", f"VTK/*/{vtk_xml.FOAM_VOLUME}.vtu"):
        steps = list(case.glob(pattern))
        if steps:
            return sorted(steps, key=lambda step: natural_key(str(step)))

    advice = ADVICE
    if (case / "processor0").is_dir():
        advice += " It was run in parallel, so run reconstructPar first."
    raise InputError(f"{path} is an OpenFOAM case, whose own files are not read. {advice}")


def members(path: PathLike) -> list[Path]:
    """The files that `read` opens."""
    files = _converted_files(path)
    if files[0].suffix == ".series":
        return files + pvd.members(files[0])
    return files


def read(path: PathLike, settings: ReadSettings) -> Iterator[tuple[str, xr.Dataset]]:
    """The label and the fields on the cells of each step in turn."""
    for file in _converted_files(path):
        if file.suffix == ".series":
            yield from pvd.read(file, settings, interpolated=True)
        else:
            yield str(file), vtk.read(file, settings, interpolated=True)
