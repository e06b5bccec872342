"""Further systems: fields to forecast, and ODEs whose parameters are estimated."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import gpopinf
from benchmarks.cases import print_header, print_row
from gpopinf.forecast.scores import parameter_scores, score

_X = np.linspace(0, 2 * np.pi, 64, endpoint=False)


def _d(u: np.ndarray, order: int) -> np.ndarray:
    return np.fft.irfft((1j * np.arange(33)) ** order * np.fft.rfft(u))


def _pair(rates: Callable[[np.ndarray, np.ndarray], Any]) -> Callable[[float, np.ndarray], np.ndarray]:
    return lambda _, y: np.concatenate(rates(*np.split(y, 2)))


# The right-hand side, the start, the horizon, and the number of variables.
FIELDS: dict[str, tuple[Any, Any, float, int]] = {
    "Korteweg–de Vries": (lambda _, u: -u * _d(u, 1) - 0.05 * _d(u, 3), 1 + 0.1 * np.cos(_X), 40, 1),
    "Shallow water": (
        _pair(lambda h, v: (-_d(h * v, 1), 0.02 * _d(v, 2) - v * _d(v, 1) - _d(h, 1))),
        np.append(1 + 0.05 * np.exp(np.cos(_X)), 0 * _X),
        30,
        2,
    ),
    "Brusselator with diffusion": (
        _pair(lambda u, v: (1 + u * u * v - 3.3 * u + 0.1 * _d(u, 2), 2.3 * u - u * u * v + 0.1 * _d(v, 2))),
        np.append(1 + 0.3 * np.sin(_X), 2.3 + 0.3 * np.cos(_X)),
        40,
        2,
    ),
    "Kuramoto–Sivashinsky": (
        lambda _, u: -u * _d(u, 1) - _d(u, 2) - 0.08 * _d(u, 4),
        np.cos(_X) * (1 + np.sin(_X)),
        30,
        1,
    ),
    "FitzHugh–Nagumo": (
        lambda _, y: [3 * (y[0] - y[0] ** 3 / 3 + y[1]), (0.2 - y[0] - 0.2 * y[1]) / 3],
        [-1, 1],
        50,
        2,
    ),
    "Pendulum": (lambda _, y: [y[1], -np.sin(y[0]) - 0.05 * y[1]], [2, 0], 60, 2),
    "Rössler": (
        lambda _, y: [-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - 5.7)],
        [5, 0, 0.2],
        60,
        3,
    ),
}


@cache
def _solution(name: str) -> xr.Dataset:
    rate, start, horizon, count = FIELDS[name]
    times = np.linspace(0, horizon, 601)
    parts = np.split(solve_ivp(rate, (0, horizon), start, "LSODA", times, rtol=1e-8, atol=1e-10).y.T, count, axis=1)
    return xr.Dataset({f"u{k}": (("time", "x"), part) for k, part in enumerate(parts)}, {"time": times})


def _forecast_scores(name: str, seed: int) -> list[float]:
    """100 random times in the first half, with 5% noise; scored over the second half alone."""
    truth, generator = _solution(name), np.random.default_rng(seed)
    data = truth.isel(time=[0, *np.sort(1 + generator.choice(299, 98, replace=False)), 300])
    data = data.map(lambda u: u + 0.05 * float(np.sqrt(u.var("time").mean())) * generator.standard_normal(u.shape))
    future = truth.isel(time=slice(302, None, 2))
    forecast = gpopinf.predict(gpopinf.fit(data, until=float(truth["time"][-1])), future["time"].values)
    return [*score(forecast, future).values(), bool(gpopinf.summary(forecast)["warnings"])]


# The equations file, the true parameters, the true initial state, and the times.
ODES: dict[str, tuple[dict[str, Any], dict[str, float], list[float], np.ndarray]] = {
    "Michaelis–Menten": (
        {"equations": {"S": "-V*S/(K + S)", "P": "V*S/(K + S)"}, "initial": {"P": 0}},
        {"V": 3e-3, "K": 0.4},
        [2, 0],
        np.linspace(0, 1500, 16),
    ),
    "FitzHugh–Nagumo, one state seen": (
        {"equations": {"V": "c*(V - V^3/3 + R)", "R": "-(V - a + b*R)/c"}, "observe": {"V": "V"}},
        {"a": 0.2, "b": 0.2, "c": 3},
        [-1, 1],
        np.linspace(0, 20, 81),
    ),
    "Robertson (stiff), B unseen": (
        {
            "equations": {"A": "-k1*A + k3*B*C", "B": "k1*A - k3*B*C - k2*B^2", "C": "k2*B^2"},
            "constants": {"k2": 3e7},
            "initial": {"time": 0, "A": 1, "B": 0, "C": 0},
            "observe": {"A": "A", "C": "C"},
        },
        {"k1": 0.04, "k3": 1e4},
        [1, 0, 0],
        np.geomspace(0.1, 1e4, 20),
    ),
    "Oral dose, gut unseen": (
        {
            "equations": {"G": "-ka*G", "C": "ka*G/V - ke*C"},
            "constants": {"V": 30},
            "initial": {"time": 0, "G": 500, "C": 0},
            "observe": {"C": "C"},
        },
        {"ka": 1.2, "ke": 0.15},
        [500, 0],
        np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12, 24]),
    ),
    "Damped oscillator, position seen": (
        {"equations": {"x": "v", "v": "-k*x - c*v"}, "observe": {"x": "x"}},
        {"k": 40, "c": 0.5},
        [1, -3],
        np.linspace(0, 8, 80),
    ),
    "Hill production": (
        {"equations": {"x": "1 - 0.2*x", "y": "V*x^n/(K^n + x^n) - d*y"}, "initial": {"x": 0, "y": 0}},
        {"V": 8, "K": 3, "n": 4, "d": 0.4},
        [0, 0],
        np.linspace(0, 25, 40),
    ),
    "Lorenz": (
        {"equations": {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"}},
        {"s": 10, "r": 28, "b": 8 / 3},
        [-8, 7, 27],
        np.linspace(0, 4, 101),
    ),
}


def _estimate_scores(name: str, seed: int) -> list[float]:
    """Noise of 5% of each column's standard deviation, and no guesses."""
    from gpopinf.expressions import evaluate, parse

    spec, true, start, times = ODES[name]
    states, values = list(spec["equations"]), true | spec.get("constants", {})
    trees = [parse(text, [*states, *values], name) for text in spec["equations"].values()]

    def rate(_: float, y: np.ndarray) -> list[float]:
        return [evaluate(tree, values | dict(zip(states, y, strict=True))) for tree in trees]

    solution = solve_ivp(rate, (0, times[-1]), start, "LSODA", times, rtol=1e-10, atol=1e-14).y
    noisy = solution + 0.05 * solution.std(axis=1, keepdims=True) * np.random.default_rng(seed).standard_normal(
        solution.shape
    )
    table = {"time": times} | {
        state: row for state, row in zip(states, noisy, strict=True) if state in spec.get("observe", states)
    }
    summary = gpopinf.summary(gpopinf.estimate(table, spec | {"parameters": list(true)}))
    return [*parameter_scores(summary["parameters"], true).values(), bool(summary["warnings"])]


def other_fields() -> None:
    print_header(
        "Other systems (5 seeds; the forecast half only)",
        "System",
        "error",
        "coverage",
        "least",
        "interval",
        "warned",
    )
    for name in FIELDS:
        rows = np.array([_forecast_scores(name, seed) for seed in range(5)])
        error, coverage, interval, _ = np.median(rows, axis=0)
        print_row(name, error, coverage, rows[:, 1].min(), interval, int(rows[:, 3].sum()))


def other_odes() -> None:
    print_header("Other ODEs (10 seeds)", "System", "parameter error", "worst", "intervals that hold", "warned")
    for name in ODES:
        rows = np.array([_estimate_scores(name, seed) for seed in range(10)])
        print_row(
            name,
            f"{np.median(rows[:, 0]):.1%}",
            f"{rows[:, 0].max():.1%}",
            f"{rows[:, 1].mean():.0%}",
            int(rows[:, 2].sum()),
        )
