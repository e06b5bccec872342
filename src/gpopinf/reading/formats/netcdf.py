"""NetCDF, with or without groups."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from gpopinf.reading.arrays.groups import Groups
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.netcdf import decoded, open_netcdf, unicode_path


def read(path: PathLike, settings: ReadSettings) -> Groups:
    """Every group of the file, opened lazily."""
    import netCDF4

    groups = Groups({"": open_netcdf(path)})

    # The other groups share one handle, since opening a file visits all of its groups.
    file = netCDF4.Dataset(unicode_path(path), auto_complex=True)
    for group in _descendants(file):
        raw = xr.open_dataset(xr.backends.NetCDF4DataStore(group), decode_cf=False, cache=False)
        groups[group.path.strip("/")] = decoded(raw)
    if len(groups) == 1:
        file.close()
    return groups


def _descendants(group: Any) -> Iterator[Any]:
    """The groups below this one, depth first."""
    for child in group.groups.values():
        yield child
        yield from _descendants(child)
