"""Scores of parametric models, of `suggest` and of `update`: `python -m benchmarks.parametric [PART...]`."""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.integrate import solve_ivp

import gpopinf
from benchmarks.parametric_baselines import BASELINES, Point
from benchmarks.parametric_systems import AHEAD, FAMILIES, Family
from gpopinf.runtime.threads import serial_blas, thread_count

_TIMES, _WITHIN = 61, 41  # of a forecast, and those of them that are within the runs' span
_DESIGNS = 3  # of each family, with their own noise
_SEEDS, _FIRST_RUNS, _ADDED = 10, 3, 3


def _quietly(function: Callable[[Any], Any], argument: Any) -> Any:
    with warnings.catch_warnings(), serial_blas():
        warnings.simplefilter("ignore")
        return function(argument)


def each_of(function: Callable[[Any], Any], arguments: Iterable[Any]) -> list[Any]:
    with ProcessPoolExecutor(thread_count(), get_context("spawn")) as pool:
        return [job.result() for job in [pool.submit(_quietly, function, each) for each in arguments]]


def table_of(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(f"{x:.2g}" if isinstance(x, float) else str(x) for x in row) + " |" for row in lines
    )


def _errors(means: np.ndarray, truths: np.ndarray) -> tuple[float, float]:
    """Over all the times and within the span: the mean over the cases of the RMS miss, beside the truth's variation."""

    def error(rows: slice) -> float:
        own = truths[:, rows]
        size = np.linalg.norm(own - own.mean(axis=1, keepdims=True), axis=(1, 2))
        return float(np.mean(np.linalg.norm(means[:, rows] - own, axis=(1, 2)) / size))

    return error(slice(None)), error(slice(_WITHIN))


def _test_cases(family: Family, count: int = 6) -> tuple[list[Point], np.ndarray, np.ndarray]:
    cases, times = family.unseen(count), np.linspace(0, AHEAD * family.span, _TIMES)
    return cases, times, np.array([family.solve(times, **point) for point in cases])


def _observed(family: Family, seed: int) -> tuple[list[xr.Dataset], list[Point]]:
    generator, points = np.random.default_rng(seed), family.design(seed)
    return [family.observe(point, generator) for point in points], points


def score_family(family: Family, seed: int = 0) -> tuple[float, float, float]:
    """The two `_errors` at unseen parameters, and the coverage."""
    (runs, points), (cases, times, truths) = _observed(family, seed), _test_cases(family)
    forecast = gpopinf.predict(gpopinf.fit(runs, parameters=points), times, parameters=cases, draws=200)
    inside = (forecast["u_lower"].values <= truths) & (truths <= forecast["u_upper"].values)
    return *_errors(forecast["u"].values, truths), float(inside.mean())


def score_baselines(family: Family, seed: int = 0) -> list[tuple[float, float]]:
    """The two `_errors` of each."""
    observed, (cases, times, truths) = _observed(family, seed), _test_cases(family)
    forecasts = [learn(*observed) for learn in BASELINES.values()]
    means = [[each(point, times, truth[0]) for point, truth in zip(cases, truths, strict=True)] for each in forecasts]
    return [_errors(np.array(each), truths) for each in means]


def _family_row(name: str) -> list[Any]:
    family = FAMILIES[name]
    error, within, coverage = np.mean([score_family(family, seed) for seed in range(_DESIGNS)], axis=0)
    others = np.mean([score_baselines(family, seed) for seed in range(_DESIGNS)], axis=0)
    cells = [f"{whole:.2g} ({part:.2g})" for whole, part in [(error, within), *others]]
    ratio = within / min(part for _, part in others)
    return [name, family.note, family.runs, cells[0], f"{coverage:.1%}", *cells[1:], f"{ratio:.2f}"]


def families() -> str:
    """The error at six unseen points, to 1.5 times the runs' span; in brackets, within it. Means of three seeds."""
    header = ["Family", "The parameters", "Runs", "gpopinf", "Coverage", *BASELINES, "Within the span, over the best"]
    return table_of(header, each_of(_family_row, FAMILIES))


def _learning_curves(seed: int) -> list[list[tuple[float, float]]]:
    """The `_errors` after each further run, chosen by `suggest` and at random, from the same first runs."""
    family, generator = FAMILIES["pendulum"], np.random.default_rng(seed)
    cases, times, truths = _test_cases(family, 12)
    first = family.points(np.append([0, 1], generator.random(_FIRST_RUNS - 2))[:, None])
    observed, curves = [family.observe(point, generator) for point in first], []
    start = gpopinf.fit(observed, parameters=first)
    for suggested in (True, False):
        points, runs, models = list(first), list(observed), [start]
        for _ in range(_ADDED):
            points += gpopinf.suggest(models[-1]) if suggested else family.points(generator.random((1, 1)))
            runs.append(family.observe(points[-1], generator))
            models.append(gpopinf.fit(runs, parameters=points))
        forecasts = (gpopinf.predict(each, times, parameters=cases, draws=64)["u"].values for each in models)
        curves.append([_errors(each, truths) for each in forecasts])
    return curves


