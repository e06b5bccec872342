"""The maximised likelihood, with all its constants, by which models of the same data are compared."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from gpopinf.ode.equations.schema import COUNTS
from gpopinf.ode.estimate.descent import descend
from gpopinf.ode.estimate.laplace import Optimum
from gpopinf.ode.estimate.likelihood import Likelihood, positive_mean
from gpopinf.runtime.arrays import Array

_MOST_ROUNDS = 10
_LOG_LIKELIHOOD_TOLERANCE = 1e-3


class Evidence(NamedTuple):
    """A maximised log likelihood, and the counts that AIC and BIC need. `unknowns` includes those of the noise."""

    log_likelihood: float
    unknowns: int
    measurements: int

    def criteria(self) -> dict[str, float]:
        """The log likelihood, AIC and BIC, under the summary's keys."""
        deviance = -2 * self.log_likelihood
        return {
            "log_likelihood": self.log_likelihood,
            "aic": deviance + 2 * self.unknowns,
            "bic": deviance + self.unknowns * float(np.log(self.measurements)),
        }


def log_density(likelihood: Likelihood, predictions: Array) -> float:
    """The log density of the measurements in their own units, given the `predictions`, (measurements,).

    A censored measurement contributes the probability of lying beyond its limit.
    """
    problem = likelihood.problem
    is_uncensored = problem.sides == 0
    terms = -0.5 * likelihood.residuals(predictions)[0] ** 2
    terms -= is_uncensored * np.log(np.sqrt(2 * np.pi) * likelihood.sd)

    # The density of a log-normal y is that of log y, divided by y.
    logged = likelihood.logged
    terms[logged] -= is_uncensored[logged] * np.log(problem.values[logged])

    # Counts are negative binomial, which includes Poisson as its limit.
    counted = likelihood.counted
    counts = problem.values[counted]
    mean = positive_mean(predictions[counted])
    size = likelihood.size[problem.column[counted]]
    terms[counted] = -special.betaln(counts + 1, size) - np.log(counts + size)
    terms[counted] -= counts * np.log1p(size / mean) + size * np.log1p(mean / size)
    return float(terms.sum())


def noise_unknowns(likelihood: Likelihood, group: Array) -> int:
    """How many parameters of the noise were estimated. `group`, (measurements,), says which variance each shares.

    Each group has one for its size, unless that is known, and one for its shape if `auto` did not find it constant.
    """
    kinds = likelihood.problem.kinds[likelihood.problem.column]
    count = 0
    for k in np.unique(group):
        rows = group == k
        kind = kinds[rows][0]
        if kind not in ("known", "poisson"):
            count += 1
        if kind == "auto" and np.ptp(np.log(likelihood.sd[rows])) > 1e-3:
            count += 1
    return count


def evidence_at(optimum: Optimum) -> Evidence:
    """The maximum of the likelihood near `optimum`.

    The intervals use the restricted (REML) estimate of the noise, so the fit is first moved to the ordinary maximum,
    by alternating between the size of the noise and x.
    """
    problem = optimum.problem
    likelihood = optimum.noise.likelihood
    group = optimum.noise.group
    x = optimum.x
    predictions = optimum.predictions

    kinds = problem.kinds[problem.column]
    is_uncensored = problem.sides == 0
    has_estimated_sd = ~np.isin(kinds, [*COUNTS, "known"])
    is_proportional = (kinds == "proportional") & is_uncensored & optimum.informative  # its sd moves with the fit
    sd = np.where(has_estimated_sd, likelihood.sd, np.where(kinds == "known", problem.known_sd, 1.0))
    averaging = (group == np.arange(group.max() + 1)[:, None]) / np.bincount(group)[:, None]  # (groups, measurements)
    noise_moves_fit = len(averaging) > 1 or is_proportional.any()
    is_in_pieces = len(x) > problem.layout.reported_count

    def log_sd_ratio(new_predictions: Array) -> Array:
        """The logarithm of the factor by which each sd changes when the current predictions are replaced."""
        ratio = np.divide(new_predictions, predictions, out=np.ones(len(new_predictions)), where=is_proportional)
        return np.log(np.abs(ratio))

    def scaled_residuals(trial: Array) -> tuple[Array, Array]:
        """The residuals times the geometric mean of their group's sds, which makes the likelihood a sum of squares."""
        new_predictions, jacobian = problem.linearise(trial, fine=True)
        residuals, derivatives = likelihood.residuals(new_predictions)

        log_sd = log_sd_ratio(new_predictions)
        reciprocals = np.divide(1, new_predictions, out=np.zeros(len(new_predictions)), where=is_proportional)
        log_sd_by_x = reciprocals[:, None] * jacobian
        factor = np.exp((averaging @ log_sd)[group] - log_sd)
        log_factor_by_x = (averaging @ log_sd_by_x)[group] - log_sd_by_x

        scaled_jacobian = factor[:, None] * (derivatives[:, None] * jacobian + residuals[:, None] * log_factor_by_x)
        all_residuals = np.append(factor * residuals, problem.priors.residuals(trial))
        return all_residuals, np.vstack([scaled_jacobian, problem.priors.jacobian(trial)])

    highest = -np.inf
    for _ in range(_MOST_ROUNDS):
        # Scale each group's noise so that its mean squared residual is one.
        likelihood = replace(likelihood, sd=sd)
        sums_of_squares = np.bincount(group, likelihood.residuals(predictions)[0] ** 2 * is_uncensored)
        group_sizes = np.maximum(np.bincount(group, is_uncensored), 1)
        rms = np.sqrt(np.maximum(sums_of_squares / group_sizes, 1e-4))
        likelihood = replace(likelihood, sd=sd * np.where(has_estimated_sd, rms[group], 1))

        previous_highest = highest
        highest = max(highest, log_density(likelihood, predictions))
        if highest < previous_highest + _LOG_LIKELIHOOD_TOLERANCE or not noise_moves_fit or is_in_pieces:
            break

        x, _ = descend(scaled_residuals, x, problem.scale, (problem.lower, problem.upper), 1e-6, 10)
        refitted_predictions = problem.predict(x[None], fine=True)[0]
        sd = likelihood.sd * np.exp(log_sd_ratio(refitted_predictions))
        predictions = refitted_predictions
    return Evidence(highest, len(x) + noise_unknowns(likelihood, group), len(predictions))
