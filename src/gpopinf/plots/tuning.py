"""The figure of a tuning file: the search for γ."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpopinf.plots.style import WIDTH
from gpopinf.runtime.errors import InputError


def draw_tuning(tuning: xr.Dataset) -> Figure:
    """The error over the grid of γ, with the chosen values. If there was no search, γ for each coefficient."""
    if "gamma" not in tuning:
        raise InputError("this tuning has no γ: the refined method needed no regression for these equations.")
    figure = Figure(figsize=(WIDTH, 3.2), layout="constrained")
    gamma = tuning["gamma"].values

    if "grid_error" not in tuning:
        axes = figure.add_subplot(xlabel="coefficient", ylabel="γ", title="γ was set, not searched for")
        axes.plot(np.arange(1, len(gamma) + 1), gamma, "o")
        axes.set_yscale("log" if gamma.min() > 0 else "linear")
        return figure

    grid = tuning["gamma_grid"].values
    errors = tuning["grid_error"].values
    is_stable = np.isfinite(errors)
    axes = figure.add_subplot(xlabel="γ", ylabel="error of the draws' mean", xscale="log", yscale="log")
    axes.plot(grid, np.where(is_stable, errors, np.nan), "o-", markersize=3, label="stable")

    # In this transform y is a fraction of the axes' height. An unstable γ has no error, and is marked at the top.
    transform = axes.get_xaxis_transform()
    if not is_stable.all():
        unstable = grid[~is_stable]
        axes.plot(unstable, np.full(len(unstable), 0.97), "x", color="0.5", transform=transform, label="unstable")
    axes.vlines(np.unique(gamma), 0, 1, color="k", linestyles="--", transform=transform, label="chosen")
    axes.legend()
    return figure
