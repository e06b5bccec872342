"""The paper's method beside the refined one."""

from matplotlib.figure import Figure

from gpopinf.plots.style import grid, shared_legend
from gpopinf.workflow.reproduction.figures.euler import label_variable
from gpopinf.workflow.reproduction.figures.truth import point_panel
from gpopinf.workflow.run import Run
from gpopinf.workflow.scoring import all_scores, scored_index

# For each system: its name, and the variable and the place that are shown.
_SHOWN = {"euler": ("Euler", "v", 0.0), "heat": ("Heat", "q", 0.5), "seird": ("SEIRD", "I", None)}


def side_by_side(*runs: Run) -> Figure:
    """`runs` come in pairs, one to a row."""
    figure, axes = grid(len(runs) // 2, 2, 6.4, sharey="row")
    for panel, run in zip(axes.ravel(), runs, strict=True):
        title, name, x = _SHOWN[run.truth.attrs["system"]]
        point_panel(run, panel, run.forecast, name, x, scored_index(run.truth))
        scores = all_scores(run.model, run.forecast, run.truth)
        method = f"{run.model.attrs['method']}: error {scores['error']:.2f}, coverage {scores['coverage']:.0%}"
        panel.set_title(f"{title}, $m$ = {run.settings['m']}, {method}")
        panel.set(xlabel=None, ylabel=f"${name}$" if x is None else f"${name}({x:g}, t)$")
        if title == "Euler":
            label_variable(panel, name)
        panel.set_xlabel({"Euler": "time (s)", "SEIRD": "time (days)"}.get(title, "time"), labelpad=1)
    for panel in axes[:, 1]:
        panel.set_ylabel("")
    figure.align_ylabels()
    return shared_legend(figure)
