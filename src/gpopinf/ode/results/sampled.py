"""A population's fit, or one with process noise, as a Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.expressions import names_in
from gpopinf.ode.estimate.sampled import SampledEstimate
from gpopinf.ode.messages import MESSAGES
from gpopinf.ode.results.noise import attach_noise
from gpopinf.ode.stored import attach_estimates, with_ode
from gpopinf.runtime.arrays import Array
from gpopinf.storage.store import set_json
from gpopinf.storage.variables import with_variables

_UNDETERMINED = 1000.0  # the ratio of an interval's limits that says that the data hardly bound it


def with_sample(start: xr.Dataset, series: xr.Dataset, estimate: SampledEstimate) -> xr.Dataset:
    """`start`, with the fitted model, its tables and its warnings."""
    model = with_variables(with_ode(start, estimate.model), **estimate.stored)
    layout = estimate.problem.layout
    rows = list(zip(layout.names, _rows(estimate.x, estimate.draws), strict=True))
    first, second = layout.parameter_count, layout.reported_count
    tables = {
        "parameters": dict(rows[:first]),
        "initial_states": dict(rows[first:second]),
        "derived": _derived(estimate),
    }
    set_json(model, **tables, optima=[tables | {"chi_square_excess": 0.0}], criteria=estimate.evidence.criteria())
    attach_estimates(model, tables["parameters"], estimate.covariance)
    if rows[second:]:
        set_json(model, individuals=dict(rows[second:]))
    for key, sizes in estimate.sizes.items():
        table = np.column_stack(list(sizes.values()))
        set_json(model, **{key: dict(zip(sizes, _rows(np.median(table, axis=0), table), strict=True))})
    vague = [name for name, row in rows[:first] if row["upper"] > _UNDETERMINED * row["lower"] > 0]
    vague += [
        name
        for (name, row), size in zip(rows[:first], estimate.problem.scale, strict=False)
        if row["lower"] < -10 * size and row["upper"] > 10 * size
    ]
    MESSAGES.record(model, *estimate.findings, *([Finding("hardly_determined", {"names": vague})] if vague else []))
    return attach_noise(model, series, estimate.noise, estimate.predictions)


def _rows(values: Array, draws: Array) -> list[dict[str, float]]:
    table = np.vstack([values, np.nanstd(draws, axis=0), np.nanquantile(draws, [0.025, 0.975], axis=0)])
    return [dict(zip(("mean", "sd", "lower", "upper"), row, strict=True)) for row in table.T.tolist()]


def _derived(estimate: SampledEstimate) -> dict[str, Any]:
    """At the typical values; and for each experiment, if they differ in anything else that it uses."""
    layout, ode, table = estimate.problem.layout, estimate.problem.ode, {}
    spec, x = ode.parsed.spec, np.vstack([estimate.x, estimate.draws])
    for typical, own in zip(layout.typical_index, layout.own_index.T, strict=False):
        x[:, own] = x[:, [typical]]
    differing = {*ode.parsed.conditions, *(name for name, parameter in spec.parameters.items() if parameter.each)}
    for row, (name, tree) in enumerate(ode.parsed.derived.items()):
        labels = [layout.label(name, k) for k in range(len(layout.designs))] if names_in(tree) & differing else [name]
        for k, label in enumerate(labels):
            values = ode.derived.timeless(layout.theta(k, x))[0][:, [row]]
            table[label] = _rows(values[0], values[1:])[0]
    return table
