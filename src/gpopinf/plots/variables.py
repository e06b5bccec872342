"""What a figure shows of a forecast or of data: one real quantity at a time, with its band and its measurements."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.ode.forecast import OBSERVED, STATE
from gpopinf.plots.style import literal
from gpopinf.reading.arrays.components import component_axis
from gpopinf.reading.arrays.grids import like, variable_names
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import match, netcdf_name
from gpopinf.runtime.arrays import Array

_SAMPLED_TIMES = 20


@dataclass(frozen=True)
class Shown:
    """A variable, or one component of it. Times are numbers on the clock."""

    label: str
    centre: xr.DataArray  # the forecast, or the data if there is no band
    edges: tuple[xr.DataArray, ...]  # the band's two, or none
    data: xr.DataArray | None

    def sample(self) -> xr.DataArray:
        """The centre at a few times, since all of it may not fit in memory."""
        return self.centre.isel(time=slice(None, None, -(-self.centre.sizes["time"] // _SAMPLED_TIMES)))


def quantities(dataset: xr.Dataset, names: list[str], observations: xr.Dataset | None, most: int) -> list[Shown]:
    """Those of the first `most` series and fields. A component that is always zero is left out."""
    times = Clock.of(dataset).numbers(dataset["time"].values, "the file")
    columns = _columns(dataset, names, observations) if observations else {}
    found = []
    for series in (True, False):
        for name in [name for name in names if (dataset.variables[name].ndim == 1) == series][:most]:
            banded = f"{name}_lower" in dataset
            suffixes = ("", "_lower", "_upper") if banded else ("",)
            arrays = [dataset[name + suffix].assign_coords(time=times) for suffix in suffixes]
            data = None if banded else arrays[0]
            if observations and name in columns:
                column = observations[[columns[name]]].rename({columns[name]: name})
                data = like(column, dataset[[name]], "--data", "the forecast")[name]
            found += _components(arrays, data)
    return found


def _components(arrays: list[xr.DataArray], data: xr.DataArray | None) -> list[Shown]:
    field = arrays[0]
    axis = component_axis(field, by_values=False) if field.ndim > 1 else None
    single = {dim: 0 for dim, size in field.sizes.items() if size == 1 and dim != "time"}
    parts = []
    for where in [single | {axis: k} for k in range(field.sizes[axis])] if axis else [single]:
        centre, *edges = (_real(each.isel(where)) for each in arrays)
        suffix = f"[{field[axis].values[where[axis]]}]" if axis else ""
        label = ("Re " if field.dtype.kind == "c" else "") + label_of(field, suffix)
        parts.append(Shown(label, centre, tuple(edges), None if data is None else _real(data.isel(where))))
    return [each for each in parts if not axis or np.nan_to_num(each.sample().values).any()] or parts


def _real(field: xr.DataArray) -> xr.DataArray:
    return field.real if field.dtype.kind == "c" else field


def measured_columns(forecast: xr.Dataset, names: list[str]) -> dict[str, str]:
    """{variable: the column that measures it}. Beside `I_observed`, the state `I` has none."""
    columns, roles = {}, {}
    for name in names:
        original = netcdf_name(str(forecast.variables[name].attrs.get("long_name", name)))
        role = name.removeprefix(original)
        columns[name], roles[name] = (original, role) if role.startswith((OBSERVED, STATE)) else (name, "")
    taken = {columns[name] for name in names if roles[name].startswith(OBSERVED)}
    return {name: column for name, column in columns.items() if roles[name].startswith(OBSERVED) or column not in taken}


def _columns(forecast: xr.Dataset, names: list[str], observations: xr.Dataset) -> dict[str, str]:
    everything = [str(name) for name in forecast.data_vars]
    wanted, available = measured_columns(forecast, everything), variable_names(observations)
    exact = set(wanted.values()) & set(available)
    found = {name: match(wanted[name], available) for name in names if name in wanted}
    return {
        name: column for name, column in found.items() if column and (column == wanted[name] or column not in exact)
    }


def label_of(field: xr.DataArray, suffix: str = "") -> str:
    """The name as the user wrote it, and the unit."""
    units, original = field.attrs.get("units"), str(field.attrs.get("long_name"))
    name = f"{original if netcdf_name(original) == field.name else field.name}{suffix}"
    return literal(f"{name} ({units})" if units else name)


def value_text(value: Any) -> str:
    """A coordinate's value, for a title."""
    return literal(f"{value:.4g}" if isinstance(value, float | np.floating) else value)


def colours_of(values: Array) -> dict[str, Any]:
    """A scale for these values: one that diverges from zero if they lie well to both sides of it."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    if min(-low, high) > 0.25 * (reach := max(-low, high)):
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def width_colours(values: Array) -> dict[str, Any]:
    """A scale for a band's widths, from zero."""
    return {"cmap": "BuPu", "vmin": 0.0, "vmax": float(values[np.isfinite(values)].max(initial=0)) or 1.0}
