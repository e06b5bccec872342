"""Where the fit of an ODE starts: the regression or the user's guess if they work, and else a search."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gpopinf.core.posterior import Stream
from gpopinf.ode.estimate.descent import descend, fit_measurements
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.mirrors import SAME_COST, mirrored, recombined
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

_POPULATION, _MOST_SOLUTIONS = 1024, 8192  # the second counts each experiment
_SPREAD = 2.0  # of a sampled value's natural logarithm about its scale
_NEGATIVE = 0.1  # the share of sampled values that are negative, where the bounds allow it
_LEAST_STARTS, _MOST_STARTS = 8, 48
_FEW_POPULATION, _FEW_STARTS = 128, 2  # for a rival to a fit that is already good
_MOST_EXCHANGES, _LIKE_SCALES = 6, 10.0
_WINDOWS = (0.15, 0.35, 0.65)


@dataclass(frozen=True)
class GpEstimates:
    """One experiment's GP estimates of all the states and their derivatives, each (m', r)."""

    times: Array
    states: Array
    derivatives: Array
    sd: Array


def search(
    weights: Likelihood, regression: Array | None, estimates: Sequence[GpEstimates], noise_cost: float, seed: int
) -> list[Array]:
    """The local optima found, best first, under `weights`.

    `noise_cost` is what the GPs' noise alone would cost: a fit that costs about as much ends the search for a better.
    """
    generator, problem, count = Stream.ODE_SEARCH.generator(seed), weights.problem, len(weights.sd)
    found: list[tuple[Array, float]] = []

    def is_good() -> bool:
        return bool(found) and min(cost for _, cost in found) <= 2 * noise_cost

    for start in _informed_starts(problem, regression, estimates, generator):
        found.append(fit_measurements(weights, start))
        if not is_good():
            found.append(_fit_growing(weights, start))
    if not (estimates and is_good()):
        report("Searching for a start")
        for k, start in enumerate(_promising(weights, generator, _POPULATION)[:_MOST_STARTS], 1):
            found.append(_fit_growing(weights, start) if k % 2 else fit_measurements(weights, start))
            costs = np.array([cost for _, cost in found])
            repeats = np.sum(costs <= SAME_COST * costs.min() + 1e-8 * count)
            if k >= _LEAST_STARTS and repeats >= (2 if is_good() else 8) and np.isfinite(costs.min()):
                break
    elif regression is None:  # with a regression, the states' paths fix θ and there is no rival
        found += [fit_measurements(weights, x) for x in _promising(weights, generator, _FEW_POPULATION)[:_FEW_STARTS]]
    found = sorted((pair for pair in found if np.isfinite(pair[1])), key=lambda pair: pair[1])
    if not found:
        raise FitError(
            "the equations could not be integrated for any parameters tried. Check them and the initial state, "
            "or give each parameter a guess."
            + " With `steady_start`, the states must also come to rest."
            * problem.ode.settles
        )
    if regression is None:
        found += [fit_measurements(weights, start) for start in _exchanged(weights, found[0][0])]
        found += [fit_measurements(weights, start) for start in mirrored(weights, found[0][0])]
    if len(problem.experiments) > 1 and problem.used.sum(axis=0).max() == 1:
        found = [fit_measurements(weights, x) for x in recombined(weights, np.array([x for x, _ in found]))]
    # Of optima that fit equally well, as ω and −ω do, the one with the fewest negative values comes first.
    tie = 1.001 * min(cost for _, cost in found) + 1e-8 * count
    found.sort(key=lambda pair: (max(pair[1], tie), np.sum(pair[0] < 0)))
    return [x for x, cost in found if np.isfinite(cost)]


def _exchanged(weights: Likelihood, x: Array) -> Iterator[Array]:
    """x with two parameters of like scale exchanged, as two rates in a chain can be without changing its output.

    The other unknowns are first fitted to the exchange, or the fit would undo it.
    """
    problem = weights.problem
    index = dict(zip(problem.ode.groups, problem.layout.theta_index.T, strict=True))
    logs = {name: np.log(problem.scale[places[0]]) for name, places in index.items()}
    pairs = sorted((abs(logs[a] - logs[b]), a, b) for a, b in combinations(index, 2))
    for apart, a, b in pairs[:_MOST_EXCHANGES]:
        if apart < np.log(_LIKE_SCALES):
            start = x.copy()
            start[index[a]], start[index[b]] = x[index[b]], x[index[a]]
            start, held = np.clip(start, problem.lower, problem.upper), [*index[a], *index[b]]
            yield fit_measurements(weights, start, held=held)[0] if len(set(held)) < len(x) else start


def _fit_growing(weights: Likelihood, start: Array) -> tuple[Array, float]:
    """Fit ever longer windows, so that an oscillation cannot slip a cycle."""
    for share in _WINDOWS:
        if np.sum(weights.problem.elapsed < share * weights.problem.span) >= 2 * len(start):
            start = fit_measurements(weights, start, share=share)[0]
    return fit_measurements(weights, start)


def _default(problem: OdeProblem) -> tuple[Array, Array]:
    """Each unknown's guess, first measurement or scale, and whether it is one of the first two."""
    x = np.array([np.nan if unknown.expected is None else unknown.expected for unknown in problem.unknowns])
    parsed = problem.ode.parsed
    for k, state, index in problem.layout.initials:
        own = (problem.experiment == k) & (problem.column == parsed.column_of(parsed.states[state]))
        if np.isnan(x[index]) and own.any():
            x[index] = problem.values[own][0]
    informed = ~np.isnan(x)
    sign = np.where(problem.upper <= 0, -1, 1)
    return np.clip(np.where(informed, x, sign * problem.scale), problem.lower, problem.upper), informed


