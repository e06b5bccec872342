"""Ensemble copula coupling: paths keep their order at each time, and take on another ensemble's distribution."""

import numpy as np

from gpopinf.runtime.arrays import Array

_LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


def coupled(paths: Array, marginal: Array) -> Array:
    """`paths`, (draws, T, R), mapped at each time and coordinate so that their quantiles are those of `marginal`.

    The map is linear between a few quantiles, and goes on past the last with its mean slope. Swapping in the values
    of `marginal`, as Schefzik and others (2013) do, would make a smooth path jump wherever two paths cross.
    """
    own, wanted = np.quantile(paths, _LEVELS, axis=0), np.quantile(marginal, _LEVELS, axis=0)
    steps, rises = np.diff(own, axis=0), np.diff(wanted, axis=0)
    flat = steps.sum(axis=0) <= 1e-12 * rises.sum(axis=0)  # paths that all agree have no order to keep
    tails = np.minimum(paths - own[0], 0) + np.maximum(paths - own[-1], 0)
    result = wanted[0] + tails * (rises.sum(axis=0) / (steps.sum(axis=0) + 1e-300) * ~flat)
    for start, step, rise in zip(own, steps, rises, strict=False):
        result += rise * np.clip(paths - start, 0, step) / (step + 1e-300)
    return np.where(flat, marginal, result)
