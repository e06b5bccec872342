"""Draws of an ODE's unknowns."""

from typing import Any

import numpy as np

from gpopinf.core.posterior import Stream, paired_normal
from gpopinf.runtime.arrays import Array

_ATTEMPTS = 50


def draw_unknowns(
    x: Array,
    factor: Array,
    logarithmic: Array,
    degrees_of_freedom: float,
    bounds: tuple[Array, Array],
    draws: int,
    seed: int,
) -> Array:
    """(draws, unknowns) from a t distribution about x with scale matrix factor @ factor.T, within the bounds.

    A `logarithmic` unknown takes its deviation δ as x·exp(δ / x).
    """
    generator = Stream.ODE_UNKNOWNS.generator(seed)
    result = np.empty((draws, len(x)))
    pending: Any = np.ones(draws, dtype=bool)
    for _ in range(_ATTEMPTS):
        deviation = paired_normal(generator, draws, len(x)) @ factor.T
        if np.isfinite(degrees_of_freedom):
            deviation /= np.sqrt(
                np.repeat(generator.chisquare(degrees_of_freedom, draws), 2)[:draws, None] / degrees_of_freedom
            )
        relative = np.clip(deviation / np.where(logarithmic, x, 1), -20, 20)
        result[pending] = np.where(logarithmic, x * np.exp(relative), x + deviation)[pending]
        pending = ((result < bounds[0]) | (result > bounds[1])).any(axis=1)
        if not pending.any():
            break
    return np.clip(result, *bounds)
