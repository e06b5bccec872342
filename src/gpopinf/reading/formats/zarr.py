"""Zarr stores."""

import warnings
from typing import Any

import xarray as xr

from gpopinf.reading.arrays.groups import Groups
from gpopinf.reading.formats.hdf5 import arrays_below
from gpopinf.reading.parsing.names import BARE_NAME
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike
from gpopinf.storage.netcdf import decoded


def read(path: PathLike, settings: ReadSettings) -> Any:
    """Datasets if the dimensions have names, and otherwise bare arrays."""
    import zarr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about consolidated metadata
        root: Any = zarr.open(str(path), mode="r")
        if not hasattr(root, "members"):
            return arrays_below([(BARE_NAME, root)])
        items = [("", root), *root.members(max_depth=None)]
        if not any(
            "_ARRAY_DIMENSIONS" in item.attrs or getattr(item.metadata, "dimension_names", None) for _, item in items
        ):
            return arrays_below(items)
        groups = xr.open_groups(path, engine="zarr", decode_cf=False, cache=False)
    return Groups({name.strip("/"): decoded(group) for name, group in groups.items()})
