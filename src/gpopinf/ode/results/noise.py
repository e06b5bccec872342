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
    """`model`, with each column's kind and size of noise, and the errors and limits that `series` has."""
    model = model.assign({name: series[name].variable for name in ["limit_side", "known_sd"] if name in series})
    likelihood, problem = noise.likelihood, noise.likelihood.problem
    sizes = np.sqrt(np.bincount(problem.column, likelihood.variance(predictions)) / np.bincount(problem.column))
    set_json(model, noise_sd=dict(zip(problem.ode.parsed.columns, sizes, strict=True)), noise=_noise(noise))
    set_json(model, noise_variance=_noise_variance(likelihood, predictions))
    return model


def _noise(noise: Noise) -> dict[str, Any]:
    """Each column's kind of noise, with the figure that belongs to that kind."""
    likelihood, problem = noise.likelihood, noise.likelihood.problem
    table: dict[str, Any] = {}
    for k, (name, kind) in enumerate(zip(problem.ode.parsed.columns, problem.kinds.tolist(), strict=True)):
        table[name] = {"kind": kind}
        if kind == "log-normal":
            table[name]["sd_of_logarithm"] = likelihood.sd[problem.column == k][0]
        if k in noise.size_limits:
            table[name]["size"] = dict(
                zip(("mean", "lower", "upper"), (likelihood.size[k], *noise.size_limits[k]), strict=True)
            )
    return table


def _noise_variance(likelihood: Likelihood, predictions: Array) -> dict[str, list[float]]:
    """For each column, (a, b, c) such that a new measurement of y has the variance a + b |y| + c y²."""
    variance, table = likelihood.variance(predictions).clip(1e-300), {}
    for k, name in enumerate(likelihood.problem.ode.parsed.columns):
        if (rows := likelihood.problem.column == k).any():
            terms = np.abs(predictions[rows, None]) ** np.arange(3) / variance[rows, None]
            sizes = np.abs(terms).max(axis=0) + 1e-300
            table[name] = (nnls(terms / sizes, np.ones(len(terms)))[0] / sizes).tolist()
    return table
