"""Draws from a density of a few variables, by adaptive multiple importance sampling (Cornuet and others, 2012)."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

from gpopinf.runtime.arrays import Array

LogDensity = Callable[[Array], Array]  # (points, d) to (points,), up to a constant
_ROUNDS = 5
_TAILS = 5.0  # the proposals' degrees of freedom
_WIDEST = 2.0  # the first proposal's sd along a direction in which the density is flat
_STEP = 1e-3


def mode_of(density: LogDensity, start: Array, iterations: int = 60) -> Array:
    """The variables should be of order one, as logarithms are."""
    shifts = _STEP / 10 * np.vstack([np.zeros(len(start)), np.eye(len(start))])

    def cost(point: Array) -> tuple[float, Array]:
        values = -np.nan_to_num(density(point + shifts), nan=-1e12).clip(-1e12)
        return float(values[0]), (values[1:] - values[0]) / shifts[1, 0]

    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-7, "gtol": 1e-2}
    box = np.column_stack([start - 8, start + 8])
    return np.asarray(optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=box, options=options).x)


def weighted_draws(density: LogDensity, mode: Array, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """About `count` points, (count, d), and their weights, which sum to one."""
    centre, covariance, batch = mode, _laplace(density, mode), count // _ROUNDS
    proposals, points, values = [], np.zeros((0, len(mode))), np.zeros(0)
    for _ in range(_ROUNDS):
        sd = np.sqrt(covariance.diagonal())
        proposals.append((stats.multivariate_t(centre / sd, covariance / np.outer(sd, sd), _TAILS, True), sd))
        fresh = proposals[-1][0].rvs(batch, random_state=generator).reshape(batch, -1) * sd
        points, values = np.vstack([points, fresh]), np.append(values, density(fresh))
        mixture = special.logsumexp([each.logpdf(points / sd) - np.log(sd).sum() for each, sd in proposals], axis=0)
        weights = special.softmax(np.where(np.isfinite(values), values - mixture, -1e300))
        # Truncated as Ionides (2008) does, so that one lucky point cannot stand for the whole.
        weights = np.minimum(weights, len(weights) ** -0.5)
        weights /= weights.sum()
        trust = 1 / (1 + len(mode) * (weights @ weights))
        centre = trust * weights @ points + (1 - trust) * centre
        covariance = trust * ((points - centre).T * weights) @ (points - centre) + (1 - trust) * covariance
    return points, weights


def resampled(weights: Array, count: int, generator: np.random.Generator) -> Array:
    """`count` indices, each as often as its weight says, shuffled."""
    marks = (np.arange(count) + generator.random()) / count
    return generator.permutation(np.searchsorted(np.cumsum(weights), marks).clip(max=len(weights) - 1))


def _laplace(density: LogDensity, mode: Array) -> Array:
    steps = _STEP * np.eye(len(mode))
    corners = [mode + a * steps[:, None] + b * steps for a in (1, -1) for b in (1, -1)]
    values = density(np.reshape(corners, (-1, len(mode)))).reshape(4, len(mode), len(mode))
    curvature = np.nan_to_num(values[1] + values[2] - values[0] - values[3], posinf=0, neginf=0) / (2 * _STEP) ** 2
    spectrum, vectors = np.linalg.eigh(curvature)
    return np.asarray(vectors / np.maximum(spectrum, _WIDEST**-2) @ vectors.T)
