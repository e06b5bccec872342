"""A forecast's metadata, as the CF conventions ask for them."""

import re
from collections.abc import Hashable

import xarray as xr

from gpopinf._version import __version__

# The attributes whose values name other variables.
_REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms", "ancillary_variables")
_STANDARD_NAME_BY_UNITS = {"degrees_north": "latitude", "degrees_east": "longitude"}


def conforming(forecast: xr.Dataset) -> xr.Dataset:
    """A shallow copy of `forecast` that follows the CF conventions.

    Its coordinates have no fill value, every reference names a variable that exists, and the coordinates and the
    forecast variables have a standard name or a long name.
    """
    dataset = forecast.copy()
    bounds_names = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    for name, variable in dataset.variables.items():
        is_coordinate = name in dataset.coords
        if is_coordinate:
            _conform_coordinate(variable)
        _drop_dangling_references(variable, dataset)

        if is_coordinate and variable.dims == ("time",) and variable.dtype.kind in "MO":
            _describe_dates(name, variable)
        elif "standard_name" not in variable.attrs:
            has_band = f"{name}_lower" in dataset
            if has_band or (is_coordinate and name not in bounds_names):
                variable.attrs.setdefault("long_name", str(name))

    # What another variable refers to, such as its bounds or its grid mapping, is not stored as a coordinate.
    referenced = _referenced_names(dataset)
    dataset = dataset.reset_coords([name for name in dataset.coords if name in referenced and name not in dataset.dims])
    return dataset.assign_attrs(
        Conventions=_cf_version(dataset), title="Forecast with error bands", history=f"gpopinf {__version__} predict"
    )


def _conform_coordinate(coordinate: xr.Variable) -> None:
    """Set a coordinate's encoding, and its standard name if its units imply one."""
    coordinate.encoding = {"_FillValue": None}
    if _is_text(coordinate):
        # Labels are stored as characters, since a coordinate variable proper must be numeric.
        coordinate.encoding["dtype"] = "S1"
    if standard_name := _STANDARD_NAME_BY_UNITS.get(str(coordinate.attrs.get("units"))):
        coordinate.attrs.setdefault("standard_name", standard_name)


def _drop_dangling_references(variable: xr.Variable, dataset: xr.Dataset) -> None:
    """Delete each attribute of `variable` that names a variable which `dataset` lacks."""
    for attribute in _REFERENCES:
        text = str(variable.attrs.get(attribute, ""))
        names = re.sub(r"\w+:", "", text).split()  # without the keys, as in "area: cell_area"
        if any(name not in dataset.variables for name in names):
            del variable.attrs[attribute]


def _describe_dates(name: Hashable, coordinate: xr.Variable) -> None:
    """Set the attributes of a coordinate of dates, which is the time axis itself or another one along it."""
    if name == "time":
        coordinate.attrs["standard_name"] = "time"
        coordinate.attrs["axis"] = "T"
    else:
        coordinate.attrs["long_name"] = str(name)
    coordinate.attrs["units_metadata"] = "leap_seconds: none"


def _referenced_names(dataset: xr.Dataset) -> set[str]:
    """The words in all the attributes that refer to variables."""
    names: set[str] = set()
    for variable in dataset.variables.values():
        for attribute in _REFERENCES:
            names.update(str(variable.attrs.get(attribute, "")).split())
    return names


def _is_text(variable: xr.Variable) -> bool:
    kind = variable.dtype.kind
    return kind == "U" or (kind == "O" and all(isinstance(value, str) for value in variable.values.flat))


def _cf_version(dataset: xr.Dataset) -> str:
    """CF-1.8, which more tools know, unless dates or wide or unsigned integers need a later version."""
    has_basic_types = all(
        variable.dtype.kind == "f" or variable.dtype in ("i1", "i2", "i4") or _is_text(variable)
        for variable in dataset.variables.values()
    )
    return "CF-1.8" if has_basic_types else "CF-1.11"
