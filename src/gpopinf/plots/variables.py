"""What a figure shows of a forecast or of data: one real variable at a time, with its band and its observations."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.ode.forecast import OBSERVED, STATE
from gpopinf.plots.style import literal
from gpopinf.reading.arrays.components import component_axis
from gpopinf.reading.arrays.grids import conformed_to, variable_names
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import match, netcdf_name
from gpopinf.runtime.arrays import Array

_MOST_SAMPLED_TIMES = 20
_DIVERGING_RATIO = 0.25  # a colour scale diverges if the values reach this far to one side, relative to the other


@dataclass(frozen=True)
class PlotVariable:
    """A real variable, or one component of a vector, ready to be drawn. Its times are numbers on the clock."""

    label: str
    centre: xr.DataArray  # the forecast's mean or median, or the data if there is no band
    edges: tuple[xr.DataArray, ...]  # the lower and the upper edge of the band, or empty
    observed: xr.DataArray | None

    @property
    def has_band(self) -> bool:
        return bool(self.edges)

    @property
    def is_series(self) -> bool:
        """Whether it depends on time alone. Otherwise it is a field."""
        return self.centre.ndim == 1

    @property
    def times(self) -> Array:
        return self.centre["time"].values

    def sample(self) -> xr.DataArray:
        """The centre at a few times, since all of it may not fit in memory."""
        stride = math.ceil(self.centre.sizes["time"] / _MOST_SAMPLED_TIMES)
        return self.centre.isel(time=slice(None, None, stride))


def plot_variables(
    dataset: xr.Dataset, names: list[str], observations: xr.Dataset | None, most: int
) -> list[PlotVariable]:
    """The first `most` series among `names` and then the first `most` fields, with vectors split into components."""
    times = Clock.of(dataset).numbers(dataset["time"].values, "the file")
    columns = _matching_columns(dataset, names, observations) if observations else {}
    series_names = [name for name in names if dataset.variables[name].ndim == 1]
    field_names = [name for name in names if dataset.variables[name].ndim != 1]

    variables = []
    for name in series_names[:most] + field_names[:most]:
        centre = dataset[name].assign_coords(time=times)
        if f"{name}_lower" in dataset:
            edges = [dataset[name + suffix].assign_coords(time=times) for suffix in ("_lower", "_upper")]
            observed = None
        else:
            edges = []
            observed = centre
        if observations and name in columns:
            column = observations[[columns[name]]].rename({columns[name]: name})
            observed = conformed_to(column, dataset[[name]], "--data", "the forecast")[name]
        variables += _components(centre, edges, observed)
    return variables


def _components(centre: xr.DataArray, edges: list[xr.DataArray], observed: xr.DataArray | None) -> list[PlotVariable]:
    """The real part of each component of a variable, without any axes of length one.

    A component that is zero at all the sampled times is left out, unless all the components are.
    """
    axis = component_axis(centre, by_values=False) if centre.ndim > 1 else None
    squeezed = {dim: 0 for dim, size in centre.sizes.items() if size == 1 and dim != "time"}
    prefix = "Re " if centre.dtype.kind == "c" else ""

    def select(where: dict[Any, int], suffix: str) -> PlotVariable:
        return PlotVariable(
            label=prefix + label_of(centre, suffix),
            centre=_real_part(centre.isel(where)),
            edges=tuple(_real_part(edge.isel(where)) for edge in edges),
            observed=None if observed is None else _real_part(observed.isel(where)),
        )

    if not axis:
        return [select(squeezed, "")]
    components = [select(squeezed | {axis: k}, f"[{name}]") for k, name in enumerate(centre[axis].values)]
    nonzero = [component for component in components if np.nan_to_num(component.sample().values).any()]
    return nonzero or components


def _real_part(field: xr.DataArray) -> xr.DataArray:
    return field.real if field.dtype.kind == "c" else field


def measured_columns(forecast: xr.Dataset, names: list[str]) -> dict[str, str]:
    """For each variable of a forecast, the name of the column of data that would measure it.

    If the forecast has `I_observed`, the column `I` measures that, and so the state `I` has no column.
    """
    columns = {}
    observables = set()
    for name in names:
        original_name = netcdf_name(str(forecast.variables[name].attrs.get("long_name", name)))
        role_suffix = name.removeprefix(original_name)
        columns[name] = original_name if role_suffix.startswith((OBSERVED, STATE)) else name
        if role_suffix.startswith(OBSERVED):
            observables.add(name)

    claimed = {columns[name] for name in observables}
    return {name: column for name, column in columns.items() if name in observables or column not in claimed}


def _matching_columns(forecast: xr.Dataset, names: list[str], observations: xr.Dataset) -> dict[str, str]:
    """For each of `names` that `observations` measure, its column there.

    An inexact match of names is accepted, unless that column matches another variable exactly.
    """
    all_names = [str(name) for name in forecast.data_vars]
    expected = measured_columns(forecast, all_names)
    available = variable_names(observations)
    exact_matches = set(expected.values()) & set(available)

    columns = {}
    for name in names:
        if name not in expected:
            continue
        column = match(expected[name], available)
        if column and (column == expected[name] or column not in exact_matches):
            columns[name] = column
    return columns


def label_of(field: xr.DataArray, suffix: str = "") -> str:
    """An axis label: the name as the user wrote it, `suffix`, and the unit."""
    units = field.attrs.get("units")
    original_name = str(field.attrs.get("long_name"))
    name = original_name if netcdf_name(original_name) == field.name else field.name
    return literal(f"{name}{suffix} ({units})" if units else f"{name}{suffix}")


def value_text(value: object) -> str:
    """A coordinate's value, for a title."""
    return literal(f"{value:.4g}" if isinstance(value, float | np.floating) else value)


def value_colours(values: Array) -> dict[str, Any]:
    """A colour scale for `values`. It is diverging and centred on zero if they lie well to both sides of zero."""
    finite = values[np.isfinite(values)]
    low = float(finite.min()) if finite.size else 0.0
    high = float(finite.max()) if finite.size else 1.0

    magnitude = max(-low, high)
    if min(-low, high) > _DIVERGING_RATIO * magnitude:
        return {"cmap": "RdBu_r", "vmin": -magnitude, "vmax": magnitude}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def width_colours(widths: Array) -> dict[str, Any]:
    """A colour scale for a band's widths, from zero."""
    largest = float(widths[np.isfinite(widths)].max(initial=0))
    return {"cmap": "BuPu", "vmin": 0.0, "vmax": largest or 1.0}
