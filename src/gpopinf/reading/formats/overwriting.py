"""Telling a user's data from an earlier output, which alone may be replaced."""

import re
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

from gpopinf.reading.formats.catalogue import FORMATS, Start
from gpopinf.runtime.errors import InputError
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.netcdf import open_netcdf

_FEWEST_LINES = 2  # with a digit, before a text is evidently data


def check_replaceable(output: PathLike) -> None:
    """Refuse an output that holds data which gpopinf did not write. `fit -o run*.nc` would lose the first run."""
    path = Path(output)
    if path.is_file() and path.stat().st_size and _holds_users_data(Start(path)):
        raise InputError(
            f"the output {path} exists, and holds data that gpopinf did not write. "
            "Give -o another name, or remove that file first."
        )


def _holds_users_data(start: Start) -> bool:
    try:
        kind = next((each.name for each in FORMATS if each.recognise(start)), None)
        if kind is not None:
            return not (kind in _IS_OURS and _IS_OURS[kind](start))
    except (OSError, ValueError):  # damaged, or locked by the program that is writing it
        return True
    header, *rows = start.text.split("\n")
    with_digits = sum(bool(re.search(r"\d", line)) for line in [header, *rows])
    return with_digits >= _FEWEST_LINES and not _has_band(re.split(r'[,"]', header))


def _has_band(names: Iterable[str]) -> bool:
    """Whether some `x`, `x_lower` and `x_upper` are among the names, as in every forecast."""
    known = set(names)
    return any({name.replace("_lower", ""), name.replace("_lower", "_upper")} <= known - {name} for name in known)


def _is_own_netcdf(start: Start) -> bool:
    with open_netcdf(start.path) as dataset:
        return "gpopinf_format" in dataset.attrs


def _is_own_npz(start: Start) -> bool:
    with zipfile.ZipFile(start.path) as archive:
        return _has_band(archive.namelist())


def _is_own_matlab(start: Start) -> bool:
    from scipy.io.matlab import MatReadError, whosmat

    try:  # long names are cut, so only their ends tell
        ends = {name.rpartition("_")[2] for name, *_ in whosmat(str(start.path), appendmat=False)}
    except MatReadError:
        return False
    return {"time", "lower", "upper"} <= ends


_IS_OURS: dict[str, Callable[[Start], object]] = {
    "NetCDF": _is_own_netcdf,
    "npz": _is_own_npz,
    "MATLAB": _is_own_matlab,
    "PVD": lambda start: re.search(r'file="[^"]*\.(steps|parts)/step_000000\.vtu"', start.text),
    "XDMF": lambda start: '<Grid Name="forecast" GridType="Collection"' in start.text,
}
