"""The figure of a tuning file: the search for γ."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpopinf.plots.style import WIDTH
from gpopinf.runtime.errors import InputError


def draw_tuning(tuning: xr.Dataset) -> Figure:
    """The error over the grid and the values chosen; or, where nothing was searched, γ for each coefficient."""
    if "gamma" not in tuning:
        raise InputError("this tuning has no γ: the refined method needed no regression for these equations.")
    figure, gamma = Figure(figsize=(WIDTH, 3.2), layout="constrained"), tuning["gamma"].values
    if "grid_error" not in tuning:
        axes = figure.add_subplot(xlabel="coefficient", ylabel="γ", title="γ was set, not searched for")
        axes.plot(np.arange(1, len(gamma) + 1), gamma, "o")
        axes.set_yscale("log" if gamma.min() > 0 else "linear")
        return figure
    grid, errors = tuning["gamma_grid"].values, tuning["grid_error"].values
    axes = figure.add_subplot(xlabel="γ", ylabel="error of the draws' mean", xscale="log", yscale="log")
    stable, edge = np.isfinite(errors), axes.get_xaxis_transform()
    axes.plot(grid, np.where(stable, errors, np.nan), "o-", markersize=3, label="stable")
    if not stable.all():
        axes.plot(grid[~stable], np.full((~stable).sum(), 0.97), "x", color="0.5", transform=edge, label="unstable")
    axes.vlines(np.unique(gamma), 0, 1, color="k", linestyles="--", transform=edge, label="chosen")
    axes.legend()
    return figure
