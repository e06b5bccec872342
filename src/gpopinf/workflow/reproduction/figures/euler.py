"""The paper's figures for the Euler equations."""

from collections.abc import Iterable, Sequence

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
_POSITIONS = (0.0, 0.5, 1.0, 1.5)  # the values of x at which the fields are shown
_TIME_LABEL = "time (s)"


def label_variable(axes: Axes, name: str) -> None:
    """Label the vertical axis, with pressure in kPa."""
    axes.set_ylabel(LABELS[name])
    if name == "p":
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value / 1000:g}"))


def _finish(figure: Figure, bottom_panels: Iterable[Axes]) -> Figure:
    """Label the time axes, align the vertical labels, and add the legend."""
    for panel in bottom_panels:
        panel.set_xlabel(_TIME_LABEL)
    figure.align_ylabels()
    return shared_legend(figure)


def _data_label(run: Run) -> str:
    """The number of snapshots and the noise level, for a title."""
    return f"$m$ = {run.model.sizes['sample']}, {100 * run.settings['noise']:g}% noise"


def initial_state_and_data(run: Run) -> Figure:
    """Plot the initial state on the left, and the observations at four positions on the right."""
    figure, axes = grid(3, 2, 4.2, sharex="col", width_ratios=[1, 2])
    data = run.observations
    training_end = float(data["time"].max())
    truth = true_trajectory(run).sel(time=slice(None, training_end))
    nodes = {"v": euler.NODE_VELOCITY, "p": np.full(3, euler.PRESSURE), "zeta": 1 / euler.NODE_DENSITY}

    for (left, right), name in zip(axes, LABELS, strict=True):
        left.plot(truth["x"], truth[name][0], **restyled(TRUTH, label=None, linewidth=1))
        left.plot(euler.NODES, nodes[name], "s", color="black", markersize=3.5, clip_on=False, label="spline nodes")
        for x, colour, marker in zip(_POSITIONS, PALETTE, "os^D", strict=False):
            right.plot(truth["time"], truth[name].sel(x=x, method="nearest"), "--", color=colour, linewidth=0.7)
            style = restyled(DATA, color=colour, marker=marker, markersize=2.8, label=f"$x$ = {x:g} m")
            right.plot(data["time"], data[name].sel(x=x, method="nearest"), **style)
        label_variable(left, name)
        label_variable(right, name)

    axes[1, 0].set_ylim(0.95 * euler.PRESSURE, 1.05 * euler.PRESSURE)
    axes[0, 0].set_title("initial state")
    axes[0, 1].set_title(f"observations ({_data_label(run)}) and the truth (dashed)")
    axes[-1, 0].set_xlabel("$x$ (m)")
    return _finish(figure, [axes[-1, 1]])


def spectrum_and_gps(run: Run) -> Figure:
    """Plot the singular values, and the GPs of the last two modes that are kept and the first that is not."""
    figure, axes = grid(3, 2, 3.6, sharex="col", width_ratios=[1, 2])

    # One tall panel replaces the left column.
    for unused in axes[:, 0]:
        unused.remove()
    spectrum_panel = figure.add_subplot(axes[0, 1].get_gridspec()[:, 0])
    panels.spectrum(spectrum_panel, run.model, shown=20)

    last_mode = min(max(run.model.attrs["rank"], 2), run.model.sizes["column"] - 1)
    for panel, mode in zip(axes[:, 1], range(last_mode - 2, last_mode + 1), strict=True):
        panels.gp_fit(panel, run.model, mode)
    return _finish(figure, [axes[-1, 1]])


def _derivative_panel(run: Run, axes: Axes, mode: int, show_gp: bool, show_differences: bool) -> None:
    """Plot the true time derivative of one mode, with the GP's estimate, finite differences of the data, or both."""
    true_times, truth = true_coordinates(run)
    estimation_times, gp_derivatives = estimates_of(run.model, 0, "slope_estimate")
    true_derivative = CubicSpline(true_times, truth[:, mode])(estimation_times, 1)
    axes.plot(estimation_times, true_derivative, **TRUTH)

    if show_gp:
        _, gp_sd = estimates_of(run.model, 0, "slope_sd")
        panels.gp_band(axes, estimation_times, gp_derivatives[:, mode], gp_sd[:, mode])
    if show_differences:
        # The scale stays narrow if the GP's band has to be legible on it.
        headroom = 1.6 if show_gp else 10
        _plot_finite_differences(run, axes, mode, limit=headroom * np.abs(gp_derivatives[:, mode]).max())
    axes.set_ylabel(rf"$\mathrm{{d}}\hat q_{{{mode + 1}}}/\mathrm{{d}}t$")


