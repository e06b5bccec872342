"""Forecasts past the data, beside the first release's and BOP-DMD's."""

import json
import sys
from collections.abc import Iterable

import numpy as np
import pandas as pd

from benchmarks.cases import PUBLIC, ROOT, print_header, print_row
from benchmarks.processes import timed
from benchmarks.released import COMMIT, released

_LEAST_ERROR = 0.01  # smaller ones count as this
_GOOD, _TOO_NARROW = 0.15, 0.7  # an error that deserves no warning, and a coverage that does


def trials(tool: str, suite: str, seeds: int) -> pd.DataFrame:
    """A row for each task, from a process of its own on one thread."""
    environment = {"OMP_NUM_THREADS": "1"} | (released() if tool == COMMIT else {})
    command = [sys.executable, "-m", "benchmarks.skill_tasks", "dmd" if tool == "dmd" else "gpopinf", suite, str(seeds)]
    return pd.DataFrame(map(json.loads, timed(command, ROOT, **environment)[1].splitlines()))


def _typical(values: Iterable[float], least: float = _LEAST_ERROR) -> float:
    return float(np.exp(np.mean(np.log(np.maximum(list(values), least)))))


def _honesty(ours: pd.DataFrame) -> list[str]:
    silent, needless = (ours.coverage < _TOO_NARROW) & ~ours.warned, (ours.error < _GOOD) & ours.warned
    return [f"{ours.coverage.mean():.1%}", f"{silent.sum()} of {len(ours)}", str(needless.sum())]


def systems() -> None:
    ours, old, dmd = (trials(tool, "systems", 2) for tool in ("gpopinf", COMMIT, "dmd"))
    ours = ours.assign(old=old.error, dmd=dmd.error, best=np.fmin(old.error, dmd.error))
    names = "gpopinf", COMMIT, "BOP-DMD", "the better of those", "coverage", "too narrow, unwarned", "good, but warned"
    print_header(f"{ours.name.nunique()} systems, 2 seeds", "Noise", "Kind", *names)
    for noise, part in ours.groupby("noise", sort=False):
        for kind, rows in [*part.groupby("group", sort=False), ("All", part)]:
            errors = (f"{_typical(rows[name]):.3f}" for name in ("error", "old", "dmd", "best"))
            print_row(f"{noise:.0%}", kind, *errors, *_honesty(rows))
    print_header("CPU time of those fits (geometric mean)", "gpopinf", COMMIT, "BOP-DMD")
    print_row(*(f"{_typical(each.seconds, 0):.2f} s" for each in (ours, old, dmd)))


def cases() -> None:
    if PUBLIC.exists():
        print_header("Eight cases (medians over 10 draws of the noise)", "Case", "error", "coverage")
        for name, rows in trials("gpopinf", "cases", 10).groupby("name", sort=False):
            print_row(name, f"{rows.error.median():.4f}", f"{rows.coverage.median():.1%}")


def flows() -> None:
    if PUBLIC.exists():
        print_header(
            "Chaotic flows", "Code", "error", "above 0.5", "coverage", "too narrow, unwarned", "good, but warned"
        )
        for tool in ("gpopinf", COMMIT):
            rows = trials(tool, "flows", 1)
            print_row(tool, f"{_typical(rows.error):.3f}", int((rows.error > 0.5).sum()), *_honesty(rows))
