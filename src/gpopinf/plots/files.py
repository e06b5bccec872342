"""The choice of figure for a file of any kind."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from gpopinf.kinds import read_model
from gpopinf.plots.answers import draw_exploration, draw_steady
from gpopinf.plots.forecasts import draw_variables
from gpopinf.plots.parameters import parametric_diagnostics
from gpopinf.plots.rom_diagnostics import reduced_diagnostics
from gpopinf.plots.tuning import draw_tuning
from gpopinf.plots.variables import measured_columns
from gpopinf.reading.arrays.grids import variable_names
from gpopinf.reading.observations.observations import read_observations, trajectory
from gpopinf.reading.observations.reading import inherit_read_settings
from gpopinf.reading.parsing.clock import Clock
from gpopinf.reading.parsing.names import select
from gpopinf.report.summaries import forecast_variables
from gpopinf.runtime.errors import InputError, warn
from gpopinf.settings import ColumnSearch, ReadSettings
from gpopinf.storage.store import has_cases, kind_of


def draw_file(dataset: xr.Dataset, data: Any, reading: ReadSettings) -> Figure:
    """The figure for a stored result or for observations.

    `data` is drawn over a forecast. A model's figure shows its own training data.
    """
    kind = kind_of(dataset)
    if kind == "model":
        return diagnostics(dataset)
    if kind == "scores":
        from gpopinf.plots.sweeps import heat_maps

        return heat_maps(dataset, "error")
    if kind == "tuning":
        return draw_tuning(dataset)
    if kind == "exploration":
        return draw_exploration(dataset)
    if kind == "forecast" and "steady" in dataset.attrs:
        if data is not None:
            raise InputError("a steady forecast is drawn without --data.")
        forecast, names, _ = _what_to_draw(dataset, None, reading)
        return draw_steady(forecast, names)

    source, names, observations = _what_to_draw(dataset, data, reading)
    return draw_variables(source, names, observations)


def animate_file(dataset: xr.Dataset, data: Any, reading: ReadSettings, path: str) -> None:
    """Write a forecast or data as a GIF."""
    if kind_of(dataset) not in ("forecast", "observations") or "steady" in dataset.attrs:
        raise InputError("only a forecast or data in time can be animated. For a model, name a .png, .pdf or .svg.")
    from gpopinf.plots.animation import save_animation

    source, names, observations = _what_to_draw(dataset, data, reading)
    save_animation(source, names, observations, path)


def _what_to_draw(
    dataset: xr.Dataset, data: Any, reading: ReadSettings
) -> tuple[xr.Dataset, list[str], xr.Dataset | None]:
    """The first trajectory or case of `dataset`, the names to draw from it, and the observations to draw over them."""
    kind = kind_of(dataset)
    if kind == "observations":
        return trajectory(dataset, 0), variable_names(dataset), None
    if kind != "forecast":
        raise InputError(f"a {kind} file has no figure; plot a model, a forecast or data.")
    if has_cases(dataset):
        warn(f"the figure shows the first of the {dataset.sizes['case']} cases.")
        dataset = dataset.isel(case=0)

    names = forecast_variables(dataset)
    observations = None
    if data is not None:
        data_reading = inherit_read_settings(dataset, data, reading)
        columns = list(measured_columns(dataset, names).values())
        search = ColumnSearch.of(data_reading, columns)
        observations = trajectory(read_observations([data], search, clock=Clock.of(dataset)), 0)
    return dataset, list(select(names, reading.variables, "the forecast")), observations


def diagnostics(model: xr.Dataset) -> Figure:
    """A model's diagnostic figure, of the kind that its class names in `Model.diagnostics`."""
    fitted = read_model(model)
    if fitted.diagnostics == "equations":  # imported only then, as it needs SymPy
        from gpopinf.plots.ode_diagnostics import ode_diagnostics

        return ode_diagnostics(fitted)
    figures = {"runs": parametric_diagnostics, "modes": reduced_diagnostics}
    return figures[fitted.diagnostics](fitted)
