"""An estimate with profile-likelihood or Gaussian intervals, as a Dataset."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.ode.equations.design import Layout
from gpopinf.ode.estimate.optima import Solution
from gpopinf.ode.estimate.profiles import Profile
from gpopinf.ode.estimate.trajectory_fit import Estimate
from gpopinf.ode.messages import MESSAGES
from gpopinf.ode.results.noise import attach_noise
from gpopinf.ode.stored import attach_estimates, with_ode
from gpopinf.storage.store import set_json


def with_estimate(start: xr.Dataset, series: xr.Dataset, estimate: Estimate) -> xr.Dataset:
    """Return `start` with the fitted model, its tables and its warnings."""
    model = with_ode(start, estimate.model)
    layout = estimate.model.layout
    best = estimate.solutions[0]

    tables = _tables(layout, _combined_profiles(estimate.solutions))
    attach_estimates(model, tables.pop("parameters"), best.uncertainty.covariance)

    optima = []
    for solution in estimate.solutions:
        excess = solution.optimum.cost - best.optimum.cost
        optima.append(_tables(layout, solution.profiles) | {"chi_square_excess": excess})
    curves = _profile_curves(estimate.solutions)
    set_json(
        model, **tables, optima=optima, profiles={} if best.quick else curves, criteria=estimate.evidence.criteria()
    )

    MESSAGES.record(model, *estimate.findings)
    return attach_noise(model, series, best.optimum.noise, best.optimum.predictions)


def _combined_profiles(solutions: list[Solution]) -> list[Profile]:
    """The best solution's profiles, with intervals widened to contain those of every solution."""
    limits = np.array([solution.limits for solution in solutions])
    lower, upper = limits.transpose(1, 2, 0)  # each is (profiles, solutions)
    return [
        replace(profile, lower=lower_limits.min(), upper=upper_limits.max())
        for profile, lower_limits, upper_limits in zip(solutions[0].profiles, lower, upper, strict=True)
    ]


def _profile_curves(solutions: list[Solution]) -> dict[str, list[list[tuple[float, float]]]]:
    """For each quantity, a curve for each solution: the value, and the cost's excess relative to the threshold."""
    best = solutions[0]
    curves: dict[str, list[list[tuple[float, float]]]] = {}
    for k, profile in enumerate(best.profiles):
        curves[profile.name] = []
        for solution in solutions:
            nodes = solution.profiles[k].nodes
            curve = [(node.value, (node.cost - best.optimum.cost) / profile.threshold) for node in nodes]
            curves[profile.name].append(curve)
    return curves


def _tables(layout: Layout, profiles: list[Profile]) -> dict[str, Any]:
    """The summary's tables of parameters, initial states and derived quantities, which `profiles` has in that order."""
    rows = []
    for profile in profiles:
        row = {"mean": profile.value, "sd": profile.sd, "lower": profile.lower, "upper": profile.upper}
        rows.append((profile.name, row))
    return {
        "parameters": dict(rows[: layout.parameter_count]),
        "initial_states": dict(rows[layout.parameter_count : layout.reported_count]),
        "derived": dict(rows[layout.reported_count :]),
    }
