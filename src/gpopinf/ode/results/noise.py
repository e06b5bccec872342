"""What a model stores of its measurements' noise."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import nnls

from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.noise import Noise
from gpopinf.runtime.arrays import Array
from gpopinf.storage.store import set_json


def attach_noise(model: xr.Dataset, series: xr.Dataset, noise: Noise, predictions: Array) -> xr.Dataset:
    """Return `model` with each column's kind and size of noise, and any known errors and limits from `series`."""
    model = model.assign({name: series[name].variable for name in ["limit_side", "known_sd"] if name in series})

    likelihood = noise.likelihood
    problem = likelihood.problem
    variance_sums = np.bincount(problem.column, likelihood.variance(predictions))
    column_sd = np.sqrt(variance_sums / np.bincount(problem.column))
    set_json(model, noise_sd=dict(zip(problem.ode.parsed.columns, column_sd, strict=True)), noise=_noise_table(noise))
    set_json(model, noise_variance=_variance_coefficients(likelihood, predictions))
    return model


def _noise_table(noise: Noise) -> dict[str, Any]:
    """Each column's kind of noise, with the parameter that belongs to that kind."""
    likelihood = noise.likelihood
    problem = likelihood.problem
    table: dict[str, Any] = {}
    for column, (name, kind) in enumerate(zip(problem.ode.parsed.columns, problem.kinds.tolist(), strict=True)):
        table[name] = {"kind": kind}
        if kind == "log-normal":
            table[name]["sd_of_logarithm"] = likelihood.sd[problem.column == column][0]
        if column in noise.size_limits:
            lower, upper = noise.size_limits[column]
            table[name]["size"] = {"mean": likelihood.size[column], "lower": lower, "upper": upper}
    return table


def _variance_coefficients(likelihood: Likelihood, predictions: Array) -> dict[str, list[float]]:
    """For each column, (a, b, c) such that a new measurement of y has the variance a + b |y| + c y².

    They are fitted to the measurements' variances by non-negative least squares on the relative error.
    """
    variance = likelihood.variance(predictions).clip(1e-300)
    table = {}
    for column, name in enumerate(likelihood.problem.ode.parsed.columns):
        rows = likelihood.problem.column == column
        if not rows.any():
            continue
        terms = np.abs(predictions[rows, None]) ** np.arange(3) / variance[rows, None]
        term_scales = np.abs(terms).max(axis=0) + 1e-300
        scaled_coefficients, _ = nnls(terms / term_scales, np.ones(len(terms)))
        table[name] = (scaled_coefficients / term_scales).tolist()
    return table