def _plot_finite_differences(run: Run, axes: Axes, mode: int, limit: float) -> None:
    """Plot second-order finite differences of one mode's data. Those beyond ±`limit` are marked at that limit."""
    series = trajectories_of(run.model)[0]
    differences = np.gradient(series.values[:, mode], series.times, edge_order=2)
    style = restyled(DATA, color=PURPLE, marker="D", markersize=2.4, label="finite differences")
    axes.plot(series.times, np.where(np.abs(differences) <= limit, differences, np.nan), **style)

    off_scale = np.abs(differences) > limit
    if off_scale.any():
        style |= {"marker": "x", "markersize": 4, "markeredgewidth": 0.9, "label": "the same, off the scale"}
        axes.plot(series.times[off_scale], limit * np.sign(differences[off_scale]), **style)


def _odd_modes(run: Run) -> range:
    """The indices of the first, third and fifth modes, as far as the model has them."""
    return range(0, min(run.model.attrs["rank"], 5), 2)


def derivatives(run: Run) -> Figure:
    """Plot the odd modes' time derivatives: from the GPs on the left, and by finite differences on the right."""
    modes = _odd_modes(run)
    figure, axes = grid(len(modes), 2, 3.8, sharex=True)
    for (left, right), mode in zip(axes, modes, strict=True):
        _derivative_panel(run, left, mode, show_gp=True, show_differences=False)
        _derivative_panel(run, right, mode, show_gp=False, show_differences=True)
    axes[0, 0].set_title("Gaussian processes")
    axes[0, 1].set_title("finite differences")
    return _finish(figure, axes[-1])


def gps_and_derivatives(run: Run) -> Figure:
    """Plot the odd modes' GPs on the left, and their time derivatives on the right."""
    modes = _odd_modes(run)
    figure, axes = grid(len(modes), 2, 3.8, sharex=True)
    times, truth = true_coordinates(run)
    in_training = times <= float(run.model["sample_time"].max())

    for (left, right), mode in zip(axes, modes, strict=True):
        left.plot(times[in_training], truth[in_training, mode], **TRUTH)
        panels.gp_fit(left, run.model, mode)
        _derivative_panel(run, right, mode, show_gp=True, show_differences=True)
    axes[0, 0].set_title("states")
    axes[0, 1].set_title("derivatives")
    return _finish(figure, axes[-1])


def draws(run: Run) -> Figure:
    """Plot single draws of the first mode on the left, and the mean and the band of all the draws on the right."""
    figure, axes = grid(1, 2, 2.3, sharex=True, sharey=True)
    left, right = axes[0]
    times = run.forecast["time"].values
    paths = panels.stable_draws(run.forecast)[:, :, 0]

    lines = left.plot(times, paths[:50].T, color=BLUE, linewidth=0.4, alpha=0.35)
    lines[0].set_label("draws")
    panels.mode_band(right, times, paths, run.forecast.attrs["level"])

    for panel in (left, right):
        panels.training_end(panel, float(run.model["sample_time"].max()))
    left.set_title(f"{len(lines)} draws")
    right.set_title(f"mean and band of {len(paths)} draws")
    left.set_ylabel(panels.mode_label(0))
    return _finish(figure, [left, right])


def reduced(run: Run) -> Figure:
    """Plot the forecast of each of the first six modes."""
    figure, axes = grid(3, 2, 4.2, sharex=True)
    reduced_panels(run, list(axes.ravel()), run.forecast)
    return _finish(figure, axes[-1])


def full(run: Run) -> Figure:
    """Plot the forecast of each variable at four positions."""
    figure, axes = grid(len(_POSITIONS), 3, 5.2, sharex=True, sharey="col")
    for row, x in zip(axes, _POSITIONS, strict=True):
        _variable_row(run, row, x, f"$x$ = {x:g} m")
    return _finish(figure, axes[-1])


def _variable_row(run: Run, row: Sequence[Axes], x: float, title: str) -> None:
    """Plot the forecasts of v, p and ζ at one position, in a row of three panels."""
    for panel, name in zip(row, LABELS, strict=True):
        point_panel(run, panel, run.forecast, name, x)
        label_variable(panel, name)
    row[1].set_title(title)


def closeup(run: Run) -> Figure:
    """Plot the forecast at x = 0, with the truth's projection onto the POD basis."""
    figure, axes = grid(3, 1, 4.6, sharex=True)
    times, coordinates = true_coordinates(run)
    for panel, part in zip(axes[:, 0], layout_of(run.model), strict=False):
        point_panel(run, panel, run.forecast, part.name, 0.0)

        # x = 0 is the variable's first entry in the state vector.
        mean = run.model["mean"].values[part.first]
        mode_values = run.model["basis"].values[:, part.first]
        projection = part.scale * (mean + coordinates @ mode_values)
        panel.plot(times, projection, color=ORANGE, linewidth=1.1, zorder=2.5, label="projection of the truth")
        label_variable(panel, part.name)
    axes[0, 0].set_title("$x$ = 0")
    return _finish(figure, axes[-1])


def compared(*runs: Run) -> Figure:
    """Plot the forecast at x = 0, with a row for each run."""
    figure, axes = grid(len(runs), 3, 4.4, sharex=True, sharey="col")
    for row, run in zip(axes, runs, strict=True):
        _variable_row(run, row, 0.0, _data_label(run))
    return _finish(figure, axes[-1])
