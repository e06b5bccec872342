"""How a study that runs its simulator is getting on: its error against the runs spent, and its cases."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gpopinf import api
from gpopinf.storage.store import get_json
from gpopinf.workflow.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 256


def standing(model: xr.Dataset) -> dict[str, float]:
    """The median error of a run that is left out; and each learned quantity's sd, as a share of its variation."""
    found = {"left_out_error": float(np.median([run["error"] for run in api.summary(model)["runs"]]))}
    if names := get_json(model, "learned_quantities", []):
        function = api.surrogate(model, {name: get_json(model, "quantities")[name] for name in names})
        low, high = np.array(function.bounds).T
        sample = function.sample(np.random.default_rng(0).uniform(low, high, (_POINTS, len(low))))
        shares = np.sqrt(sample.var(axis=0).mean(axis=0) / (sample.var(axis=1).mean(axis=0) + 1e-300))
        found |= {f"uncertainty_of_{name}": float(share) for name, share in zip(names, shares, strict=True)}
    return found


def progress_table(run: Run) -> list[dict[str, Any]]:
    """A row after each batch. The earlier ones are as they stood when the next batch was chosen."""
    last = {"runs": len(get_json(run.truth, "simulations"))} | standing(run.model)
    return [
        {name: value if name == "runs" else float(f"{value:.3g}") for name, value in row.items()}
        for row in [*get_json(run.truth, "standings"), last]
    ]


def progress_figure(run: Run) -> "Figure":
    """The table's columns, on a logarithmic axis."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from gpopinf.plots.style import WIDTH

    rows, figure = progress_table(run), Figure(figsize=(WIDTH, 3), layout="constrained")
    axes = figure.add_subplot(xlabel="simulations spent", ylabel="share of the variation", yscale="log")
    for name in list(rows[-1])[1:]:
        axes.plot(
            [row["runs"] for row in rows], [row.get(name, np.nan) for row in rows], "o-", label=name.replace("_", " ")
        )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure


def cases_table(run: Run) -> list[dict[str, Any]]:
    """A row for each case, with the reason and the log of one that failed."""
    return [
        {"case": k + 1, "seconds": row["seconds"]}
        | {
            f"{name} =" if name in ("case", "seconds", "result", "log") else name: v
            for name, v in row["values"].items()
        }
        | {"result": f"failed. {row['failure']}" if row["failure"] else "used", "log": row["log"]}
        for k, row in enumerate(get_json(run.truth, "simulations"))
    ]
