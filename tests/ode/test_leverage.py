"""The leverage of a population's measurements, against the hat matrix of a linear mixed model."""

import numpy as np
import pytest
from ode_problems import problem_of

from gpopinf.ode.estimate.likelihood import POISSON_SIZE, Likelihood
from gpopinf.ode.population.linearised import LinearMixed

PARABOLAS = {
    "equations": {"y": "a + b*t"},
    "parameters": {"a": {"varies": True}, "b": {}},
    "initial": {"time": 0, "y": 0},
    "noise": "constant",
}


@pytest.mark.parametrize("spread", [0.02, 0.2, 2.0])
def test_the_leverage_is_the_diagonal_of_the_hat_matrix(spread):
    """Subject i has y = (a + uᵢ) t + b t² / 2 + noise, where uᵢ ~ N(0, spread²)."""
    subjects = 4
    times = np.array([0.5, 1.0, 2.0, 3.5])
    generator = np.random.default_rng(0)
    noise_sd = generator.uniform(0.2, 0.6, subjects * len(times))
    values = times + times**2 / 2 + 0.4 * generator.standard_normal((subjects, len(times)))
    problem = problem_of(PARABOLAS, ["y"], times, values[:, :, None])
    likelihood = Likelihood(problem, noise_sd, np.array([POISSON_SIZE]))
    found = LinearMixed.about(likelihood, np.ones(len(problem.names))).leverage(np.log([spread, 1.0]))

    fixed_effects = np.tile(np.column_stack([times, times**2 / 2]), (subjects, 1))
    random_effects = np.kron(np.eye(subjects), times[:, None])
    design = np.hstack([fixed_effects, random_effects]) / noise_sd[:, None]
    prior_precision = np.diag([0, 0] + [spread**-2] * subjects)
    hat = design @ np.linalg.solve(design.T @ design + prior_precision, design.T)
    np.testing.assert_allclose(found, hat.diagonal(), rtol=1e-3)
