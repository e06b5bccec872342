"""`python -m benchmarks.accuracy [SECTION...]` prints the tables of docs/accuracy.md."""

import sys
import warnings
from typing import Any

import numpy as np

from benchmarks import conditions, parametric, skill, studies
from benchmarks.cases import ROOT, Case, print_header, print_row
from benchmarks.measured import measured, rigs
from benchmarks.ode_intervals import ode_intervals
from benchmarks.odebench import odebench
from benchmarks.other_systems import other_fields, other_odes
from benchmarks.petab_problems import published
from benchmarks.processes import timed
from benchmarks.public import public
from gpopinf import ModelWarning
from gpopinf.runtime.threads import map_threads

SEEDS = 10


def _over_seeds(name: str, seeds: int = SEEDS, **changes: Any) -> dict[str, np.ndarray]:
    cases = (Case.named(name, seed=seed, **changes) for seed in range(seeds))
    rows = [case.scores(case.fit()) for case in cases]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def reduced_models() -> None:
    print_header(
        "Reduced models (medians over seeds 0 to 9)",
        "Case",
        "Method",
        "error",
        "worst",
        "reduced",
        "coverage",
        "least",
        "interval",
        "warned",
    )
    cases = {
        "Euler, m=200, 3%": ("euler-noisy", {}),
        "Euler, m=50, 1%": ("euler-sparse", {}),
        "The same at rank 8": ("euler-sparse", {"rank": 8}),
        "Euler, m=20, 1%": ("euler-sparse", {"m": 20}),
        "Heat, unseen input": ("heat", {}),
    }
    for label, (name, changes) in cases.items():
        for method, suffix in (("paper", ""), ("refined", "-refined")):
            s = _over_seeds(name + suffix, **changes)
            figures = [
                np.median(s["error"]),
                s["error"].max(),
                np.median(s["reduced"]),
                np.median(s["coverage"]),
            ]
            figures += [s["coverage"].min(), np.median(s["interval"])]
            print_row(label, method, *(f"{figure:.3f}" for figure in figures), int(s["warned"].sum()))


def seird() -> None:
    print_header(
        "SEIRD",
        "Case",
        "Method",
        "error, 60 seeds",
        "intervals that hold",
    )
    for label, changes in {
        "90 daily points, 10%": {"m": 90, "noise": 0.1, "train_until": 89},
        "10 points in 120 days, 5%": {},
    }.items():
        paper = "seird-noisy-90" if changes else "seird-sparse-120"
        for method, name in (("paper", paper), ("refined", "seird-sparse-120-refined")):
            s = _over_seeds(name, 60, **changes)
            print_row(label, method, f"{np.median(s['parameter_error']):.2%}", f"{s['parameter_coverage'].mean():.0%}")


SECTIONS = {
    "parameters": lambda: parametric.main(["families"]),
    "suggest": lambda: parametric.main(["suggestions"]),
    "studies": lambda: studies.main(["answers", "chances", "sensors", "cheaper", "aimed", "one_parameter"]),
    "systems": skill.systems,
    "cases": skill.cases,
    "flows": skill.flows,
    "reduced": reduced_models,
    "seird": seird,
    "public": public,
    "measured": measured,
    "rigs": rigs,
    "conditions": conditions.main,
    "odebench": odebench,
    "petab": published,
    "fields": other_fields,
    "odes": other_odes,
    "intervals": ode_intervals,
    "update": lambda: parametric.main(["updates"]),
}


def _in_a_process(section: str) -> None:
    print(timed([sys.executable, "-m", "benchmarks.accuracy", section], ROOT, OMP_NUM_THREADS="1")[1], flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelWarning)
    if len(sys.argv) == 2:
        SECTIONS[sys.argv[1]]()
    else:
        map_threads(_in_a_process, sys.argv[1:] or list(SECTIONS))
