"""The refined estimate of an ODE: a search, a fit to the measurements, and what to make of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.posterior import Posterior, Stream
from gpopinf.ode.estimate.continuation import followed
from gpopinf.ode.estimate.diagnosis import POOR_FIT, diagnose, relative_miss
from gpopinf.ode.estimate.evidence import Evidence, evidence_at
from gpopinf.ode.estimate.fitted import FittedOde
from gpopinf.ode.estimate.laplace import fit_with_noise, root
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.noise import first_weights
from gpopinf.ode.estimate.optima import Solution, find_solutions
from gpopinf.ode.estimate.pieces import Pieces, fit_in_pieces, is_far_from_followable
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.ode.estimate.resampling import resample
from gpopinf.ode.estimate.search import GpEstimates, search
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import announce

_MOST_SHOWN = 24
_SMOOTH = 3.0  # gain in log likelihood over white noise, past which a GP's noise is believed
_GP_NOISE = (1e-3, 0.3)  # beside a column's spread; outside this range the GP has interpolated, or given up
_FEWEST_DEGREES = 3.0  # the least for which draws of a t distribution have a variance
_NEARLY_GAUSSIAN = 0.1  # of an interval's width: how far its limits may lie from the Gaussian's, for that to be drawn


@dataclass(frozen=True)
class Estimate:
    """The fitted model, and the figures that are reported of it."""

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
    """`regression` is the paper's estimate of θ, if there is one. The GPs' figures are (experiments, columns)."""
    pieces, candidates, lost = None, [], False
    if regression is not None:
        starts = [estimates[k].states[0, state] for k, state, _ in problem.layout.initials]
        pieces = (
            fit_in_pieces(problem, seed) if is_far_from_followable(problem, np.append(regression, starts)) else None
        )
    if pieces is None or pieces.miss > POOR_FIT / 2:
        weights = first_weights(problem)
        candidates = search(weights, regression, estimates, _noise_cost(weights, gp_gains, gp_noise), seed)
        miss = relative_miss(problem, problem.predict(candidates[0][None])[0])
        pieces = (pieces or fit_in_pieces(problem, seed)) if miss > POOR_FIT / 2 else None
        pieces = pieces if pieces and pieces.miss < miss / 2 else None
        if miss > POOR_FIT / 2 and not pieces:
            candidates, lost = followed(weights, candidates, Stream.ODE_STARTS.generator(seed))
    estimate = estimate_from(problem, candidates, pieces, seed, quick)
    if lost and not any(finding.code == "poor_fit" for finding in estimate.findings):
        size = relative_miss(problem, estimate.solutions[0].optimum.predictions)
        estimate.findings.append(Finding("poor_fit", {"size": size}))
    return estimate


def estimate_from(
    problem: OdeProblem, candidates: Sequence[Array], pieces: Pieces | None, seed: int, quick: bool = False
) -> Estimate:
    """From rough optima, the best first; or else from a fit in `pieces`."""
    findings = [Finding("quick", {})] if quick else []
    if pieces:
        problem, candidates = pieces.problem, [pieces.x]
        count = sum(len(design.restarts) + 1 for design in problem.layout.designs)
        findings.append(Finding("pieces", {"count": count, "folding": pieces.folding}))
    optimum = fit_with_noise(first_weights(problem), candidates[0])
    if not quick:
        show_best(problem, optimum.x)
    return estimate_of(find_solutions(optimum, candidates[1:], seed, quick), findings, seed)


def show_best(problem: OdeProblem, x: Array) -> None:
    """Before the intervals, which may take far longer."""
    count = min(problem.layout.parameter_count, _MOST_SHOWN)
    values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(problem.names[:count], x, strict=False))
    announce(f"Best fit so far: {values}{', ...' * (count < problem.layout.parameter_count)}")


def estimate_of(
    solutions: list[Solution], findings: list[Finding], seed: int, evidence: Evidence | None = None
) -> Estimate:
    """The model that these solutions make together."""
    problem = solutions[0].optimum.noise.likelihood.problem
    in_pieces = any(len(design.restarts) for design in problem.layout.designs)
    optimum, uncertainty = solutions[0].optimum, solutions[0].uncertainty
    degrees_of_freedom = max(_FEWEST_DEGREES, float(np.median(uncertainty.degrees_of_freedom)))
    model = FittedOde(
        problem.ode,
        problem.layout,
        Posterior(optimum.x[None], root(uncertainty.covariance)[None]),
        problem.state_size,
        problem.span,
        degrees_of_freedom,
        (problem.lower, problem.upper),
        uncertainty.logarithmic,
        None if in_pieces or _is_gaussian(solutions) else resample(solutions, degrees_of_freedom, seed),
    )
    return Estimate(model, solutions, findings + diagnose(solutions), evidence or evidence_at(optimum))


def _noise_cost(weights: Likelihood, gp_gains: Array, gp_noise: Array) -> float:
    """What the noise that the GPs found would cost a perfect fit."""
    problem = weights.problem
    least, most = (share * problem.column_spread for share in _GP_NOISE)
    noise = np.where(gp_gains > _SMOOTH, np.clip(gp_noise, least**2, most**2), 0)
    # A GP's one variance is that of the large values, so it is weighed as they are.
    typical = np.maximum(problem.values, problem.column_size[problem.column])
    return float(np.sum(noise[problem.experiment, problem.column] / weights.variance(typical)))


def _is_gaussian(solutions: Sequence[Solution]) -> bool:
    best = solutions[0]
    if best.quick:
        return len(solutions) == 1
    used = np.flatnonzero(best.optimum.jacobian.any(axis=0))
    gaussian = best.uncertainty.interval(best.optimum.x)[:, used]
    alike = np.abs(best.limits[:, used] - gaussian) <= _NEARLY_GAUSSIAN * np.ptp(gaussian, axis=0)
    return len(solutions) == 1 and best.uncertainty.faithful and bool(alike.all())
