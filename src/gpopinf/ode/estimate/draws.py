"""Draws of an ODE's unknowns from a multivariate t distribution within their bounds."""

import numpy as np

from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.runtime.arrays import Array

_MOST_ATTEMPTS = 50


def draw_unknowns(
    x: Array,
    factor: Array,
    logarithmic: Array,
    degrees_of_freedom: float,
    bounds: tuple[Array, Array],
    draws: int,
    seed: int,
) -> Array:
    """Draw (draws, unknowns) from a t distribution about x, whose scale matrix is factor @ factor.T.

    A `logarithmic` unknown takes its deviation δ as x·exp(δ / x). A draw that is out of bounds is repeated, and is
    clipped to them if every attempt fails.
    """
    generator = Stream.ODE_UNKNOWNS.generator(seed)
    result = np.empty((draws, len(x)))
    is_pending: Array = np.ones(draws, dtype=bool)
    for _ in range(_MOST_ATTEMPTS):
        deviation = paired_normal(generator, draws, len(x)) @ factor.T
        if np.isfinite(degrees_of_freedom):
            # The two draws of an antithetic pair share one χ² variate.
            chi_squared = np.repeat(generator.chisquare(degrees_of_freedom, draws), 2)[:draws, None]
            deviation /= np.sqrt(chi_squared / degrees_of_freedom)
        log_deviation = np.clip(deviation / np.where(logarithmic, x, 1), -20, 20)
        proposals = np.where(logarithmic, x * np.exp(log_deviation), x + deviation)

        result[is_pending] = proposals[is_pending]
        is_pending = np.asarray(((result < bounds[0]) | (result > bounds[1])).any(axis=1))
        if not is_pending.any():
            break
    return np.clip(result, *bounds)
