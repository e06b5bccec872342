"""An ODE's diagnostics: its fit to the measurements, and its parameters."""

from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpopinf.core.model import Scenario
from gpopinf.models.base import Model
from gpopinf.ode.estimate.fitted import OdeModel
from gpopinf.ode.forecast import OBSERVED, STATE, forecast_names
from gpopinf.plots import panels
from gpopinf.plots.ode_profiles import WIDE, draw_profiles, profiles_height
from gpopinf.plots.style import BLUE, SKY, literal, shared_legend
from gpopinf.reading.observations.inputs import signal_of
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.errors import FitError
from gpopinf.settings import PredictSettings
from gpopinf.storage.store import get_json

_SETTINGS = PredictSettings(draws=200)
_MOST_PANELS, _MOST_PARAMETERS = 8, 6


def ode_diagnostics(owner: Model) -> Figure:
    """Each measured column under the fit's band; the profiles; then the parameters, singly and in pairs."""
    model = owner.dataset
    clock, columns, names = Clock.of(model), get_json(model, "columns"), list(get_json(model, "parameters"))
    fitted = cast(OdeModel, owner.fitted)
    experiments = trajectories_of(model)[: fitted.runs]
    shown = [
        (k, c)
        for k, each in enumerate(experiments)
        for c in range(len(columns))
        if np.isfinite(each.values[:, c]).any()
    ]
    shown, names = shown[:_MOST_PANELS], names[: min(_MOST_PARAMETERS, fitted.layout.parameter_count)]
    heights = [profiles_height(model), 0.6 + 0.95 * len(names)]
    figure, top, bottom = panels.two_parts(0.4 + 1.45 * -(-len(shown) // 2), sum(heights))
    if heights[0]:
        middle, bottom = bottom.subgridspec(2, 1, height_ratios=heights)
        draw_profiles(middle, model)
    stored = forecast_names(fitted.ode.parsed)
    fits = {k: _ode_fit(owner, k, experiments[k].times[-1]) for k in dict(shown)}
    for (k, column), axes in zip(shown, panels.two_columns(top, len(shown)), strict=True):
        times, values = panels.time_axis(clock, experiments[k].times), experiments[k].values[:, column]
        rows = model["sample_trajectory"].values == k
        sides = model["limit_side"].values[rows, column] if "limit_side" in model else np.zeros(len(values))
        panels.observed(axes, times, np.where(sides == 0, values, np.nan))
        for side in np.unique(sides[sides != 0]):
            marker, label = ("v", "below a limit") if side < 0 else ("^", "above a limit")
            axes.plot(times[sides == side], values[sides == side], marker, color="0.4", markersize=3, label=label)
        if (fit := fits[k]) is not None:
            panels.variable_band(axes, fit, stored.get((columns[column], OBSERVED)) or stored[columns[column], STATE])
        panels.label_time(axes, clock)
        axes.set_ylabel(literal(columns[column]))
        axes.set_title(literal(fitted.layout.designs[k].label) if len(experiments) > 1 else "")
    _pairs(bottom, fitted.unknowns(1000, 0), names)
    return shared_legend(figure)


def _ode_fit(owner: Model, experiment: int, end: float) -> xr.Dataset | None:
    model = owner.dataset
    start = float(model["start_time"][experiment] if experiment else model.attrs["initial_time"])
    scenario = Scenario(np.linspace(start, end, 300), start, signal_of(model, experiment), trajectory=experiment)
    try:
        return owner.predict(scenario, _SETTINGS)
    except FitError:
        return None


def _pairs(slot: Any, draws: Any, names: list[str]) -> None:
    cells = slot.subgridspec(len(names), len(names))
    low, high = np.quantile(draws[:, : len(names)], [0.01, 0.99], axis=0)
    wide = (low > 0) & (high > WIDE * low)
    draws = np.where(wide, np.log10(np.abs(draws[:, : len(names)]).clip(1e-300)), draws[:, : len(names)])
    names = [f"log10 {name}" if is_wide else name for name, is_wide in zip(names, wide, strict=True)]
    limits = np.quantile(draws, [0.01, 0.99], axis=0).T
    limits += np.ptp(limits, axis=1, keepdims=True) * [-0.1, 0.1]
    for row, column in zip(*np.tril_indices(len(names)), strict=True):
        axes = cells.figure.add_subplot(cells[row, column])
        if row == column:
            axes.hist(draws[:, row], 25, range=limits[row], color=SKY)
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        else:
            axes.plot(draws[:, column], draws[:, row], ".", color=BLUE, markersize=1.5, alpha=0.4, rasterized=True)
            axes.set(ylim=limits[row], ylabel=literal(names[row]) if column == 0 else "")
            axes.tick_params(labelleft=column == 0)
            axes.yaxis.offsetText.set_visible(column == 0)
        axes.set(xlim=limits[column], xlabel=literal(names[column]) if row == len(names) - 1 else "")
        axes.tick_params(labelbottom=row == len(names) - 1)
        axes.xaxis.offsetText.set_visible(row == len(names) - 1)
        axes.locator_params(nbins=3)
