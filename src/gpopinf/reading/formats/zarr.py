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


def read(path: PathLike, settings: ReadSettings) -> Groups | dict[str, Any]:
    """The store's Groups if its dimensions have names, and otherwise its bare arrays by path."""
    import zarr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about consolidated metadata
        root: Any = zarr.open(str(path), mode="r")
        if not hasattr(root, "members"):
            return arrays_below([(BARE_NAME, root)])
        items = [("", root), *root.members(max_depth=None)]
        if not any(_names_dimensions(item) for _, item in items):
            return arrays_below(items)
        groups = xr.open_groups(path, engine="zarr", decode_cf=False, cache=False)
    return Groups({name.strip("/"): decoded(group) for name, group in groups.items()})


def _names_dimensions(item: Any) -> bool:
    """Whether an array names its dimensions: in xarray's attribute for Zarr 2, or in the metadata of Zarr 3."""
    return "_ARRAY_DIMENSIONS" in item.attrs or bool(getattr(item.metadata, "dimension_names", None))
