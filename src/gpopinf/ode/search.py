"""Where the fit of an ODE starts: the regression or the user's guess if they work, and else a search."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.arrays import Array
from gpopinf.errors import FitError
from gpopinf.ode.descent import descend, fit_measurements
from gpopinf.ode.problem import OdeProblem
from gpopinf.progress import report

_POPULATION = 1024
_SPREAD = 2.0  # of a sampled value's natural logarithm about its scale
_NEGATIVE = 0.1  # the share of sampled values that are negative, where the bounds allow it
_LEAST_STARTS, _MOST_STARTS = 8, 48
_SAME_COST = 1.01
_WINDOWS = (0.15, 0.35, 0.65)


@dataclass(frozen=True)
class GpEstimates:
    """One experiment's GP estimates of all the states and their derivatives, each (m', r)."""

    times: Array
    states: Array
    derivatives: Array
    sd: Array


def search(
    problem: OdeProblem,
    sd: Array,
    regression: Array | None,
    estimates: Sequence[GpEstimates],
    noise_cost: float,
    seed: int,
) -> list[Array]:
    """The local optima found, best first, for measurement errors in proportion to `sd`.

    `noise_cost` is what the GPs' noise alone would cost, or NaN: a fit that costs no more needs no rival.
    """
    generator = np.random.default_rng([seed, 5])
    found: list[tuple[Array, float]] = []
    for start in _informed_starts(problem, regression, estimates, generator):
        found += [fit_measurements(problem, start, sd), _fit_growing(problem, start, sd)]
    if not (estimates and found and min(cost for _, cost in found) <= 2 * noise_cost):
        report("Searching for a start")
        for k, start in enumerate(_promising(problem, sd, generator), 1):
            found.append(_fit_growing(problem, start, sd) if k % 2 else fit_measurements(problem, start, sd))
            costs = np.array([cost for _, cost in found])
            repeats = np.sum(costs <= _SAME_COST * costs.min() + 1e-8 * len(sd))
            if (
                k >= _LEAST_STARTS
                and repeats >= (2 if costs.min() <= 2 * noise_cost else 8)
                and np.isfinite(costs.min())
            ):
                break
    found = sorted((pair for pair in found if np.isfinite(pair[1])), key=lambda pair: pair[1])
    if not found:
        raise FitError(
            "the equations could not be integrated for any parameters tried. Check them and the initial state, "
            "or give each parameter a guess."
        )
    # Of optima that fit equally well, as ω and −ω do, the one with the fewest negative values comes first.
    tie = 1.001 * found[0][1] + 1e-8 * len(sd)
    return [x for x, _ in sorted(found, key=lambda pair: (max(pair[1], tie), np.sum(pair[0] < 0)))]


def _fit_growing(problem: OdeProblem, start: Array, sd: Array) -> tuple[Array, float]:
    """Fit ever longer windows, so that an oscillation cannot slip a cycle."""
    for share in _WINDOWS:
        if np.sum(problem.elapsed < share * problem.span) >= 2 * len(start):
            start = fit_measurements(problem, start, sd, share=share)[0]
    return fit_measurements(problem, start, sd)


def _default(problem: OdeProblem) -> tuple[Array, Array]:
    """Each unknown's guess, first measurement or scale, and whether it is one of the first two."""
    x = np.array([np.nan if unknown.guess is None else unknown.guess for unknown in problem.unknowns])
    parsed = problem.ode.parsed
    for index, (k, state, _) in enumerate(problem.initials, len(parsed.parameters)):
        own = (problem.experiment == k) & (problem.column == parsed.column_of(parsed.states[state]))
        if np.isnan(x[index]) and own.any():
            x[index] = problem.values[own][0]
    informed = ~np.isnan(x)
    sign = np.where(problem.upper <= 0, -1, 1)
    return np.clip(np.where(informed, x, sign * problem.scale), problem.lower, problem.upper), informed


def _informed_starts(
    problem: OdeProblem, regression: Array | None, estimates: Sequence[GpEstimates], generator: np.random.Generator
) -> Iterator[Array]:
    default, count = _default(problem)[0], len(problem.ode.groups)
    if any(unknown.guess is not None for unknown in problem.unknowns):
        yield default
    if not estimates:
        return
    smoothed = default.copy()
    smoothed[count:] = [estimates[k].states[0, state] for k, state, _ in problem.initials]
    smoothed[count:] = np.where(smoothed[count:] * default[count:] > 0, smoothed[count:], default[count:])
    starts = _sample(problem, generator, 12)[:, :count] if regression is None else regression[None]
    matched = sorted((_match_derivatives(problem, estimates, start) for start in starts), key=lambda pair: pair[1])
    for theta in [matched[0][0], *([] if regression is None else [regression])]:
        yield np.clip(np.concatenate([theta, smoothed[count:]]), problem.lower, problem.upper)


def _match_derivatives(problem: OdeProblem, estimates: Sequence[GpEstimates], start: Array) -> tuple[Array, float]:
    """The paper's regression for parameters that may be bounded or nonlinear, with diagonal weights."""

    def residuals(theta: Array) -> tuple[Array, Array]:
        values, jacobians = [], []
        for each, experiment in zip(estimates, problem.experiments, strict=True):
            rates, _, by_theta = problem.ode.rates(each.times, each.states, experiment.inputs(each.times), theta)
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
    measured = informed & (np.arange(len(default)) >= len(problem.ode.groups))
    spread = _SPREAD * generator.uniform(0.3, 1.5, (count, 1)) * np.where(measured, 0.03, 1)
    x = np.where(measured | (default != 0), default, problem.scale) * np.exp(
        spread * generator.standard_normal(spread.shape)
    )
    x *= np.where((generator.random(x.shape) < _NEGATIVE) & ~informed, -1, 1)
    x = np.where((x < problem.lower) | (x > problem.upper), -x, x)
    low = np.where(np.isfinite(problem.lower), problem.lower, np.minimum(problem.upper, 0) - 2 * np.abs(x))
    high = np.where(np.isfinite(problem.upper), problem.upper, np.maximum(low, 0) + 2 * np.abs(x))
    return np.where((x < problem.lower) | (x > problem.upper), generator.uniform(low, high), x)


def _promising(problem: OdeProblem, sd: Array, generator: np.random.Generator) -> Array:
    """The best of a random population, in turn by the fit to all the data and to their first third."""
    population = _sample(problem, generator, int(np.clip(1e7 // len(sd), 64, _POPULATION)))
    with np.errstate(all="ignore"):
        misses = np.log1p(((problem.predict(population) - problem.values) / sd) ** 2)
    misses = np.where(np.isnan(misses), 1e3, misses)
    early = problem.elapsed <= np.quantile(problem.elapsed, 1 / 3)
    order = np.column_stack([np.argsort(misses[:, early].sum(axis=1)), np.argsort(misses.sum(axis=1))]).ravel()
    return population[list(dict.fromkeys(order.tolist()))[:_MOST_STARTS]]
