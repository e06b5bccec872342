"""Heat maps of a sweep's scores."""

import math
import warnings

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from gpopinf.plots.style import grid, literal
from gpopinf.runtime.arrays import Array

_MOST_ANNOTATED_CELLS = 120
_MOST_TICKS = 10


def heat_maps(scores: xr.Dataset, name: str) -> Figure:
    """A heat map of the score `name` for each method, over the first two swept settings.

    Each cell is the median over the seeds and any other settings. With fewer than two settings, the seed is an axis.
    """
    score = scores[name]
    swept_dims = [str(dim) for dim in score.dims if dim not in ("method", "seed")]
    swept_dims.sort(key=lambda dim: scores.sizes[dim] == 1)  # those with a single value go last
    if not swept_dims:
        score = score.expand_dims(sweep=[""])
        swept_dims = ["sweep"]
    y_dim, x_dim = [*swept_dims, "seed"][:2]

    pooled_dims = [dim for dim in score.dims if dim not in ("method", y_dim, x_dim)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # cells in which every fit failed
        medians = score.median(pooled_dims).transpose("method", y_dim, x_dim).values
    failure_counts = score.isnull().sum(pooled_dims).transpose("method", y_dim, x_dim).values

    # The colours are reversed for an error, so that a better score is always lighter.
    is_error = name == "error"
    colour_map = "cividis_r" if is_error else "cividis"
    figure, (row_axes,) = grid(1, scores.sizes["method"], 3.0, sharey=True)
    for axes, method, values, failures in zip(row_axes, scores["method"].values, medians, failure_counts, strict=True):
        image = axes.imshow(values, origin="lower", aspect="auto", vmin=0, vmax=1, cmap=colour_map)
        if values.size <= _MOST_ANNOTATED_CELLS:
            _annotate_cells(axes, values, failures, is_error)
        _set_ticks(axes.yaxis, score[y_dim].values)
        _set_ticks(axes.xaxis, score[x_dim].values)
        axes.set(title=f"{method} method", xlabel=x_dim)
    row_axes[0].set_ylabel(y_dim)

    label = f"{name}, median over {', '.join(map(str, pooled_dims))}" if pooled_dims else name
    figure.colorbar(image, ax=row_axes, label=label, extend="max" if is_error else "neither")
    return figure


def _annotate_cells(axes: Axes, values: Array, failures: Array, is_error: bool) -> None:
    """Write in each cell its value and its number of failed fits."""
    for (y, x), value in np.ndenumerate(values):
        lines = []
        if np.isfinite(value):
            lines.append(f"{value:.2f}")
        if failures[y, x] > 0:
            lines.append(f"{failures[y, x]} failed")
        is_dark = value > 0.5 if is_error else value < 0.5
        axes.text(x, y, "\n".join(lines), ha="center", va="center", color="white" if is_dark else "black")


def _set_ticks(axis: Axis, settings: Array) -> None:
    ticks = range(0, len(settings), math.ceil(len(settings) / _MOST_TICKS))
    axis.set_ticks(ticks, [literal(settings[k]) for k in ticks])
