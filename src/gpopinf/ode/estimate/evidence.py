"""The maximised likelihood, with all its constants, by which models of the same data are compared."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from gpopinf.ode.equations.schema import COUNTS
from gpopinf.ode.estimate.descent import descend
from gpopinf.ode.estimate.laplace import Optimum
from gpopinf.ode.estimate.likelihood import Likelihood, positive
from gpopinf.runtime.arrays import Array

_ROUNDS = 10
_SETTLED = 1e-3  # in the log likelihood


class Evidence(NamedTuple):
    """`unknowns` counts the sizes of the noise too."""

    log_likelihood: float
    unknowns: int
    measurements: int

    def criteria(self) -> dict[str, float]:
        """Under the summary's keys."""
        deviance = -2 * self.log_likelihood
        return {
            "log_likelihood": self.log_likelihood,
            "aic": deviance + 2 * self.unknowns,
            "bic": deviance + self.unknowns * float(np.log(self.measurements)),
        }


def log_density(likelihood: Likelihood, predictions: Array) -> float:
    """Of the measurements in their own units. A censored one gives the probability of lying beyond its limit."""
    problem, values = likelihood.problem, likelihood.problem.values
    terms, exact = -0.5 * likelihood.residuals(predictions)[0] ** 2, problem.sides == 0
    terms -= exact * np.log(np.sqrt(2 * np.pi) * likelihood.sd)
    terms[likelihood.logged] -= exact[likelihood.logged] * np.log(values[likelihood.logged])
    rows = likelihood.counted
    counts, mean, size = values[rows], positive(predictions[rows]), likelihood.size[problem.column[rows]]
    terms[rows] = -special.betaln(counts + 1, size) - np.log(counts + size)
    terms[rows] -= counts * np.log1p(size / mean) + size * np.log1p(mean / size)
    return float(terms.sum())


def noise_unknowns(likelihood: Likelihood, group: Array) -> int:
    """One size for each group that has any; and one for the shape, where `auto` has not found it constant."""
    kinds, count = likelihood.problem.kinds[likelihood.problem.column], 0
    for rows in (group == k for k in np.unique(group)):
        count += kinds[rows][0] not in ("known", "poisson")
        count += bool(kinds[rows][0] == "auto" and np.ptp(np.log(likelihood.sd[rows])) > 1e-3)
    return int(count)


def evidence_at(optimum: Optimum) -> Evidence:
    """The intervals use the restricted estimate of the noise, so the fit is first moved to the plain maximum."""
    likelihood, group, x = optimum.noise.likelihood, optimum.noise.group, optimum.x
    problem, predictions, best = likelihood.problem, optimum.predictions, -np.inf
    kinds = problem.kinds[problem.column]
    sized, exact = ~np.isin(kinds, [*COUNTS, "known"]), problem.sides == 0
    follows = (kinds == "proportional") & exact & optimum.informative  # these have an sd that moves with the fit
    sd = np.where(sized, likelihood.sd, np.where(kinds == "known", problem.errors, 1.0))
    shares = (group == np.arange(group.max() + 1)[:, None]) / np.bincount(group)[:, None]

    def growth(moved: Array) -> Array:
        return np.log(np.abs(np.divide(moved, predictions, out=np.ones(len(moved)), where=follows)))

    def residuals(trial: Array) -> tuple[Array, Array]:
        """Times the geometric mean of their group's sds, which makes the likelihood a sum of squares."""
        moved, jacobian = problem.linearise(trial, fine=True)
        misses, slopes = likelihood.residuals(moved)
        logs, by_x = growth(moved), np.divide(1, moved, out=np.zeros(len(moved)), where=follows)[:, None] * jacobian
        factor = np.exp((shares @ logs)[group] - logs)
        whole = factor[:, None] * (slopes[:, None] * jacobian + misses[:, None] * ((shares @ by_x)[group] - by_x))
        return np.append(factor * misses, problem.priors.at(trial)), np.vstack([whole, problem.priors.jacobian(trial)])

    for _ in range(_ROUNDS):
        likelihood = replace(likelihood, sd=sd)
        squares = np.bincount(group, likelihood.residuals(predictions)[0] ** 2 * exact)
        ratio = np.sqrt(np.maximum(squares / np.maximum(np.bincount(group, exact), 1), 1e-4))
        likelihood = replace(likelihood, sd=sd * np.where(sized, ratio[group], 1))
        earlier, best = best, max(best, log_density(likelihood, predictions))
        is_plain = len(shares) == 1 and not follows.any()  # then the size of the noise moves no fit
        if best < earlier + _SETTLED or is_plain or len(x) > problem.layout.reported_count:
            break
        x = descend(residuals, x, problem.scale, (problem.lower, problem.upper), 1e-6, 10)[0]
        moved = problem.predict(x[None], fine=True)[0]
        sd, predictions = likelihood.sd * np.exp(growth(moved)), moved
    return Evidence(best, len(x) + noise_unknowns(likelihood, group), len(predictions))
