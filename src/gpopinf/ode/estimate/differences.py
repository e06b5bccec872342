"""A test of whether experiments differ in a parameter that the equations make them share."""

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc

from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

_SIGNIFICANCE_LEVEL = 0.01  # for all the parameters together, by Bonferroni's correction


def differing_parameters(problem: OdeProblem, residuals: Array, jacobian: Array, informative: Array) -> list[str]:
    """The names of the shared parameters in which the experiments differ, the most significant first.

    Each gets an F test, in the linearised fit, of one value for each experiment against one value for all.
    `residuals` and `informative` are (measurements,), and `jacobian` is (measurements, unknowns).
    """
    experiment_count = len(problem.experiments)
    if experiment_count < 2 or not np.isfinite(jacobian).all():
        return []
    rows = informative & (problem.sides == 0)
    membership = problem.experiment[rows, None] == np.arange(experiment_count)
    jacobian = unit_columns(jacobian[rows])

    # Project out what the existing unknowns can fit.
    basis = orth(jacobian, 1e-6)
    unexplained = residuals[rows] - basis @ (basis.T @ residuals[rows])

    p_values = {}
    for column, (name, parameter) in enumerate(problem.ode.parsed.spec.parameters.items()):
        if parameter.each:
            continue
        # Split the parameter's column into one for each experiment.
        split_columns = unit_columns(membership * jacobian[:, [problem.layout.theta_index[0, column]]])
        split_columns -= basis @ (basis.T @ split_columns)

        # The sum of squares that these columns explain, and their rank.
        eigenvalues, eigenvectors = np.linalg.eigh(split_columns.T @ split_columns)
        kept = eigenvalues > 1e-8
        explained = np.sum((unexplained @ split_columns @ eigenvectors[:, kept]) ** 2 / eigenvalues[kept])
        rank = int(kept.sum())

        degrees_of_freedom = len(unexplained) - basis.shape[1] - rank
        if rank > 0 and degrees_of_freedom > 0:
            residual_variance = max((unexplained @ unexplained - explained) / degrees_of_freedom, 1e-300)
            p_values[name] = fdtrc(rank, degrees_of_freedom, explained / rank / residual_variance)

    significant = [name for name, p_value in p_values.items() if p_value * len(p_values) < _SIGNIFICANCE_LEVEL]
    return sorted(significant, key=lambda name: p_values[name])


def unit_columns(matrix: Array) -> Array:
    """The matrix with each column scaled to unit length. A column of zeros stays as it is."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.asarray(matrix / np.where(norms > 0, norms, 1))
