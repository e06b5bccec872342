"""The refined fit of an ODE, from a Dataset and back."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import nnls

from gpopinf.io.files.store import set_json
from gpopinf.io.stored.ode import attach_estimates, experiments_of, ode_of, with_ode
from gpopinf.io.stored.series import estimates_of, gp_gains
from gpopinf.ode.design import Layout
from gpopinf.ode.fit import Estimate, fit_ode
from gpopinf.ode.laplace import Optimum
from gpopinf.ode.noise import Noise
from gpopinf.ode.optima import Solution
from gpopinf.ode.problem import OdeProblem
from gpopinf.ode.profiles import Profile
from gpopinf.ode.search import GpEstimates
from gpopinf.runtime.progress import report
from gpopinf.settings import RefineSettings
from gpopinf.stages.messages import record


def refine_ode(start: xr.Dataset, series: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    """`start` has the GPs, and their estimates and regression if there could be any."""
    report("Fitting trajectories")
    ode = ode_of(start)
    problem = OdeProblem(ode, experiments_of(series, ode.parsed), settings.integrator)
    regression = start["posterior_mean"].values[0] if "posterior_mean" in start else None
    estimates = [
        GpEstimates(*estimates_of(start, k), *(estimates_of(start, k, f"slope_{x}")[1] for x in ("estimate", "sd")))
        for k in range(len(problem.experiments) if "state_estimate" in start else 0)
    ]
    quick = settings.intervals == "quick"
    estimate = fit_ode(problem, regression, estimates, gp_gains(start), start["gp_noise"].values, settings.seed, quick)
    return with_estimate(start, series, estimate)


def with_estimate(start: xr.Dataset, series: xr.Dataset, estimate: Estimate) -> xr.Dataset:
    """`start`, with the fitted model, its tables and its warnings."""
    ode = estimate.model.ode
    model, best = with_ode(start, estimate.model), estimate.solutions[0]
    model = model.assign({name: series[name].variable for name in ["limit_side", "known_sd"] if name in series})
    tables = _tables(estimate.model.layout, _overall(estimate.solutions))
    attach_estimates(model, tables.pop("parameters"), best.uncertainty.covariance)
    optima = [
        _tables(estimate.model.layout, each.profiles) | {"chi_square_excess": each.optimum.cost - best.optimum.cost}
        for each in estimate.solutions
    ]
    curves = {
        profile.name: [
            [(node.value, (node.cost - best.optimum.cost) / profile.threshold) for node in each.profiles[k].nodes]
            for each in estimate.solutions
        ]
        for k, profile in enumerate(best.profiles)
    }
    noise_sd = dict(zip(ode.parsed.columns, estimate.noise_sd, strict=True))
    set_json(model, **tables, optima=optima, profiles=curves, noise_sd=noise_sd, noise=_noise(best.optimum.noise))
    set_json(model, noise_variance=_noise_variance(best.optimum), criteria=estimate.evidence.criteria())
    record(model, *estimate.findings)
    return model


def _overall(solutions: list[Solution]) -> list[Profile]:
    """The best solution's estimates, with intervals that reach over every solution's."""
    lower, upper = np.array([each.limits for each in solutions]).transpose(1, 2, 0)
    return [
        replace(profile, lower=low.min(), upper=high.max())
        for profile, low, high in zip(solutions[0].profiles, lower, upper, strict=True)
    ]


def _tables(layout: Layout, profiles: list[Profile]) -> dict[str, Any]:
    rows = [(p.name, {"mean": p.value, "sd": p.sd, "lower": p.lower, "upper": p.upper}) for p in profiles]
    first, second = layout.parameter_count, layout.reported_count
    return {
        "parameters": dict(rows[:first]),
        "initial_states": dict(rows[first:second]),
        "derived": dict(rows[second:]),
    }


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


def _noise_variance(optimum: Optimum) -> dict[str, list[float]]:
    """For each column, (a, b, c) such that a new measurement of y has the variance a + b |y| + c y²."""
    likelihood, table = optimum.noise.likelihood, {}
    variance = likelihood.variance(optimum.predictions).clip(1e-300)
    for k, name in enumerate(likelihood.problem.ode.parsed.columns):
        if (rows := likelihood.problem.column == k).any():
            terms = np.abs(optimum.predictions[rows, None]) ** np.arange(3) / variance[rows, None]
            sizes = np.abs(terms).max(axis=0) + 1e-300
            table[name] = (nnls(terms / sizes, np.ones(len(terms)))[0] / sizes).tolist()
    return table
