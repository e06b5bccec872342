"""How often the intervals of populations, and of ODEs with process noise, hold the truth.

python benchmarks/populations.py --seeds 50 flasks-3 oral-12 logistic
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import gpopinf
from gpopinf import expressions

ODEBENCH = Path(__file__).resolve().parents[2] / "shared/data/ode/odebench.json"
Held = dict[str, list[float]]  # for each kind of interval, the share of each that held


def _holds(row: dict[str, float], truth: float) -> float:
    """An open end is None."""
    return float((row["lower"] is None or row["lower"] <= truth) and (row["upper"] is None or truth <= row["upper"]))


def _inside(forecast: Any, name: str, truths: np.ndarray) -> float:
    return float(np.mean((forecast[f"{name}_lower"].values <= truths) & (truths <= forecast[f"{name}_upper"].values)))


def _population(
    equations: dict[str, Any],
    truth: dict[str, tuple[float, float]],
    curve: Callable[..., np.ndarray],
    times: np.ndarray,
    noise: tuple[float, float],
    count: int,
    generator: np.random.Generator,
) -> Held:
    """`truth` has each typical value and spread. `noise` has its constant and its proportional size."""

    def subjects(many: int) -> np.ndarray:
        return curve(times, *(a * np.exp(b * generator.standard_normal((many, 1))) for a, b in truth.values()))

    values = subjects(count)
    values = values + np.hypot(noise[0], noise[1] * values) * generator.standard_normal(values.shape)
    table = pd.DataFrame({"id": np.repeat(range(count), len(times)), "t": np.tile(times, count), "y": values.ravel()})
    model = gpopinf.estimate(table, equations, group="id")
    summary, forecast = gpopinf.summary(model), gpopinf.predict(model, times[1:], new_experiment=True)
    return {
        "typical values": [_holds(summary["parameters"][name], value) for name, (value, _) in truth.items()],
        "spreads": [_holds(row, truth[name][1]) for name, row in summary["spreads"].items()],
        "new subjects": [_inside(forecast, "y", subjects(200)[:, 1:])],
    }


def flasks(count: int, generator: np.random.Generator) -> Held:
    """Decay at a rate that varies by 15%, from a start that is estimated for each flask."""
    equations = {"equations": {"y": "-k * y"}, "parameters": {"k": {"min": 0, "varies": True}}}
    times = np.linspace(0, 10, 6)
    return _population(
        equations, {"k": (0.25, 0.15)}, lambda t, k: 100 * np.exp(-k * t), times, (1.5, 0), count, generator
    )


def oral(count: int, generator: np.random.Generator) -> Held:
    """One oral dose, with all three parameters varying."""
    equations = {
        "equations": {"gut": "-ka * gut", "A": "ka * gut - CL / V * A"},
        "parameters": {name: {"min": 0, "varies": True} for name in ("ka", "CL", "V")},
        "initial": {"time": 0, "gut": 320, "A": 0},
        "observe": {"y": "A / V"},
    }

    def curve(t: np.ndarray, ka: np.ndarray, clearance: np.ndarray, volume: np.ndarray) -> np.ndarray:
        return 320 * ka / (ka * volume - clearance) * (np.exp(-clearance / volume * t) - np.exp(-ka * t))

    truth, times = {"ka": (1.5, 0.5), "CL": (2.7, 0.3), "V": (30, 0.2)}, np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
    return _population(equations, truth, curve, times, (0.1, 0.08), count, generator)


def _driven(
    rate: str,
    truth: dict[str, float],
    step: Callable[[np.ndarray, np.ndarray], np.ndarray],
    start: float,
    noise: tuple[float, float],
    generator: np.random.Generator,
) -> Held:
    """Twenty measurements, a unit of time apart. `step` takes the state and a standard normal 0.01 further."""
    states, path = np.full(200, start), []
    for k in range(2401):
        if k % 100 == 0:
            path.append(states)
        states = step(states, generator.standard_normal(1 if k < 1900 else 200))  # the futures part after the data
    past, times = np.array(path)[:20, 0], np.arange(25.0)
    values = past + np.hypot(noise[0], noise[1] * past) * generator.standard_normal(20)
    equations = {"equations": {"y": rate}, "parameters": {name: {"min": 0} for name in truth}, "process_noise": ["y"]}
    model = gpopinf.estimate({"t": times[:20], "y": values}, equations)
    table = gpopinf.summary(model)["parameters"]
    return {
        "parameters": [_holds(table[name], value) for name, value in truth.items()],
        "past states": [_inside(gpopinf.predict(model, times[:20]), "y", past)],
        "future states": [_inside(gpopinf.predict(model, times[20:]), "y", np.array(path)[20:].T)],
    }


def logistic(generator: np.random.Generator) -> Held:
    """Growth whose rate fluctuates, counted with an error of 5%."""

    def step(y: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return y + 0.01 * 0.5 * y * (1 - y / 100) + 0.01 * y * normal

    return _driven("r * y * (1 - y / K)", {"r": 0.5, "K": 100}, step, 5.0, (0, 0.05), generator)


def cooling(generator: np.random.Generator) -> Held:
    """Relaxation to a level, with additive noise."""

    def step(y: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return y + 0.01 * 0.3 * (20 - y) + 0.15 * normal

    return _driven("k * (level - y)", {"k": 0.3, "level": 20}, step, 60.0, (0.7, 0), generator)


def odebench(generator: np.random.Generator) -> Held:
    """Each system's own equations, from 50 times with 5% noise and no guess. A fit is wrong if its R² is under 0.9."""
    held: Held = {"intervals": [], "right or warned": []}
    times = np.linspace(0, 10, 50)
    for system in json.loads(ODEBENCH.read_text()):
        states = [f"x_{k}" for k in range(len(system["rates"]))]
        truth = {f"c_{k}": value for k, value in enumerate(system["constants"])}
        if not truth:
            continue
        trees = [expressions.parse(rate.replace("cot(", "1/tan("), [*states, *truth], "") for rate in system["rates"]]

        def rates(_: float, x: np.ndarray, trees: Any = trees, states: Any = states, truth: Any = truth) -> list[float]:
            return [expressions.evaluate(tree, truth | dict(zip(states, x, strict=True))) for tree in trees]

        path = solve_ivp(rates, (0, 10), system["starts"][0], "LSODA", times, rtol=1e-10, atol=1e-12).y
        data = dict(zip(states, path * (1 + 0.05 * generator.standard_normal(path.shape)), strict=True))
        texts = [rate.replace("cot(", "1/tan(") for rate in system["rates"]]
        equations = {"equations": dict(zip(states, texts, strict=True)), "parameters": list(truth)}
        model = gpopinf.estimate({"t": times, **data}, equations)
        summary, curve = gpopinf.summary(model), gpopinf.predict(model, times)[states].to_dataarray().values
        is_right = np.sum((curve - path) ** 2) < 0.1 * np.sum((path - path.mean(axis=1, keepdims=True)) ** 2)
        held["right or warned"].append(float(is_right or bool(summary["warnings"])))
        held["intervals"] += [_holds(summary["parameters"][name], value) for name, value in truth.items()]
        print(
            system["id"],
            "right" if is_right else "wrong",
            held["intervals"][-len(truth) :],
            len(summary["warnings"]),
            file=sys.stderr,
        )
    return held


CASES: dict[str, Callable[[np.random.Generator], Held]] = {
    **{f"flasks-{count}": partial(flasks, count) for count in (3, 8, 30)},
    **{f"oral-{count}": partial(oral, count) for count in (3, 12, 30, 320)},
    "logistic": logistic,
    "cooling": cooling,
    "odebench": odebench,
}


def score(case: str, seeds: int) -> dict[str, float]:
    """The share of each kind of interval that held, and the CPU seconds of one seed."""
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = [CASES[case](np.random.default_rng([seed, *case.encode()])) for seed in range(seeds)]
    shares = {kind: float(np.mean([each[kind] for each in results])) for kind in results[0]}
    return shares | {"seconds": (time.process_time() - began) / seeds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The coverage of intervals for populations and process noise.")
    parser.add_argument("cases", nargs="+", choices=list(CASES))
    parser.add_argument("--seeds", type=int, default=50)
    arguments = parser.parse_args()
    for name in arguments.cases:
        if name == "odebench" and not ODEBENCH.exists():
            print(f"odebench is skipped: there is no {ODEBENCH}.")
            continue
        print(name, *(f"{kind} {value:.3f};" for kind, value in score(name, arguments.seeds).items()), flush=True)
