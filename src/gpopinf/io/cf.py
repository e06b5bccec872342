"""A forecast's metadata, as the CF conventions ask for them."""

import re

import xarray as xr

from gpopinf._version import __version__

_REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms", "ancillary_variables")


def conforming(forecast: xr.Dataset) -> xr.Dataset:
    """A shallow copy in which coordinates have no fill value, every reference leads somewhere, and all is named."""
    dataset = forecast.copy()
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    for name, variable in dataset.variables.items():
        if name in dataset.coords:
            variable.encoding = {"_FillValue": None}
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
        Conventions="CF-1.11", title="Forecast with error bands", history=f"gpopinf {__version__} predict"
    )
