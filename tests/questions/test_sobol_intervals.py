"""The intervals of Sobol's indices, against SciPy's bootstrap, where the model's own error is negligible."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpopinf

NAMES = ["a", "b", "c"]
VARY = dict.fromkeys(NAMES, "uniform(1, 2)")


def scipy_intervals(function):
    """The half-widths of the first-order and total indices' 95% intervals from 1,024 samples, and the indices."""
    laws = [stats.uniform(1, 1)] * 3
    converged = stats.sobol_indices(func=function, n=2**15, dists=laws, rng=0)
    generator = np.random.default_rng(0)
    first, second = 1 + generator.random((2, 3, 1024))
    crossed = [function(np.where(np.arange(3)[:, None] == k, second, first)) for k in range(3)]
    values = np.array([function(first), function(second), *crossed])

    def indices(rows):
        sample = values[:, None, rows]
        result = stats.sobol_indices(func={"f_A": sample[0], "f_B": sample[1], "f_AB": sample[2:]}, n=1024)
        return np.append(result.first_order, result.total_order)

    bootstrap = stats.bootstrap([np.arange(1024)], indices, n_resamples=500, method="percentile", rng=generator)
    low, high = bootstrap.confidence_interval
    return (high - low) / 2, np.append(converged.first_order, converged.total_order)


def assert_intervals(explored, function):
    half_width, indices = scipy_intervals(function)
    table = gpopinf.summary(explored)["sobol"]["result"]
    rows = [table[name][order] for order in ("first", "total") for name in NAMES]
    estimates = np.array([row["estimate"] for row in rows])
    lower = np.array([row["lower"] for row in rows])
    upper = np.array([row["upper"] for row in rows])
    np.testing.assert_allclose((estimates - indices) / half_width, 0, atol=1.5)
    # Each end is a quantile of as few as 100 resamples, with a standard error of 0.14 half-widths.
    np.testing.assert_allclose((estimates - lower) / half_width, 1, atol=0.5)
    np.testing.assert_allclose((upper - estimates) / half_width, 1, atol=0.5)
    assert np.mean((upper - lower) / (2 * half_width)) == pytest.approx(1, abs=0.15)


def test_the_intervals_of_an_ode():
    times = np.arange(1.0, 9)
    noise = 1e-4 * np.random.default_rng(0).standard_normal((3, 8))
    data = {"time": times} | dict(zip("xyz", 1.5 * times + noise, strict=True))
    equations = {
        "equations": {"x": "a", "y": "b", "z": "c"},
        "parameters": NAMES,
        "initial": {"time": 0, "x": 0, "y": 0, "z": 0},
        "noise": {name: {"sd": 1e-4} for name in "xyz"},
    }
    quantity = "sin(20 * final(x)) + sin(30 * final(y)) + sin(40 * final(z))"
    explored = gpopinf.explore(gpopinf.estimate(data, equations), [0, 1], vary=VARY, quantities={"result": quantity})
    assert_intervals(explored, lambda p: np.sin(20 * p[0]) + np.sin(30 * p[1]) + np.sin(40 * p[2]))


def test_the_intervals_of_a_study():
    def function(p):
        return p[0] + 1.2 * p[1] - 0.9 * p[2]

    cases = 1 + stats.qmc.LatinHypercube(3, rng=0).random(30)
    table = pd.DataFrame(cases, columns=NAMES).assign(result=function(cases.T))
    assert_intervals(gpopinf.explore(gpopinf.fit(table, parameters=NAMES), vary=VARY), function)
