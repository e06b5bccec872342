"""A parametric model's error in the runs that were left out, and its uncertainty over the parameters."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpopinf.models.base import Model
from gpopinf.plots.style import BLUE, DATA, GREY, SKY, grid, literal, restyled, shared_legend
from gpopinf.questions.suggest import spread_over
from gpopinf.reading.arguments.parameters import stored_parameters
from gpopinf.runtime.arrays import Array
from gpopinf.storage.store import get_json
from gpopinf.studies.space import Space

_MARGIN = 0.15  # of a range, shown on each side of it
_STEPS = 40
_COLUMNS = 3


def parametric_diagnostics(fitted: Model) -> Figure:
    """A panel for each parameter, with the others at the middle of their ranges; and for two, a map of both."""
    model, runs, foreseen = fitted.dataset, stored_parameters(fitted.dataset), fitted.uncertainty
    errors, low, high = get_json(model, "held_out")["error"], runs.values.min(axis=0), runs.values.max(axis=0)
    panels = len(low) + (len(low) == 2)
    rows = -(-panels // _COLUMNS)
    figure, axes = grid(rows, min(panels, _COLUMNS), 0.5 + 2.3 * rows)

    for k, (name, panel) in enumerate(zip(runs.names, axes.flat, strict=False)):
        values = low[k] + (high[k] - low[k]) * np.linspace(-_MARGIN, 1 + _MARGIN, _STEPS)
        values = values[values > 0] if low[k] > 0 else values
        points = np.where(np.arange(len(low)) == k, values[:, None], (low + high) / 2)
        panel.axvspan(low[k], high[k], color=SKY, alpha=0.15, linewidth=0, label="trained range")
        panel.plot(values, foreseen(points), color=BLUE, label="forecast's standard deviation")
        panel.plot(
            runs.values[:, k], errors, **restyled(DATA, markersize=4.5, label="error in a run that was left out")
        )
        panel.set(xlabel=literal(name), yscale="log", ylabel="beside the data's spread" if k % _COLUMNS == 0 else "")
    if len(low) == 2:
        points = np.vstack(
            [spread_over(Space(runs.values), 100), [[x, y] for x in (low[0], high[0]) for y in (low[1], high[1])]]
        )
        _map(figure, axes.flat[2], points, foreseen(points), runs.values, runs.names)
    for panel in axes.flat[panels:]:
        panel.remove()
    return shared_legend(figure)


def _map(figure: Figure, panel: Any, points: Array, spread: Array, runs: Array, names: list[str]) -> None:
    from matplotlib.tri import Triangulation

    triangles = Triangulation(*((points - points.min(axis=0)) / np.ptp(points, axis=0)).T).triangles
    filled = panel.tricontourf(*points.T, triangles, spread, cmap="Blues")
    panel.plot(*runs.T, "o", markersize=4, color="white", markeredgecolor=GREY, clip_on=False, label="runs")
    panel.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    figure.colorbar(filled, ax=panel, label="standard deviation")
