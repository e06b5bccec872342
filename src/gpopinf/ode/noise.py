"""Measurement noise with variance s²(c² + y²), column by column, by restricted maximum likelihood."""

from dataclasses import dataclass

import numpy as np

from gpopinf.arrays import Array
from gpopinf.ode.problem import OdeProblem

# c beside the column's largest value: proportional noise, mixtures, and constant noise; and their prior weights.
_KNEES = np.array([1e-7, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1e3])
_PRIORS = {
    "auto": np.array([0.3, 0.06, 0.06, 0.06, 0.06, 0.06, 0.4]),
    "proportional": np.eye(7)[0],
    "constant": np.eye(7)[-1],
    "equal": np.eye(7)[-1],
}
_LEAST_FREEDOM = 3.0  # a column with fewer degrees of freedom borrows the rest from the other columns
_RESOLUTION = 1e-7  # of the integrator, beside a column's size


@dataclass(frozen=True)
class Noise:
    """The noise of each measurement, and how well each shared variance is known."""

    sd: Array  # (measurements,)
    group: Array  # (measurements,), the index of the variance that each shares
    degrees_of_freedom: Array  # (groups,)


def first_weights(problem: OdeProblem) -> Array:
    """Standard deviations, up to a factor, for a fit that has no residuals yet."""
    kind, spread = problem.ode.parsed.spec.noise, problem.column_spread[problem.column]
    if kind == "equal":
        return np.full(len(spread), problem.column_spread.max())
    return np.hypot(problem.values, 0.1 * spread) if kind == "proportional" else spread


def estimate_noise(problem: OdeProblem, predictions: Array, leverage: Array, informative: Array) -> Noise:
    """`leverage` is each measurement's pull on its own prediction, which shrinks its residual.

    Only `informative` measurements count: one that repeats a known initial state has no noise to show.
    """
    kind = problem.ode.parsed.spec.noise
    group = np.zeros_like(problem.column) if kind == "equal" else problem.column
    squares, free = (problem.values - predictions) ** 2 * informative, (1 - leverage) * informative
    size = np.full(len(group), problem.column_size.max()) if kind == "equal" else problem.column_size[group]
    pooled = np.sum(squares / size**2) / max(free.sum(), 0.5)
    variance, degrees_of_freedom = np.empty(len(group)), np.empty(group.max() + 1)
    for k in range(len(degrees_of_freedom)):
        rows = group == k
        largest = max(np.abs(predictions[rows]).max(), np.abs(problem.values[rows]).max()) or 1.0
        shapes = _KNEES[:, None] ** 2 + (predictions[rows] / largest) ** 2 * (_KNEES[:, None] < 1)
        own = free[rows].sum()
        borrowed = max(_LEAST_FREEDOM - own, 0) * (len(degrees_of_freedom) > 1)
        degrees_of_freedom[k] = max(own + borrowed, 0.5)
        sums = (squares[rows] / shapes).sum(axis=1) + borrowed * pooled * size[rows][0] ** 2 / shapes.mean(axis=1)
        sums = np.maximum(sums, np.finfo(float).tiny)
        likelihood = -0.5 * (np.log(shapes) @ free[rows] + own * np.log(sums))
        likelihood[_PRIORS[kind] == 0] = -np.inf
        weights = _PRIORS[kind] * np.exp(likelihood - likelihood.max())
        variance[rows] = (weights * sums / degrees_of_freedom[k]) @ shapes / weights.sum()
    return Noise(np.maximum(np.sqrt(variance), _RESOLUTION * size), group, degrees_of_freedom)
