"""Ensemble copula coupling: paths keep their order at each time, and take on another ensemble's distribution."""

import numpy as np

from gpopinf.runtime.arrays import Array

_LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


def coupled(paths: Array, marginal: Array) -> Array:
    """`paths`, (draws, T, R), mapped at each time and coordinate so that their quantiles are those of `marginal`.

    The map is linear between a few quantiles, and goes on past the last with its mean slope. Swapping in the values
    of `marginal`, as Schefzik and others (2013) do, would make a smooth path jump wherever two paths cross.
    """
    path_quantiles = np.quantile(paths, _LEVELS, axis=0)
    target_quantiles = np.quantile(marginal, _LEVELS, axis=0)
    path_steps = np.diff(path_quantiles, axis=0)
    target_steps = np.diff(target_quantiles, axis=0)
    is_flat = path_steps.sum(axis=0) <= 1e-12 * target_steps.sum(axis=0)  # paths that all agree have no order to keep

    beyond_quantiles = np.minimum(paths - path_quantiles[0], 0) + np.maximum(paths - path_quantiles[-1], 0)
    mean_slope = target_steps.sum(axis=0) / (path_steps.sum(axis=0) + 1e-300) * ~is_flat
    mapped = target_quantiles[0] + beyond_quantiles * mean_slope
    for start, path_step, target_step in zip(path_quantiles[:-1], path_steps, target_steps, strict=True):
        mapped += target_step * np.clip(paths - start, 0, path_step) / (path_step + 1e-300)
    return np.where(is_flat, marginal, mapped)
