"""A second try for a fit that misses its data widely: from the record's opening, a little further at a time."""

import numpy as np
from scipy.special import fdtrc

from gpopinf.ode.estimate.descent import fit_measurements
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.runtime.arrays import Array

_OPENING = 3  # measurements for each unknown
_GROWTH = 1.2  # of the window, from one fit to the next
_STARTS, _SPREAD = 24, 0.7  # about the best optimum so far, in the logarithm
_VISIBLE = 0.15  # the least RMS miss, beside the data's spread, that is worth a warning
_FAR_BETTER, _BY_CHANCE = 8.0, 1e-3  # the ratio of mean squares, and its probability, that show a fit to be lost


def followed(weights: Likelihood, candidates: list[Array], generator: np.random.Generator) -> tuple[list[Array], bool]:
    """The `candidates`, after any better one; and whether the best is still far worse than the opening allows."""
    problem, best = weights.problem, candidates[0]
    elapsed, unknowns = np.sort(problem.elapsed), len(best)
    if 2 * _OPENING * unknowns >= len(elapsed) or not (share := 1.001 * elapsed[_OPENING * unknowns] / problem.span):
        return candidates, False
    starts = best * np.exp(_SPREAD * generator.standard_normal((_STARTS, unknowns)))
    starts = np.vstack([candidates[:_STARTS], starts]).clip(problem.lower, problem.upper)
    x, _ = min((fit_measurements(weights, start, share=share) for start in starts), key=lambda pair: pair[1])
    x, opening_cost = fit_measurements(weights, x, share=share)
    rows = problem.elapsed < share * problem.span
    while (share := _GROWTH * share) < 1:
        x = fit_measurements(weights, x, share=share)[0]
    x, cost = fit_measurements(weights, x)
    if cost < weights.cost(best[None])[0]:
        candidates, best = [x, *candidates], x
    # The two fits are compared on the opening itself, since the noise may be larger later on.
    free, missed = rows.sum() - unknowns, np.sum(weights.at(best[None])[0][problem.with_priors(rows)] ** 2)
    ratio = (missed - opening_cost) / unknowns / max(opening_cost / free, 1e-300)
    return candidates, bool(
        ratio > _FAR_BETTER and fdtrc(unknowns, free, ratio) < _BY_CHANCE and missed > _VISIBLE**2 * rows.sum()
    )
