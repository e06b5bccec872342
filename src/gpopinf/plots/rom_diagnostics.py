"""A reduced model's diagnostics: its singular values, its backtest scores, and its fit to the training data."""

import math
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from gpopinf.forecast.bands import is_stable
from gpopinf.models.base import Model
from gpopinf.plots import panels
from gpopinf.plots.style import BLUE, GREY, literal, shared_legend
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.reading.parsing.clock import Clock
from gpopinf.report.summaries import summarise
from gpopinf.settings import PredictSettings

_SETTINGS = PredictSettings(draws=200)
_MOST_MODES = 8
_MOST_TEXT_LINES = 11
_MOST_LISTED_MEMBERS = 2


def reduced_diagnostics(model: Model) -> Figure:
    """The singular values and the scores; then the leading modes of the first trajectory, up to the horizon."""
    mode_count = min(model.dataset.attrs["rank"], _MOST_MODES)
    modes_height = 0.4 + 1.15 * math.ceil(mode_count / 2)
    figure, summary_slot, modes_slot = panels.two_parts(1.9, modes_height)
    _draw_summary(summary_slot, model.dataset)
    _draw_modes(modes_slot, model, mode_count)
    return shared_legend(figure)


def _draw_summary(slot: SubplotSpec, dataset: xr.Dataset) -> None:
    """A row with the singular values, the backtest error against lead time if there is one, and a text."""
    summary = summarise(dataset)
    has_skill = "skill" in summary
    width_ratios = [2, 2, 3] if has_skill else [2, 3]
    row_axes = slot.subgridspec(1, len(width_ratios), width_ratios=width_ratios).subplots(squeeze=False)[0]

    panels.spectrum(row_axes[0], dataset, summary.get("modes"))
    if has_skill:
        _draw_skill(row_axes[1], summary["skill"], summary["time_unit"])

    text = _summary_text(summary, line_length=46 if has_skill else 68)
    row_axes[-1].set_axis_off()
    row_axes[-1].text(0, 1, text, va="top", fontsize=7, linespacing=1.4, in_layout=False)


def _draw_modes(slot: SubplotSpec, model: Model, mode_count: int) -> None:
    """A panel for each leading mode, with the first trajectory's data and the band of the stable draws."""
    clock = Clock.of(model.dataset)
    data = trajectories_of(model.dataset)[0]
    horizon = model.scenario().times[-1]
    scenario = model.scenario(np.linspace(data.times[0], horizon, 500))
    draws = model.draw(scenario, _SETTINGS).draws.paths
    draws = draws[is_stable(draws)]

    for mode, axes in enumerate(panels.two_columns(slot, mode_count)):
        panels.draw_observations(axes, panels.time_axis(clock, data.times), data.values[:, mode])
        if len(draws) > 1:
            panels.mode_band(axes, panels.time_axis(clock, scenario.times), draws[:, :, mode], _SETTINGS.level)
        panels.training_end(axes, panels.time_axis(clock, data.times[-1])[0])
        panels.label_time(axes, clock)
        is_last_in_column = mode >= mode_count - 2
        axes.set(ylabel=panels.mode_label(mode), xlabel=axes.get_xlabel() if is_last_in_column else "")


def _draw_skill(axes: Axes, skill: list[dict[str, float]], time_unit: str | None) -> None:
    """The backtest errors of the model and of the fallback, against lead time."""
    leads = [scores["lead"] for scores in skill]
    errors = [scores["error"] for scores in skill]
    fallback_errors = [scores["fallback_error"] for scores in skill]
    axes.plot(leads, errors, "o-", color=BLUE, markersize=3, linewidth=1)
    axes.plot(leads, fallback_errors, ":", color=GREY, linewidth=1)
    labels = ["the model", "the fallback"]
    axes.legend(axes.lines, labels, fontsize=7, loc="upper left", handlelength=1.5, borderpad=0.2)

    xlabel = literal(f"lead ({time_unit})" if time_unit else "lead")
    axes.set(xlabel=xlabel, ylabel="backtest error", xlim=(0, 1.05 * leads[-1] or 1))
    axes.set_ylim(0, 1.4 * axes.get_ylim()[1])  # with room for the legend


def _summary_text(summary: dict[str, Any], line_length: int) -> str:
    """The model's leading members or its structure, its scores and its warnings, wrapped to fit a panel."""
    members = [member for member in summary.get("members", []) if member["found"]][:_MOST_LISTED_MEMBERS]
    if members:
        items = [f"{member['weight']:.0%} {member['family']}: {member['found']}" for member in members]
    else:
        items = [f"{summary['method']} method, rank {summary['rank']}, operators {summary['operators']}"]

    if verdict := summary.get("verdict"):
        items.append(f"backtest error {verdict['backtest_error']:.2g}, where the mean scores 1")
        items.append(f"backtest coverage {verdict['backtest_coverage']:.0%} before the bands were widened")
    else:
        items.append(f"training error {summary['training_error'] or np.inf:.2g}, where the mean scores 1")

    if summary["warnings"]:
        items += [f"warning: {warning}" for warning in summary["warnings"]]
    else:
        items.append("no warnings")

    lines = []
    for item in items:
        lines += textwrap.wrap(item, line_length, max_lines=3, subsequent_indent="    ")
    return literal("\n".join(lines[:_MOST_TEXT_LINES]))
