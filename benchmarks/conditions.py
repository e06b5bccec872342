"""Bands and warnings under a random mix of hard conditions. It uses the public interface alone."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import gpopinf
from benchmarks.condition_problems import Problem, Question, problem_of
from benchmarks.parametric import each_of, table_of

SEEDS = range(1000, 1220)  # no rule was chosen on these
_NO_SKILL = "little or no skill"


def fitted(problem: Problem) -> xr.Dataset:
    return gpopinf.fit(problem.data, inputs=problem.inputs, until=problem.questions[0].times[-1])


def scores(problem: Problem, model: xr.Dataset, question: Question) -> dict[str, Any]:
    """The error is over that of the training mean. A few columns are each in units of their sd in training."""
    if question.later:
        model = gpopinf.update(model, question.later)
    band = {"band": "measurement"} if problem.measured else {}
    forecast, truth = gpopinf.predict(model, question.times, **question.arguments, **band), question.truth
    few = truth.shape[1] <= 8
    size = problem.climate.std(axis=0) if few else np.sqrt(problem.climate.var(axis=0).mean())
    mean, lower, upper = (
        np.column_stack([forecast[f"y{k}{end}"].values for k in range(truth.shape[1] if few else 1)])
        for end in ("", "_lower", "_upper")
    )
    outside = (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)) / size
    held, peaks = outside == 0, truth.argmax(axis=0) if few else np.unravel_index(truth.argmax(), truth.shape)
    return {
        "condition": question.condition,
        "error": np.linalg.norm((mean - truth) / size) / np.linalg.norm((problem.climate.mean(axis=0) - truth) / size),
        "coverage": held.mean(),
        "last": held[-max(len(held) // 10, 1) :].mean(),
        "peak": np.mean(held[peaks, np.arange(len(peaks))] if few else held[peaks]),
        "interval": np.mean((upper - lower) / size + 40 * outside),
        "warnings": gpopinf.summary(forecast)["warnings"],
    }


def trial(seed: int) -> list[dict[str, Any]]:
    source, problem = problem_of(seed)
    model, about = fitted(problem), {"seed": seed, "source": source, "name": problem.name, "flaws": problem.flaws}
    return [about | scores(problem, model, question) for question in problem.questions]


def tables(rows: list[dict[str, Any]]) -> str:
    """Coverage in each condition, and how often the warnings are wrong."""
    found = pd.DataFrame(rows)
    warned, no_skill = found.warnings.map(bool), found.warnings.map(lambda texts: _NO_SKILL in "".join(texts))
    groups = {name: found.condition == name for name in sorted(set(found.condition))}
    groups |= {flaw: found.flaws.map(lambda own, flaw=flaw: flaw in own) for flaw in ("80% missing", "outliers")}
    groups |= {"simulated": found.source != "measured", "measured": found.source == "measured", "all": warned | True}
    header = ["Condition", "Forecasts", "Coverage", "at the peak", "at the last lead", "Median error"]
    header += ["Interval score", "its geometric mean"]
    lines = [
        [
            name,
            str(len(own)),
            *(f"{own[key].mean():.1%}" for key in ("coverage", "peak", "last")),
            f"{own.error.median():.3f}",
            f"{own.interval.mean():.3f}",
            f"{np.exp(np.log(own.interval).mean()):.3f}",
        ]
        for name, own in ((name, found[chosen]) for name, chosen in groups.items() if chosen.any())
    ]
    faults = {
        "Of all: coverage under 70%, and no warning": (found.coverage < 0.7) & ~warned,
        "Of those with an error under 0.5: told of no skill": no_skill[found.error < 0.5],
        "Of those covered, with an error under 0.2: warned": warned[(found.coverage >= 0.9) & (found.error < 0.2)],
    }
    counts = [[name, f"{each.sum()} of {len(each)}", f"{each.mean():.1%}"] for name, each in faults.items()]
    return table_of(header, lines) + "\n\n" + table_of(["Forecasts", "Count", "Share"], counts)


def main() -> None:
    print(tables([row for rows in each_of(trial, SEEDS) for row in rows]))


if __name__ == "__main__":
    main()