def _informed_starts(
    problem: OdeProblem, regression: Array | None, estimates: Sequence[GpEstimates], generator: np.random.Generator
) -> Iterator[Array]:
    default, count = _default(problem)[0], problem.layout.parameter_count
    if any(unknown.expected is not None for unknown in problem.unknowns):
        yield default
    if not estimates:
        return
    smoothed = default.copy()
    smoothed[count:] = [estimates[k].states[0, state] for k, state, _ in problem.layout.initials]
    smoothed[count:] = np.where(smoothed[count:] * default[count:] > 0, smoothed[count:], default[count:])
    starts = _sample(problem, generator, 12)[:, :count] if regression is None else regression[None]
    matched = sorted((_match_derivatives(problem, estimates, start) for start in starts), key=lambda pair: pair[1])
    for theta in [matched[0][0], *([] if regression is None else [regression])]:
        yield np.clip(np.concatenate([theta, smoothed[count:]]), problem.lower, problem.upper)


def _match_derivatives(problem: OdeProblem, estimates: Sequence[GpEstimates], start: Array) -> tuple[Array, float]:
    """The paper's regression for parameters that may be bounded or nonlinear, with diagonal weights."""

    def residuals(theta: Array) -> tuple[Array, Array]:
        values, jacobians = [], []
        for k, (each, experiment) in enumerate(zip(estimates, problem.experiments, strict=True)):
            own, inputs = problem.layout.theta(k, theta[None])[0], experiment.data.inputs(each.times)
            rates, _, by_theta = problem.ode.rates(each.times, each.states, inputs, own)
            by_theta = problem.layout.by_unknowns(k, by_theta)[:, :, : len(theta)]
            sd = each.sd + 0.03 * np.abs(each.derivatives).max(axis=0) + 1e-6 * problem.state_size / problem.span
            usable = np.isfinite(rates) & np.isfinite(by_theta).all(axis=2)  # a GP may stray below zero
            values.append(np.where(usable, rates, 0).ravel() / sd.ravel() - (each.derivatives / sd).ravel())
            jacobians.append((np.where(usable[:, :, None], by_theta, 0) / sd[:, :, None]).reshape(-1, len(theta)))
        return np.concatenate(values), np.vstack(jacobians)

    count = len(start)
    bounds = problem.lower[:count], problem.upper[:count]
    return descend(residuals, np.clip(start, *bounds), problem.scale[:count], bounds, 1e-4, 40)


def _sample(problem: OdeProblem, generator: np.random.Generator, count: int) -> Array:
    """Log-normal about the defaults, with some rows much closer to them than others; uniform if out of bounds."""
    default, informed = _default(problem)
    measured = informed & (np.arange(len(default)) >= problem.layout.parameter_count)
    spread = _SPREAD * generator.uniform(0.3, 1.5, (count, 1)) * np.where(measured, 0.03, 1)
    x = np.where(measured | (default != 0), default, problem.scale) * np.exp(
        spread * generator.standard_normal(spread.shape)
    )
    x *= np.where((generator.random(x.shape) < _NEGATIVE) & ~informed, -1, 1)
    x = np.where((x < problem.lower) | (x > problem.upper), -x, x)
    low = np.where(np.isfinite(problem.lower), problem.lower, np.minimum(problem.upper, 0) - 2 * np.abs(x))
    high = np.where(np.isfinite(problem.upper), problem.upper, np.maximum(low, 0) + 2 * np.abs(x))
    return np.where((x < problem.lower) | (x > problem.upper), generator.uniform(low, high), x)


def _promising(weights: Likelihood, generator: np.random.Generator, count: int) -> Array:
    """A random population, best first: in turn by the fit to all the data and to their first third."""
    problem = weights.problem
    affordable = min(1e7 // len(weights.sd), _MOST_SOLUTIONS // len(problem.experiments))
    population = _sample(problem, generator, int(np.clip(affordable, 64, count)))
    misses = np.minimum(np.log1p(weights.at(population, fine=False) ** 2), 1e3)
    early = problem.with_priors(problem.elapsed <= np.quantile(problem.elapsed, 1 / 3))
    order = np.column_stack([np.argsort(misses[:, early].sum(axis=1)), np.argsort(misses.sum(axis=1))]).ravel()
    return population[list(dict.fromkeys(order.tolist()))]
