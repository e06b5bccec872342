"""Selection of the terms of a sparse polynomial model, by fitting trajectories through a Kalman filter.

Among all the models that follow the data, the filter's innovations are nearly linear in the coefficients. So one
Jacobian gives the posterior of every subset of the monomials (`subsets.py`). The best subset is fitted, and the search
is repeated from there.

The model is sparse in the user's uncentred columns x and inputs u, but the filter works in centred ones.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.threads import stop_if_abandoned
from gpopinf.series.families.polynomial.subsets import Choice, Odds, choose_terms
from gpopinf.statespace.filter import Filter
from gpopinf.statespace.problem import Problem, within_limits

# The prior.
_SLAB_SD = 3.0  # of a term's size, relative to the derivative that it is part of. Terms often cancel.
_EXPECTED_TERMS = (0.3, 1.5, 0.7, 0.25)  # of each degree from 0 to 3, in one equation
_FOREIGN_PENALTY = 1.0  # log odds against a product that lacks the equation's own state
_SHARED_BONUS = 2.0  # log odds for a product that another equation has too

# The measurement noise's variance is proportional to floor² + x². The first floor makes it all but constant.
_FLOORS = np.array([1e3, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003])  # relative to a column's RMS
_GROWING_NOISE_PENALTY = 3.0  # the log likelihood that any other floor must gain

_MOST_ROUNDS = 14
_LEAST_GAIN = 0.3  # in log evidence, for a round to count as progress


@dataclass(frozen=True)
class Equations:
    """The fitted model dx/dt = coefficients @ d(x, u), in the uncentred states and inputs."""

    problem: Problem  # with each value's relative precision as its `seen`
    model: StateSpaceModel  # the same dynamics, in the problem's centred states and inputs
    coefficients: Array  # (r, d)
    factor: Array  # (r·d, chosen terms): their covariance is factor @ factor.T
    choice: Choice
    floors: Array  # (r,): the noise's variance is model.measurement_noise · (floors² + x²) / mean(floors² + x²)
    evidence: float  # in logarithm, including the subset's prior
    persistence: float  # the correlation of the filter's successive innovations, beyond chance


def shift_map(dynamics: Polynomial, shifts: Array) -> Array:
    """T, (d, d), such that d(e + shifts) = T d(e), where e is the states and then the inputs."""
    column_of = {tuple(sorted(factors)): j for j, factors in enumerate(dynamics.factors.tolist())}
    entry_shifts = np.append(0.0, shifts)  # of (1, q, u)

    # Expand each product (e₁ + s₁)(e₂ + s₂)(e₃ + s₃), by taking either the entry or its shift from each factor.
    expansion = np.zeros((dynamics.width, dynamics.width))
    for j, factors in enumerate(dynamics.factors):
        for takes_shift in map(np.array, product((False, True), repeat=3)):
            remaining = sorted(np.where(takes_shift, 0, factors).tolist())
            expansion[j, column_of[tuple(remaining)]] += entry_shifts[factors[takes_shift]].prod()
    return expansion


def fit_equations(
    problem: Problem, model: StateSpaceModel, shifts: Array, rates: Array, fixed_terms: Equations | None = None
) -> Equations | None:
    """Select and fit terms, starting from any `model` that follows the data. Returns None if the filter fails early.

    The model's states and inputs are the user's less `shifts`, (r + p,). `rates`, (r,), are the RMS of the states'
    derivatives. With `fixed_terms`, the terms of those equations are fitted and no others are sought.

    Each round linearises the filter, chooses a subset, takes a Gauss–Newton step on it, and updates the noises. The
    next round's filter then gives the evidence of that step, and the result is the step with the most.
    """
    dynamics = model.dynamics
    rank = dynamics.rank
    seen = _observed_shares(problem)

    # The unknowns θ are the coefficients in `units`, so their prior is N(0, I). The operators are to_operators @ θ.
    feature_sizes = _feature_sizes(problem, dynamics, shifts)
    units = (_SLAB_SD * rates[:, None] / feature_sizes).ravel()
    to_operators = np.kron(np.eye(rank), shift_map(dynamics, shifts)).T * units
    log_odds = _log_odds(dynamics, feature_sizes)

    choice = fixed_terms.choice if fixed_terms else None
    floors = _FLOORS[0] * np.ones(rank)
    theta: Array | None = None  # until the first step, after which the model has only the chosen terms
    best: Equations | None = None
    stalled_rounds = 0
    for _ in range(_MOST_ROUNDS):
        stop_if_abandoned()
        filtered = Filter(problem, model)
        if not filtered.succeeded:
            break
        precision, information = _normal_equations(filtered, to_operators)
        if not np.isfinite(precision).all():
            break

        previous = choice
        choice = fixed_terms.choice if fixed_terms else _search(precision, information, log_odds, previous)

        # Score the model that the previous round made, by Laplace's approximation.
        if theta is not None and previous is not None:
            factor, log_volume = _covariance_factor(precision, previous.chosen)
            sum_of_squares = np.sum(filtered.innovations**2) + theta @ theta
            evidence = filtered.log_determinant - sum_of_squares / 2 + log_volume + log_odds.of(previous.chosen)

            has_stalled = best is not None and evidence < best.evidence + _LEAST_GAIN
            stalled_rounds = stalled_rounds + 1 if has_stalled else 0
            if best is None or evidence > best.evidence:
                best = Equations(
                    problem=problem,
                    model=model,
                    coefficients=(units * theta).reshape(rank, -1),
                    factor=units[:, None] * factor,
                    choice=Choice(previous.chosen, choice.probability),
                    floors=floors,
                    evidence=evidence,
                    persistence=filtered.persistence,
                )
            patience = 1 if (choice.chosen == previous.chosen).all() else 3
            if stalled_rounds >= patience:
                break

        # Step to the posterior mean of the chosen terms.
        factor, _ = _covariance_factor(precision, choice.chosen)
        theta = factor @ (factor.T @ information)
        problem, model, floors = _step(filtered, to_operators @ theta, to_operators @ factor, shifts[:rank], seen)
    return best


def _observed_shares(problem: Problem) -> Array:
    """The share of each value that was observed rather than filled in, (m, r)."""
    shares = []
    for run in problem.trajectories:
        everything = np.ones(run.values.shape)
        shares.append(everything if run.seen is None else everything * run.seen)
    return np.vstack(shares)


def _feature_sizes(problem: Problem, dynamics: Polynomial, shifts: Array) -> Array:
    """The standard deviation of each uncentred feature over the data, (d,).

    The constant has none, and may have to cancel the others' means, which for kelvins are far larger than their
    variation. So it gets the least ratio of standard deviation to RMS that any of the others has.
    """
    states = np.vstack([run.values for run in problem.trajectories])
    inputs = np.vstack([run.inputs(run.times) for run in problem.trajectories])
    features = dynamics.features(states + shifts[: dynamics.rank], inputs + shifts[dynamics.rank :])

    sd = features.std(axis=0)
    rms = np.sqrt(np.mean(features**2, axis=0)) + 1e-300
    varying = sd > 1e-9 * rms
    least_ratio = np.min(sd[varying] / rms[varying], initial=1)
    return np.asarray(np.where(varying, sd, rms * least_ratio))


def _log_odds(dynamics: Polynomial, feature_sizes: Array) -> Odds:
    """The prior log odds of the terms.

    A product tends to include the state whose derivative it is part of, and to take from one state what it gives to
    another.
    """
    degree = np.count_nonzero(dynamics.factors, axis=1)
    is_product = degree > 1
    state_entries = np.arange(1, dynamics.rank + 1)
    has_own_state = (dynamics.factors == state_entries[:, None, None]).any(axis=2)  # (r, d)

    by_degree = np.log(np.array(_EXPECTED_TERMS)[degree] / np.bincount(degree)[degree])
    alone = by_degree - _FOREIGN_PENALTY * (~has_own_state & is_product)

    # The constant is not penalised for the wide prior that a distant origin gives it.
    is_constant = degree == 0
    alone[:, is_constant] -= np.log(feature_sizes[is_constant])
    return Odds(alone, shared=_SHARED_BONUS * is_product)


def _normal_equations(filtered: Filter, to_operators: Array) -> tuple[Array, Array]:
    """The posterior precision and the information vector of θ, from the linearised innovations.

    With the innovations e, their Jacobian J at the operators o, and M = `to_operators`, these are MᵀJᵀJM + I and
    Mᵀ(JᵀJo − Jᵀe).
    """
    gram = filtered.jacobian.gram()
    gradient = filtered.jacobian.transpose_times(filtered.innovations)
    precision = to_operators.T @ gram @ to_operators
    precision += np.diag(1 + 1e-12 * precision.diagonal())
    information = to_operators.T @ (gram @ filtered.model.operators.ravel() - gradient)
    return precision, information


def _search(precision: Array, information: Array, log_odds: Odds, previous: Choice | None) -> Choice:
    """The best subset that is reached from all the terms, or from the `previous` choice."""
    starts = [np.ones(log_odds.alone.shape, dtype=bool)]
    if previous is not None:
        starts.append(previous.chosen)
    return choose_terms(precision, information, log_odds, starts)


def _covariance_factor(precision: Array, chosen: Array) -> tuple[Array, float]:
    """A factor of the covariance of θ if only the `chosen` are free, (r·d, chosen terms), and its log determinant."""
    kept = np.flatnonzero(chosen)
    cholesky = np.linalg.cholesky(precision[np.ix_(kept, kept)])
    factor = np.zeros((chosen.size, len(kept)))
    factor[kept] = np.linalg.inv(cholesky).T
    return factor, -float(np.log(cholesky.diagonal()).sum())


def _step(
    filtered: Filter, operators: Array, factor: Array, levels: Array, seen: Array
) -> tuple[Problem, StateSpaceModel, Array]:
    """Move to new `operators`, (r·d,), whose covariance is factor @ factor.T, and apply MacKay's update to both noises.

    Returns the problem with its values reweighted, the new model, and the floors of its measurement noise, (r,).
    """
    problem = filtered.problem
    model = filtered.model

    # Index 0 of both results is for the measurement noise, and index 1 for the process noise.
    ratios, variances = filtered.smooth(operators - model.operators.ravel(), factor)

    # The smoothed measurement errors, and the degrees of freedom that each leaves to the noise.
    observed = np.concatenate([~np.isnan(node_values[:, 0]) for _, node_values in filtered.nodes])
    old_noise = filtered.noise[observed]
    residuals = old_noise * ratios[0, observed]
    freedom = np.clip(old_noise * variances[0, observed], 0, 1) * seen

    values = np.vstack([run.values for run in problem.trajectories])
    noise, floors, profile = _fit_measurement_noise(values - residuals + levels, residuals, freedom, seen)
    run_ends = np.cumsum([len(run.times) for run in problem.trajectories])
    precisions = np.split(seen / profile, run_ends)
    runs = [replace(run, seen=precision) for run, precision in zip(problem.trajectories, precisions, strict=False)]
    problem = replace(problem, trajectories=runs)

    # A falling process noise is accelerated, since it would otherwise creep towards zero.
    change = np.sum(ratios[1] ** 2, axis=0) / np.maximum(np.sum(variances[1], axis=0), 1e-300)
    change = np.clip(np.where(change < 1, change**4, change), 1 / 100, 30)

    model = StateSpaceModel(
        dynamics=model.dynamics,
        operators=operators.reshape(model.dynamics.rank, -1),
        measurement_noise=noise,
        process_noise=model.process_noise * change,
    )
    return problem, within_limits(model, problem), floors


def _fit_measurement_noise(states: Array, residuals: Array, freedom: Array, seen: Array) -> tuple[Array, Array, Array]:
    """Fit a variance proportional to floor² + x² to each column of `residuals`, where x is the smoothed `states`.

    The arguments are (m, r). Returns the mean variance, (r,); the floor with the best penalised likelihood, (r,); and
    the variance at each value relative to the mean, (m, r).
    """
    squares = states**2
    floors = _FLOORS[:, None] * np.sqrt(squares.mean(axis=0))  # (floors, r)
    profiles = floors[:, None] ** 2 + squares  # (floors, m, r)
    profiles /= profiles.mean(axis=1, keepdims=True)
    mean_variances = np.sum(seen * residuals**2 / profiles, axis=1) / (freedom.sum(axis=0) + 1e-9) + 1e-300

    negative_log_likelihoods = np.sum(freedom * np.log(profiles * mean_variances[:, None]), axis=1) / 2
    penalties = _GROWING_NOISE_PENALTY * (_FLOORS[0] > _FLOORS)[:, None]
    best = (negative_log_likelihoods + penalties).argmin(axis=0)
    columns = np.arange(states.shape[1])
    return mean_variances[best, columns], floors[best, columns], profiles[best, :, columns].T
