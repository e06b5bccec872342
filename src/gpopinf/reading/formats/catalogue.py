"""The table of formats. A file is recognised by its content where it can be, and an output by its extension."""

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from gpopinf.reading.formats import (
    comsol,
    delimited,
    excel,
    exodus,
    fluent,
    foam_case,
    hdf5,
    labview,
    matlab,
    netcdf,
    numpy_files,
    openfoam,
    parquet,
    pvd,
    tektronix,
    vtk,
    vtk_xml,
    xdmf,
    zarr,
)
from gpopinf.runtime.errors import InputError
from gpopinf.storage import spreadsheets
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.text import first_bytes, text_of_start

_START = 16_384  # bytes, which hold any of these formats' marks


class Start:
    """What there is to recognise a file or a folder by."""

    def __init__(self, path: PathLike) -> None:
        self.path, self.suffix = Path(path), Path(path).suffix.lower()
        self.bytes = b"" if self.path.is_dir() or self.is_foam_marker else first_bytes(path, _START)

    @property
    def is_foam_marker(self) -> bool:
        """Whether it is the empty file by which ParaView opens the OpenFOAM case around it."""
        return self.suffix in (".foam", ".openfoam") and self.path.is_file()

    @cached_property
    def text(self) -> str:
        """The first lines."""
        return text_of_start(self.bytes)

    @cached_property
    def members(self) -> list[str]:
        """The names in a folder or a zip archive."""
        if self.bytes.startswith(b"PK") and zipfile.is_zipfile(self.path):
            with zipfile.ZipFile(self.path) as archive:
                return archive.namelist()
        return [each.name for each in self.path.iterdir()] if self.path.is_dir() else []

    @cached_property
    def is_netcdf(self) -> bool:
        """Classic, or HDF5 with netCDF's dimensions."""
        if not self.bytes.startswith(hdf5.MARK):
            return self.bytes[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")
        try:
            return hdf5.is_netcdf4(self.path)
        except OSError:
            raise InputError(
                f"{self.path} is not a readable NetCDF or HDF5 file; it may be truncated or damaged."
            ) from None


@dataclass(frozen=True)
class Format:
    """`read(path, settings)` gives a Table, arrays by name, a Dataset, Groups, or an iterator of labelled steps."""

    name: str
    recognise: Callable[[Start], Any]
    read: Callable[..., Any] | None = None
    suffixes: str = ""  # those that name it; the first is the one that `write` is chosen by
    write: Callable[..., None] | None = None
    members: Callable[[PathLike], list[Path]] | None = None  # the files that an index names
    extra: tuple[str, str] | None = None  # the module that it needs, and the package's extra that brings it
    advice: str = ""  # how to convert a format that is not read


def _marked(*marks: bytes) -> Callable[[Start], bool]:
    return lambda start: start.bytes.startswith(marks)


def _has(pattern: str) -> Callable[[Start], Any]:
    return lambda start: re.search(pattern, start.text)


def _foreign(name: str, suffixes: str, advice: str, recognise: Callable[[Start], Any] | None = None) -> Format:
    return Format(name, recognise or (lambda start: start.suffix in suffixes.split()), None, suffixes, advice=advice)


_PARAVIEW = "Open it in ParaView, apply Merge Blocks, and save all time steps as .pvd."
_AS_CSV = "Save it as .xlsx or .csv."
_PANDAS = "Read it with pandas, and pass the DataFrame or save it as .csv."
INDICES = (".pvd", ".series", ".xdmf", ".xmf", ".foam")  # files that stand for a whole run in others
FOLDER = _foreign(
    "a folder", "", "Name a file in it.", lambda start: start.path.is_dir()
)  # but see `sources.members_of`
FORMATS = [
    Format("NetCDF", lambda start: start.is_netcdf, netcdf.read, ".nc .nc4 .cdf"),
    _foreign("VTKHDF", ".vtkhdf", _PARAVIEW),
    _foreign("CGNS", ".cgns", _PARAVIEW),
    _foreign(
        "a Fluent case or solution",
        ".cas",
        "Export it from Fluent as EnSight Gold. " + _PARAVIEW,
        lambda start: start.path.name.endswith((".cas", ".cas.h5", ".dat.h5")),
    ),
    Format("HDF5", lambda start: hdf5.MARK in (start.bytes[:4], start.bytes[512:516]), hdf5.read, ".h5 .hdf5"),
    Format("npy", _marked(b"\x93NUMPY"), numpy_files.read_npy, ".npy"),
    Format("Excel", lambda start: "xl/workbook.xml" in start.members, excel.read, ".xlsx .xlsm"),
    Format(
        "npz",
        lambda start: start.bytes and any(name.endswith(".npy") for name in start.members),
        numpy_files.read_npz,
        ".npz",
        numpy_files.write,
    ),
    Format("MATLAB", _marked(b"MATLAB"), matlab.read, ".mat", matlab.write),
    Format(
        "Zarr",
        lambda start: not start.bytes and {"zarr.json", ".zgroup", ".zarray"} & set(start.members),
        zarr.read,
        ".zarr",
        extra=("zarr", "zarr"),
    ),
    Format(
        "Parquet",
        lambda start: start.bytes.startswith(b"PAR1") or start.suffix == ".parquet",
        parquet.read,
        ".parquet",
        extra=("pyarrow", "parquet"),
    ),
    Format("PVD", _has(r"<VTKFile[^>]*type=.Collection"), pvd.read, ".pvd", pvd.write, pvd.members),
    Format("a series", lambda start: start.suffix == ".series", pvd.read, ".series", members=pvd.members),
    Format(
        "VTK",
        _has(r"^# vtk DataFile|<VTKFile"),
        vtk.read,
        ".vtu .vtk .vtp .vti .vtr .vts .vtm .pvtu .pvtp .pvti .pvtr .pvts",
        members=vtk_xml.members,
    ),
    Format("XDMF", _has(r"<Xdmf"), xdmf.read, ".xdmf .xmf", xdmf.write, xdmf.members),
    _foreign(
        "Tecplot", ".plt .szplt .tec", _PARAVIEW, _has(r"(?im)\A#!(TDV|SZPLT)|^\s*VARIABLES\s*=[\s\S]*^\s*ZONE\b")
    ),
    Format(
        "an OpenFOAM case",
        lambda start: start.is_foam_marker or (not start.bytes and {"system", "constant"} <= set(start.members)),
        foam_case.read,
        ".foam",
        members=foam_case.members,
    ),
    _foreign("a file of an OpenFOAM case", "", foam_case.ADVICE, _has(r"FoamFile\s*\{")),
    _foreign("EnSight", ".case .encas", _PARAVIEW),
    _foreign("a Gmsh mesh", ".msh", "Export each step from Gmsh as .vtk."),
    _foreign(
        "a solver's own result file", ".odb .rst .rth .mph .op2 .frd .bp", "Export the fields as VTU, or as a table."
    ),
    _foreign("GRIB", ".grib .grb .grib2 .grb2", "Convert it with `cdo -f nc copy IN OUT.nc`.", _marked(b"GRIB")),
    _foreign("HDF4", ".hdf", "Convert it with h4toh5.", _marked(b"\x0e\x03\x13\x01")),
    _foreign("an old or encrypted Excel workbook", ".xls", _AS_CSV, _marked(b"\xd0\xcf\x11\xe0")),
    _foreign("a spreadsheet of another kind", ".ods .xlsb .numbers", _AS_CSV),
    _foreign(
        "a pickle, which could run code",
        ".pkl .pickle .pt .joblib",
        "Load it yourself, and save the arrays with numpy.savez.",
    ),
    _foreign("R data", ".rds .rda .rdata", "In R, save it with write.csv."),
    _foreign(
        "a table of another program",
        ".feather .arrow .dta .sav .sas7bdat .json .jsonl .sqlite .db",
        _PANDAS,
        lambda start: (
            start.suffix in [".feather", ".arrow", ".dta", ".sav", ".sas7bdat", ".json", ".jsonl", ".sqlite", ".db"]
            and not start.text[:1].isdigit()
        ),
    ),
    _foreign("LabVIEW's TDMS", ".tdms", "Convert it to HDF5 with npTDMS's as_hdf."),
    _foreign(
        "an image", ".tif .tiff .png .jpg .fits .nii", "Load the frames in Python, and save them with numpy.save."
    ),
    _foreign(
        "an archive",
        ".gz .zip .bz2 .xz .7z .tar",
        "Unpack it first.",
        lambda start: (
            start.bytes
            and (start.members or start.bytes.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf")))
        ),
    ),
    FOLDER,
    Format("LabVIEW", lambda start: start.text.startswith(labview.MARK), labview.read),
    Format("COMSOL", lambda start: comsol.recognise(start.text), comsol.read),
    Format("a Fluent report", lambda start: fluent.recognise(start.text), fluent.read),
    Format("OpenFOAM probes", lambda start: openfoam.recognise(start.text), openfoam.read),
    Format("OpenFOAM's extremes", _has(openfoam.EXTREMES), openfoam.read_extremes),
    Format("an OpenFOAM sample", lambda start: openfoam.sample_names(start.path, start.text), openfoam.read_sample),
    Format("a Tektronix record", _has(tektronix.MARK), tektronix.read),
]
TABLE = Format("a table", lambda start: True, delimited.read, ".csv .tsv .txt .dat", spreadsheets.write_forecast)
EXODUS = Format("Exodus", lambda start: False, exodus.read, ".e .exo .ex2")  # told from other NetCDF once it is open


def format_of(path: PathLike) -> Format:
    """By content; or by name, for a binary file whose mark is lost or that has none."""
    start = Start(path)
    by_name = (
        each
        for each in FORMATS
        if each.read
        and start.suffix in each.suffixes.split()
        and each.name != "Excel"
        or start.suffix == ".xlsx"
        and each.name == "Excel"
        and start.bytes[:2] == b"PK"
    )
    return next((each for each in FORMATS if each.recognise(start)), None) or next(by_name, TABLE)


def named_by(path: PathLike) -> Format | None:
    """The format that an output's extension names."""
    return next(
        (each for each in [*FORMATS, TABLE, EXODUS] if Path(path).suffix.lower() in each.suffixes.split()), None
    )
