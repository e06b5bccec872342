"""The size of the noise, column by column, by restricted maximum likelihood.

Gaussian noise has the variance s²(c² + y²), or s²y if the values are counts. `likelihood.py` has the other kinds.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gpopinf.ode.equations.schema import COUNTS
from gpopinf.ode.estimate.likelihood import POISSON_SIZE, Likelihood, hazard, positive
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

# c beside the column's largest value: proportional noise, mixtures, and constant noise; and their prior weights.
_KNEES = np.array([1e-7, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1e3])
_PRIORS = {"auto": np.array([0.3, 0.06, 0.06, 0.06, 0.06, 0.06, 0.4]), "proportional": np.eye(7)[0]}
_CONSTANT = np.eye(7)[-1]
_COUNT_PRIOR = 1.0  # whole numbers are as likely to be counts as to have any of the other shapes
_DECISIVE = 1.92  # the gain in log likelihood at which a shape is rejected, at the 5% level
_PLAUSIBLE = 0.05  # the least posterior weight of a shape that the data allow
_ANOTHER_SHAPE = 0.1  # the change in the ratios of the standard deviations that makes a shape a different one
_LEAST_FREEDOM = 3.0  # a column with fewer degrees of freedom borrows the rest from the other columns
_RESOLUTION = 1e-7  # of the integrator, beside a column's size
_KNOWN = 1e9  # the degrees of freedom of a variance that is not estimated
_BY_CHANCE = 1e-3  # scatter is held to exceed its stated size if chance would give it less often than this
_SIZES = np.geomspace(1e-2, 1e7, 1200)  # of a negative binomial, in steps of under 2%
_FIRST_SIZE = 10.0  # a scatter of 30%, so that a search weighs large and small counts alike
_CENSORED_ROUNDS = 20


@dataclass(frozen=True)
class Noise:
    """The noise of each measurement, and how well each shared variance is known."""

    likelihood: Likelihood
    group: Array  # (measurements,), the index of the variance that each shares
    degrees_of_freedom: Array  # (groups,)
    excess: dict[int, float]  # by column: scatter beside what its kind allows, where that is beyond chance
    size_limits: dict[int, tuple[float, float]]  # by column: the 95% limits of a negative binomial's size
    simplest: Array | None  # sd under the likeliest simple shape of `auto`, where the data allow it and others too


def first_weights(problem: OdeProblem) -> Likelihood:
    """For a fit that has no residuals yet: each column's misses count beside its own spread."""
    kinds, sd = problem.kinds[problem.column], problem.column_spread[problem.column]
    sd = np.where(kinds == "proportional", np.hypot(problem.values, 0.1 * sd), sd)
    sd[kinds == "equal"] = sd[kinds == "equal"].max(initial=0)
    sd[kinds == "log-normal"] = 1.0
    sd[np.isin(kinds, COUNTS)] = np.sqrt(_FIRST_SIZE)
    for column in np.flatnonzero(problem.kinds == "known"):
        errors = problem.errors[problem.column == column]
        sd[problem.column == column] *= errors * np.sqrt(np.mean(errors**-2.0))
    return Likelihood(problem, sd, np.full(len(problem.kinds), _FIRST_SIZE))


def estimate_noise(current: Likelihood, predictions: Array, leverage: Array, informative: Array) -> Noise:
    """`leverage` is each measurement's pull on its own prediction, which shrinks its residual.

    Only `informative` measurements count: one that repeats a known initial state has no noise to show.
    A censored one counts with its expected square, which depends on the noise in turn.
    """
    problem, free = current.problem, (1 - leverage) * informative
    shared = problem.kinds == "equal"
    group = np.unique(np.where(shared, -1, np.arange(len(shared)))[problem.column], return_inverse=True)[1]
    misses, censored = current.misses(predictions)[0] * current.sd, current.censored
    squares, sd = misses**2 * informative, current.sd
    for _ in range(_CENSORED_ROUNDS if len(censored) else 1):
        margin = problem.sides[censored] * misses[censored] / sd[censored]
        squares[censored] = sd[censored] ** 2 * (1 - margin * hazard(margin)) * informative[censored]
        (sd, simplest), degrees_of_freedom = _gaussian(problem, group, predictions, squares, free)
    degrees_of_freedom = np.maximum(degrees_of_freedom - np.bincount(group, free * (problem.sides != 0)), 0.5)

    size, excess, limits = np.full(len(shared), POISSON_SIZE), {}, {}
    for column in np.unique(problem.column[np.isin(problem.kinds, [*COUNTS, "known"])[problem.column]]).tolist():
        rows, kind = problem.column == column, problem.kinds[column]
        sd[rows] = problem.errors[rows] if kind == "known" else 1.0
        if not (used := rows & informative & (problem.sides == 0)).any():
            continue
        values, mean, own = problem.values[used], predictions[used], free[used].sum()
        if kind == "negative-binomial":
            size[column], limits[column] = _dispersion(values, positive(mean), leverage[used])
            continue
        # A count's mean is taken as one at least: below that, Pearson's statistic is far from χ².
        scatter = np.sum((values - mean) ** 2 / (sd[used] ** 2 if kind == "known" else np.maximum(mean, 1)))
        if own >= 1 and special.chdtrc(own, scatter) < _BY_CHANCE:
            excess[column] = float(np.sqrt(scatter / own))
            sd[rows] *= excess[column]
        else:
            degrees_of_freedom[group[rows][0]] = _KNOWN
    simplest = np.where(problem.kinds[problem.column] == "auto", simplest, sd)
    differs = np.ptp(np.log(simplest / sd)) > _ANOTHER_SHAPE
    likelihood = replace(current, sd=sd, size=size)
    return Noise(likelihood, group, degrees_of_freedom, excess, limits, simplest if differs else None)


