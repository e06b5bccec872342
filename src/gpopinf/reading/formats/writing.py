"""Saving a model or a forecast in the format that its name asks for."""

from pathlib import Path

import xarray as xr

from gpopinf.reading.formats.catalogue import FORMATS, TABLE, named_by
from gpopinf.reading.formats.overwriting import check_replaceable
from gpopinf.runtime.errors import InputError, warn
from gpopinf.storage import store
from gpopinf.storage.atomic import PathLike


def write_result(dataset: xr.Dataset, path: PathLike) -> None:
    """NetCDF, unless the extension names a format that a forecast can be written in."""
    check_replaceable(path)
    kind, suffix, forecast = named_by(path), Path(path).suffix.lower(), store.kind_of(dataset) == "forecast"
    if kind and kind.write and forecast and suffix in (kind.suffixes.split()[0], ".xmf"):
        if store.has_cases(dataset) and suffix in (".pvd", ".xdmf", ".xmf"):
            raise InputError(f"{path} can hold only one case. Write .nc, or give --parameters as NAME=NUMBER.")
        if suffix not in (".npz", ".mat") and store.get_json(dataset, "settings", {}).get("paths"):
            warn(f"{path} cannot hold the paths, and has only the bands. Write .nc, .npz or .mat.")
        kind.write(store.with_time(dataset) if suffix in (".pvd", ".xdmf", ".xmf") else dataset, path)
        return
    if kind and kind.name != "NetCDF":
        others = ", ".join(each.suffixes.split()[0] for each in [TABLE, *FORMATS] if each.write)
        advice = f"A forecast can be written as .nc, {others}." if forecast else "Only a forecast has other formats."
        warn(f"{path} is written as NetCDF, whatever its extension says. {advice}")
    store.save(dataset, path)
