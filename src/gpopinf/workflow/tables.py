"""The workflow's tables. Each is a list of rows, and each row maps the columns' names to their values."""

import math
from typing import Any

from gpopinf.storage.store import get_json
from gpopinf.workflow.run import Run
from gpopinf.workflow.scoring import all_scores

# The posterior means in the paper's table: β, δ, (1 − α)γ and αρ.
_PUBLISHED_MEANS = {
    "seird-noisy-60": (0.097, 0.029, 0.0269, 0.00061),
    "seird-noisy-90": (0.252, 0.096, 0.0922, 0.00228),
    "seird-noisy-120": (0.243, 0.098, 0.0926, 0.00259),
    "seird-sparse-60": (0.123, 0.080, 0.0769, 0.00162),
    "seird-sparse-90": (0.222, 0.098, 0.0725, 0.00253),
    "seird-sparse-120": (0.245, 0.099, 0.0915, 0.00244),
}


def _rounded(value: float) -> float:
    """The value to four significant figures, or NaN if it is not finite."""
    return float(f"{value:.4g}") if math.isfinite(value) else math.nan


def seird_table(*runs: Run) -> list[dict[str, Any]]:
    """A row with the true parameters, and then a row for each experiment with its posterior means and the paper's."""
    true_parameters = get_json(runs[0].truth, "true_parameters")
    truth_row: dict[str, Any] = {"experiment": "truth", "m": "", "days": "", "noise": ""}
    for name, value in true_parameters.items():
        truth_row[name] = value
        truth_row[f"{name}_paper"] = value

    rows = [truth_row]
    for run in runs:
        row = {
            "experiment": run.name,
            "m": run.settings["m"],
            "days": int(run.model["sample_time"].max()) + 1,
            "noise": run.settings["noise"],
        }
        estimates = get_json(run.model, "parameters", {})
        for name, published_mean in zip(true_parameters, _PUBLISHED_MEANS[run.name], strict=True):
            mean = estimates.get(name, {}).get("mean", math.nan)
            row[name] = _rounded(mean)
            row[f"{name}_paper"] = published_mean
        rows.append(row)
    return rows


def score_table(*runs: Run) -> list[dict[str, Any]]:
    """A row of scores for each experiment."""
    rows = []
    for run in runs:
        row = {
            "experiment": run.name,
            "method": run.model.attrs["method"],
            "rank": run.model.attrs.get("rank", ""),
            "operators": run.model.attrs.get("operators", ""),
        }
        for name, value in all_scores(run.model, run.forecast, run.truth).items():
            row[name] = _rounded(value)
        row["warnings"] = len(get_json(run.forecast, "warnings"))
        rows.append(row)
    return rows
