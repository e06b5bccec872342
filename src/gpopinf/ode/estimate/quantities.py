"""What gets an interval: an unknown, or a function of the unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpopinf.expressions import names_in
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class Quantity:
    """`function` takes x, (unknowns,), to the value and its gradient, (unknowns,)."""

    name: str
    function: Callable[[Array], tuple[float, Array]]
    index: int | None = None  # its place in x, if it is an unknown itself


def quantities_of(problem: OdeProblem) -> list[Quantity]:
    """The parameters, the unknown initial states, and what `report` derives: for each experiment, if they differ."""
    layout, parsed = problem.layout, problem.ode.parsed

    def unknown(index: int, x: Array) -> tuple[float, Array]:
        return float(x[index]), 1.0 * (np.arange(len(x)) == index)

    def derived(row: int, experiment: int, x: Array) -> tuple[float, Array]:
        (values,), (by_theta,) = problem.ode.derived.timeless(layout.theta(experiment, x[None]))
        return float(values[row]), layout.by_unknowns(experiment, by_theta[row])

    result = [Quantity(name, partial(unknown, k), k) for k, name in enumerate(layout.names[: layout.reported_count])]
    differing = {*parsed.conditions, *(name for name, parameter in parsed.spec.parameters.items() if parameter.each)}
    for row, (name, tree) in enumerate(parsed.derived.items()):
        labels = [layout.label(name, k) for k in range(len(layout.designs))] if names_in(tree) & differing else [name]
        result += [Quantity(label, partial(derived, row, k)) for k, label in enumerate(labels)]
    return result
