"""The quantities that get an interval: the unknowns, and functions of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpopinf.expressions import names_in
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class Quantity:
    """A named scalar. `function` maps x, (unknowns,), to its value and its gradient, (unknowns,)."""

    name: str
    function: Callable[[Array], tuple[float, Array]]
    index: int | None = None  # its place in x, if it is an unknown itself


def quantities_of(problem: OdeProblem) -> list[Quantity]:
    """The parameters, the unknown initial states, and then the quantities that the equations' `report` derives."""
    layout = problem.layout
    parsed = problem.ode.parsed

    def unknown(index: int, x: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(x))
        gradient[index] = 1.0
        return float(x[index]), gradient

    def derived(row: int, experiment: int, x: Array) -> tuple[float, Array]:
        values, by_theta = problem.ode.derived.at_parameters(layout.theta(experiment, x[None]))
        return float(values[0, row]), layout.to_unknowns_jacobian(experiment, by_theta[0, row])

    reported_names = layout.names[: layout.reported_count]
    quantities = [Quantity(name, partial(unknown, index), index) for index, name in enumerate(reported_names)]

    # A derived quantity has a value for each experiment if it depends on anything in which they differ.
    differing_names = {name for name, parameter in parsed.spec.parameters.items() if parameter.each}
    differing_names.update(parsed.conditions)
    for row, (name, expression) in enumerate(parsed.derived.items()):
        if names_in(expression) & differing_names:
            for k in range(len(layout.designs)):
                quantities.append(Quantity(layout.label(name, k), partial(derived, row, k)))
        else:
            quantities.append(Quantity(name, partial(derived, row, 0)))
    return quantities
