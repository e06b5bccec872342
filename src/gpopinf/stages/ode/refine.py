"""The refined fit of an ODE, from a Dataset and back."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.io.files.store import set_json
from gpopinf.io.stored.ode import attach_estimates, experiments_of, ode_of, with_ode
from gpopinf.io.stored.series import estimates_of, gp_gains
from gpopinf.ode.design import Layout
from gpopinf.ode.fit import Estimate, fit_ode
from gpopinf.ode.laplace import fit_with_noise
from gpopinf.ode.noise import first_weights
from gpopinf.ode.optima import Solution
from gpopinf.ode.population import fit_population
from gpopinf.ode.problem import OdeProblem
from gpopinf.ode.profiles import Profile
from gpopinf.ode.sampled import SampledEstimate
from gpopinf.ode.search import GpEstimates, search
from gpopinf.ode.stochastic_fit import fit_with_process_noise
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report
from gpopinf.settings import RefineSettings
from gpopinf.stages.messages import record
from gpopinf.stages.ode.noise import attach_noise
from gpopinf.stages.ode.sampled import with_sample


def refine_ode(start: xr.Dataset, series: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    """`start` has the GPs, and their estimates and regression if there could be any."""
    report("Fitting trajectories")
    ode = ode_of(start)
    problem = OdeProblem(ode, experiments_of(series, ode.parsed), settings.integrator)
    if ode.parsed.spec.varying or ode.parsed.spec.process_noise:
        return with_sample(start, series, fit_sampled(problem, settings.seed))
    regression = start["posterior_mean"].values[0] if "posterior_mean" in start else None
    estimates = [
        GpEstimates(*estimates_of(start, k), *(estimates_of(start, k, f"slope_{x}")[1] for x in ("estimate", "sd")))
        for k in range(len(problem.experiments) if "state_estimate" in start else 0)
    ]
    quick = settings.intervals == "quick"
    estimate = fit_ode(problem, regression, estimates, gp_gains(start), start["gp_noise"].values, settings.seed, quick)
    return with_estimate(start, series, estimate)


def fit_sampled(problem: OdeProblem, seed: int, earlier: Array | None = None) -> SampledEstimate:
    """A population, or an ODE with process noise. `earlier` is the x of a fit to part of the data."""
    if problem.ode.parsed.spec.varying:
        return fit_population(problem, seed, earlier)
    weights = first_weights(problem)
    start = search(weights, None, [], np.inf, seed)[0] if earlier is None else earlier
    return fit_with_process_noise(fit_with_noise(weights, start), seed)


def with_estimate(start: xr.Dataset, series: xr.Dataset, estimate: Estimate) -> xr.Dataset:
    """`start`, with the fitted model, its tables and its warnings."""
    model, best = with_ode(start, estimate.model), estimate.solutions[0]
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
    set_json(
        model, **tables, optima=optima, profiles={} if best.quick else curves, criteria=estimate.evidence.criteria()
    )
    record(model, *estimate.findings)
    return attach_noise(model, series, best.optimum.noise, best.optimum.predictions)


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
