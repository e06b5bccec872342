"""Forecasting tasks, and the tools that try them. It uses the public interface alone, so any release can run it.

`python -m benchmarks.skill_tasks TOOL SUITE SEEDS` prints one line of JSON for each task.
"""

import json
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.skill_systems import SYSTEMS, TIMES, sampled, truth_of

SHARED = Path(__file__).resolve().parents[2] / "shared"
_CASES = ("sine", "ringing-beam", "one-species", "mixing-waves", "sharp-rotor", "growth")


class Task(NamedTuple):
    group: str
    name: str
    noise: float
    times: np.ndarray
    values: np.ndarray  # (times, columns)
    future: np.ndarray
    truth: np.ndarray  # (future, columns)


def _task(group: str, name: str, truth: np.ndarray, noise: float, seed: int) -> Task:
    return Task(group, name, noise, *sampled(truth, noise, seed), TIMES[201:], truth[201:])


def systems(seeds: range) -> Iterator[Task]:
    for kind, members in SYSTEMS.items():
        for name in members:
            yield from (_task(kind, name, truth_of(kind, name), noise, seed) for noise in (0.1, 0.0) for seed in seeds)


def cases(seeds: range) -> Iterator[Task]:
    """New noise on the truths of the public cases. A wild value is off by ten times the signal's size."""
    import xarray as xr

    for name in _CASES:
        truth = (
            xr.load_dataset(SHARED / f"cases/skill/{name}-truth.nc")["u"].values.reshape(len(TIMES), -1).astype(float)
        )
        yield from (_task("cases", name, truth, 0.0 if name == "sharp-rotor" else 0.1, seed) for seed in seeds)
    for seed in seeds:
        generator, task = np.random.default_rng([seed, 1]), _task("cases", "growth-outliers", truth, 0.05, seed)
        wild = (generator.random(task.values.shape) < 0.02) * generator.choice([-10, 10], task.values.shape)
        yield task._replace(values=task.values + wild * np.sqrt(truth.var(axis=0).mean()))
        task = _task("cases", "growth-gaps", truth, 0.1, seed)
        yield task._replace(values=np.where(generator.random(task.values.shape) < 0.3, np.nan, task.values))


def flows(seeds: range) -> Iterator[Task]:
    """201 rows with 5% noise, and 20 to forecast."""
    times = np.arange(221.0)
    with np.load(SHARED / "data/fields/chaotic-flows.npz") as archive:
        for name, seed in ((name, seed) for name in archive.files for seed in seeds):
            truth = archive[name] / archive[name].std(axis=0)
            noisy = truth[:201] + 0.05 * np.random.default_rng([seed, *name.encode()]).standard_normal(
                truth[:201].shape
            )
            yield Task("flows", name, 0.05, times[:201], noisy, times[201:], truth[201:])


def gpopinf_forecast(task: Task) -> dict[str, Any]:
    import gpopinf

    began = time.process_time()
    model = gpopinf.fit({"t": task.times, "u": task.values}, until=task.future[-1])
    seconds, forecast = time.process_time() - began, gpopinf.predict(model, task.future)
    mean, lower, upper = (forecast["u" + end].values.reshape(task.truth.shape) for end in ("", "_lower", "_upper"))
    outside = np.maximum(lower - task.truth, 0) + np.maximum(task.truth - upper, 0)
    scores = {"coverage": np.mean(outside == 0), "interval": np.mean(upper - lower + 40 * outside)}
    return scores | {"mean": mean, "seconds": seconds, "warned": bool(gpopinf.summary(forecast)["warnings"])}


def _bop_dmd(times: np.ndarray, values: np.ndarray, rank: int, delays: int, future: np.ndarray) -> np.ndarray:
    from pydmd import BOPDMD

    mean, columns = values.mean(axis=0), values.shape[1]
    if delays > 1:  # delays need even times
        even = np.linspace(times[0], times[-1], len(times))
        values = np.column_stack([np.interp(even, times, column) for column in values.T])
        times = even[: len(even) - delays + 1]
    stacked = np.hstack([values[k : k + len(times)] - mean for k in range(delays)])
    stacked = np.column_stack([stacked, np.ones(len(times))])  # so that a constant can be a mode
    model = BOPDMD(svd_rank=rank, eig_constraints={"stable"}).fit(stacked.T, times)
    return model.forecast(future).real.T[:, :columns] + mean


def dmd_forecast(task: Task) -> dict[str, Any]:
    """PyDMD's BOP-DMD with stable eigenvalues, with its rank and delays chosen on the last quarter."""
    began, cut, misses = time.process_time(), int(0.75 * len(task.times)), {}
    for rank, delays in ((rank, delays) for rank in (3, 5, 7, 9, 13) for delays in (1, 6, 20)):
        if rank <= delays * task.values.shape[1] + 1:
            try:
                guess = _bop_dmd(task.times[:cut], task.values[:cut], rank, delays, task.times[cut:])
            except (ValueError, np.linalg.LinAlgError):
                continue
            misses[rank, delays] = np.nan_to_num(np.linalg.norm(guess - task.values[cut:]), nan=np.inf)
    mean = _bop_dmd(task.times, task.values, *min(misses, key=misses.__getitem__), task.future)
    return {"mean": mean, "seconds": time.process_time() - began}


def scored(task: Task, result: dict[str, Any]) -> dict[str, Any]:
    """The error is over that of predicting the training mean."""
    baseline = np.linalg.norm(task.truth - np.nanmean(task.values, axis=0))
    error = np.linalg.norm(result.pop("mean") - task.truth) / baseline
    return {"group": task.group, "name": task.name, "noise": task.noise, "error": error, **result}


SUITES = {"systems": systems, "cases": cases, "flows": flows}
TOOLS = {"gpopinf": gpopinf_forecast, "dmd": dmd_forecast}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tool, tasks = TOOLS[sys.argv[1]], list(SUITES[sys.argv[2]](range(int(sys.argv[3]))))
    tool(tasks[0])  # imports and compilation are not timed
    for each in tasks:
        print(json.dumps(scored(each, tool(each))), flush=True)
