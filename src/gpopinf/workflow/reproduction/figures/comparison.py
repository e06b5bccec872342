"""The figure that compares the paper's method with the refined one."""

from matplotlib.figure import Figure

from gpopinf.plots.style import grid, shared_legend
from gpopinf.workflow.reproduction.figures.euler import label_variable
from gpopinf.workflow.reproduction.figures.truth import point_panel
from gpopinf.workflow.run import Run
from gpopinf.workflow.scoring import all_scores, scored_index

# For each system: its title, and the variable and the position that are shown.
_SHOWN = {"euler": ("Euler", "v", 0.0), "heat": ("Heat", "q", 0.5), "seird": ("SEIRD", "I", None)}
_TIME_LABELS = {"euler": "time (s)", "heat": "time", "seird": "time (days)"}


def side_by_side(*runs: Run) -> Figure:
    """Plot one variable of each run's forecast, with its scores. The `runs` come in pairs, one pair to a row."""
    figure, axes = grid(len(runs) // 2, 2, 6.4, sharey="row")
    for panel, run in zip(axes.ravel(), runs, strict=True):
        system = run.truth.attrs["system"]
        title, name, x = _SHOWN[system]
        point_panel(run, panel, run.forecast, name, x, scored_index(run.truth))

        scores = all_scores(run.model, run.forecast, run.truth)
        result = f"{run.model.attrs['method']}: error {scores['error']:.2f}, coverage {scores['coverage']:.0%}"
        panel.set_title(f"{title}, $m$ = {run.settings['m']}, {result}")

        variable_label = f"${name}$" if x is None else f"${name}({x:g}, t)$"
        panel.set(xlabel=None, ylabel=variable_label)
        if system == "euler":
            label_variable(panel, name)
        panel.set_xlabel(_TIME_LABELS[system], labelpad=1)

    for panel in axes[:, 1]:
        panel.set_ylabel("")
    figure.align_ylabels()
    return shared_legend(figure)
