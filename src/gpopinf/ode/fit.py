"""The refined estimate of an ODE: a search, a fit to the measurements, and what to make of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.findings import Finding
from gpopinf.core.posterior import Posterior
from gpopinf.ode.laplace import Optimum, Uncertainty, assess, fit_with_noise, root
from gpopinf.ode.model import FittedOde
from gpopinf.ode.noise import first_weights
from gpopinf.ode.problem import OdeProblem
from gpopinf.ode.search import GpEstimates, search

_SMOOTH = 3.0  # gain in log likelihood over white noise, past which a GP's noise is believed
_GP_NOISE = (1e-3, 0.3)  # beside a column's spread; outside this range the GP has interpolated, or given up
_POOR_FIT = 0.7  # the residuals' size beside the data's spread: half of the variance is then unexplained
_RIVAL_COST = 4.0  # in χ², about the 95% point for one unknown
_RIVAL_DISTANCE = 4.0  # standard deviations, well outside the reported interval
_FEWEST_DEGREES = 3.0  # the least for which draws of a t distribution have a variance


@dataclass(frozen=True)
class Estimate:
    """The fitted model, and the figures that are reported of it."""

    model: FittedOde
    covariance: Array  # (unknowns, unknowns)
    interval: tuple[Array, Array]  # the 95% limits, each (unknowns,)
    noise_sd: Array  # (columns,), RMS
    findings: list[Finding]


def fit_ode(
    problem: OdeProblem,
    regression: Array | None,
    estimates: Sequence[GpEstimates],
    gp_gains: Array,
    gp_noise: Array,
    seed: int,
) -> Estimate:
    """`regression` is the paper's estimate of θ, if there is one. The GPs' figures are (experiments, columns)."""
    sd, (least, most) = first_weights(problem), (share * problem.column_spread for share in _GP_NOISE)
    noise = np.where(gp_gains > _SMOOTH, np.clip(gp_noise, least**2, most**2), 0)
    noise_cost = float(np.sum(noise[problem.experiment, problem.column] / sd**2))
    optima = search(problem, sd, regression, estimates, noise_cost, seed)
    optimum = fit_with_noise(problem, optima[0], sd)
    uncertainty = assess(problem, optimum, seed)
    model = FittedOde(
        problem.ode,
        Posterior(optimum.x[None], root(uncertainty.covariance)[None]),
        problem.state_size,
        problem.span,
        max(_FEWEST_DEGREES, float(np.median(uncertainty.degrees_of_freedom))),
        (problem.lower, problem.upper),
        uncertainty.logarithmic,
    )
    noise_sd = np.sqrt(np.bincount(problem.column, optimum.noise.sd**2) / np.bincount(problem.column))
    findings = _warnings(problem, optimum, uncertainty) + _rivals(problem, optimum, uncertainty, optima)
    return Estimate(model, uncertainty.covariance, uncertainty.interval(problem, optimum.x), noise_sd, findings)


def _warnings(problem: OdeProblem, optimum: Optimum, uncertainty: Uncertainty) -> list[Finding]:
    x, names, idle = optimum.x, np.array(problem.names), ~optimum.jacobian.any(axis=0)
    vague, near = uncertainty.undetermined & ~idle, 1e-3 * np.sqrt(uncertainty.covariance.diagonal())
    culprits = {
        "idle": idle,
        "inseparable" if vague.sum() > 1 else "undetermined": vague,
        "on_bound": ((x - problem.lower < near) | (problem.upper - x < near)) & ~idle,
    }
    findings = [Finding(code, {"names": names[which]}) for code, which in culprits.items() if which.any()]
    misses = (problem.values - optimum.predictions) / problem.column_spread[problem.column]
    if (size := np.sqrt(np.mean(misses**2))) > _POOR_FIT:
        findings.append(Finding("poor_fit", {"size": size}))
    if uncertainty.persistence:
        findings.append(Finding("correlated_residuals", {"correlation": uncertainty.persistence}))
    return findings


def _rivals(problem: OdeProblem, optimum: Optimum, uncertainty: Uncertainty, optima: list[Array]) -> list[Finding]:
    """A warning if a distinct optimum, with no more negative values, fits as well."""
    others = np.array(optima)
    distance = np.abs(others - optimum.x) / np.sqrt(uncertainty.covariance.diagonal()) * ~uncertainty.undetermined
    costs = optimum.cost(problem, problem.predict(others))
    for other, apart, cost in zip(others, distance > _RIVAL_DISTANCE, costs - costs[0], strict=True):
        apart &= np.abs(other - others[0]) > 0.05 * np.abs(others[0])
        if apart.any() and cost < _RIVAL_COST and np.sum(other < 0) <= np.sum(optimum.x < 0):
            return [
                Finding("rival", {"values": [f"{problem.names[k]} = {other[k]:.3g}" for k in np.flatnonzero(apart)]})
            ]
    return []
