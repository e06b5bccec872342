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
    MESSAGES.record(model, *estimate.findings)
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
