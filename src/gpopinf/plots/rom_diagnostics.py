"""A reduced model's diagnostics: its spectrum, its verdict, and its fit to the training data."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpopinf.forecast.bands import is_stable
from gpopinf.models.base import Model
from gpopinf.plots import panels
from gpopinf.plots.style import BLUE, GREY, literal, shared_legend
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.reading.parsing.clock import Clock
from gpopinf.report.summaries import summarise
from gpopinf.settings import PredictSettings

_SETTINGS = PredictSettings(draws=200)
_MOST_PANELS = 8


def reduced_diagnostics(fitted: Model) -> Figure:
    """The spectrum and the verdict; then the leading modes of the first trajectory, up to the horizon."""
    model = fitted.dataset
    count, clock, first = min(model.attrs["rank"], _MOST_PANELS), Clock.of(model), trajectories_of(model)[0]
    figure, top, bottom = panels.two_parts(1.9, 0.4 + 1.15 * -(-count // 2))
    summary = summarise(model)
    left, *middle, right = top.subgridspec(
        1, 2 + ("skill" in summary), width_ratios=[*[2] * ("skill" in summary), 2, 3]
    ).subplots()
    panels.spectrum(left, model, summary.get("modes"))
    for axes in middle:
        _skill(axes, summary["skill"], summary["time_unit"])
    right.set_axis_off()
    right.text(0, 1, _verdict(summary, 68 - 22 * len(middle)), va="top", fontsize=7, linespacing=1.4, in_layout=False)
    scenario = fitted.scenario(np.linspace(first.times[0], fitted.scenario().times[-1], 500))
    draws = fitted.draw(scenario, _SETTINGS).draws.paths
    draws = draws[is_stable(draws)]
    for mode, axes in enumerate(panels.two_columns(bottom, count)):
        panels.observed(axes, panels.time_axis(clock, first.times), first.values[:, mode])
        if len(draws) > 1:
            panels.mode_band(axes, panels.time_axis(clock, scenario.times), draws[:, :, mode], _SETTINGS.level)
        panels.training_end(axes, panels.time_axis(clock, first.times[-1])[0])
        panels.label_time(axes, clock)
        axes.set(ylabel=panels.mode_label(mode), xlabel=axes.get_xlabel() if mode >= count - 2 else "")
    return shared_legend(figure)


def _skill(axes: Axes, rows: list[dict[str, float]], unit: str | None) -> None:
    lead = [row["lead"] for row in rows]
    axes.plot(lead, [row["error"] for row in rows], "o-", color=BLUE, markersize=3, linewidth=1)
    axes.plot(lead, [row["fallback_error"] for row in rows], ":", color=GREY, linewidth=1)
    axes.legend(
        axes.lines, ["the model", "the fallback"], fontsize=7, loc="upper left", handlelength=1.5, borderpad=0.2
    )
    axes.set(
        xlabel=literal("lead" + (f" ({unit})" if unit else "")), ylabel="backtest error", xlim=(0, 1.05 * lead[-1] or 1)
    )
    axes.set_ylim(0, 1.4 * axes.get_ylim()[1])  # with room for the legend


def _verdict(summary: dict[str, Any], width: int) -> str:
    found = [
        f"{each['weight']:.0%} {each['family']}: {each['found']}"
        for each in summary.get("members", [])
        if each["found"]
    ]
    texts = found[:2] or [f"{summary['method']} method, rank {summary['rank']}, operators {summary['operators']}"]
    if verdict := summary.get("verdict"):
        texts.append(f"backtest error {verdict['backtest_error']:.2g}, where the mean scores 1")
        texts.append(f"backtest coverage {verdict['backtest_coverage']:.0%} before the bands were widened")
    else:
        texts.append(f"training error {summary['training_error'] or np.inf:.2g}, where the mean scores 1")
    texts += [f"warning: {text}" for text in summary["warnings"]] or ["no warnings"]
    return literal(
        "\n".join(
            [line for text in texts for line in textwrap.wrap(text, width, max_lines=3, subsequent_indent="    ")][:11]
        )
    )
