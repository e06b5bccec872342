"""A model's diagnostics: its fit to the training data, and its spectrum or its parameter pairs."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpopinf.errors import FitError
from gpopinf.io.clock import Clock
from gpopinf.io.inputs import signal_of
from gpopinf.io.names import netcdf_name
from gpopinf.io.series import trajectories_of
from gpopinf.io.store import get_json
from gpopinf.plots import panels
from gpopinf.plots.style import BLUE, SKY, WIDTH, literal, shared_legend
from gpopinf.settings import PredictSettings
from gpopinf.stages.common import is_refined
from gpopinf.stages.predict_ode import parameter_draws, predict_ode
from gpopinf.stages.predict_reduced import reduced_draws
from gpopinf.stages.scenario import Scenario, build_scenario

_SETTINGS = PredictSettings(draws=200)
_MOST_PANELS, _MOST_PARAMETERS = 8, 6


def _with_two_parts(top: float, bottom: float) -> tuple[Figure, Any, Any]:
    figure = Figure(figsize=(WIDTH, top + bottom + 0.4), layout="constrained")
    parts = figure.add_gridspec(2, 1, height_ratios=[top, bottom])
    return figure, parts[0], parts[1]


def _panels(slot: Any, count: int) -> list[Any]:
    columns = min(count, 2)
    cells = slot.subgridspec(-(-count // columns), columns)
    return [cells.figure.add_subplot(cells[k // columns, k % columns]) for k in range(count)]


def reduced_diagnostics(model: xr.Dataset) -> Figure:
    """The spectrum and the verdict; then the leading modes of the first trajectory, up to the horizon."""
    count, clock, first = min(model.attrs["rank"], _MOST_PANELS), Clock.of(model), trajectories_of(model)[0]
    figure, top, bottom = _with_two_parts(1.9, 0.4 + 1.15 * -(-count // 2))
    left, right = top.subgridspec(1, 2, width_ratios=[2, 3]).subplots()
    panels.spectrum(left, model)
    right.set_axis_off()
    right.text(0, 1, _verdict(model), va="top", fontsize=7.5, linespacing=1.4, in_layout=False)
    scenario = build_scenario(model, np.linspace(first.times[0], build_scenario(model).times[-1], 500))
    draws = reduced_draws(model, scenario, _SETTINGS, model["initial_state"].values)[0]
    draws = draws[~np.isnan(draws).any(axis=(1, 2))]
    for mode, axes in enumerate(_panels(bottom, count)):
        panels.observed(axes, panels.time_axis(clock, first.times), first.values[:, mode])
        if len(draws) > 1:
            panels.mode_band(axes, panels.time_axis(clock, scenario.times), draws[:, :, mode], _SETTINGS.level)
        panels.training_end(axes, panels.time_axis(clock, first.times[-1])[0])
        panels.label_time(axes, clock)
        axes.set(ylabel=panels.mode_label(mode), xlabel=axes.get_xlabel() if mode >= count - 2 else "")
    return shared_legend(figure)


def _verdict(model: xr.Dataset) -> str:
    lines = [f"{model.attrs['method']} method, rank {model.attrs['rank']}, operators {model.attrs['operators']}"]
    if is_refined(model):
        verdict = get_json(model, "verdict")
        lines.append(f"backtest error {verdict['backtest_error']:.2g}, where predicting the mean scores 1")
        lines.append(f"backtest coverage {verdict['backtest_coverage']:.0%} before widening")
        lines.append(f"unstable draws {verdict['unstable_share']:.0%}")
    else:
        lines.append(f"training error {model.attrs['training_error']:.2g}, where predicting the mean scores 1")
    warnings = [line for text in get_json(model, "warnings") for line in textwrap.wrap(f"warning: {text}", 72)]
    return literal("\n".join([*lines, *(warnings[:6] or ["no warnings"])]))


def ode_diagnostics(model: xr.Dataset) -> Figure:
    """Each measured column under the fit's band; then the parameters, singly and in pairs."""
    clock, columns, names = Clock.of(model), get_json(model, "columns"), list(get_json(model, "parameters"))
    experiments = trajectories_of(model)[: None if is_refined(model) else 1]
    shown = [
        (k, c)
        for k, each in enumerate(experiments)
        for c in range(len(columns))
        if np.isfinite(each.values[:, c]).any()
    ]
    shown, names = shown[:_MOST_PANELS], names[:_MOST_PARAMETERS]
    figure, top, bottom = _with_two_parts(0.4 + 1.45 * -(-len(shown) // 2), 0.6 + 0.95 * len(names))
    fits = {k: _ode_fit(model, k, experiments[k].times[-1]) for k in dict(shown)}
    for (k, column), axes in zip(shown, _panels(top, len(shown)), strict=True):
        panels.observed(axes, panels.time_axis(clock, experiments[k].times), experiments[k].values[:, column])
        if (fit := fits[k]) is not None:
            panels.variable_band(axes, fit, netcdf_name(columns[column]))
        panels.label_time(axes, clock)
        axes.set_ylabel(literal(columns[column]))
        axes.set_title(f"file {k + 1}" if len(experiments) > 1 else "")
    _pairs(bottom, parameter_draws(model, 1000, 0), names)
    return shared_legend(figure)


def _ode_fit(model: xr.Dataset, experiment: int, end: float) -> xr.Dataset | None:
    start = float(model["start_time"][experiment] if is_refined(model) else model.attrs["initial_time"])
    scenario = Scenario(np.linspace(start, end, 300), start, signal_of(model, experiment), None, True)
    try:
        fit = predict_ode(model, scenario, _SETTINGS, experiment)[0]
    except FitError:
        return None
    return fit.assign_coords(time=scenario.times).assign_attrs(level=_SETTINGS.level, clock=model.attrs["clock"])


def _pairs(slot: Any, draws: Any, names: list[str]) -> None:
    cells = slot.subgridspec(len(names), len(names))
    limits = np.quantile(draws, [0.002, 0.998], axis=0).T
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
