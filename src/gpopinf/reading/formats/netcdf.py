"""NetCDF, with or without groups."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from gpopinf.reading.arrays.groups import Groups
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.netcdf import decoded, open_netcdf, unicode_path


def read(path: PathLike, settings: ReadSettings) -> Groups:
    """Every group, lazily."""
    import netCDF4

    def below(group: Any) -> Iterator[Any]:
        for child in group.groups.values():
            yield from (child, *below(child))

    groups, file = Groups({"": open_netcdf(path)}), netCDF4.Dataset(unicode_path(path), auto_complex=True)
    for group in below(file):  # through one handle, since opening a file visits all of its groups
        groups[group.path.strip("/")] = decoded(
            xr.open_dataset(xr.backends.NetCDF4DataStore(group), decode_cf=False, cache=False)
        )
    if len(groups) == 1:
        file.close()
    return groups
