"""An OpenFOAM case, through what foamToVTK wrote in it."""

from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from gpopinf.reading.formats import pvd, vtk, vtk_xml
from gpopinf.reading.parsing.names import natural_key
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike

ADVICE = "Run foamToVTK in the case's folder, and give that folder."


def _converted(path: PathLike) -> list[Path]:
    """The latest index, or else the steps of the volume. A legacy conversion's index may have wrong names."""
    case = Path(path) if Path(path).is_dir() else Path(path).parent
    if indices := list(case.glob("VTK/*.vt[mu].series")):
        return [max(indices, key=lambda index: index.stat().st_mtime)]
    for pattern in ("VTK/*.vtk", "VTK/*.vtu", f"VTK/*/{vtk_xml.FOAM_VOLUME}.vtu"):
        if steps := list(case.glob(pattern)):
            return sorted(steps, key=lambda step: natural_key(str(step)))
    parallel = " It was run in parallel, so run reconstructPar first." * (case / "processor0").is_dir()
    raise InputError(f"{path} is an OpenFOAM case, whose own files are not read. {ADVICE}{parallel}")


def members(path: PathLike) -> list[Path]:
    """The files that are read."""
    files = _converted(path)
    return files + (pvd.members(files[0]) if files[0].suffix == ".series" else [])


def read(path: PathLike, settings: ReadSettings) -> Iterator[tuple[str, xr.Dataset]]:
    """The fields on the cells, at each step."""
    for file in _converted(path):
        if file.suffix == ".series":
            yield from pvd.read(file, settings, interpolated=True)
        else:
            yield str(file), vtk.read(file, settings, interpolated=True)
