"""The paper's figures for the Euler equations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy.interpolate import CubicSpline

from gpopinf.basis.layout import layout_of
from gpopinf.paper.stored import estimates_of
from gpopinf.plots import panels
from gpopinf.plots.style import BLUE, DATA, ORANGE, PALETTE, PURPLE, TRUTH, grid, restyled, shared_legend
from gpopinf.reading.observations.trajectories import trajectories_of
from gpopinf.workflow.reproduction.figures.truth import point_panel, reduced_panels, true_coordinates, true_trajectory
from gpopinf.workflow.reproduction.systems import euler
from gpopinf.workflow.run import Run

LABELS = {"v": "$v$ (m/s)", "p": "$p$ (kPa)", "zeta": r"$\zeta$ (m³/kg)"}
_PLACES = (0.0, 0.5, 1.0, 1.5)
_TIME = "time (s)"


def label_variable(axes: Axes, name: str) -> None:
    """Label the vertical axis, with pressure in kPa."""
    axes.set_ylabel(LABELS[name])
    if name == "p":
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value / 1000:g}"))


def _finish(figure: Figure, bottom: Any) -> Figure:
    for axes in bottom:
        axes.set_xlabel(_TIME)
    figure.align_ylabels()
    return shared_legend(figure)


def initial_state_and_data(run: Run) -> Figure:
    """The initial state, and the observations at four places."""
    figure, axes = grid(3, 2, 4.2, sharex="col", width_ratios=[1, 2])
    data = run.observations
    truth = true_trajectory(run).sel(time=slice(None, float(data["time"].max())))
    nodes = {"v": euler.NODE_VELOCITY, "p": np.full(3, euler.PRESSURE), "zeta": 1 / euler.NODE_DENSITY}
    for (left, right), name in zip(axes, LABELS, strict=True):
        left.plot(truth["x"], truth[name][0], **restyled(TRUTH, label=None, linewidth=1))
        left.plot(euler.NODES, nodes[name], "s", color="black", markersize=3.5, clip_on=False, label="spline nodes")
        for x, colour, marker in zip(_PLACES, PALETTE, "os^D", strict=False):
            right.plot(truth["time"], truth[name].sel(x=x, method="nearest"), "--", color=colour, linewidth=0.7)
            style = restyled(DATA, color=colour, marker=marker, markersize=2.8, label=f"$x$ = {x:g} m")
            right.plot(data["time"], data[name].sel(x=x, method="nearest"), **style)
        label_variable(left, name)
        label_variable(right, name)
    axes[1, 0].set_ylim(0.95 * euler.PRESSURE, 1.05 * euler.PRESSURE)
    axes[0, 0].set_title("initial state")
    axes[0, 1].set_title(f"observations ({_setting(run)}) and the truth (dashed)")
    axes[-1, 0].set_xlabel("$x$ (m)")
    return _finish(figure, [axes[-1, 1]])


def spectrum_and_gps(run: Run) -> Figure:
    """The singular values, and the GPs of the modes about the cut."""
    figure, axes = grid(3, 2, 3.6, sharex="col", width_ratios=[1, 2])
    for unused in axes[:, 0]:
        unused.remove()
    panels.spectrum(figure.add_subplot(axes[0, 1].get_gridspec()[:, 0]), run.model, shown=20)
    last = min(max(run.model.attrs["rank"], 2), run.model.sizes["column"] - 1)
    for panel, mode in zip(axes[:, 1], range(last - 2, last + 1), strict=True):
        panels.gp_fit(panel, run.model, mode)
    return _finish(figure, [axes[-1, 1]])


def _derivative_panel(run: Run, axes: Axes, mode: int, gp: bool, differences: bool) -> None:
    series, (times, truth) = trajectories_of(run.model)[0], true_coordinates(run)
    points, slopes = estimates_of(run.model, 0, "slope_estimate")
    axes.plot(points, CubicSpline(times, truth[:, mode])(points, 1), **TRUTH)
    if gp:
        panels.gp_band(axes, points, slopes[:, mode], estimates_of(run.model, 0, "slope_sd")[1][:, mode])
    if differences:
        style = restyled(DATA, color=PURPLE, marker="D", markersize=2.4, label="finite differences")
        rough = np.gradient(series.values[:, mode], series.times, edge_order=2)
        reach = (1.6 if gp else 10) * np.abs(slopes[:, mode]).max()
        axes.plot(series.times, np.where(np.abs(rough) <= reach, rough, np.nan), **style)
        if (beyond := np.abs(rough) > reach).any():
            style |= {"marker": "x", "markersize": 4, "markeredgewidth": 0.9, "label": "the same, off the scale"}
            axes.plot(series.times[beyond], reach * np.sign(rough[beyond]), **style)
    axes.set_ylabel(rf"$\mathrm{{d}}\hat q_{{{mode + 1}}}/\mathrm{{d}}t$")


def _odd_modes(run: Run) -> range:
    return range(0, min(run.model.attrs["rank"], 5), 2)


def derivatives(run: Run) -> Figure:
    """The GPs' derivatives beside finite differences."""
    figure, axes = grid(len(_odd_modes(run)), 2, 3.8, sharex=True)
    for (left, right), mode in zip(axes, _odd_modes(run), strict=True):
        _derivative_panel(run, left, mode, gp=True, differences=False)
        _derivative_panel(run, right, mode, gp=False, differences=True)
    axes[0, 0].set_title("Gaussian processes")
    axes[0, 1].set_title("finite differences")
    return _finish(figure, axes[-1])


