"""Saving a model or a forecast in the format that its name asks for."""

from pathlib import Path

import xarray as xr

from gpopinf.reading.formats.catalogue import FORMATS, TABLE, Format, format_by_extension
from gpopinf.reading.formats.overwriting import check_replaceable
from gpopinf.runtime.errors import InputError, warn
from gpopinf.storage import store
from gpopinf.storage.atomic import PathLike

_VIEWER_SUFFIXES = (".pvd", ".xdmf", ".xmf")


def write_result(dataset: xr.Dataset, path: PathLike) -> None:
    """Write `dataset` as NetCDF, unless it is a forecast and the extension names another format that can hold it."""
    check_replaceable(path)
    file_format = format_by_extension(path)
    suffix = Path(path).suffix.lower()
    is_forecast = store.kind_of(dataset) == "forecast"

    if file_format and file_format.write and is_forecast and suffix in (_main_suffix(file_format), ".xmf"):
        if store.has_cases(dataset) and suffix in _VIEWER_SUFFIXES:
            raise InputError(f"{path} can hold only one case. Write .nc, or give --parameters as NAME=NUMBER.")
        if suffix not in (".npz", ".mat") and store.get_json(dataset, "settings", {}).get("paths"):
            warn(f"{path} cannot hold the paths, and has only the bands. Write .nc, .npz or .mat.")
        if suffix in _VIEWER_SUFFIXES:
            dataset = store.with_time(dataset)
        file_format.write(dataset, path)
        return

    if file_format and file_format.name != "NetCDF":
        others = ", ".join(_main_suffix(other) for other in [TABLE, *FORMATS] if other.write)
        advice = f"A forecast can be written as .nc, {others}." if is_forecast else "Only a forecast has other formats."
        warn(f"{path} is written as NetCDF, whatever its extension says. {advice}")
    store.save(dataset, path)


def _main_suffix(file_format: Format) -> str:
    return file_format.suffixes.split()[0]
