"""Mirror optima, which fit the data equally well, and the choice among them.

Two compartments in a chain can exchange their rates of loss without changing the output, which pharmacokinetics calls
flip-flop. Those rates are the diagonal of ∂f/∂q, and may be any function of the parameters, such as CL / V.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from gpopinf.expressions import names_in
from gpopinf.ode.estimate.descent import descend
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

SAME_COST = 1.01  # the ratio of costs up to which two rough optima tie

_MOST_PAIRS = 6
_PENALTY_WEIGHT = 30.0  # relative to the data's, of the residuals that hold the rates at their exchanged values
_DIFFERENCE_STEP = 1e-6


def mirrored(likelihood: Likelihood, x: Array) -> Iterator[Array]:
    """For each pair of coupled states that decay, the best fit near x in which they exchange their rates of loss."""
    problem = likelihood.problem
    jacobian = _state_jacobians(problem, x[None])[0]
    rates = jacobian.diagonal(axis1=1, axis2=2)  # (experiments, r)

    pairs = []
    for i, j in combinations(range(rates.shape[1]), 2):
        both_decay = (rates[:, [i, j]] < 0).all()
        if both_decay and (jacobian[:, i, j].any() or jacobian[:, j, i].any()):
            pairs.append([i, j])

    for pair in pairs[:_MOST_PAIRS]:
        mirror = _fit_with_rates(likelihood, x, pair, rates[:, pair[::-1]])
        if mirror is not None:
            yield mirror


def _fit_with_rates(likelihood: Likelihood, x: Array, pair: list[int], target_rates: Array) -> Array | None:
    """The best fit near x in which a `pair` of states has the `target_rates`, (experiments, 2); or None if none has."""
    problem = likelihood.problem
    bounds = (problem.lower, problem.upper)

    def penalty(trial: Array) -> tuple[Array, Array]:
        steps = _DIFFERENCE_STEP * np.maximum(np.abs(trial), _DIFFERENCE_STEP * problem.scale)
        points = np.vstack([trial, trial + np.diag(steps)])
        rates = _state_jacobians(problem, points)[..., pair, pair]
        residuals = _PENALTY_WEIGHT * np.log(rates / target_rates).reshape(len(rates), -1)
        forward_differences = (residuals[1:] - residuals[0]).T / steps
        return residuals[0], forward_differences

    def penalty_and_data(trial: Array) -> tuple[Array, Array]:
        penalty_residuals, penalty_jacobian = penalty(trial)
        data_residuals, data_jacobian = likelihood.linearise(trial, fine=False)
        return np.append(penalty_residuals, data_residuals), np.vstack([penalty_jacobian, data_jacobian])

    start, cost = descend(penalty, x, problem.scale, bounds, 1e-4, 30)
    if cost < 1:
        return descend(penalty_and_data, start, problem.scale, bounds, 1e-4, 30)[0]
    return None


def recombined(likelihood: Likelihood, optima: Array) -> list[Array]:
    """For experiments that share no unknown, two x that join each one's best part of the `optima`, (n, unknowns).

    Each experiment may have fallen into either of two mirror optima. The first result has the one that is preferred
    for every experiment, and the second has the other.
    """
    problem = likelihood.problem
    squares = likelihood.at(optima, fine=False) ** 2
    results = optima[[0, 0]]
    for k, used in enumerate(problem.used):
        rows = np.append(problem.experiment == k, used[problem.priors.positions])
        costs = squares[:, rows].sum(axis=1)
        tied = optima[costs <= SAME_COST * costs.min() + 1e-8]

        # Among optima that tie, prefer the fewest negative values, and then go by `precedence`.
        ranked = sorted(tied, key=lambda x: (np.sum(x[used] < 0), precedence(problem, np.where(used, x, optima[0]), k)))
        results[0, used] = ranked[0][used]
        results[1, used] = ranked[-1][used]
    return list(results)


def precedence(problem: OdeProblem, x: Array, experiment: int = 0) -> tuple[float, int]:
    """A sort key for optima that tie. The least is preferred, and is the nearest to the guesses, in logarithms.

    Without guesses it is the one whose hidden states are the quickest, as absorption is usually taken to be.
    """
    guesses = np.array([unknown.expected for unknown in problem.unknowns], dtype=float)
    knee = 1e-3 * problem.scale
    distance = float(np.nansum((np.arcsinh(x / knee) - np.arcsinh(guesses / knee)) ** 2))

    parsed = problem.ode.parsed
    rates = np.abs(_state_jacobians(problem, x[None])[0, experiment].diagonal())
    is_observed = np.isin(parsed.states, list(names_in(("+", *parsed.observed))))
    slower_hidden_count = int(np.sum(rates[~is_observed, None] < rates[is_observed]))
    return distance, slower_hidden_count


def _state_jacobians(problem: OdeProblem, x: Array) -> Array:
    """∂f/∂q, (draws, experiments, r, r), at each experiment's start time and at states of the typical size."""
    states = np.tile(problem.state_size, (len(x), 1))
    jacobians = []
    for k, experiment in enumerate(problem.experiments):
        times = np.full(len(x), experiment.design.start)
        _, by_state, _ = problem.ode.rates(times, states, experiment.data.inputs(times), problem.layout.theta(k, x))
        jacobians.append(by_state)
    return np.stack(jacobians, axis=1)
