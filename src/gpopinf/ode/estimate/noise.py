"""The size of the noise in each column, by restricted maximum likelihood (REML).

Gaussian noise about a prediction y has the variance s²(c² + y²), or s²y if the values are counts. The factor that
multiplies s² is called its shape. `likelihood.py` has the other kinds of noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gpopinf.ode.equations.schema import COUNTS
from gpopinf.ode.estimate.likelihood import POISSON_SIZE, Likelihood, inverse_mills_ratio, positive_mean
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

# c relative to the column's largest value. The first is proportional noise, the last constant, and the rest mixtures.
_KNEES = np.array([1e-7, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1e3])
_SHAPE_PRIORS = {"auto": np.array([0.3, 0.06, 0.06, 0.06, 0.06, 0.06, 0.4]), "proportional": np.eye(7)[0]}
_CONSTANT_SHAPE_PRIOR = np.eye(7)[-1]
_COUNT_SHAPE_PRIOR = 1.0  # whole numbers are as likely to be counts as to have any of the other shapes
_SIGNIFICANT_GAIN = 1.92  # the gain in log likelihood at which a shape is rejected, at the 5% level
_LEAST_PLAUSIBLE_WEIGHT = 0.05  # the least posterior weight of a shape that the data allow
_DISTINCT_SHAPE = 0.1  # the change in the ratios of the standard deviations that makes a shape a different one

_FEWEST_DEGREES_OF_FREEDOM = 3.0  # a column with fewer borrows the rest from the other columns
_KNOWN_DEGREES_OF_FREEDOM = 1e9  # of a variance that is not estimated
_INTEGRATOR_ACCURACY = 1e-7  # relative to a column's size
_OVERDISPERSION_LEVEL = 1e-3  # the significance level at which scatter is taken to exceed its stated size
_SIZE_GRID = np.geomspace(1e-2, 1e7, 1200)  # of a negative binomial, in steps of under 2%
_FIRST_SIZE = 10.0  # a scatter of 30%, so that a search weights large and small counts alike
_CENSORED_ROUNDS = 20


@dataclass(frozen=True)
class Noise:
    """The noise of each measurement, and how well each shared variance is known."""

    likelihood: Likelihood
    group: Array  # (measurements,), the index of the variance that each shares
    degrees_of_freedom: Array  # (groups,)
    overdispersion: dict[int, float]  # by column: the scatter relative to what its kind allows, if significantly larger
    size_limits: dict[int, tuple[float, float]]  # by column: the 95% limits of a negative binomial's size
    simplest: Array | None  # the sd under the likeliest simple shape of `auto`, if that is plausible and different


def provisional_likelihood(problem: OdeProblem) -> Likelihood:
    """Provisional noise for a fit that has no residuals yet: each column's errors count relative to its spread."""
    kinds = problem.kinds[problem.column]
    sd = problem.column_spread[problem.column]
    sd = np.where(kinds == "proportional", np.hypot(problem.values, 0.1 * sd), sd)
    sd[kinds == "equal"] = sd[kinds == "equal"].max(initial=0)
    sd[kinds == "log-normal"] = 1.0
    sd[np.isin(kinds, COUNTS)] = np.sqrt(_FIRST_SIZE)

    # Known errors set the weights within their column, but leave its mean weight as it is.
    for column in np.flatnonzero(problem.kinds == "known"):
        rows = problem.column == column
        errors = problem.known_sd[rows]
        sd[rows] *= errors * np.sqrt(np.mean(errors**-2.0))
    return Likelihood(problem, sd, np.full(len(problem.kinds), _FIRST_SIZE))


