"""Heat maps of a sweep's scores."""

import warnings

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpopinf.plots.style import grid, literal

_ANNOTATED = 120  # cells


def heat_maps(scores: xr.Dataset, name: str) -> Figure:
    """One map per method, over the first two swept settings. Each cell is a median over the seeds and the rest."""
    swept = sorted(
        (str(dim) for dim in scores[name].dims if dim not in ("method", "seed")), key=lambda dim: scores.sizes[dim] == 1
    )
    field = scores[name]
    shown = [*swept, "seed"][:2]
    if len(shown) == 1:
        field, shown = field.expand_dims(sweep=[""]), ["sweep", *shown]
    others = [dim for dim in field.dims if dim not in ("method", *shown)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # cells in which every fit failed
        medians = field.median(others).transpose("method", *shown)
    failures = field.isnull().sum(others).transpose("method", *shown).values
    figure, (row,) = grid(1, scores.sizes["method"], 3.0, sharey=True)
    for axes, method, values, failed in zip(row, scores["method"].values, medians.values, failures, strict=True):
        image = axes.imshow(
            values, origin="lower", aspect="auto", vmin=0, vmax=1, cmap="cividis_r" if name == "error" else "cividis"
        )
        for (y, x), value in np.ndenumerate(values if values.size <= _ANNOTATED else np.empty((0, 0))):
            dark = value > 0.5 if name == "error" else value < 0.5
            text = "\n".join(
                [f"{value:.2f}"] * int(np.isfinite(value)) + [f"{failed[y, x]} failed"] * int(failed[y, x] > 0)
            )
            axes.text(x, y, text, ha="center", va="center", color="white" if dark else "black")
        for axis, dim in zip((axes.yaxis, axes.xaxis), shown, strict=True):
            ticks = range(0, field.sizes[dim], -(-field.sizes[dim] // 10))
            axis.set_ticks(ticks, [literal(field[dim].values[k]) for k in ticks])
        axes.set(title=f"{method} method", xlabel=shown[1])
    row[0].set_ylabel(shown[0])
    label = f"{name}, median over {', '.join(map(str, others))}" if others else name
    figure.colorbar(image, ax=row, label=label, extend="max" if name == "error" else "neither")
    return figure
