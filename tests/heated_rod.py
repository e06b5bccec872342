"""A heated rod in closed form, as a parameter study without noise."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

TIMES, RANGES = np.linspace(0, 3, 16), {"power": (100, 300), "k": (0.02, 0.08), "h": (0.4, 1.2)}
ROUNDING = 1e-9  # every run starts at exactly 300, where a band has no width


def temperatures(cases, x=None):
    """(cases, times, points)."""
    x, n = np.linspace(0, 1, 21) if x is None else x, np.arange(8)
    power, k, h = (np.asarray(cases[name], dtype=float).reshape(-1, 1, 1) for name in RANGES)
    rate, source = h + k * (np.pi * n) ** 2, np.where(n, 2, 1) * np.cos(0.35 * np.pi * n) * np.exp(-(n**2) / 12) / 5
    amplitudes = power * source * TIMES[:, None] * np.exp(-TIMES[:, None]) / (1 + rate * TIMES[:, None] / 2)
    return 300 + amplitudes @ np.cos(np.pi * n[:, None] * x)


def design(count, seed=0):
    shares = qmc.LatinHypercube(3, rng=seed).random(count)
    return pd.DataFrame(qmc.scale(shares, *np.array([*RANGES.values()]).T), columns=list(RANGES))


def inner(count, seed=1):
    """Cases that lie well inside the ranges."""
    middle = pd.Series({name: np.mean(ends) for name, ends in RANGES.items()})
    return middle + 0.75 * (design(count, seed) - middle)


def runs(cases, points=21):
    x = np.linspace(0, 1, points)
    return [xr.Dataset({"T": (("time", "x"), each)}, {"time": TIMES, "x": x}) for each in temperatures(cases, x)]


def error(found, truth):
    return float(np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth - truth.mean(axis=0)))
