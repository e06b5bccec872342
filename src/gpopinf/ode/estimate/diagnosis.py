"""The warnings about a fit: where it disagrees with the data, and what the data leave undetermined."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.ode.estimate.combinations import determined_combinations
from gpopinf.ode.estimate.laplace import Optimum
from gpopinf.ode.estimate.noise import Noise, looks_like_counts
from gpopinf.ode.estimate.optima import Solution
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.ode.estimate.profiles import profile_all
from gpopinf.runtime.arrays import Array

POOR_FIT = 0.7  # the `relative_error` at which half of the variance is unexplained
SUSPECT_FIT = POOR_FIT / 2  # above this, it is worth looking for a better fit in another way
_MOST_VALUES_NAMED = 6

# The test of whether a column is a running total. Its threshold is the gain in log likelihood of errors that accumulate
# over independent ones. It is lower for counts, which are often totals, and whose drift the fit has partly absorbed.
_FEWEST_COUNT_INCREMENTS = 5
_FEWEST_OTHER_INCREMENTS = 10
_LEAST_COUNT_GAIN = -1.0
_LEAST_OTHER_GAIN = 3.0
_LEAST_COUNT_DISPERSION = 0.5  # residuals with less than this share of a Poisson variance are not those of counts


def relative_error(problem: OdeProblem, predictions: Array) -> float:
    """The RMS error relative to each column's spread. A prediction beyond a censored value's limit has no error."""
    errors = (predictions - problem.values) / problem.column_spread[problem.column]
    errors = np.where(problem.sides * errors > 0, 0, errors)
    return float(np.sqrt(np.mean(errors**2)))


def relative_error_at(problem: OdeProblem, x: Array) -> float:
    """The `relative_error` of a rough solution at x, (unknowns,)."""
    return relative_error(problem, problem.predict(x[None])[0])


def diagnose(solutions: Sequence[Solution]) -> list[Finding]:
    """The warnings about the best solution, and one for each other solution that fits as well."""
    best = solutions[0]
    findings = [*_identifiability_findings(solutions), *_misfit_findings(best)]
    for rival in solutions[1:]:
        differing_values = []
        for best_profile, rival_profile in zip(best.profiles, rival.profiles, strict=True):
            if not best_profile.lower <= rival_profile.value <= best_profile.upper:
                differing_values.append(f"{rival_profile.name} = {rival_profile.value:.3g}")
        if len(differing_values) > _MOST_VALUES_NAMED:
            differing_values = [*differing_values[:_MOST_VALUES_NAMED], "..."]
        findings.append(Finding("rival", {"values": differing_values}))
    return findings


def _identifiability_findings(solutions: Sequence[Solution]) -> list[Finding]:
    """What the best solution leaves undetermined. Any limits that are quoted cover those of the other solutions too."""
    best = solutions[0]
    problem = best.optimum.problem
    count = problem.layout.reported_count
    names = np.asarray(problem.names)[:count]
    findings = []

    has_no_effect = ~best.optimum.jacobian[:, :count].any(axis=0)
    if has_no_effect.any():
        findings.append(Finding("idle", {"names": names[has_no_effect]}))

    # An unknown is vague if its interval is wider than its own size.
    lower, upper = best.limits[:, :count]
    vague = np.flatnonzero((upper - lower > np.abs(best.optimum.x[:count])) & ~has_no_effect).tolist()
    if best.quick:
        if vague:
            findings.append(Finding("vague", {"names": names[vague]}))
        return findings

    # A sum or product of vague unknowns may be well determined.
    is_explained = np.array(has_no_effect)
    good_points = np.array([node.x for k in vague for node in best.profiles[k].nodes if node.tau < 1.1])
    for members, quantity in determined_combinations(good_points, vague, problem.names):
        profiles = [profile_all([quantity], solution.optimum, solution.uncertainty)[0] for solution in solutions]
        limits = {
            "lower": min(profile.lower for profile in profiles),
            "upper": max(profile.upper for profile in profiles),
        }
        findings.append(Finding("inseparable", {"names": names[members], **vars(profiles[0]), **limits}))
        is_explained[members] = True
    return findings + _limit_findings(solutions, vague, is_explained)


def _limit_findings(solutions: Sequence[Solution], vague: list[int], is_explained: Array) -> list[Finding]:
    """Warn of each unknown whose interval is open, or whose estimate is on a bound, unless it `is_explained`."""
    best = solutions[0]
    problem = best.optimum.problem
    count = problem.layout.reported_count
    names = np.asarray(problem.names)[:count]
    lower_bound = problem.lower[:count]
    upper_bound = problem.upper[:count]
    lower = np.min([solution.limits[0, :count] for solution in solutions], axis=0)
    upper = np.max([solution.limits[1, :count] for solution in solutions], axis=0)
    findings = []

    is_undetermined = (lower == lower_bound) & (upper == upper_bound) & ~is_explained
    if is_undetermined.any():
        findings.append(Finding("undetermined", {"names": names[is_undetermined]}))

    is_remaining = ~is_undetermined & ~is_explained
    for k in np.flatnonzero(is_remaining):
        if upper[k] == np.inf or (upper[k] == upper_bound[k] != 0 and k in vague):
            findings.append(Finding("open_above", {"name": names[k], "limit": lower[k]}))
            is_remaining[k] = False
        elif lower[k] == -np.inf or (lower[k] == lower_bound[k] != 0 and k in vague):
            findings.append(Finding("open_below", {"name": names[k], "limit": upper[k]}))
            is_remaining[k] = False

    x = best.optimum.x[:count]
    tolerance = 1e-3 * np.sqrt(best.uncertainty.covariance.diagonal()[:count])
    is_on_bound = ((x - lower_bound < tolerance) | (upper_bound - x < tolerance)) & is_remaining
    if is_on_bound.any():
        findings.append(Finding("on_bound", {"names": names[is_on_bound]}))
    return findings


def overdispersion_findings(noise: Noise) -> list[Finding]:
    """Warn of each column that scatters more than its kind of noise allows."""
    problem = noise.likelihood.problem
    findings = []
    for column, factor in noise.overdispersion.items():
        code = "errors_too_small" if problem.kinds[column] == "known" else "overdispersed"
        findings.append(Finding(code, {"name": problem.ode.parsed.columns[column], "factor": factor}))
    return findings


def _misfit_findings(solution: Solution) -> list[Finding]:
    """Warn of residuals that are too large, or that are not independent."""
    optimum = solution.optimum
    autocorrelation = solution.uncertainty.autocorrelation
    problem = optimum.problem
    parsed = problem.ode.parsed
    findings = overdispersion_findings(optimum.noise)

    # Noise of these kinds can itself be most of the data's spread, so a large error alone shows little.
    may_be_mostly_noise = np.isin(problem.kinds, ["log-normal", "poisson", "negative-binomial", "known"]).all()
    error = relative_error(problem, optimum.predictions)
    if error > POOR_FIT and (autocorrelation or not may_be_mostly_noise or error > 1):
        findings.append(Finding("poor_fit", {"size": error}))
        if parsed.inputs and not parsed.spec.doses:
            findings.append(Finding("inputs_are_lines", {"names": parsed.inputs}))
    else:
        running_totals = [name for k, name in enumerate(parsed.columns) if _looks_cumulated(optimum, k)]
        if running_totals:
            findings.append(Finding("cumulated", {"names": running_totals}))

    if optimum.differing:
        findings.append(Finding("experiments_differ", {"name": optimum.differing[0]}))
    elif autocorrelation:
        findings.append(Finding("correlated_residuals", {"correlation": autocorrelation}))
    return findings


def _looks_cumulated(optimum: Optimum, column: int) -> bool:
    """Whether the column never falls, and its errors are better explained as errors in its increments."""
    problem = optimum.problem
    parsed = problem.ode.parsed
    if parsed.columns[column] in parsed.spec.cumulated:
        return False
    if any(increase.column == column for increase in parsed.increases):
        return False

    in_column = problem.column[problem.neighbours[0]] == column
    earlier = problem.neighbours[0][in_column]
    later = problem.neighbours[1][in_column]
    increments = problem.values[later] - problem.values[earlier]
    predicted_increments = optimum.predictions[later] - optimum.predictions[earlier]
    are_counts = looks_like_counts(problem.values[later])
    fewest_increments = _FEWEST_COUNT_INCREMENTS if are_counts else _FEWEST_OTHER_INCREMENTS
    if len(increments) < fewest_increments or (increments < 0).any() or not predicted_increments.max() > 0:
        return False

    errors = (problem.values - optimum.predictions)[later]
    variance = optimum.noise.likelihood.variance(optimum.predictions)[later]
    if np.abs(errors).max() < 1e-4 * problem.column_size[column]:
        return False  # exact data
    dispersion = np.mean(errors**2 / np.maximum(optimum.predictions[later], 1))
    if are_counts and np.median(increments) > 0 and dispersion < _LEAST_COUNT_DISPERSION:
        return True

    # The variance of an increment may be constant, or proportional to its mean or to the square of that.
    increment_errors = increments - predicted_increments
    gain = max(_gaussian_log_likelihood(increment_errors, predicted_increments.clip(0) ** power) for power in (0, 1, 2))
    gain -= _gaussian_log_likelihood(errors, variance)
    return gain > (_LEAST_COUNT_GAIN if are_counts else _LEAST_OTHER_GAIN)


def _gaussian_log_likelihood(errors: Array, relative_variance: Array) -> float:
    """The log likelihood, up to a constant, of `errors` whose variance is the best multiple of `relative_variance`."""
    relative_variance = np.maximum(relative_variance, 1e-3 * relative_variance.max())
    multiple = np.mean(errors**2 / relative_variance) + 1e-300
    return float(-0.5 * (np.sum(np.log(relative_variance)) + len(errors) * np.log(multiple)))
