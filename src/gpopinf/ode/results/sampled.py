"""An estimate that is given by posterior draws, as a Dataset: a population's fit, or one with process noise."""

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

_UNDETERMINED_RATIO = 1000.0  # of an interval's limits: above it, the data hardly bound the parameter


def with_sample(start: xr.Dataset, series: xr.Dataset, estimate: SampledEstimate) -> xr.Dataset:
    """Return `start` with the fitted model, its tables and its warnings."""
    model = with_variables(with_ode(start, estimate.model), **estimate.stored)

    layout = estimate.problem.layout
    rows = list(zip(layout.names, _summary_rows(estimate.x, estimate.draws), strict=True))
    parameter_rows = rows[: layout.parameter_count]
    initial_rows = rows[layout.parameter_count : layout.reported_count]
    individual_rows = rows[layout.reported_count :]
    tables = {
        "parameters": dict(parameter_rows),
        "initial_states": dict(initial_rows),
        "derived": _derived_table(estimate),
    }
    set_json(model, **tables, optima=[tables | {"chi_square_excess": 0.0}], criteria=estimate.evidence.criteria())
    attach_estimates(model, tables["parameters"], estimate.covariance)
    if individual_rows:
        set_json(model, individuals=dict(individual_rows))

    # The standard deviations between experiments, or those of the process noise.
    for key, draws_by_name in estimate.sizes.items():
        draws = np.column_stack(list(draws_by_name.values()))
        size_rows = _summary_rows(np.median(draws, axis=0), draws)
        set_json(model, **{key: dict(zip(draws_by_name, size_rows, strict=True))})

    findings = list(estimate.findings)
    if undetermined := _undetermined(parameter_rows, estimate.problem.scale):
        findings.append(Finding("hardly_determined", {"names": undetermined}))
    MESSAGES.record(model, *findings)
    return attach_noise(model, series, estimate.noise, estimate.predictions)


def _summary_rows(values: Array, draws: Array) -> list[dict[str, float]]:
    """A row for each of `values`, (n,), with the standard deviation and the 95% interval of its `draws`, (draws, n)."""
    table = np.vstack([values, np.nanstd(draws, axis=0), np.nanquantile(draws, [0.025, 0.975], axis=0)])
    return [dict(zip(("mean", "sd", "lower", "upper"), row, strict=True)) for row in table.T.tolist()]


def _undetermined(rows: list[tuple[str, dict[str, float]]], scales: Array) -> list[str]:
    """The parameters whose intervals span orders of magnitude, or reach far to both sides of zero."""
    names = [name for name, row in rows if row["upper"] > _UNDETERMINED_RATIO * row["lower"] > 0]
    for (name, row), scale in zip(rows, scales, strict=False):
        if row["lower"] < -10 * scale and row["upper"] > 10 * scale:
            names.append(name)
    return names


def _derived_table(estimate: SampledEstimate) -> dict[str, Any]:
    """The derived quantities, at the typical values of the parameters that vary.

    One that uses a condition, or a parameter with `each`, has a row for each experiment.
    """
    layout = estimate.problem.layout
    ode = estimate.problem.ode
    x = np.vstack([estimate.x, estimate.draws])
    for typical, individual in zip(layout.typical_index, layout.individual_index.T, strict=False):
        x[:, individual] = x[:, [typical]]

    separate_parameters = [name for name, parameter in ode.parsed.spec.parameters.items() if parameter.each]
    differing_names = {*ode.parsed.conditions, *separate_parameters}
    table = {}
    for column, (name, tree) in enumerate(ode.parsed.derived.items()):
        labels = [name]
        if names_in(tree) & differing_names:
            labels = [layout.label(name, experiment) for experiment in range(len(layout.designs))]
        for experiment, label in enumerate(labels):
            all_values, _ = ode.derived.at_parameters(layout.theta(experiment, x))
            values = all_values[:, [column]]
            table[label] = _summary_rows(values[0], values[1:])[0]
    return table