def _gaussian(
    problem: OdeProblem, group: Array, predictions: Array, squares: Array, free: Array
) -> tuple[Array, Array]:
    """The sd averaged over shapes and under the simplest, (2, measurements); and each group's degrees of freedom."""
    kinds, size = problem.kinds[problem.column], problem.column_size[problem.column]
    size[kinds == "equal"] = size[kinds == "equal"].max(initial=0)
    size[kinds == "log-normal"] = 1.0
    lenders = ~np.isin(kinds, COUNTS)
    pooled = np.sum((squares / size**2)[lenders]) / max(free[lenders].sum(), 0.5)
    variance, degrees_of_freedom = np.empty((2, len(group))), np.empty(group.max() + 1)
    constant, rejected, margins = np.full(len(group), np.nan), False, []
    for k in range(len(degrees_of_freedom)):
        rows = group == k
        kind, values, mean = kinds[rows][0], problem.values[rows], predictions[rows]
        largest = max(np.abs(mean).max(), np.abs(values).max()) or 1.0
        shapes = _KNEES[:, None] ** 2 + (mean / largest) ** 2 * (_KNEES[:, None] < 1)
        priors = _PRIORS.get(kind, _CONSTANT)
        if kind == "auto" and looks_counted(values):
            shapes, priors = np.vstack([shapes, np.maximum(mean, 0.5)]), np.append(priors, _COUNT_PRIOR)
        own = free[rows].sum()
        borrowed = max(_LEAST_FREEDOM - own, 0) * lenders[~rows].any()
        degrees_of_freedom[k] = max(own + borrowed, 0.5)
        sums = (squares[rows] / shapes).sum(axis=1) + borrowed * pooled * size[rows][0] ** 2 / shapes.mean(axis=1)
        sums = np.maximum(sums, np.finfo(float).tiny)
        likelihood = -0.5 * (np.log(shapes) @ free[rows] + own * np.log(sums))
        likelihood[priors == 0] = -np.inf
        weights = priors * np.exp(likelihood - likelihood.max())
        simple = max([0, *range(len(_KNEES) - 1, len(weights))], key=weights.__getitem__)
        plausible = weights[simple] > _PLAUSIBLE * weights.sum()
        if kind == "auto" and len(weights) == len(_KNEES):
            margins.append(likelihood[-1] - likelihood[0])
            rejected |= likelihood.max() - likelihood[-1] > _DECISIVE
            constant[rows] = sums[-1] / degrees_of_freedom[k] * shapes[-1]
        variance[:, rows] = (weights * sums / degrees_of_freedom[k]) @ shapes / weights.sum()
        if plausible:
            variance[1, rows] = sums[simple] / degrees_of_freedom[k] * shapes[simple]
    # Constant noise is taken if no column rejects it, and all prefer it to proportional noise or together clearly do.
    if margins and not rejected and (min(margins) > 0 or sum(margins) > _DECISIVE):
        variance[0] = np.where(np.isnan(constant), variance[0], constant)
    return np.maximum(np.sqrt(variance), _RESOLUTION * size), degrees_of_freedom


def looks_counted(values: Array) -> bool:
    """Whether all are whole numbers, and none is negative."""
    return bool(((values >= 0) & (values == np.round(values))).all())


def _dispersion(counts: Array, mean: Array, leverage: Array) -> tuple[float, tuple[float, float]]:
    """A negative binomial's size and its 95% limits, with Cox and Reid's allowance for the fitted means."""
    k = _SIZES[:, None]
    terms = -special.betaln(counts + 1, k) - np.log(counts + k) - counts * np.log1p(k / mean)
    likelihood = np.sum(terms + (leverage / 2 - k) * np.log1p(mean / k), axis=1)
    inside = _SIZES[2 * (likelihood.max() - likelihood) <= special.chdtri(1, 0.05)]
    return float(_SIZES[np.argmax(likelihood)]), (inside[0], inside[-1] if inside[-1] < _SIZES[-1] else np.inf)
