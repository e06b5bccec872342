"""An ODE's diagnostics: its fit to the measurements, and its parameters."""

import math
from typing import cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from gpopinf.core.model import Scenario
from gpopinf.models.base import Model
from gpopinf.ode.estimate.fitted import OdeModel
from gpopinf.ode.forecast import OBSERVED, STATE, forecast_names
from gpopinf.plots import panels
from gpopinf.plots.ode_profiles import LOG_SCALE_RATIO, draw_profiles, profiles_height
from gpopinf.plots.style import BLUE, SKY, literal, shared_legend
from gpopinf.reading.observations.inputs import signal_of
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.settings import PredictSettings
from gpopinf.storage.store import get_json

_SETTINGS = PredictSettings(draws=200)
_MOST_PANELS = 8
_MOST_PARAMETERS = 6  # in the corner plot
_PARAMETER_DRAWS = 1000


def ode_diagnostics(model: Model) -> Figure:
    """Each measured column under the fit's band, then any profile likelihoods, then a corner plot of the parameters."""
    dataset = model.dataset
    fitted = cast(OdeModel, model.fitted)
    parameter_count = min(_MOST_PARAMETERS, fitted.layout.parameter_count)
    names = list(get_json(dataset, "parameters"))[:parameter_count]
    measured = _measured_series(dataset, fitted.runs)[:_MOST_PANELS]

    fits_height = 0.4 + 1.45 * math.ceil(len(measured) / 2)
    profile_height = profiles_height(dataset)
    corner_height = 0.6 + 0.95 * len(names)
    figure, fits_slot, lower_slot = panels.two_parts(fits_height, profile_height + corner_height)
    corner_slot = lower_slot
    if profile_height:
        lower_rows = lower_slot.subgridspec(2, 1, height_ratios=[profile_height, corner_height])
        draw_profiles(lower_rows[0], dataset)
        corner_slot = lower_rows[1]

    _draw_fits(fits_slot, model, measured)
    draws = fitted.unknowns(_PARAMETER_DRAWS, 0)
    _draw_corner_plot(corner_slot, draws[:, : len(names)], names)
    return shared_legend(figure)


def _measured_series(dataset: xr.Dataset, experiment_count: int) -> list[tuple[int, int]]:
    """The indices (experiment, column) of the series that have at least one measurement."""
    column_count = len(get_json(dataset, "columns"))
    measured = []
    for experiment, data in enumerate(trajectories_of(dataset)[:experiment_count]):
        for column in range(column_count):
            if np.isfinite(data.values[:, column]).any():
                measured.append((experiment, column))
    return measured


def _draw_fits(slot: SubplotSpec, model: Model, measured: list[tuple[int, int]]) -> None:
    """A panel for each (experiment, column) in `measured`, with its measurements and the band of the fit."""
    dataset = model.dataset
    fitted = cast(OdeModel, model.fitted)
    clock = Clock.of(dataset)
    column_names = get_json(dataset, "columns")
    experiments = trajectories_of(dataset)[: fitted.runs]
    variable_names = forecast_names(fitted.ode.parsed)

    forecasts = {}
    for experiment, _ in measured:
        if experiment not in forecasts:
            forecasts[experiment] = _forecast_of_experiment(model, experiment, experiments[experiment].times[-1])

    for (experiment, column), axes in zip(measured, panels.two_columns(slot, len(measured)), strict=True):
        data = experiments[experiment]
        rows = dataset["sample_trajectory"].values == experiment
        censoring = dataset["limit_side"].values[rows, column] if "limit_side" in dataset else np.zeros(len(data.times))
        _draw_measurements(axes, panels.time_axis(clock, data.times), data.values[:, column], censoring)

        column_name = column_names[column]
        forecast = forecasts[experiment]
        if forecast is not None:
            variable = variable_names.get((column_name, OBSERVED)) or variable_names[column_name, STATE]
            panels.variable_band(axes, forecast, variable)
        panels.label_time(axes, clock)
        axes.set_ylabel(literal(column_name))
        axes.set_title(literal(fitted.layout.designs[experiment].label) if len(experiments) > 1 else "")


def _draw_measurements(axes: Axes, times: Array, values: Array, censoring: Array) -> None:
    """Measurements as dots, and censored ones as triangles. `censoring` is negative below a limit, positive above."""
    panels.draw_observations(axes, times, np.where(censoring == 0, values, np.nan))
    for side in np.unique(censoring[censoring != 0]):
        marker = "v" if side < 0 else "^"
        label = "below a limit" if side < 0 else "above a limit"
        on_side = censoring == side
        axes.plot(times[on_side], values[on_side], marker, color="0.4", markersize=3, label=label)


def _forecast_of_experiment(model: Model, experiment: int, end: float) -> xr.Dataset | None:
    """The model's forecast of a training experiment up to the time `end`, or None if that fails."""
    dataset = model.dataset
    start = float(dataset["start_time"][experiment] if experiment else dataset.attrs["initial_time"])
    times = np.linspace(start, end, 300)
    scenario = Scenario(times, start, signal_of(dataset, experiment), trajectory=experiment)
    try:
        return model.predict(scenario, _SETTINGS)
    except FitError:
        return None


def _draw_corner_plot(slot: SubplotSpec, draws: Array, names: list[str]) -> None:
    """A histogram of each parameter's `draws`, (draws, parameters), and below the diagonal a scatter plot of each pair.

    A positive parameter whose draws span a large ratio is shown by its logarithm.
    """
    low, high = np.quantile(draws, [0.01, 0.99], axis=0)
    is_logarithmic = (low > 0) & (high > LOG_SCALE_RATIO * low)
    logarithms = np.log10(np.abs(draws).clip(1e-300))
    values = np.where(is_logarithmic, logarithms, draws)
    labels = [literal(f"log10 {name}" if is_log else name) for name, is_log in zip(names, is_logarithmic, strict=True)]

    # Each axis covers the central 98% of the draws, with a margin.
    limits = np.quantile(values, [0.01, 0.99], axis=0).T
    limits += np.ptp(limits, axis=1, keepdims=True) * [-0.1, 0.1]

    cells = slot.subgridspec(len(names), len(names))
    for row, column in zip(*np.tril_indices(len(names)), strict=True):
        axes = panels.add_axes(cells[int(row), int(column)])
        in_left_column = column == 0
        in_bottom_row = row == len(names) - 1
        if row == column:
            axes.hist(values[:, row], 25, range=limits[row], color=SKY)
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        else:
            axes.plot(values[:, column], values[:, row], ".", color=BLUE, markersize=1.5, alpha=0.4, rasterized=True)
            axes.set(ylim=limits[row], ylabel=labels[row] if in_left_column else "")
            axes.tick_params(labelleft=in_left_column)
            axes.yaxis.offsetText.set_visible(in_left_column)
        axes.set(xlim=limits[column], xlabel=labels[column] if in_bottom_row else "")
        axes.tick_params(labelbottom=in_bottom_row)
        axes.xaxis.offsetText.set_visible(in_bottom_row)
        axes.locator_params(nbins=3)
