"""Draws of the unknowns where the likelihood is far from Gaussian, by randomised maximum likelihood.

Each draw is a refit to the data with fresh noise ε: it minimises ‖r(x) + ε‖². In a linear model that gives exactly the
Gaussian; otherwise it follows curved valleys and open ends as the profiles do. A draw starts at the profiles' node that
suits its ε best, and all the draws then take damped Gauss–Newton steps together, each with the Jacobian of its node.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.ode.estimate.draws import draw_unknowns
from gpopinf.ode.estimate.laplace import covariance_root
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.optima import Solution
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report

_DRAWS = 500
_DAMPINGS = (1e-9, 1e-4, 1e-2)  # relative to the diagonal of JᵀJ; each is tried in x and then in log x
_STEP_REDUCTION = 0.5  # for a draw whose step failed in both ways
_NEGLIGIBLE_ERROR = 0.01  # of a rough solution, in standard deviations of the noise
_TIE_TOLERANCE = 0.01  # in χ²: nodes along a flat valley fit alike, and are chosen at random


def resample(solutions: Sequence[Solution], degrees_of_freedom: float, seed: int) -> Array:
    """Draws of x, (draws, unknowns). Each solution gets a share of them in proportion to its likelihood."""
    report("Drawing from the likelihood")
    generator = Stream.ODE_RESAMPLING.generator(seed)

    # The noise is inflated as the covariance of the best solution was.
    uncertainty = solutions[0].uncertainty
    inflation = np.median(uncertainty.covariance.diagonal() / uncertainty.unadjusted_covariance.diagonal())
    costs = np.array([solution.optimum.cost for solution in solutions])
    weights = np.exp((costs.min() - costs) / (2 * inflation))
    counts = np.ceil(_DRAWS * weights / weights.sum()).astype(int)

    draws = []
    for solution, count in zip(solutions, counts, strict=True):
        variance = inflation * degrees_of_freedom / generator.chisquare(degrees_of_freedom, (count, 1))
        noise = np.sqrt(variance) * paired_normal(generator, count, len(solution.optimum.jacobian))
        if solution.quick:
            draws.append(_laplace_draws(solution, count, seed))
        else:
            draws.append(_refitted_draws(solution, noise, generator))
    return np.vstack(draws)


def _laplace_draws(solution: Solution, count: int, seed: int) -> Array:
    """Draws from the t distribution about a solution that has no profiles."""
    problem = solution.optimum.problem
    uncertainty = solution.uncertainty
    return draw_unknowns(
        x=solution.optimum.x,
        factor=covariance_root(uncertainty.covariance),
        logarithmic=uncertainty.logarithmic,
        degrees_of_freedom=float(np.median(uncertainty.degrees_of_freedom)),
        bounds=(problem.lower, problem.upper),
        draws=count,
        seed=seed,
    )


class _JacobianSvd(NamedTuple):
    """The SVD of a Jacobian whose columns were divided by their `norms`."""

    left: Array
    singular_values: Array
    right: Array
    norms: Array

    @classmethod
    def at(cls, likelihood: Likelihood, x: Array) -> "_JacobianSvd":
        """Factorise ∂r/∂x at x."""
        jacobian = np.nan_to_num(likelihood.linearise(x)[1])
        norms = np.linalg.norm(jacobian, axis=0)
        norms[norms == 0] = 1.0
        left, singular_values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
        return cls(left, singular_values, right, norms)

    def steps(self, residuals: Array, damping: float) -> Array:
        """The Levenberg–Marquardt step for each row of `residuals`, (draws, unknowns)."""
        coefficients = residuals @ self.left * self.singular_values / (self.singular_values**2 + damping)
        return -coefficients @ self.right / self.norms


def _refitted_draws(solution: Solution, noise: Array, generator: np.random.Generator) -> Array:
    """For each row ε of `noise`, (draws, residuals), an x that approximately minimises ‖r(x) + ε‖²."""
    optimum = solution.optimum
    likelihood = optimum.noise.likelihood
    problem = optimum.problem

    nodes = np.unique([optimum.x, *(node.x for profile in solution.profiles for node in profile.nodes)], axis=0)
    node_residuals = likelihood.at(nodes)
    is_finite = np.isfinite(node_residuals).all(axis=1)
    nodes = nodes[is_finite]
    node_residuals = node_residuals[is_finite]

    # Each draw starts at the node with the least ‖r + ε‖² − ‖ε‖².
    costs = np.sum(node_residuals**2, axis=1) + 2 * noise @ node_residuals.T
    start_node = np.argmin(costs + _TIE_TOLERANCE * generator.random(costs.shape), axis=1)
    x = nodes[start_node]
    residuals = node_residuals[start_node] + noise

    # The quicker, rough solutions are used if they are accurate enough at those nodes.
    used_nodes = np.unique(start_node)
    rough_errors = np.abs(likelihood.at(nodes[used_nodes], fine=False) - node_residuals[used_nodes])
    fine = not (rough_errors < _NEGLIGIBLE_ERROR).all()
    jacobians = {node: _JacobianSvd.at(likelihood, nodes[node]) for node in used_nodes}

    # A step may not go far outside the profiles' range, where the nodes' Jacobians no longer apply.
    margin = np.ptp(nodes, axis=0) / 2
    lowest = nodes.min(axis=0) - margin
    highest = nodes.max(axis=0) + margin

    step_lengths = np.ones((len(noise), 1))
    for damping in _DAMPINGS:
        for in_logarithms in (False, True):
            step = np.empty_like(x)
            for node, jacobian in jacobians.items():
                step[start_node == node] = jacobian.steps(residuals[start_node == node], damping)
            step *= step_lengths
            if in_logarithms:
                log_step = np.clip(step / np.where(x == 0, 1, x), -2, 2)
                step = np.where(x == 0, step, x * np.expm1(log_step))

            trial = np.clip(np.clip(x + step, lowest, highest), problem.lower, problem.upper)
            trial_residuals = likelihood.at(trial, fine=fine) + noise
            is_better = np.sum(trial_residuals**2, axis=1) < np.sum(residuals**2, axis=1)
            x[is_better] = trial[is_better]
            residuals[is_better] = trial_residuals[is_better]
            if in_logarithms:
                step_lengths[~is_better] *= _STEP_REDUCTION

    # No refit moves an unknown that has no effect, so it is drawn from its Gaussian.
    has_no_effect = ~optimum.jacobian.any(axis=0)
    sd = np.sqrt(solution.uncertainty.covariance.diagonal())
    return np.clip(x + has_no_effect * sd * generator.standard_normal(x.shape), problem.lower, problem.upper)
