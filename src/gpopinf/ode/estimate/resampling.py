"""Draws of the unknowns where the likelihood is far from Gaussian: refits to data with fresh noise.

Each draw minimises ‖r(x) + ε‖² for its own ε. In a linear model that is exactly the Gaussian; otherwise it follows
curved valleys and open ends as the profiles do. A draw starts at the profiles' node that suits its ε best, and all
the draws then take damped Gauss–Newton steps together, each with the Jacobian of its node.
"""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.ode.estimate.draws import draw_unknowns
from gpopinf.ode.estimate.laplace import root
from gpopinf.ode.estimate.optima import Solution
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report

_DRAWS = 500
_DAMPINGS = (1e-9, 1e-9, 1e-4, 1e-4, 1e-2, 1e-2)  # beside the curvature; each is tried straight and in logarithms
_SHORTER = 0.5  # a draw whose step failed in both ways goes on with this share of it
_UNNOTICED = 0.01  # the error of a rough solution, in sds of the noise
_TIE = 0.01  # in χ²: nodes along a flat valley fit alike, and are chosen at random


def resample(solutions: Sequence[Solution], degrees_of_freedom: float, seed: int) -> Array:
    """(draws, unknowns). Each solution gets a share in proportion to its likelihood."""
    report("Drawing from the likelihood")
    generator, costs = Stream.ODE_RESAMPLING.generator(seed), np.array([each.optimum.cost for each in solutions])
    widening = np.median(solutions[0].uncertainty.covariance.diagonal() / solutions[0].uncertainty.curvature.diagonal())
    weights = np.exp((costs.min() - costs) / (2 * widening))
    parts = []
    for solution, count in zip(solutions, np.ceil(_DRAWS * weights / weights.sum()).astype(int), strict=True):
        variance = widening * degrees_of_freedom / generator.chisquare(degrees_of_freedom, (count, 1))
        noise = np.sqrt(variance) * paired_normal(generator, count, len(solution.optimum.jacobian))
        parts.append(_gaussian(solution, count, seed) if solution.quick else _refitted(solution, noise, generator))
    return np.vstack(parts)


def _gaussian(solution: Solution, count: int, seed: int) -> Array:
    problem, own = solution.optimum.noise.likelihood.problem, solution.uncertainty
    freedom, bounds = float(np.median(own.degrees_of_freedom)), (problem.lower, problem.upper)
    return draw_unknowns(solution.optimum.x, root(own.covariance), own.logarithmic, freedom, bounds, count, seed)


def _refitted(solution: Solution, noise: Array, generator: np.random.Generator) -> Array:
    optimum, likelihood = solution.optimum, solution.optimum.noise.likelihood
    problem = likelihood.problem
    nodes = np.unique([optimum.x, *(node.x for profile in solution.profiles for node in profile.nodes)], axis=0)
    at_nodes = likelihood.at(nodes)
    nodes, at_nodes = (array[np.isfinite(at_nodes).all(axis=1)] for array in (nodes, at_nodes))
    misfit = np.sum(at_nodes**2, axis=1) + 2 * noise @ at_nodes.T
    home = np.argmin(misfit + _TIE * generator.random(misfit.shape), axis=1)
    x, residuals, share = nodes[home], at_nodes[home] + noise, np.ones((len(noise), 1))
    rough = likelihood.at(nodes[homes := np.unique(home)], fine=False)
    factors, fine = {}, not (np.abs(rough - at_nodes[homes]) < _UNNOTICED).all()
    for node in homes:
        jacobian = np.nan_to_num(likelihood.linearise(nodes[node])[1])
        norms = np.linalg.norm(jacobian, axis=0)
        norms[norms == 0] = 1.0
        factors[node] = (*np.linalg.svd(jacobian / norms, full_matrices=False), norms)
    for turn, damping in enumerate(_DAMPINGS):
        step = np.empty_like(x)
        for node, (left, values, right, norms) in factors.items():
            step[home == node] = -(residuals[home == node] @ left * values / (values**2 + damping)) @ right / norms
        step *= share
        if turn % 2:
            step = np.where(x == 0, step, x * np.expm1(np.clip(step / np.where(x == 0, 1, x), -2, 2)))
        # A step may not leave the profiles' range by far: the node's Jacobian says nothing of what lies there.
        span = np.ptp(nodes, axis=0)
        trial = np.clip(x + step, nodes.min(axis=0) - span / 2, nodes.max(axis=0) + span / 2)
        trial = np.clip(trial, problem.lower, problem.upper)
        tried = likelihood.at(trial, fine=fine) + noise
        better = np.sum(tried**2, axis=1) < np.sum(residuals**2, axis=1)
        x[better], residuals[better] = trial[better], tried[better]
        share[~better] *= _SHORTER if turn % 2 else 1.0
    idle = ~optimum.jacobian.any(axis=0)
    sd = np.sqrt(solution.uncertainty.covariance.diagonal())
    return np.clip(x + idle * sd * generator.standard_normal(x.shape), problem.lower, problem.upper)
