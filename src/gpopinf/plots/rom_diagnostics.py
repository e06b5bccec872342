"""A reduced model's diagnostics: its spectrum, its verdict, and its fit to the training data."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpopinf.forecast.bands import is_stable
from gpopinf.io.clock import Clock
from gpopinf.io.models.reading import read_model
from gpopinf.io.series import trajectories_of
from gpopinf.io.store import get_json
from gpopinf.plots import panels
from gpopinf.plots.style import literal, shared_legend
from gpopinf.settings import PredictSettings
from gpopinf.stages.scenario import build_scenario

_SETTINGS = PredictSettings(draws=200)
_MOST_PANELS = 8


def reduced_diagnostics(model: xr.Dataset) -> Figure:
    """The spectrum and the verdict; then the leading modes of the first trajectory, up to the horizon."""
    count, clock, first = min(model.attrs["rank"], _MOST_PANELS), Clock.of(model), trajectories_of(model)[0]
    figure, top, bottom = panels.two_parts(1.9, 0.4 + 1.15 * -(-count // 2))
    left, right = top.subgridspec(1, 2, width_ratios=[2, 3]).subplots()
    panels.spectrum(left, model)
    right.set_axis_off()
    right.text(0, 1, _verdict(model), va="top", fontsize=7.5, linespacing=1.4, in_layout=False)
    scenario = build_scenario(model, np.linspace(first.times[0], build_scenario(model).times[-1], 500))
    draws = read_model(model).draw(scenario, _SETTINGS.draws, _SETTINGS.seed, _SETTINGS.integrator).paths
    draws = draws[is_stable(draws)]
    for mode, axes in enumerate(panels.two_columns(bottom, count)):
        panels.observed(axes, panels.time_axis(clock, first.times), first.values[:, mode])
        if len(draws) > 1:
            panels.mode_band(axes, panels.time_axis(clock, scenario.times), draws[:, :, mode], _SETTINGS.level)
        panels.training_end(axes, panels.time_axis(clock, first.times[-1])[0])
        panels.label_time(axes, clock)
        axes.set(ylabel=panels.mode_label(mode), xlabel=axes.get_xlabel() if mode >= count - 2 else "")
    return shared_legend(figure)


def _verdict(model: xr.Dataset) -> str:
    lines = [f"{model.attrs['method']} method, rank {model.attrs['rank']}, operators {model.attrs['operators']}"]
    if verdict := get_json(model, "verdict"):
        lines.append(f"backtest error {verdict['backtest_error']:.2g}, where predicting the mean scores 1")
        lines.append(f"backtest coverage {verdict['backtest_coverage']:.0%} before widening")
        lines.append(f"unstable draws {verdict['unstable_share']:.0%}")
    else:
        lines.append(f"training error {model.attrs['training_error']:.2g}, where predicting the mean scores 1")
    warnings = [line for text in get_json(model, "warnings") for line in textwrap.wrap(f"warning: {text}", 72)]
    return literal("\n".join([*lines, *(warnings[:6] or ["no warnings"])]))
