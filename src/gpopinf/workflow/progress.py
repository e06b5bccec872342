"""The progress of a study that runs its simulator: its error against the number of runs, and a table of its cases."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gpopinf import api
from gpopinf.storage.store import get_json
from gpopinf.workflow.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARAMETER_POINTS = 256  # random points over which a quantity's uncertainty is averaged
_CASE_COLUMNS = ("case", "seconds", "result", "log")  # of the table of cases, apart from the parameters


def accuracy_of(model: xr.Dataset) -> dict[str, float]:
    """The median leave-one-out error of the runs, and the relative uncertainty of each learned quantity.

    That uncertainty is √(u / v), where u is the variance between draws, averaged over random parameters, and v is the
    variance between those parameters, averaged over the draws.
    """
    left_out_errors = [run["error"] for run in api.summary(model)["runs"]]
    accuracy = {"left_out_error": float(np.median(left_out_errors))}
    names = get_json(model, "learned_quantities", [])
    if not names:
        return accuracy

    definitions = get_json(model, "quantities")
    surrogate = api.surrogate(model, {name: definitions[name] for name in names})
    low, high = np.array(surrogate.bounds).T
    points = np.random.default_rng(0).uniform(low, high, (_PARAMETER_POINTS, len(low)))
    draws = surrogate.sample(points)  # (draws, points, quantities)

    variance_between_draws = draws.var(axis=0).mean(axis=0)
    variance_between_points = draws.var(axis=1).mean(axis=0)
    uncertainties = np.sqrt(variance_between_draws / (variance_between_points + 1e-300))
    for name, uncertainty in zip(names, uncertainties, strict=True):
        accuracy[f"uncertainty_of_{name}"] = float(uncertainty)
    return accuracy


def progress_table(run: Run) -> list[dict[str, Any]]:
    """A row with the model's accuracy after each batch. Earlier rows were recorded when the next batch was chosen."""
    case_count = len(get_json(run.truth, "simulations"))
    final_row = {"runs": case_count} | accuracy_of(run.model)

    rounded_rows = []
    for row in [*get_json(run.truth, "standings"), final_row]:
        rounded_rows.append({name: value if name == "runs" else float(f"{value:.3g}") for name, value in row.items()})
    return rounded_rows


def progress_figure(run: Run) -> "Figure":
    """Plot the columns of `progress_table` against the number of runs, on a logarithmic axis."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from gpopinf.plots.style import WIDTH

    rows = progress_table(run)
    run_counts = [row["runs"] for row in rows]
    measures = list(rows[-1])[1:]

    figure = Figure(figsize=(WIDTH, 3), layout="constrained")
    axes = figure.add_subplot(xlabel="simulations spent", ylabel="share of the variation", yscale="log")
    for name in measures:
        values = [row.get(name, np.nan) for row in rows]
        axes.plot(run_counts, values, "o-", label=name.replace("_", " "))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure


def cases_table(run: Run) -> list[dict[str, Any]]:
    """A row for each case, with its run time, its parameters, the reason for any failure, and its log."""
    rows = []
    for number, case in enumerate(get_json(run.truth, "simulations"), start=1):
        row = {"case": number, "seconds": case["seconds"]}
        for name, value in case["values"].items():
            heading = f"{name} =" if name in _CASE_COLUMNS else name
            row[heading] = value
        row["result"] = f"failed. {case['failure']}" if case["failure"] else "used"
        row["log"] = case["log"]
        rows.append(row)
    return rows