def gps_and_derivatives(run: Run) -> Figure:
    """The odd modes' GPs and their derivatives."""
    figure, axes = grid(len(_odd_modes(run)), 2, 3.8, sharex=True)
    times, truth = true_coordinates(run)
    within = times <= float(run.model["sample_time"].max())
    for (left, right), mode in zip(axes, _odd_modes(run), strict=True):
        left.plot(times[within], truth[within, mode], **TRUTH)
        panels.gp_fit(left, run.model, mode)
        _derivative_panel(run, right, mode, gp=True, differences=True)
    axes[0, 0].set_title("states")
    axes[0, 1].set_title("derivatives")
    return _finish(figure, axes[-1])


def draws(run: Run) -> Figure:
    """Single draws of the first mode, and their band."""
    figure, axes = grid(1, 2, 2.3, sharex=True, sharey=True)
    times, paths = run.forecast["time"].values, panels.stable_draws(run.forecast)[:, :, 0]
    lines = axes[0, 0].plot(times, paths[:50].T, color=BLUE, linewidth=0.4, alpha=0.35)
    lines[0].set_label("draws")
    panels.mode_band(axes[0, 1], times, paths, run.forecast.attrs["level"])
    for panel, title in zip(axes[0], (f"{len(lines)} draws", f"mean and band of {len(paths)} draws"), strict=True):
        panels.training_end(panel, float(run.model["sample_time"].max()))
        panel.set_title(title)
    axes[0, 0].set_ylabel(panels.mode_label(0))
    return _finish(figure, axes[0])


def reduced(run: Run) -> Figure:
    """The forecast of each mode."""
    figure, axes = grid(3, 2, 4.2, sharex=True)
    reduced_panels(run, list(axes.ravel()), run.forecast)
    return _finish(figure, axes[-1])


def full(run: Run) -> Figure:
    """The forecast of each variable at four places."""
    figure, axes = grid(len(_PLACES), 3, 5.2, sharex=True, sharey="col")
    for row, x in zip(axes, _PLACES, strict=True):
        _row(run, row, x, f"$x$ = {x:g} m")
    return _finish(figure, axes[-1])


def _row(run: Run, row: Any, x: float, title: str) -> None:
    for panel, name in zip(row, LABELS, strict=True):
        point_panel(run, panel, run.forecast, name, x)
        label_variable(panel, name)
    row[1].set_title(title)


def closeup(run: Run) -> Figure:
    """The forecast at x = 0, beside the truth's projection."""
    figure, axes = grid(3, 1, 4.6, sharex=True)
    (times, coordinates), model = true_coordinates(run), run.model
    for (panel,), part in zip(axes, layout_of(model), strict=False):
        point_panel(run, panel, run.forecast, part.name, 0.0)
        projection = part.scale * (
            model["mean"].values[part.first] + coordinates @ model["basis"].values[:, part.first]
        )
        panel.plot(times, projection, color=ORANGE, linewidth=1.1, zorder=2.5, label="projection of the truth")
        label_variable(panel, part.name)
    axes[0, 0].set_title("$x$ = 0")
    return _finish(figure, axes[-1])


def _setting(run: Run) -> str:
    return f"$m$ = {run.model.sizes['sample']}, {100 * run.settings['noise']:g}% noise"


def compared(*runs: Run) -> Figure:
    """The forecast at x = 0, with a row for each run."""
    figure, axes = grid(len(runs), 3, 4.4, sharex=True, sharey="col")
    for row, run in zip(axes, runs, strict=True):
        _row(run, row, 0.0, _setting(run))
    return _finish(figure, axes[-1])