def suggestions() -> str:
    """The pendulum's error at twelve unseen points, as a geometric mean over ten seeds; and the runs to reach one."""
    rows = []
    for times, curves in zip(
        ("all", "in the span"), np.moveaxis(each_of(_learning_curves, range(_SEEDS)), -1, 0), strict=True
    ):
        means = np.exp(np.log(curves).mean(axis=0))
        goal = means[1, -1]  # what chance reaches with all of its runs; one more is counted where that is not reached
        needed = _FIRST_RUNS + np.argmax(np.append(curves <= goal, np.ones((_SEEDS, 2, 1), bool), axis=2), axis=2)
        rows += [
            [times, name, *means[k], goal, needed[:, k].mean()] for k, name in enumerate(["`suggest`", "at random"])
        ]
    counts = (f"{_FIRST_RUNS + k} runs" for k in range(_ADDED + 1))
    return table_of(["Times", "Chosen", *counts, "Goal", "Mean runs to reach it"], rows)


def _lorenz_update(seed: int) -> list[float]:
    def slope(_: float, y: np.ndarray) -> list[float]:
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    generator, times = np.random.default_rng(seed), np.arange(300) * 0.05
    truth = solve_ivp(slope, (-10, times[-1]), generator.normal(size=3), t_eval=times, rtol=1e-9, atol=1e-9).y.T
    noisy = truth + 0.05 * truth.std(axis=0) * generator.standard_normal(truth.shape)
    data = pd.DataFrame({"time": times} | dict(zip("xyz", noisy.T, strict=True)))
    old = gpopinf.fit(data[:200])
    began, new = time.process_time(), gpopinf.update(old, data[200:][["time", "x"]])
    between, _ = time.process_time(), gpopinf.fit(data)
    ended, (before, after) = time.process_time(), (gpopinf.predict(each, times[200:]) for each in (old, new))

    def stacked(forecast: xr.Dataset, suffix: str = "") -> np.ndarray:
        return np.column_stack([forecast[name + suffix] for name in "xyz"])

    errors = [
        np.sqrt(np.mean((stacked(each) - truth[200:]) ** 2, axis=0)) / truth.std(axis=0) for each in (before, after)
    ]
    coverage = np.mean((stacked(after, "_lower") <= truth[200:]) & (truth[200:] <= stacked(after, "_upper")))
    return [
        errors[0].mean(),
        *errors[1],
        coverage,
        between - began,
        ended - between,
        (between - began) / (ended - between),
    ]


def updates() -> str:
    """Lorenz-63 with 5% noise: 200 rows of all three states, and then 100 of x alone. Five seeds."""
    rows = np.array(each_of(_lorenz_update, range(5)))
    header = ["", "Error before", "x", "y", "z", "Coverage", "`update`, s", "New fit, s", "Ratio"]
    worst = np.where(np.arange(rows.shape[1]) == 4, rows.min(axis=0), rows.max(axis=0))
    return table_of(header, [["Median", *np.median(rows, axis=0)], ["Worst", *worst]])


def _cases(counts: Sequence[int]) -> list[list[Any]]:
    family, rows = FAMILIES["advection"], []
    (runs, points), times = _observed(family, 0), np.linspace(0, AHEAD * family.span, 31)
    model = gpopinf.fit(runs, parameters=points)
    for count in counts:
        tracemalloc.start()
        began, forecast = time.perf_counter(), gpopinf.predict(model, times, parameters=family.unseen(count), draws=100)
        seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = (f"{size / 1e6:.0f}" for size in (forecast.nbytes, peak - forecast.nbytes))
        rows.append([count, f"{seconds:.1f}", f"{1e3 * seconds / count:.0f}", *sizes])
    return rows


def cases() -> str:
    """One call for many cases of advection, at 31 times with 100 draws, while memory is traced."""
    return table_of(["Cases", "s", "ms each", "Result, MB", "Peak beyond it, MB"], _quietly(_cases, (100, 1000)))


PARTS = {part.__name__: part for part in (families, suggestions, updates, cases)}


def main(names: Sequence[str] = ()) -> None:
    """Print these parts, or all, as Markdown."""
    for name in names or PARTS:
        print(f"{PARTS[name].__doc__}\n\n{PARTS[name]()}\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
