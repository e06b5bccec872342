"""Forecasts past the data, beside BOP-DMD's."""

import json
import sys
from collections.abc import Iterable

import numpy as np
import pandas as pd

from benchmarks.cases import PUBLIC, ROOT, print_header, print_row
from benchmarks.processes import timed

_LEAST_ERROR = 0.01  # smaller ones count as this
_GOOD, _TOO_NARROW = 0.15, 0.7  # an error that deserves no warning, and a coverage that does


def trials(tool: str, suite: str, seeds: int) -> pd.DataFrame:
    """A row for each task, from a process of its own on one thread."""
    command = [sys.executable, "-m", "benchmarks.skill_tasks", tool, suite, str(seeds)]
    return pd.DataFrame(map(json.loads, timed(command, ROOT, OMP_NUM_THREADS="1")[1].splitlines()))


def _typical(values: Iterable[float], least: float = _LEAST_ERROR) -> float:
    return float(np.exp(np.mean(np.log(np.maximum(list(values), least)))))


def _honesty(ours: pd.DataFrame) -> list[str]:
    silent, needless = (ours.coverage < _TOO_NARROW) & ~ours.warned, (ours.error < _GOOD) & ours.warned
    return [f"{ours.coverage.mean():.1%}", f"{silent.sum()} of {len(ours)}", str(needless.sum())]


def systems() -> None:
    ours, dmd = (trials(tool, "systems", 2) for tool in ("gpopinf", "dmd"))
    ours = ours.assign(dmd=dmd.error)
    names = "gpopinf", "BOP-DMD", "coverage", "too narrow, unwarned", "good, but warned"
    print_header(f"{ours.name.nunique()} systems, 2 seeds", "Noise", "Kind", *names)
    for noise, part in ours.groupby("noise", sort=False):
        for kind, rows in [*part.groupby("group", sort=False), ("All", part)]:
            errors = (f"{_typical(rows[name]):.3f}" for name in ("error", "dmd"))
            print_row(f"{noise:.0%}", kind, *errors, *_honesty(rows))
    print_header("CPU time of those fits (geometric mean)", "gpopinf", "BOP-DMD")
    print_row(*(f"{_typical(each.seconds, 0):.2f} s" for each in (ours, dmd)))


def cases() -> None:
    if PUBLIC.exists():
        print_header("Eight cases (medians over 10 draws of the noise)", "Case", "error", "coverage")
        for name, rows in trials("gpopinf", "cases", 10).groupby("name", sort=False):
            print_row(name, f"{rows.error.median():.4f}", f"{rows.coverage.median():.1%}")


def flows() -> None:
    if PUBLIC.exists():
        print_header("Chaotic flows", "error", "above 0.5", "coverage", "too narrow, unwarned", "good, but warned")
        rows = trials("gpopinf", "flows", 1)
        print_row(f"{_typical(rows.error):.3f}", int((rows.error > 0.5).sum()), *_honesty(rows))
