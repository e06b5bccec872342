"""Optima that mirror each other, and which of them leads.

Two compartments in a chain can exchange their rates of loss without changing what comes out. Those rates are the
diagonal of ∂f/∂q, and may be any function of the parameters, such as CL / V.
"""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from gpopinf.expressions import names_in
from gpopinf.ode.estimate.descent import descend
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

_MOST_PAIRS = 6
_GRIP = 30.0  # how much harder than the data the rates are pulled to their exchanged values
_NUDGE = 1e-6
SAME_COST = 1.01  # the ratio up to which two rough optima tie


def mirrored(weights: Likelihood, x: Array) -> Iterator[Array]:
    """For each pair of linked states: the best fit in which they have exchanged their rates of loss."""
    problem = weights.problem
    jacobian = _state_jacobians(problem, x[None])[0]
    rates = jacobian.diagonal(axis1=1, axis2=2)
    linked = [
        [i, j]
        for i, j in combinations(range(rates.shape[1]), 2)
        if (rates[:, [i, j]] < 0).all() and (jacobian[:, i, j].any() or jacobian[:, j, i].any())
    ]
    bounds = problem.lower, problem.upper
    for pair in islice(linked, _MOST_PAIRS):

        def exchange(trial: Array, pair: list[int] = pair) -> tuple[Array, Array]:
            steps = _NUDGE * np.maximum(np.abs(trial), _NUDGE * problem.scale)
            own = _state_jacobians(problem, np.vstack([trial, trial + np.diag(steps)]))[..., pair, pair]
            misses = _GRIP * np.log(own / rates[:, pair[::-1]]).reshape(len(own), -1)
            return misses[0], (misses[1:] - misses[0]).T / steps

        def with_data(trial: Array) -> tuple[Array, Array]:
            (misses, slopes), (residuals, by_x) = exchange(trial), weights.linearise(trial, fine=False)
            return np.append(misses, residuals), np.vstack([slopes, by_x])

        start, cost = descend(exchange, x, problem.scale, bounds, 1e-4, 30)
        if cost < 1:
            yield descend(with_data, start, problem.scale, bounds, 1e-4, 30)[0]


def recombined(weights: Likelihood, optima: Array) -> list[Array]:
    """For experiments that share no unknown: each one's best part of the `optima`, (n, unknowns), put together.

    Each may have fallen into either of two mirror optima. One result has all those that lead, the other the rest.
    """
    problem = weights.problem
    squares, results = weights.at(optima, fine=False) ** 2, optima[[0, 0]]
    for k, own in enumerate(problem.used):
        costs = squares[:, np.append(problem.experiment == k, own[problem.priors.places])].sum(axis=1)
        tied = optima[costs <= SAME_COST * costs.min() + 1e-8]
        tied = sorted(tied, key=lambda x: (np.sum(x[own] < 0), precedence(problem, np.where(own, x, optima[0]), k)))
        results[:, own] = tied[0][own], tied[-1][own]
    return list(results)


def _state_jacobians(problem: OdeProblem, x: Array) -> Array:
    """∂f/∂q, (draws, experiments, r, r), at each experiment's start and at states of the typical size."""
    states, tables = np.tile(problem.state_size, (len(x), 1)), []
    for k, each in enumerate(problem.experiments):
        times = np.full(len(x), each.design.start)
        tables.append(problem.ode.rates(times, states, each.data.inputs(times), problem.layout.theta(k, x))[1])
    return np.stack(tables, axis=1)


def precedence(problem: OdeProblem, x: Array, experiment: int = 0) -> tuple[float, int]:
    """Of optima that tie, the least leads: the nearest to the guesses, in logarithms.

    Without guesses it is the one whose hidden states are the quickest, as absorption is usually taken to be.
    """
    parsed, rates = problem.ode.parsed, np.abs(_state_jacobians(problem, x[None])[0, experiment].diagonal())
    seen = np.isin(parsed.states, list(names_in(("+", *parsed.observed))))
    guesses = np.array([unknown.expected for unknown in problem.unknowns], dtype=float)
    knee = 1e-3 * problem.scale
    distance = float(np.nansum((np.arcsinh(x / knee) - np.arcsinh(guesses / knee)) ** 2))
    return distance, int(np.sum(rates[~seen, None] < rates[seen]))