def estimate_noise(current: Likelihood, predictions: Array, leverage: Array, informative: Array) -> Noise:
    """Estimate the noise from the errors of a fit that was made under `current`. The arrays are (measurements,).

    A measurement with the `leverage` h has its residual shrunk by the fit, and gives 1 − h degrees of freedom. Only
    `informative` measurements count: one that repeats a known initial state has no noise to show.
    """
    problem = current.problem
    freedom = (1 - leverage) * informative

    # Each column has its own variance, except that all those of the kind "equal" share one.
    column_groups = np.where(problem.kinds == "equal", -1, np.arange(len(problem.kinds)))
    _, group = np.unique(column_groups[problem.column], return_inverse=True)
    sd, simplest_sd, degrees_of_freedom = _censored_gaussian_noise(current, group, predictions, freedom, informative)

    # Counts and known errors have no variance to estimate, but they may be overdispersed.
    size = np.full(len(problem.kinds), POISSON_SIZE)
    excess = {}
    size_limits = {}
    has_stated_variance = np.isin(problem.kinds, [*COUNTS, "known"])[problem.column]
    for column in np.unique(problem.column[has_stated_variance]).tolist():
        kind = problem.kinds[column]
        rows = problem.column == column
        sd[rows] = problem.known_sd[rows] if kind == "known" else 1.0
        used = rows & informative & (problem.sides == 0)
        if not used.any():
            continue
        values = problem.values[used]
        mean = predictions[used]
        if kind == "negative-binomial":
            size[column], size_limits[column] = _negative_binomial_size(values, positive_mean(mean), leverage[used])
            continue

        # A count's mean is taken as one at least: below that, Pearson's statistic is far from χ².
        stated_variance = sd[used] ** 2 if kind == "known" else np.maximum(mean, 1)
        pearson_statistic = np.sum((values - mean) ** 2 / stated_variance)
        column_freedom = freedom[used].sum()
        if column_freedom >= 1 and special.chdtrc(column_freedom, pearson_statistic) < _OVERDISPERSION_LEVEL:
            excess[column] = float(np.sqrt(pearson_statistic / column_freedom))
            sd[rows] *= excess[column]
        else:
            degrees_of_freedom[group[rows][0]] = _KNOWN_DEGREES_OF_FREEDOM

    simplest_sd = np.where(problem.kinds[problem.column] == "auto", simplest_sd, sd)
    simplest_differs = np.ptp(np.log(simplest_sd / sd)) > _DISTINCT_SHAPE
    return Noise(
        likelihood=replace(current, sd=sd, size=size),
        group=group,
        degrees_of_freedom=degrees_of_freedom,
        overdispersion=excess,
        size_limits=size_limits,
        simplest=simplest_sd if simplest_differs else None,
    )


def _censored_gaussian_noise(
    current: Likelihood, group: Array, predictions: Array, freedom: Array, informative: Array
) -> tuple[Array, Array, Array]:
    """`_gaussian_noise`, by expectation–maximisation if some measurements are censored.

    A censored one counts with its expected squared error, which depends on the noise in turn. It gives no degree of
    freedom.
    """
    problem = current.problem
    censored = current.censored
    errors = current.standardised_errors(predictions)[0] * current.sd
    squares = errors**2 * informative
    sd = current.sd
    for _ in range(_CENSORED_ROUNDS if len(censored) else 1):
        margin = problem.sides[censored] * errors[censored] / sd[censored]
        squares[censored] = sd[censored] ** 2 * (1 - margin * inverse_mills_ratio(margin)) * informative[censored]
        sd, simplest_sd, degrees_of_freedom = _gaussian_noise(problem, group, predictions, squares, freedom)
    censored_freedom = np.bincount(group, freedom * (problem.sides != 0))
    return sd, simplest_sd, np.maximum(degrees_of_freedom - censored_freedom, 0.5)


