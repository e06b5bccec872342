"""The paper's figures for the diffusion-reaction equation."""

import numpy as np
from matplotlib.figure import Figure

from gpopinf.plots import panels
from gpopinf.plots.style import BLUE, ORANGE, TRUTH, WIDTH, grid, shared_legend
from gpopinf.reading.observations.observations import trajectory
from gpopinf.workflow.reproduction.catalogue import HEAT_SHOWN
from gpopinf.workflow.reproduction.figures.truth import point_panel, reduced_panels
from gpopinf.workflow.reproduction.systems.heat import TRAINING, UNSEEN
from gpopinf.workflow.run import Run
from gpopinf.workflow.sampling import resample

_POSITIONS = (0.25, 0.5, 0.75)  # the values of x at which the field is shown
_SNAPSHOT_TRAJECTORY = 1  # (a, b) = (−1, −2), as in the paper
_MOST_MODES_SHOWN = 6


def _title(amplitudes: tuple[float, float]) -> str:
    return f"$(a, b) = ({amplitudes[0]:g}, {amplitudes[1]:g})$"


def samples(run: Run) -> Figure:
    """Plot the inputs' amplitudes on the left, and one noisy snapshot on the right."""
    figure, axes = grid(1, 2, 2.7, width_ratios=[1, 2])
    left, right = axes[0]

    left.plot(*np.transpose(TRAINING), "o", color=BLUE, markersize=5, label="training inputs")
    left.plot(*UNSEEN, "D", color=ORANGE, markersize=5, label="unseen input")
    left.set(xlabel="$a$", ylabel="$b$", xlim=(-2.4, 2.4), ylim=(-2.4, 2.4), xticks=range(-2, 3), aspect="equal")
    left.grid(linewidth=0.3)

    data = trajectory(run.observations, _SNAPSHOT_TRAJECTORY)
    snapshot = data.isel(time=data.sizes["time"] // 2)
    truth = resample(trajectory(run.truth, _SNAPSHOT_TRAJECTORY), snapshot["time"].values[None])
    right.plot(truth["x"], truth["q"][0], **TRUTH)
    panels.draw_observations(right, snapshot["x"].values, snapshot["q"].values)
    title = f"{_title(TRAINING[_SNAPSHOT_TRAJECTORY])}, $t$ = {float(snapshot['time']):.2f}"
    right.set(xlabel="$x$", ylabel="$q$", title=title)
    return shared_legend(figure)


def reduced(run: Run) -> Figure:
    """Plot the forecasts of the modes, with a column for each of three training trajectories."""
    mode_count = min(run.model.attrs["rank"], _MOST_MODES_SHOWN)
    figure, axes = grid(mode_count, len(HEAT_SHOWN), 5.4, sharex=True, sharey="row")
    for column, index in zip(axes.T, HEAT_SHOWN, strict=True):
        reduced_panels(run, list(column), run.training_forecast(index), index)
        column[0].set_title(_title(TRAINING[index]))
        column[-1].set_xlabel("time")

    for panel in axes.ravel():
        panel.label_outer()
    figure.align_ylabels()
    return shared_legend(figure)


def full(run: Run) -> Figure:
    """Plot the forecasts of q at three positions, with a column for each of three training trajectories."""
    figure, axes = grid(len(_POSITIONS), len(HEAT_SHOWN), 4.2, sharex=True, sharey="row")
    for column, index in zip(axes.T, HEAT_SHOWN, strict=True):
        forecast = run.training_forecast(index)
        for panel, x in zip(column, _POSITIONS, strict=True):
            point_panel(run, panel, forecast, "q", x, index)
            panel.set(ylabel=f"$q({x:g}, t)$", xlabel="time")
            panel.label_outer()
        column[0].set_title(_title(TRAINING[index]))
    figure.align_ylabels()
    return shared_legend(figure)


def unseen(run: Run) -> Figure:
    """Plot the forecast under the unseen input: the modes on the left, and q at three positions on the right."""
    figure = Figure(figsize=(WIDTH, 4.6), layout="constrained")
    halves = figure.add_gridspec(1, 2)
    mode_count = min(run.model.attrs["rank"], _MOST_MODES_SHOWN)
    mode_panels = halves[0].subgridspec(mode_count, 1).subplots(sharex=True, squeeze=False)[:, 0]
    field_panels = halves[1].subgridspec(len(_POSITIONS), 1).subplots(sharex=True, squeeze=False)[:, 0]

    unseen_index = len(TRAINING)
    reduced_panels(run, list(mode_panels), run.forecast, unseen_index)
    for panel, x in zip(field_panels, _POSITIONS, strict=True):
        point_panel(run, panel, run.forecast, "q", x, unseen_index)
        panel.set_ylabel(f"$q({x:g}, t)$")

    for column in (mode_panels, field_panels):
        column[-1].set_xlabel("time")
        figure.align_ylabels(column)
    figure.suptitle(f"unseen input, {_title(UNSEEN)}", fontsize=8)
    return shared_legend(figure)
