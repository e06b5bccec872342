"""Small data sets with known answers."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="the public data in ../shared are not here")

DECAY = {"equations": {"y": "-k*y"}, "parameters": ["k"]}
SIR = {
    "equations": {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I"},
    "parameters": ["beta", "gamma"],
    "constants": {"N": 1000},
    "initial": {"time": 0, "S": 995, "I": 5},
}


def waves(times, noise=0.0, seed=0, points=40):
    """Two travelling waves in two variables of very different sizes: exactly a linear model of rank 4."""
    t, x = np.asarray(times, dtype=float)[:, None], np.linspace(0, 2 * np.pi, points, endpoint=False)
    errors = noise * np.random.default_rng(seed).standard_normal((2, len(t), points))
    u = np.sin(x - t) + 0.5 * np.cos(2 * x + 1.7 * t) + errors[0]
    p = 1e5 + 300 * (np.cos(x - t) - 0.4 * np.sin(2 * x + 1.7 * t) + errors[1])
    variables = {"u": (("time", "x"), u, {"units": "m/s"}), "p": (("time", "x"), p, {"units": "Pa"})}
    return xr.Dataset(variables, {"time": t[:, 0], "x": ("x", x, {"units": "m"})})


def uneven(count, end, seed=0):
    return np.sort(np.append(np.random.default_rng(seed).uniform(0, end, count - 2), [0, end]))


def solution(rate, start, times, **options):
    """(times, states), by SciPy, from time zero."""
    return solve_ivp(rate, (0, times[-1]), start, t_eval=times, rtol=1e-11, atol=1e-13, **options).y.T


def epidemic(times, noise=0.0, seed=0, start=(995, 5)):
    """The SIR model with β = 0.8 and γ = 0.25, with proportional noise."""
    states = solution(lambda _, y: [-0.8e-3 * y[0] * y[1], 0.8e-3 * y[0] * y[1] - 0.25 * y[1]], start, times)
    states *= 1 + noise * np.random.default_rng(seed).standard_normal(states.shape)
    return {"time": np.asarray(times, dtype=float), "S": states[:, 0], "I": states[:, 1]}


def relative(found, expected):
    return np.linalg.norm(np.asarray(found) - np.asarray(expected)) / np.linalg.norm(expected)
