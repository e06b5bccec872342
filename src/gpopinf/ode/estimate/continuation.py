"""A second attempt at a fit whose errors are large: fit the beginning of the record, and extend it gradually."""

import numpy as np
from scipy.special import fdtrc

from gpopinf.ode.estimate.descent import fit_measurements
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.runtime.arrays import Array

_MEASUREMENTS_PER_UNKNOWN = 3  # in the first window
_WINDOW_GROWTH = 1.2  # from one fit to the next
_START_COUNT = 24
_START_SPREAD = 0.7  # the standard deviation of log x about the best optimum so far
_LEAST_ERROR = 0.15  # the least RMS error, relative to the data's spread, that is worth a warning
_LEAST_F_RATIO = 8.0
_SIGNIFICANCE_LEVEL = 1e-3


def fit_by_continuation(
    weights: Likelihood, candidates: list[Array], generator: np.random.Generator
) -> tuple[list[Array], bool]:
    """Return the `candidates`, with the new fit in front if it is better, and whether the best is still inadequate.

    It is inadequate if it fits the first window far worse than that window can be fitted alone.
    """
    problem = weights.problem
    best = candidates[0]
    elapsed = np.sort(problem.elapsed)
    window_count = _MEASUREMENTS_PER_UNKNOWN * len(best)
    if 2 * window_count >= len(elapsed):
        return candidates, False
    share = 1.001 * elapsed[window_count] / problem.span
    if share == 0:
        return candidates, False

    # Fit the first window, from the candidates and from random points near the best of them.
    random_starts = best * np.exp(_START_SPREAD * generator.standard_normal((_START_COUNT, len(best))))
    starts = np.vstack([candidates[:_START_COUNT], random_starts]).clip(problem.lower, problem.upper)
    fits = [fit_measurements(weights, start, share=share) for start in starts]
    x, _ = min(fits, key=lambda fit: fit[1])
    x, window_cost = fit_measurements(weights, x, share=share)
    in_window = problem.elapsed < share * problem.span

    # Extend the window to the whole record.
    share = _WINDOW_GROWTH * share
    while share < 1:
        x, _ = fit_measurements(weights, x, share=share)
        share = _WINDOW_GROWTH * share
    x, cost = fit_measurements(weights, x)
    if cost < weights.cost(best[None])[0]:
        candidates = [x, *candidates]
    return candidates, _is_inadequate(weights, candidates[0], in_window, window_cost)


def _is_inadequate(weights: Likelihood, x: Array, in_window: Array, window_cost: float) -> bool:
    """An F test of the χ² of x in the first window against `window_cost`, that of a fit to the window alone.

    The two fits are compared on the window itself, since the noise may be larger later on.
    """
    cost = np.sum(weights.at(x[None])[0][weights.problem.with_priors(in_window)] ** 2)
    degrees_of_freedom = in_window.sum() - len(x)
    f_ratio = (cost - window_cost) / len(x) / max(window_cost / degrees_of_freedom, 1e-300)
    return bool(
        f_ratio > _LEAST_F_RATIO
        and fdtrc(len(x), degrees_of_freedom, f_ratio) < _SIGNIFICANCE_LEVEL
        and cost > _LEAST_ERROR**2 * in_window.sum()
    )
