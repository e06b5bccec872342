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

_START_BYTES = 16_384  # enough to hold the signature of any of these formats


class Start:
    """What a format is recognised by: the path, and the first bytes of a file or the contents of a folder."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.suffix = self.path.suffix.lower()
        self.bytes = b"" if self.path.is_dir() or self.is_foam_marker else first_bytes(path, _START_BYTES)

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
        if self.path.is_dir():
            return [entry.name for entry in self.path.iterdir()]
        return []

    @cached_property
    def is_netcdf(self) -> bool:
        """Whether it is classic NetCDF, or HDF5 with netCDF's dimensions."""
        if not self.bytes.startswith(hdf5.SIGNATURE):
            return self.bytes[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")
        try:
            return hdf5.is_netcdf4(self.path)
        except OSError:
            raise InputError(
                f"{self.path} is not a readable NetCDF or HDF5 file; it may be truncated or damaged."
            ) from None


@dataclass(frozen=True)
class Format:
    """A file format: how to recognise it, and how to read and write it if that is supported.

    `read(path, settings)` returns a Table, arrays by name, a Dataset, Groups, or an iterator of labelled steps.
    """

    name: str
    recognise: Callable[[Start], Any]
    read: Callable[..., Any] | None = None
    suffixes: str = ""  # its extensions, separated by spaces; the first selects `write`
    write: Callable[..., None] | None = None
    members: Callable[[PathLike], list[Path]] | None = None  # the files that an index names
    extra: tuple[str, str] | None = None  # the module that it needs, and the package's extra that brings it
    advice: str = ""  # how to convert a format that is not read


def _starts_with(*signatures: bytes) -> Callable[[Start], bool]:
    return lambda start: start.bytes.startswith(signatures)


def _contains(pattern: str) -> Callable[[Start], Any]:
    return lambda start: re.search(pattern, start.text)


def _unsupported(name: str, suffixes: str, advice: str, recognise: Callable[[Start], Any] | None = None) -> Format:
    """A format that is recognised only to give `advice`. By default, it is recognised by its extension."""

    def has_suffix(start: Start) -> bool:
        return start.suffix in suffixes.split()

    return Format(name, recognise or has_suffix, suffixes=suffixes, advice=advice)


def _is_fluent_case(start: Start) -> bool:
    return start.path.name.endswith((".cas", ".cas.h5", ".dat.h5"))


def _is_hdf5(start: Start) -> bool:
    """Whether it has HDF5's signature, either first or after a header of 512 bytes, as MATLAB writes."""
    return hdf5.SIGNATURE in (start.bytes[:4], start.bytes[512:516])


def _is_npz(start: Start) -> bool:
    return bool(start.bytes) and any(name.endswith(".npy") for name in start.members)


def _is_zarr(start: Start) -> bool:
    return not start.bytes and any(name in start.members for name in ("zarr.json", ".zgroup", ".zarray"))


def _is_parquet(start: Start) -> bool:
    return start.bytes.startswith(b"PAR1") or start.suffix == ".parquet"


def _is_foam_case(start: Start) -> bool:
    return start.is_foam_marker or (not start.bytes and {"system", "constant"} <= set(start.members))


def _is_other_table(start: Start) -> bool:
    """Whether it has the extension of another program's table, and does not begin like a plain table of numbers."""
    return start.suffix in _OTHER_TABLE_SUFFIXES.split() and not start.text[:1].isdigit()


def _is_archive(start: Start) -> bool:
    """Whether it is a zip archive, or has the signature of gzip, bzip2, xz or 7-Zip."""
    if not start.bytes:
        return False
    return bool(start.members) or start.bytes.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf"))


_PARAVIEW_ADVICE = "Open it in ParaView, apply Merge Blocks, and save all time steps as .pvd."
_SPREADSHEET_ADVICE = "Save it as .xlsx or .csv."
_PANDAS_ADVICE = "Read it with pandas, and pass the DataFrame or save it as .csv."
_OTHER_TABLE_SUFFIXES = ".feather .arrow .dta .sav .sas7bdat .json .jsonl .sqlite .db"
INDICES = (".pvd", ".series", ".xdmf", ".xmf", ".foam")  # files that stand for a whole run that is stored in others
# Where a folder may stand for a run, `observations.sources.members_of` lists its files instead.
FOLDER = _unsupported("a folder", "", "Name a file in it.", lambda start: start.path.is_dir())
# The first format that recognises a file is used, so a special case comes before the format that it is built on.
FORMATS = [
    Format("NetCDF", lambda start: start.is_netcdf, read=netcdf.read, suffixes=".nc .nc4 .cdf"),
    _unsupported("VTKHDF", ".vtkhdf", _PARAVIEW_ADVICE),
    _unsupported("CGNS", ".cgns", _PARAVIEW_ADVICE),
    _unsupported(
        "a Fluent case or solution",
        ".cas",
        advice="Export it from Fluent as EnSight Gold. " + _PARAVIEW_ADVICE,
        recognise=_is_fluent_case,
    ),
    Format("HDF5", _is_hdf5, read=hdf5.read, suffixes=".h5 .hdf5"),
    Format("npy", _starts_with(b"\x93NUMPY"), read=numpy_files.read_npy, suffixes=".npy"),
    Format("Excel", lambda start: "xl/workbook.xml" in start.members, read=excel.read, suffixes=".xlsx .xlsm"),
    Format("npz", _is_npz, read=numpy_files.read_npz, suffixes=".npz", write=numpy_files.write),
    Format("MATLAB", _starts_with(b"MATLAB"), read=matlab.read, suffixes=".mat", write=matlab.write),
    Format("Zarr", _is_zarr, read=zarr.read, suffixes=".zarr", extra=("zarr", "zarr")),
    Format("Parquet", _is_parquet, read=parquet.read, suffixes=".parquet", extra=("pyarrow", "parquet")),
    Format(
        "PVD",
        _contains(r"<VTKFile[^>]*type=.Collection"),
        read=pvd.read,
        suffixes=".pvd",
        write=pvd.write,
        members=pvd.members,
    ),
    Format("a series", lambda start: start.suffix == ".series", read=pvd.read, suffixes=".series", members=pvd.members),
    Format(
        "VTK",
        _contains(r"^# vtk DataFile|<VTKFile"),
        read=vtk.read,
        suffixes=".vtu .vtk .vtp .vti .vtr .vts .vtm .pvtu .pvtp .pvti .pvtr .pvts",
        members=vtk_xml.members,
    ),
    Format("XDMF", _contains(r"<Xdmf"), read=xdmf.read, suffixes=".xdmf .xmf", write=xdmf.write, members=xdmf.members),
    _unsupported(
        "Tecplot",
        ".plt .szplt .tec",
        advice=_PARAVIEW_ADVICE,
        recognise=_contains(r"(?im)\A#!(TDV|SZPLT)|^\s*VARIABLES\s*=[\s\S]*^\s*ZONE\b"),
    ),
    Format("an OpenFOAM case", _is_foam_case, read=foam_case.read, suffixes=".foam", members=foam_case.members),
    _unsupported("a file of an OpenFOAM case", "", foam_case.ADVICE, _contains(r"FoamFile\s*\{")),
    _unsupported("EnSight", ".case .encas", _PARAVIEW_ADVICE),
    _unsupported("a Gmsh mesh", ".msh", "Export each step from Gmsh as .vtk."),
    _unsupported(
        "a solver's own result file", ".odb .rst .rth .mph .op2 .frd .bp", "Export the fields as VTU, or as a table."
    ),
    _unsupported(
        "GRIB", ".grib .grb .grib2 .grb2", "Convert it with `cdo -f nc copy IN OUT.nc`.", _starts_with(b"GRIB")
    ),
    _unsupported("HDF4", ".hdf", "Convert it with h4toh5.", _starts_with(b"\x0e\x03\x13\x01")),
    _unsupported("an old or encrypted Excel workbook", ".xls", _SPREADSHEET_ADVICE, _starts_with(b"\xd0\xcf\x11\xe0")),
    _unsupported("a spreadsheet of another kind", ".ods .xlsb .numbers", _SPREADSHEET_ADVICE),
    _unsupported(
        "a pickle, which could run code",
        ".pkl .pickle .pt .joblib",
        "Load it yourself, and save the arrays with numpy.savez.",
    ),
    _unsupported("R data", ".rds .rda .rdata", "In R, save it with write.csv."),
    _unsupported("a table of another program", _OTHER_TABLE_SUFFIXES, _PANDAS_ADVICE, _is_other_table),
    _unsupported("LabVIEW's TDMS", ".tdms", "Convert it to HDF5 with npTDMS's as_hdf."),
    _unsupported(
        "an image", ".tif .tiff .png .jpg .fits .nii", "Load the frames in Python, and save them with numpy.save."
    ),
    _unsupported("an archive", ".gz .zip .bz2 .xz .7z .tar", "Unpack it first.", _is_archive),
    FOLDER,
    Format("LabVIEW", lambda start: start.text.startswith(labview.SIGNATURE), read=labview.read),
    Format("COMSOL", lambda start: comsol.recognise(start.text), read=comsol.read),
    Format("a Fluent report", lambda start: fluent.recognise(start.text), read=fluent.read),
    Format("OpenFOAM probes", lambda start: openfoam.has_probes(start.text), read=openfoam.read_probes),
    Format("OpenFOAM's extremes", _contains(openfoam.EXTREMES_HEADER), read=openfoam.read_extremes),
    Format(
        "an OpenFOAM sample", lambda start: openfoam.sample_names(start.path, start.text), read=openfoam.read_sample
    ),
    Format("a Tektronix record", _contains(tektronix.SIGNATURE), read=tektronix.read),
]
TABLE = Format(
    "a table",
    lambda start: True,
    read=delimited.read,
    suffixes=".csv .tsv .txt .dat",
    write=spreadsheets.write_forecast,
)
# Exodus is told from other NetCDF only once the file is open.
EXODUS = Format("Exodus", lambda start: False, read=exodus.read, suffixes=".e .exo .ex2")


def format_of(path: PathLike) -> Format:
    """The format of a file or folder, by its content; or by its name, if it has no signature or that is damaged."""
    start = Start(path)
    for file_format in FORMATS:
        if file_format.recognise(start):
            return file_format

    for file_format in FORMATS:
        if file_format.name == "Excel":  # A text file with this extension is read as a table.
            if start.suffix == ".xlsx" and start.bytes[:2] == b"PK":
                return file_format
        elif file_format.read and start.suffix in file_format.suffixes.split():
            return file_format
    return TABLE


def format_by_extension(path: PathLike) -> Format | None:
    """The format that the extension of `path` names, if any."""
    suffix = Path(path).suffix.lower()
    for file_format in [*FORMATS, TABLE, EXODUS]:
        if suffix in file_format.suffixes.split():
            return file_format
    return None