def _gaussian_noise(
    problem: OdeProblem, group: Array, predictions: Array, squares: Array, freedom: Array
) -> tuple[Array, Array, Array]:
    """Estimate each group's variance from the squared errors, `squares`, and each one's degrees of `freedom`.

    Returns the sd averaged over the shapes by their posterior weights, and the sd under the likeliest simple shape
    where that is plausible, both (measurements,); and the degrees of freedom of each group.
    """
    kinds = problem.kinds[problem.column]
    size = problem.column_size[problem.column]
    size[kinds == "equal"] = size[kinds == "equal"].max(initial=0)
    size[kinds == "log-normal"] = 1.0
    is_pooled = ~np.isin(kinds, COUNTS)
    pooled_variance = np.sum((squares / size**2)[is_pooled]) / max(freedom[is_pooled].sum(), 0.5)  # relative to size²

    variance = np.empty(len(group))
    simplest_variance = np.empty(len(group))
    constant_variance = np.full(len(group), np.nan)
    degrees_of_freedom = np.empty(group.max() + 1)
    constant_is_rejected = False
    gains_over_proportional = []
    for k in range(len(degrees_of_freedom)):
        rows = group == k
        kind = kinds[rows][0]
        shapes, priors = _candidate_shapes(kind, problem.values[rows], predictions[rows])

        # A group with few degrees of freedom borrows some, with the pooled variance, if there is another group.
        group_freedom = freedom[rows].sum()
        borrowed = max(_FEWEST_DEGREES_OF_FREEDOM - group_freedom, 0) if is_pooled[~rows].any() else 0.0
        degrees_of_freedom[k] = max(group_freedom + borrowed, 0.5)

        # Under each shape, s² is the weighted sum of squares over the degrees of freedom.
        borrowed_sums = borrowed * pooled_variance * size[rows][0] ** 2 / shapes.mean(axis=1)
        sums = np.maximum((squares[rows] / shapes).sum(axis=1) + borrowed_sums, np.finfo(float).tiny)
        log_likelihoods = -0.5 * (np.log(shapes) @ freedom[rows] + group_freedom * np.log(sums))
        log_likelihoods[priors == 0] = -np.inf
        weights = priors * np.exp(log_likelihoods - log_likelihoods.max())
        variance[rows] = (weights * sums / degrees_of_freedom[k]) @ shapes / weights.sum()

        # The simple shapes are the proportional one, the constant one, and that of counts.
        simple_shapes = [0, *range(len(_KNEES) - 1, len(weights))]
        simplest = max(simple_shapes, key=weights.__getitem__)
        if weights[simplest] > _LEAST_PLAUSIBLE_WEIGHT * weights.sum():
            simplest_variance[rows] = sums[simplest] / degrees_of_freedom[k] * shapes[simplest]
        else:
            simplest_variance[rows] = variance[rows]

        if kind == "auto" and len(weights) == len(_KNEES):
            gains_over_proportional.append(log_likelihoods[-1] - log_likelihoods[0])
            constant_is_rejected |= log_likelihoods.max() - log_likelihoods[-1] > _SIGNIFICANT_GAIN
            constant_variance[rows] = sums[-1] / degrees_of_freedom[k] * shapes[-1]

    # Constant noise is taken if no column rejects it, and all prefer it to proportional noise or together clearly do.
    all_prefer_constant = min(gains_over_proportional, default=0) > 0
    if not constant_is_rejected and (all_prefer_constant or sum(gains_over_proportional) > _SIGNIFICANT_GAIN):
        variance = np.where(np.isnan(constant_variance), variance, constant_variance)

    least_sd = _INTEGRATOR_ACCURACY * size
    return np.maximum(np.sqrt(variance), least_sd), np.maximum(np.sqrt(simplest_variance), least_sd), degrees_of_freedom


def _candidate_shapes(kind: str, values: Array, predictions: Array) -> tuple[Array, Array]:
    """The shapes that one group's variance may have, (shapes, its measurements), and their prior weights."""
    largest = max(np.abs(predictions).max(), np.abs(values).max()) or 1.0
    knees = _KNEES[:, None]
    shapes = knees**2 + (predictions / largest) ** 2 * (knees < 1)  # the last one is exactly constant
    priors = _SHAPE_PRIORS.get(kind, _CONSTANT_SHAPE_PRIOR)
    if kind == "auto" and looks_like_counts(values):
        shapes = np.vstack([shapes, np.maximum(predictions, 0.5)])
        priors = np.append(priors, _COUNT_SHAPE_PRIOR)
    return shapes, priors


def looks_like_counts(values: Array) -> bool:
    """Whether all the values are whole numbers, and none is negative."""
    return bool(((values >= 0) & (values == np.round(values))).all())


def _negative_binomial_size(counts: Array, mean: Array, leverage: Array) -> tuple[float, tuple[float, float]]:
    """The size of a negative binomial and its 95% limits, by Cox and Reid's adjusted profile likelihood on a grid."""
    size = _SIZE_GRID[:, None]
    terms = -special.betaln(counts + 1, size) - np.log(counts + size) - counts * np.log1p(size / mean)
    log_likelihoods = np.sum(terms + (leverage / 2 - size) * np.log1p(mean / size), axis=1)
    best_size = float(_SIZE_GRID[np.argmax(log_likelihoods)])

    inside = _SIZE_GRID[2 * (log_likelihoods.max() - log_likelihoods) <= special.chdtri(1, 0.05)]
    upper = inside[-1] if inside[-1] < _SIZE_GRID[-1] else np.inf
    return best_size, (inside[0], upper)
