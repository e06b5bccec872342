"""Telling a user's data from an earlier output, which alone may be replaced."""

import re
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

from gpopinf.reading.formats.catalogue import FORMATS, Start
from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.netcdf import open_netcdf

_FEWEST_DATA_LINES = 2  # a text is evidently data if this many of its lines have a digit


def check_replaceable(output: PathLike) -> None:
    """Refuse an output that holds data which gpopinf did not write. `fit -o run*.nc` would lose the first run."""
    path = Path(output)
    if path.is_file() and path.stat().st_size and _holds_users_data(Start(path)):
        raise InputError(
            f"the output {path} exists, and holds data that gpopinf did not write. "
            "Give -o another name, or remove that file first."
        )


def _holds_users_data(start: Start) -> bool:
    """Whether a file is in a known format or is a table of numbers, and does not look like an output of gpopinf."""
    try:
        for file_format in FORMATS:
            if file_format.recognise(start):
                is_output = _OUTPUT_TESTS.get(file_format.name)
                return is_output is None or not is_output(start)
    except (OSError, ValueError):  # damaged, or locked by the program that is writing it
        return True

    lines = start.text.split("\n")
    data_lines = [line for line in lines if re.search(r"\d", line)]
    column_names = re.split(r'[,"]', lines[0])
    return len(data_lines) >= _FEWEST_DATA_LINES and not _has_band(column_names)


def _has_band(names: Iterable[str]) -> bool:
    """Whether some `x`, `x_lower` and `x_upper` are among the names, as in every forecast."""
    known = set(names)
    for name in known:
        if "_lower" in name and name.replace("_lower", "") in known and name.replace("_lower", "_upper") in known:
            return True
    return False


def _is_netcdf_output(start: Start) -> bool:
    with open_netcdf(start.path) as dataset:
        return "gpopinf_format" in dataset.attrs


def _is_npz_output(start: Start) -> bool:
    with zipfile.ZipFile(start.path) as archive:
        return _has_band(archive.namelist())


def _is_matlab_output(start: Start) -> bool:
    from scipy.io.matlab import MatReadError, whosmat

    try:
        entries = whosmat(str(start.path), appendmat=False)
    except MatReadError:
        return False
    endings = {name.rpartition("_")[2] for name, *_ in entries}  # Long names are shortened, but keep their endings.
    return {"time", "lower", "upper"} <= endings


# By the name of a format: whether a file in that format was written by gpopinf.
_OUTPUT_TESTS: dict[str, Callable[[Start], object]] = {
    "NetCDF": _is_netcdf_output,
    "npz": _is_npz_output,
    "MATLAB": _is_matlab_output,
    "PVD": lambda start: re.search(r'file="[^"]*\.(steps|parts)/step_000000\.vtu"', start.text),
    "XDMF": lambda start: '<Grid Name="forecast" GridType="Collection"' in start.text,
}
