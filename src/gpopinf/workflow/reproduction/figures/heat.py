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

_PLACES = (0.25, 0.5, 0.75)
_SAMPLE = 1  # (a, b) = (−1, −2), as in the paper


def _title(pair: tuple[float, float]) -> str:
    return f"$(a, b) = ({pair[0]:g}, {pair[1]:g})$"


def samples(run: Run) -> Figure:
    """The inputs' amplitudes, and one noisy snapshot."""
    figure, ((left, right),) = grid(1, 2, 2.7, width_ratios=[1, 2])
    left.plot(*np.transpose(TRAINING), "o", color=BLUE, markersize=5, label="training inputs")
    left.plot(*UNSEEN, "D", color=ORANGE, markersize=5, label="unseen input")
    left.set(xlabel="$a$", ylabel="$b$", xlim=(-2.4, 2.4), ylim=(-2.4, 2.4), xticks=range(-2, 3), aspect="equal")
    left.grid(linewidth=0.3)
    data = trajectory(run.observations, _SAMPLE)
    snapshot = data.isel(time=data.sizes["time"] // 2)
    truth = resample(trajectory(run.truth, _SAMPLE), snapshot["time"].values[None])
    right.plot(truth["x"], truth["q"][0], **TRUTH)
    panels.observed(right, snapshot["x"].values, snapshot["q"].values)
    right.set(xlabel="$x$", ylabel="$q$", title=f"{_title(TRAINING[_SAMPLE])}, $t$ = {float(snapshot['time']):.2f}")
    return shared_legend(figure)


def reduced(run: Run) -> Figure:
    """The modes of three training trajectories."""
    figure, axes = grid(min(run.model.attrs["rank"], 6), len(HEAT_SHOWN), 5.4, sharex=True, sharey="row")
    for column, index in zip(axes.T, HEAT_SHOWN, strict=True):
        reduced_panels(run, list(column), run.training_forecast(index), index)
        column[0].set_title(_title(TRAINING[index]))
        column[-1].set_xlabel("time")
    for panel in axes.ravel():
        panel.label_outer()
    figure.align_ylabels()
    return shared_legend(figure)


def full(run: Run) -> Figure:
    """Those trajectories at three places."""
    figure, axes = grid(len(_PLACES), len(HEAT_SHOWN), 4.2, sharex=True, sharey="row")
    for column, index in zip(axes.T, HEAT_SHOWN, strict=True):
        forecast = run.training_forecast(index)
        for panel, x in zip(column, _PLACES, strict=True):
            point_panel(run, panel, forecast, "q", x, index)
            panel.set(ylabel=f"$q({x:g}, t)$", xlabel="time")
            panel.label_outer()
        column[0].set_title(_title(TRAINING[index]))
    figure.align_ylabels()
    return shared_legend(figure)


def unseen(run: Run) -> Figure:
    """The forecast under the unseen input."""
    figure = Figure(figsize=(WIDTH, 4.6), layout="constrained")
    halves = figure.add_gridspec(1, 2)
    modes = halves[0].subgridspec(min(run.model.attrs["rank"], 6), 1).subplots(sharex=True, squeeze=False)[:, 0]
    places = halves[1].subgridspec(len(_PLACES), 1).subplots(sharex=True, squeeze=False)[:, 0]
    reduced_panels(run, list(modes), run.forecast, len(TRAINING))
    for panel, x in zip(places, _PLACES, strict=True):
        point_panel(run, panel, run.forecast, "q", x, len(TRAINING))
        panel.set_ylabel(f"$q({x:g}, t)$")
    for column in (modes, places):
        column[-1].set_xlabel("time")
        figure.align_ylabels(column)
    figure.suptitle(f"unseen input, {_title(UNSEEN)}", fontsize=8)
    return shared_legend(figure)
