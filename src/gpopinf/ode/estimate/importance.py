"""Draws from a density of a few variables, by adaptive multiple importance sampling (Cornuet and others, 2012)."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

from gpopinf.numerics import resampled_indices
from gpopinf.runtime.arrays import Array

LogDensity = Callable[[Array], Array]  # maps (points, d) to (points,), up to a constant

_ROUNDS = 5
_PROPOSAL_DEGREES_OF_FREEDOM = 5.0
_LARGEST_FIRST_SD = 2.0  # the first proposal's sd along a direction in which the density is flat
_DIFFERENCE_STEP = 1e-3


def mode_of(density: LogDensity, start: Array, iterations: int = 60) -> Array:
    """The mode of the density near `start`, (d,), by L-BFGS-B. The variables should be of order one, as logs are."""
    shifts = _DIFFERENCE_STEP / 10 * np.vstack([np.zeros(len(start)), np.eye(len(start))])

    def cost_and_gradient(point: Array) -> tuple[float, Array]:
        costs = -np.nan_to_num(density(point + shifts), nan=-1e12).clip(-1e12)
        forward_differences = (costs[1:] - costs[0]) / shifts[1, 0]
        return float(costs[0]), forward_differences

    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-7, "gtol": 1e-2}
    bounds = np.column_stack([start - 8, start + 8])
    result = optimize.minimize(cost_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.asarray(result.x)


def weighted_draws(density: LogDensity, mode: Array, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """About `count` points, (count, d), and their importance weights, which sum to one.

    Each round draws from a t distribution. The first is the Laplace approximation at the `mode`, and each later one is
    adapted to the weighted points so far.
    """
    centre = mode
    covariance = _laplace_covariance(density, mode)
    batch_size = count // _ROUNDS
    proposals = []
    points = np.zeros((0, len(mode)))
    log_densities = np.zeros(0)
    for _ in range(_ROUNDS):
        # The proposal is for the points divided by their standard deviations.
        sd = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(sd, sd)
        proposal = stats.multivariate_t(centre / sd, correlation, _PROPOSAL_DEGREES_OF_FREEDOM, allow_singular=True)
        proposals.append((proposal, sd))
        new_points = proposal.rvs(batch_size, random_state=generator).reshape(batch_size, -1) * sd
        points = np.vstack([points, new_points])
        log_densities = np.append(log_densities, density(new_points))

        # Every point is weighted as if it came from the mixture of all the proposals.
        log_proposals = [part.logpdf(points / part_sd) - np.log(part_sd).sum() for part, part_sd in proposals]
        log_mixture = special.logsumexp(log_proposals, axis=0)
        weights = special.softmax(np.where(np.isfinite(log_densities), log_densities - log_mixture, -1e300))

        # The weights are truncated as in Ionides (2008), so that no single point can dominate.
        weights = np.minimum(weights, len(weights) ** -0.5)
        weights /= weights.sum()

        # Move towards the weighted moments by n / (n + d), where n is the effective sample size.
        adaptation = 1 / (1 + len(mode) * (weights @ weights))
        centre = adaptation * weights @ points + (1 - adaptation) * centre
        deviations = points - centre
        covariance = adaptation * (deviations.T * weights) @ deviations + (1 - adaptation) * covariance
    return points, weights


def resampled(weights: Array, count: int, generator: np.random.Generator) -> Array:
    """`count` indices into the `weights`, by systematic resampling, in random order."""
    positions = (np.arange(count) + generator.random()) / count
    return generator.permutation(resampled_indices(weights, positions))


def _laplace_covariance(density: LogDensity, mode: Array) -> Array:
    """The inverse Hessian of −log density at the mode, by central differences, with a limit on its eigenvalues."""
    steps = _DIFFERENCE_STEP * np.eye(len(mode))
    corners = [
        mode + row_sign * steps[:, None] + column_sign * steps for row_sign in (1, -1) for column_sign in (1, -1)
    ]
    values = density(np.reshape(corners, (-1, len(mode)))).reshape(4, len(mode), len(mode))
    second_differences = np.nan_to_num(values[1] + values[2] - values[0] - values[3], posinf=0, neginf=0)
    hessian = second_differences / (2 * _DIFFERENCE_STEP) ** 2

    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    return np.asarray(eigenvectors / np.maximum(eigenvalues, _LARGEST_FIRST_SD**-2) @ eigenvectors.T)
