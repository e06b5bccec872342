"""Small data sets with known answers, and the checks that many tests share."""

from pathlib import Path
from typing import NamedTuple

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

# Parts of the warnings that many tests' data give rise to.
NO_SKILL = "has little or no skill"
OUT_OF_RANGE = "the forecast is far outside the range of the data"
NEW_INPUTS = "the inputs drive the system as none in the data did"
CORRELATED = "the residuals are not independent"


def allow_warnings(*patterns):
    """Mark a test whose data may give ModelWarnings that are not its subject. Each pattern is a regular expression.

    Any other warning fails the test. A pattern cannot hold a colon, which separates the fields of a filter.
    """
    return pytest.mark.filterwarnings(*(f"ignore:.*{pattern}:gpopinf.ModelWarning" for pattern in patterns))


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


class Band(NamedTuple):
    """How a 95% band compares with the truth."""

    coverage: float  # the share of the truth that is inside it
    error: float  # the RMS error of the forecast
    sd: float  # the RMS of the standard deviations that its width stands for


def band(forecast, name, truth, rounding=0.0):
    """Compare a variable's band with the truth, which counts as inside it if it is within `rounding` of it."""
    mean, lower, upper = (np.asarray(forecast[name + suffix]) for suffix in ("", "_lower", "_upper"))
    truth = np.asarray(truth)
    inside = (lower - rounding <= truth) & (truth <= upper + rounding)
    error = np.sqrt(np.mean((mean - truth) ** 2))
    sd = np.sqrt(np.mean((upper - lower) ** 2)) / (2 * 1.96)
    return Band(inside.mean(), error, sd)


def assert_calibrated(*bands, coverage, width):
    """The bands hold more than `coverage` of the truth, and are less than `width` times as wide as their errors need.

    The errors of one forecast are so correlated that a good band often holds all of the truth. So the upper limit is
    on the width, as the inverse of the standardised errors' RMS. That is 1 on average for a calibrated band.
    """
    found_coverage = np.mean([each.coverage for each in bands])
    found_width = 1 / np.sqrt(np.mean([(each.error / each.sd) ** 2 for each in bands]))
    assert found_coverage > coverage, f"the band holds only {found_coverage:.1%} of the truth"
    assert found_width < width, f"the band is {found_width:.2f} times as wide as its errors need"
