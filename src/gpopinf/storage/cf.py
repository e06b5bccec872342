"""A forecast's metadata, as the CF conventions ask for them."""

import re

import xarray as xr

from gpopinf._version import __version__

_REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms", "ancillary_variables")
_BY_UNITS = {"degrees_north": "latitude", "degrees_east": "longitude"}


def conforming(forecast: xr.Dataset) -> xr.Dataset:
    """A shallow copy in which coordinates have no fill value, every reference leads somewhere, and all is named."""
    dataset = forecast.copy()
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    for name, variable in dataset.variables.items():
        if name in dataset.coords:
            # Labels are stored as characters, since a coordinate variable proper must be numeric.
            variable.encoding = {"_FillValue": None} | ({"dtype": "S1"} if _is_text(variable) else {})
            if standard := _BY_UNITS.get(str(variable.attrs.get("units"))):
                variable.attrs.setdefault("standard_name", standard)
        for key in _REFERENCES:
            if not set(re.sub(r"\w+:", "", str(variable.attrs.get(key, ""))).split()) <= set(dataset.variables):
                del variable.attrs[key]
        if variable.dims == ("time",) and name in dataset.coords and variable.dtype.kind in "MO":
            variable.attrs |= {"standard_name": "time", "axis": "T"} if name == "time" else {"long_name": str(name)}
            variable.attrs["units_metadata"] = "leap_seconds: none"
        elif (
            name in dataset.coords
            and name not in bounds
            and "standard_name" not in variable.attrs
            or f"{name}_lower" in dataset
            and "standard_name" not in variable.attrs
        ):
            variable.attrs.setdefault("long_name", str(name))
    named = {
        name
        for each in dataset.variables.values()
        for key in _REFERENCES
        for name in str(each.attrs.get(key, "")).split()
    }
    dataset = dataset.reset_coords([name for name in dataset.coords if name in named and name not in dataset.dims])
    return dataset.assign_attrs(
        Conventions=_version(dataset), title="Forecast with error bands", history=f"gpopinf {__version__} predict"
    )


def _is_text(variable: xr.Variable) -> bool:
    kind = variable.dtype.kind
    return kind == "U" or (kind == "O" and all(isinstance(each, str) for each in variable.values.flat))


def _version(dataset: xr.Dataset) -> str:
    """1.8, which more tools know, unless dates or wide or unsigned integers need a later one."""
    plain = all(
        each.dtype.kind == "f" or each.dtype in ("i1", "i2", "i4") or _is_text(each)
        for each in dataset.variables.values()
    )
    return "CF-1.8" if plain else "CF-1.11"
