"""What is wrong with a fit, or left open by it."""

from collections.abc import Sequence

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.ode.estimate.combinations import determined_combinations
from gpopinf.ode.estimate.laplace import Optimum
from gpopinf.ode.estimate.noise import Noise, looks_counted
from gpopinf.ode.estimate.optima import Solution
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.ode.estimate.profiles import profile_all
from gpopinf.runtime.arrays import Array

POOR_FIT = 0.7  # the residuals' size beside the data's spread: half of the variance is then unexplained
_MOST_NAMED = 6
_FEWEST_INCREMENTS = {True: 5, False: 10}  # of counts, and of other values
# The gain in log likelihood of errors that accumulate, over independent ones, past which a column that never falls
# is called a running total. For counts that is likely beforehand, and the fit has absorbed some of their drift.
_CUMULATED = {True: -1.0, False: 3.0}
_CALMER_THAN_COUNTS = 0.5  # the residuals' variance beside a count's, below which they are not those of counts


def relative_miss(problem: OdeProblem, predictions: Array) -> float:
    """The RMS miss beside each column's spread. A prediction beyond a censored value's limit misses nothing."""
    misses = (predictions - problem.values) / problem.column_spread[problem.column]
    return float(np.sqrt(np.mean(np.where(problem.sides * misses > 0, 0, misses) ** 2)))


def diagnose(solutions: Sequence[Solution]) -> list[Finding]:
    """The warnings about the best solution, and one for each of its rivals."""
    best, findings = solutions[0], [*_vagueness(solutions), *_misfit(solutions[0])]
    for rival in solutions[1:]:
        pairs = zip(best.profiles, rival.profiles, strict=True)
        apart = [f"{new.name} = {new.value:.3g}" for own, new in pairs if not own.lower <= new.value <= own.upper]
        findings.append(Finding("rival", {"values": apart[:_MOST_NAMED] + ["..."] * (len(apart) > _MOST_NAMED)}))
    return findings


def _vagueness(solutions: Sequence[Solution]) -> list[Finding]:
    """What the best solution leaves open. Any limits that are quoted reach over its rivals' too."""
    solution = solutions[0]
    optimum, problem = solution.optimum, solution.optimum.noise.likelihood.problem
    count = problem.layout.reported_count
    x, names, low, high = (np.asarray(a)[:count] for a in (optimum.x, problem.names, problem.lower, problem.upper))
    (lower, upper), idle = solution.limits[:, :count], ~optimum.jacobian[:, :count].any(axis=0)
    findings = [Finding("idle", {"names": names[idle]})] if idle.any() else []

    vague = np.flatnonzero((upper - lower > np.abs(x)) & ~idle).tolist()
    if solution.quick:
        return findings + ([Finding("vague", {"names": names[vague]})] if vague else [])
    points = np.array([node.x for k in vague for node in solution.profiles[k].nodes if node.tau < 1.1])
    explained = np.array(idle)
    for members, quantity in determined_combinations(points, vague, problem.names):
        profiles = [profile_all([quantity], each.optimum, each.uncertainty)[0] for each in solutions]
        limits = {"lower": min(each.lower for each in profiles), "upper": max(each.upper for each in profiles)}
        findings.append(Finding("inseparable", {"names": names[members], **vars(profiles[0]), **limits}))
        explained[members] = True
    lower = np.min([each.limits[0, :count] for each in solutions], axis=0)
    upper = np.max([each.limits[1, :count] for each in solutions], axis=0)
    unlimited = (lower == low) & (upper == high) & ~explained
    if unlimited.any():
        findings.append(Finding("undetermined", {"names": names[unlimited]}))
    for k in np.flatnonzero(~unlimited & ~explained):
        if upper[k] == np.inf or (upper[k] == high[k] != 0 and k in vague):
            findings.append(Finding("open_above", {"name": names[k], "limit": lower[k]}))
        elif lower[k] == -np.inf or (lower[k] == low[k] != 0 and k in vague):
            findings.append(Finding("open_below", {"name": names[k], "limit": upper[k]}))
        else:
            continue
        explained[k] = True
    near = 1e-3 * np.sqrt(solution.uncertainty.covariance.diagonal()[:count])
    if (bounded := ((x - low < near) | (high - x < near)) & ~explained & ~unlimited).any():
        findings.append(Finding("on_bound", {"names": names[bounded]}))
    return findings


def misfit_of_noise(noise: Noise) -> list[Finding]:
    """The columns that scatter more than their kind of noise allows."""
    problem = noise.likelihood.problem
    codes = np.where(problem.kinds == "known", "errors_too_small", "overdispersed").tolist()
    return [Finding(codes[k], {"name": problem.ode.parsed.columns[k], "factor": by}) for k, by in noise.excess.items()]


def _misfit(solution: Solution) -> list[Finding]:
    optimum, persistence = solution.optimum, solution.uncertainty.persistence
    problem = optimum.noise.likelihood.problem
    columns = problem.ode.parsed.columns
    findings = misfit_of_noise(optimum.noise)
    size = relative_miss(problem, optimum.predictions)
    scattered = np.isin(problem.kinds, ["log-normal", "poisson", "negative-binomial", "known"]).all()
    if size > POOR_FIT and (persistence or not scattered or size > 1):  # such noise can itself be most of the spread
        findings.append(Finding("poor_fit", {"size": size}))
        if problem.ode.parsed.inputs and not problem.ode.parsed.spec.doses:
            findings.append(Finding("inputs_are_lines", {"names": problem.ode.parsed.inputs}))
    elif totals := [name for k, name in enumerate(columns) if _looks_cumulated(optimum, k)]:
        findings.append(Finding("cumulated", {"names": totals}))
    if optimum.differing:
        findings.append(Finding("experiments_differ", {"name": optimum.differing[0]}))
    elif persistence:
        findings.append(Finding("correlated_residuals", {"correlation": persistence}))
    return findings


def _looks_cumulated(optimum: Optimum, column: int) -> bool:
    """Whether the column never falls, and its errors are better seen as those of its increments."""
    likelihood = optimum.noise.likelihood
    problem, parsed = likelihood.problem, likelihood.problem.ode.parsed
    before, after = (rows[problem.column[problem.neighbours[0]] == column] for rows in problem.neighbours)
    if parsed.columns[column] in parsed.spec.cumulated or any(each.column == column for each in parsed.increases):
        return False
    rises, expected = (values[after] - values[before] for values in (problem.values, optimum.predictions))
    counts = looks_counted(problem.values[after])
    if len(rises) < _FEWEST_INCREMENTS[counts] or (rises < 0).any() or not expected.max() > 0:
        return False
    misses, variance = (problem.values - optimum.predictions)[after], likelihood.variance(optimum.predictions)[after]
    if np.abs(misses).max() < 1e-4 * problem.column_size[column]:
        return False  # exact data
    scatter = np.mean(misses**2 / np.maximum(optimum.predictions[after], 1))
    if counts and np.median(rises) > 0 and scatter < _CALMER_THAN_COUNTS:
        return True

    def log_likelihood(errors: Array, shape: Array) -> float:
        shape = np.maximum(shape, 1e-3 * shape.max())
        return float(-0.5 * (np.sum(np.log(shape)) + len(errors) * np.log(np.mean(errors**2 / shape) + 1e-300)))

    gain = max(log_likelihood(rises - expected, expected.clip(0) ** power) for power in (0, 1, 2))
    gain -= log_likelihood(misses, variance)
    return gain > _CUMULATED[counts]
