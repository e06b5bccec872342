"""The workflow's tables, as rows."""

import math
from typing import Any

from gpopinf.storage.store import get_json
from gpopinf.workflow.run import Run
from gpopinf.workflow.scoring import all_scores

# The posterior means in the paper's table: β, δ, (1 − α)γ and αρ.
_PUBLISHED = {
    "seird-noisy-60": (0.097, 0.029, 0.0269, 0.00061),
    "seird-noisy-90": (0.252, 0.096, 0.0922, 0.00228),
    "seird-noisy-120": (0.243, 0.098, 0.0926, 0.00259),
    "seird-sparse-60": (0.123, 0.080, 0.0769, 0.00162),
    "seird-sparse-90": (0.222, 0.098, 0.0725, 0.00253),
    "seird-sparse-120": (0.245, 0.099, 0.0915, 0.00244),
}


def _rounded(value: float) -> float:
    return float(f"{value:.4g}") if math.isfinite(value) else math.nan


def seird_table(*runs: Run) -> list[dict[str, Any]]:
    """The truth, then each setting's posterior means beside the paper's."""
    truth = get_json(runs[0].truth, "true_parameters")
    rows: list[dict[str, Any]] = [{"experiment": "truth", "m": "", "days": "", "noise": ""}]
    rows[0] |= {name + suffix: value for name, value in truth.items() for suffix in ("", "_paper")}
    for run in runs:
        row = {
            "experiment": run.name,
            "m": run.settings["m"],
            "days": int(run.model["sample_time"].max()) + 1,
        }
        row["noise"], estimates = run.settings["noise"], get_json(run.model, "parameters", {})
        for name, published in zip(truth, _PUBLISHED[run.name], strict=True):
            row |= {name: _rounded(estimates.get(name, {}).get("mean", math.nan)), f"{name}_paper": published}
        rows.append(row)
    return rows


def score_table(*runs: Run) -> list[dict[str, Any]]:
    """A row of scores for each experiment."""
    rows = []
    for run in runs:
        row = {"experiment": run.name, "method": run.model.attrs["method"]}
        row |= {name: run.model.attrs.get(name, "") for name in ("rank", "operators")}
        row |= {name: _rounded(value) for name, value in all_scores(run.model, run.forecast, run.truth).items()}
        rows.append(row | {"warnings": len(get_json(run.forecast, "warnings"))})
    return rows
