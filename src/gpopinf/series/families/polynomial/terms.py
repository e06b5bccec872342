"""Short equations in the user's own columns, from the fit of a polynomial to trajectories.

The filter's innovations are nearly linear in the coefficients, among all the models that follow the data. So one
Jacobian gives the posterior of every subset of the monomials. The best subset is fitted, and the search is repeated.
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

_SLAB = 3.0  # the sd of a term's size, beside that of the rate that it is part of: terms often cancel
_EXPECTED_TERMS = (0.3, 1.5, 0.7, 0.25)  # of each degree, in one equation
_FOREIGN, _SHARED = 1.0, 2.0  # log odds against a product without the state itself, and for one in another equation
_FLOORS = np.array([1e3, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003])  # c, beside a column's RMS, where var v goes as c² + x²
_PROPORTIONAL = 3.0  # the log likelihood that noise must gain by growing with the value
_ROUNDS = 14
_SETTLED = 0.3  # in log evidence


@dataclass(frozen=True)
class Equations:
    """dx/dt = coefficients @ d(x, u), in uncentred states and inputs."""

    problem: Problem  # with each value's share of the noise
    model: StateSpaceModel  # the same dynamics, in the problem's centred states and inputs
    coefficients: Array  # (r, d)
    factor: Array  # (r·d, chosen terms), of their covariance
    choice: Choice
    floors: Array  # (r,): the noise's variance is model.measurement_noise · (floors² + x²) / the mean of that
    evidence: float
    persistence: float  # as the filter's


def shift_map(dynamics: Polynomial, shifts: Array) -> Array:
    """T, (d, d), such that d(e + shifts) = T d(e), where e is the states and then the inputs."""
    column = {tuple(sorted(each)): j for j, each in enumerate(dynamics.factors.tolist())}
    constants, change = np.append(0.0, shifts), np.zeros((dynamics.width, dynamics.width))
    for j, entries in enumerate(dynamics.factors):
        for shifted in map(np.array, product((False, True), repeat=3)):
            change[j, column[tuple(sorted(np.where(shifted, 0, entries).tolist()))]] += constants[
                entries[shifted]
            ].prod()
    return change


def _log_odds(dynamics: Polynomial, sizes: Array) -> Odds:
    """A product tends to hold the state whose rate it is, and to take from one state what it gives to another."""
    degree = np.count_nonzero(dynamics.factors, axis=1)
    own = (dynamics.factors == np.arange(1, dynamics.rank + 1)[:, None, None]).any(axis=2)
    alone = np.log(np.array(_EXPECTED_TERMS)[degree] / np.bincount(degree)[degree]) - _FOREIGN * (~own & (degree > 1))
    alone[:, degree == 0] -= np.log(sizes[degree == 0])  # it is not to pay for the width that an origin gives it
    return Odds(alone, _SHARED * (degree > 1))


def _sizes(features: Array) -> Array:
    """Each one's variation. The constant may have to cancel the others' means, which for kelvins are far larger."""
    sd, size = features.std(axis=0), np.sqrt(np.mean(features**2, axis=0)) + 1e-300
    varying = sd > 1e-9 * size
    return np.asarray(np.where(varying, sd, size * np.min(sd[varying] / size[varying], initial=1)))


def _with_noises(
    filtered: Filter, step: Array, factor: Array, levels: Array, gaps: Array
) -> tuple[Problem, Array, Array, Array]:
    """MacKay's update of both noises, and v's shape. Returns the problem, v's and w's variances, and the floors."""
    problem, model, (ratios, variances) = filtered.problem, filtered.model, filtered.smooth(step, factor)
    observed = np.concatenate([~np.isnan(y[:, 0]) for _, y in filtered.nodes])
    noise, values = filtered.noise[observed], np.vstack([each.values for each in problem.trajectories])
    misses, freedom = noise * ratios[0, observed], np.clip(noise * variances[0, observed], 0, 1) * gaps
    squares = (values - misses + levels) ** 2
    floors = _FLOORS[:, None] * np.sqrt(squares.mean(axis=0))
    shapes = floors[:, None] ** 2 + squares
    shapes /= shapes.mean(axis=1, keepdims=True)
    sizes = np.sum(gaps * misses**2 / shapes, axis=1) / (freedom.sum(axis=0) + 1e-9) + 1e-300
    costs = (
        np.sum(freedom * np.log(shapes * sizes[:, None]), axis=1) / 2 + _PROPORTIONAL * (_FLOORS[0] > _FLOORS)[:, None]
    )
    best, columns = costs.argmin(axis=0), np.arange(values.shape[1])
    seen = np.split(gaps / shapes[best, :, columns].T, np.cumsum([len(each.times) for each in problem.trajectories]))
    problem = replace(
        problem, trajectories=[replace(each, seen=own) for each, own in zip(problem.trajectories, seen, strict=False)]
    )
    update = np.sum(ratios[1] ** 2, axis=0) / np.maximum(np.sum(variances[1], axis=0), 1e-300)
    update = np.clip(np.where(update < 1, update**4, update), 1 / 100, 30)  # on its way to zero it would creep
    return problem, sizes[best, columns], model.process_noise * update, floors[best, columns]


def fit_equations(
    problem: Problem, model: StateSpaceModel, shifts: Array, rates: Array, given: Equations | None = None
) -> Equations | None:
    """From any `model` that follows the data. Its states and inputs are the user's less `shifts`.

    `rates`, (r,), are the RMS of the states' derivatives. With `given`, its terms are fitted and no others are sought.
    """
    dynamics, rank, runs = model.dynamics, model.dynamics.rank, problem.trajectories
    states, inputs = np.vstack([each.values for each in runs]), np.vstack([each.inputs(each.times) for each in runs])
    gaps = np.vstack([np.ones(each.values.shape) * (1 if each.seen is None else each.seen) for each in runs])
    sizes = _sizes(dynamics.features(states + shifts[:rank], inputs + shifts[rank:]))
    unit, log_odds = (_SLAB * rates[:, None] / sizes).ravel(), _log_odds(dynamics, sizes)
    centred = np.kron(np.eye(rank), shift_map(dynamics, shifts)).T * unit  # the model's operators, from those in `unit`
    everything = np.ones((rank, dynamics.width), dtype=bool)
    choice, floors, idle = given.choice if given else None, _FLOORS[0] * np.ones(rank), 0
    best: Equations | None = None
    values: Array | None = None  # of the coefficients in `unit`, once the model has only chosen terms
    for _ in range(_ROUNDS):
        stop_if_abandoned()
        if not (filtered := Filter(problem, model)).succeeded:
            break
        gram, gradient = filtered.jacobian.gram(), filtered.jacobian.pulled_back(filtered.innovations)
        precision = centred.T @ gram @ centred
        precision += np.diag(1 + 1e-12 * precision.diagonal())
        pull = centred.T @ (gram @ model.operators.ravel() - gradient)
        if not np.isfinite(precision).all():
            break
        earlier = choice
        if not given:
            choice = choose_terms(precision, pull, log_odds, [everything] + ([earlier.chosen] if earlier else []))
        assert choice is not None
        if values is not None and earlier is not None:
            factor, volume = _factor(precision, earlier.chosen)
            evidence = filtered.log_determinant - (np.sum(filtered.innovations**2) + values @ values) / 2 + volume
            evidence += log_odds.of(earlier.chosen)
            same = (choice.chosen == earlier.chosen).all()
            idle = idle + 1 if best and evidence < best.evidence + _SETTLED else 0
            if not best or evidence > best.evidence:
                found = Choice(earlier.chosen, choice.probability)
                coefficients, spread = (unit * values).reshape(rank, -1), unit[:, None] * factor
                best = Equations(problem, model, coefficients, spread, found, floors, evidence, filtered.persistence)
            if idle >= (1 if same else 3):
                break
        factor = _factor(precision, choice.chosen)[0]
        values = factor @ (factor.T @ pull)
        step = centred @ values - model.operators.ravel()
        problem, noise, process_noise, floors = _with_noises(filtered, step, centred @ factor, shifts[:rank], gaps)
        model = within_limits(
            StateSpaceModel(dynamics, (centred @ values).reshape(rank, -1), noise, process_noise), problem
        )
    return best


def _factor(precision: Array, chosen: Array) -> tuple[Array, float]:
    """Of the covariance of all the coefficients if only the `chosen` are free, and its log determinant."""
    kept = np.flatnonzero(chosen)
    factor, root = np.zeros((chosen.size, len(kept))), np.linalg.cholesky(precision[np.ix_(kept, kept)])
    factor[kept] = np.linalg.inv(root).T
    return factor, -float(np.log(root.diagonal()).sum())
