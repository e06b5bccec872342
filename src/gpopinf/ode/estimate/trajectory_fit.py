"""The maximum likelihood estimate of an ODE's unknowns, from a fit of its solution to the measurements.

The steps, and the modules that carry them out, are:

    1. Find rough local optima, under provisional weights.            search; pieces or continuation if that fails
    2. Refine the best one, together with the size of the noise.      laplace, noise
    3. Find each unknown's interval, and any equally good optima.     optima, profiles
    4. Choose the distribution from which forecasts will draw.        draws, resampling
    5. List the warnings, and the likelihood for comparing models.    diagnosis, evidence

`fit_ode` does step 1, `refine_candidates` steps 2 and 3, and `assemble_estimate` steps 4 and 5.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.posterior import Posterior, Stream
from gpopinf.ode.estimate.continuation import fit_by_continuation
from gpopinf.ode.estimate.diagnosis import SUSPECT_FIT, diagnose, relative_error, relative_error_at
from gpopinf.ode.estimate.evidence import Evidence, evidence_at
from gpopinf.ode.estimate.fitted import FittedOde
from gpopinf.ode.estimate.laplace import covariance_root, fit_with_noise
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.noise import provisional_likelihood
from gpopinf.ode.estimate.optima import Solution, find_solutions
from gpopinf.ode.estimate.pieces import Pieces, fit_in_pieces, is_strongly_chaotic
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.ode.estimate.resampling import resample
from gpopinf.ode.estimate.search import GpEstimates, search
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import announce

_MOST_PARAMETERS_SHOWN = 24
_LEAST_GP_GAIN = 3.0  # a GP's noise is believed if its log likelihood exceeds that of white noise by this much
_LEAST_GP_NOISE = 1e-3  # relative to a column's spread; below this, the GP has interpolated the data
_MOST_GP_NOISE = 0.3  # above this, the GP has taken the signal for noise
_FEWEST_DEGREES_OF_FREEDOM = 3.0  # the fewest for which draws of a t distribution have a variance
_GAUSSIAN_TOLERANCE = 0.1  # how far a profile's limits may lie from the Gaussian ones, relative to the interval's width


@dataclass(frozen=True)
class Estimate:
    """The fitted model, and the results that are reported with it."""

    model: FittedOde
    solutions: list[Solution]  # the best first
    findings: list[Finding]
    evidence: Evidence


def fit_ode(
    problem: OdeProblem,
    regression: Array | None,
    estimates: Sequence[GpEstimates],
    gp_gains: Array,
    gp_noise: Array,
    seed: int,
    quick: bool = False,
) -> Estimate:
    """Estimate the unknowns of the `problem`, with their intervals. If `quick`, the intervals are not profiled.

    `regression` is the paper's estimate of θ, if there is one, and `estimates` are the GPs' smoothed states, if any.
    `gp_gains` and `gp_noise`, (experiments, columns), are each GP's log likelihood above that of white noise, and its
    noise variance.
    """
    # No single trajectory can follow a long chaotic record. If the regression shows chaos, fit it in pieces at once.
    pieces = None
    if regression is not None:
        initial_states = [estimates[k].states[0, state] for k, state, _ in problem.layout.initials]
        if is_strongly_chaotic(problem, np.append(regression, initial_states)):
            pieces = fit_in_pieces(problem, seed)
    if pieces is not None and not pieces.relative_error > SUSPECT_FIT:
        return refine_candidates(problem, [], pieces, seed, quick)

    # Search for local optima from several starts. Most problems are solved here.
    weights = provisional_likelihood(problem)
    noise_cost = _noise_cost(weights, gp_gains, gp_noise)
    candidates = search(weights, regression, estimates, noise_cost, seed)
    error = relative_error_at(problem, candidates[0])
    if not error > SUSPECT_FIT:
        return refine_candidates(problem, candidates, None, seed, quick)

    # A large error may be due to chaos. Use a fit in pieces if it at least halves the error.
    if pieces is None:
        pieces = fit_in_pieces(problem, seed)
    if pieces is not None and pieces.relative_error < error / 2:
        return refine_candidates(problem, candidates, pieces, seed, quick)

    # Or the search may have ended in a local optimum. Fit the beginning of the record, and extend that gradually.
    candidates, is_inadequate = fit_by_continuation(weights, candidates, Stream.ODE_STARTS.generator(seed))
    estimate = refine_candidates(problem, candidates, None, seed, quick)
    if is_inadequate and not any(finding.code == "poor_fit" for finding in estimate.findings):
        final_error = relative_error(problem, estimate.solutions[0].optimum.predictions)
        estimate.findings.append(Finding("poor_fit", {"size": final_error}))
    return estimate


def refine_candidates(
    problem: OdeProblem, candidates: Sequence[Array], pieces: Pieces | None, seed: int, quick: bool = False
) -> Estimate:
    """Refine the rough optima `candidates`, of which the best comes first. A fit in `pieces` takes their place."""
    findings = []
    if quick:
        findings.append(Finding("quick", {}))
    if pieces is not None:
        problem = pieces.problem
        candidates = [pieces.x]
        piece_count = sum(len(design.restarts) + 1 for design in problem.layout.designs)
        findings.append(Finding("pieces", {"count": piece_count, "folding": pieces.lyapunov_time}))

    # Fit the best candidate accurately, and estimate the noise from its residuals.
    optimum = fit_with_noise(provisional_likelihood(problem), candidates[0])
    if not quick:
        show_best(problem, optimum.x)

    # Find its intervals, and those of any other candidate that is distinct from it and fits as well.
    solutions = find_solutions(optimum, candidates[1:], seed, quick)
    return assemble_estimate(solutions, findings, seed)


def assemble_estimate(
    solutions: list[Solution], findings: list[Finding], seed: int, evidence: Evidence | None = None
) -> Estimate:
    """Build the model that the `solutions` make together, and add the warnings about it to the `findings`."""
    optimum = solutions[0].optimum
    uncertainty = solutions[0].uncertainty
    problem = optimum.problem

    # Forecasts draw x from a t distribution about the optimum. Where the likelihood is far from that, they draw from
    # a stored sample instead, unless the fit is in pieces.
    degrees_of_freedom = max(_FEWEST_DEGREES_OF_FREEDOM, float(np.median(uncertainty.degrees_of_freedom)))
    factor = covariance_root(uncertainty.covariance)
    is_in_pieces = any(len(design.restarts) for design in problem.layout.designs)
    sample = None
    if not is_in_pieces and not _is_gaussian(solutions):
        sample = resample(solutions, degrees_of_freedom, seed)
    model = FittedOde(
        ode=problem.ode,
        layout=problem.layout,
        posterior=Posterior(optimum.x[None], factor[None]),
        state_size=problem.state_size,
        span=problem.span,
        degrees_of_freedom=degrees_of_freedom,
        bounds=(problem.lower, problem.upper),
        logarithmic=uncertainty.logarithmic,
        sample=sample,
    )

    # Warn of a poor fit and of what the data leave undetermined, and record the likelihood for AIC and BIC.
    findings = findings + diagnose(solutions)
    if evidence is None:
        evidence = evidence_at(optimum)
    return Estimate(model, solutions, findings, evidence)


def show_best(problem: OdeProblem, x: Array) -> None:
    """Announce the parameters in x, since their intervals may take far longer to find."""
    count = min(problem.layout.parameter_count, _MOST_PARAMETERS_SHOWN)
    values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(problem.names[:count], x, strict=False))
    if count < problem.layout.parameter_count:
        values += ", ..."
    announce(f"Best fit so far: {values}")


def _noise_cost(weights: Likelihood, gp_gains: Array, gp_noise: Array) -> float:
    """The χ² under `weights` that a perfect fit would have, given the noise that the GPs found."""
    problem = weights.problem
    least_sd = _LEAST_GP_NOISE * problem.column_spread
    most_sd = _MOST_GP_NOISE * problem.column_spread
    noise_variance = np.where(gp_gains > _LEAST_GP_GAIN, np.clip(gp_noise, least_sd**2, most_sd**2), 0)

    # A GP has one noise variance, which reflects the large values. So it is weighted as they are.
    large_values = np.maximum(problem.values, problem.column_size[problem.column])
    return float(np.sum(noise_variance[problem.experiment, problem.column] / weights.variance(large_values)))


def _is_gaussian(solutions: Sequence[Solution]) -> bool:
    """Whether there is only one solution, and its Laplace approximation agrees with its profiles."""
    best = solutions[0]
    if best.quick:
        return len(solutions) == 1
    influential = np.flatnonzero(best.optimum.jacobian.any(axis=0))
    gaussian_limits = best.uncertainty.interval(best.optimum.x)[:, influential]
    differences = np.abs(best.limits[:, influential] - gaussian_limits)
    agrees = differences <= _GAUSSIAN_TOLERANCE * np.ptp(gaussian_limits, axis=0)
    return len(solutions) == 1 and best.uncertainty.is_accurate and bool(agrees.all())
