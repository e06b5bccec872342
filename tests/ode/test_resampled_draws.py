"""Draws by refitting, against a model whose refits have a closed form."""

import numpy as np
import pytest
from ode_problems import problem_of
from scipy import stats

from gpopinf.ode.estimate.laplace import fit_with_noise
from gpopinf.ode.estimate.noise import provisional_likelihood
from gpopinf.ode.estimate.optima import Solution
from gpopinf.ode.estimate.resampling import resample

TIMES = np.arange(1.0, 13)
LINE = {"equations": {"y": "a"}, "parameters": {"a": {"min": 0}}, "initial": {"time": 0, "y": 0}, "noise": "log-normal"}


@pytest.mark.parametrize("slope", [1e-4, 1.0, 1e4])
def test_the_slope_of_a_line_with_log_normal_noise_is_log_normal(slope):
    """log y = log a + log t + ε, so a refit moves log a by the mean of its noise. The noise comes in opposite pairs."""
    values = slope * TIMES * np.random.default_rng(0).lognormal(0, 1, len(TIMES))
    problem = problem_of(LINE, ["y"], TIMES, [values[:, None]])
    solution = Solution.about(fit_with_noise(provisional_likelihood(problem), np.array([slope])), seed=0)

    draws = resample([solution], degrees_of_freedom=1e16, seed=0)[:, 0]

    logs = np.log(values / TIMES)
    standardised = (np.log(draws) - logs.mean()) / stats.sem(logs)
    assert standardised.std() == pytest.approx(1, abs=0.1)
    lower = np.quantile(standardised, [0.05, 0.15, 0.3])
    upper = np.quantile(standardised, [0.95, 0.85, 0.7])
    assert lower == pytest.approx(-upper, abs=1e-3)
