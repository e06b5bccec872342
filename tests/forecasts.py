"""Small forecasts, to be written in each format."""

import numpy as np
import xarray as xr
from layouts import WRITERS, Field

import gpopinf

QUICK = {"method": "paper", "rank": 2, "operators": "cA", "regularization": 0.0}


def field_forecast(kind, folder):
    """On a `mesh` of lines, or on a `grid` under a name that XML must escape."""
    field = Field(folder, name='a<"b"&c' if kind == "grid" else "u")
    if kind == "mesh":
        data = WRITERS["pvd"](field)[0]
    else:
        data = field.dataset() * xr.DataArray([1.0, 2.0, 3.0], {"y": [0.0, 1.0, 3.0]})
    return gpopinf.predict(gpopinf.fit(data, **QUICK), [8.0, 8.25, 9.0], draws=40)


def first_field(forecast):
    name = next(iter(gpopinf.summary(forecast)["variables"])) + "_upper"
    return name, forecast[name].transpose("time", ...).values.reshape(3, -1)


def saved_with_dates(tmp_path):
    data = Field(None).dataset().assign_coords(time=np.datetime64("2020-01-01", "ns") + np.arange(16).astype("m8[D]"))
    data["u"].attrs = {"units": "K", "cell_measures": "area: area", "grid_mapping": "absent"}
    data["area"] = ("x", np.ones(7), {"units": "m2", "standard_name": "cell_area"})
    gpopinf.save(gpopinf.predict(gpopinf.fit(data, **QUICK), draws=40), tmp_path / "f.nc")
    return tmp_path / "f.nc"
