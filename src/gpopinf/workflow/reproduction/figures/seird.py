"""The paper's figures for the SEIRD epidemic."""

from matplotlib.figure import Figure

from gpopinf.plots.style import grid, shared_legend
from gpopinf.workflow.reproduction.figures.truth import point_panel
from gpopinf.workflow.run import Run

STATES = {"S": "susceptible", "E": "exposed", "I": "infected", "R": "recovered", "D": "deceased"}


def compared(*runs: Run) -> Figure:
    """Plot the forecasts of the five states, with a column for each run."""
    figure, axes = grid(len(STATES), len(runs), 5.6, sharex=True, sharey="row")
    for column, run in zip(axes.T, runs, strict=True):
        for panel, (state, label) in zip(column, STATES.items(), strict=True):
            point_panel(run, panel, run.forecast, state, None)
            panel.set(ylabel=label, xlabel="time (days)")
            panel.label_outer()

        days = int(run.model["sample_time"].max()) + 1
        column[0].set_title(f"$m$ = {run.settings['m']} in {days} days, {100 * run.settings['noise']:g}% noise")
    figure.align_ylabels()
    return shared_legend(figure)
