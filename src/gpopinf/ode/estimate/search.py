"""A multistart search for the local optima of an ODE's fit.

It starts from the user's guesses and the paper's regression, and goes on to random starts unless those fit well.
"""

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

_SAMPLE_SIZE = 1024  # random points, of which the best become starts
_MOST_SOLUTIONS = 8192  # of the ODE for that sample, counting each experiment
_LOG_SPREAD = 2.0  # of a sampled value's natural logarithm about its scale
_NEGATIVE_SHARE = 0.1  # of the sampled values, where the bounds allow it
_FEWEST_STARTS = 8
_MOST_STARTS = 48
_RIVAL_SAMPLE_SIZE = 128  # in the shorter search for a rival to a fit that is already good
_RIVAL_STARTS = 2
_MOST_EXCHANGES = 6
_SIMILAR_SCALE_RATIO = 10.0
_WINDOW_SHARES = (0.15, 0.35, 0.65)  # of the span

_Fit = tuple[Array, float]  # x and its χ²


@dataclass(frozen=True)
class GpEstimates:
    """One experiment's GP estimates of all the states and their time derivatives."""

    times: Array  # (m',)
    states: Array  # (m', r)
    derivatives: Array  # (m', r)
    derivative_sd: Array  # (m', r)


def search(
    weights: Likelihood, regression: Array | None, estimates: Sequence[GpEstimates], noise_cost: float, seed: int
) -> list[Array]:
    """Rough local optima of χ² under `weights`, the best first.

    `regression` is the paper's estimate of θ, if there is one. `noise_cost` is the χ² of the GPs' noise alone: a fit
    that costs about as much ends the search for a better one.
    """
    problem = weights.problem
    generator = Stream.ODE_SEARCH.generator(seed)

    # Start from what is known: the guesses, the GPs' derivatives, and the regression.
    fits: list[_Fit] = []
    for start in _informed_starts(problem, regression, estimates, generator):
        fits.append(fit_measurements(weights, start))
        if not _has_good_fit(fits, noise_cost):
            fits.append(_fit_growing_windows(weights, start))

    # Go on to random starts. A good fit needs only a few, to look for a rival. With a regression it needs none,
    # because the paths of the states then fix θ.
    if not (estimates and _has_good_fit(fits, noise_cost)):
        report("Searching for a start")
        _add_random_fits(fits, weights, noise_cost, generator)
    elif regression is None:
        starts = _ranked_random_starts(weights, generator, _RIVAL_SAMPLE_SIZE)[:_RIVAL_STARTS]
        fits += [fit_measurements(weights, start) for start in starts]

    fits = [(x, cost) for x, cost in fits if np.isfinite(cost)]
    fits.sort(key=lambda fit: fit[1])
    if not fits:
        message = (
            "the equations could not be integrated for any parameters tried. Check them and the initial state, "
            "or give each parameter a guess."
        )
        if problem.ode.has_steady_start:
            message += " With `steady_start`, the states must also come to rest."
        raise FitError(message)

    # Look for mirror images of the best fit, in which two parameters or two rates of loss are exchanged.
    if regression is None:
        best, _ = fits[0]
        fits += [fit_measurements(weights, start) for start in _exchanged(weights, best)]
        fits += [fit_measurements(weights, start) for start in mirrored(weights, best)]

    # Experiments that share no unknown can each take their own best optimum.
    if len(problem.experiments) > 1 and problem.used.sum(axis=0).max() == 1:
        optima = np.array([x for x, _ in fits])
        fits = [fit_measurements(weights, start) for start in recombined(weights, optima)]

    # Of optima that fit equally well, as ω and −ω do, the one with the fewest negative values comes first.
    tied_cost = 1.001 * min(cost for _, cost in fits) + 1e-8 * len(weights.sd)
    fits.sort(key=lambda fit: (max(fit[1], tied_cost), np.sum(fit[0] < 0)))
    return [x for x, cost in fits if np.isfinite(cost)]


def _has_good_fit(fits: list[_Fit], noise_cost: float) -> bool:
    """Whether any of the fits is about as good as the noise allows."""
    return bool(fits) and min(cost for _, cost in fits) <= 2 * noise_cost


def _add_random_fits(fits: list[_Fit], weights: Likelihood, noise_cost: float, generator: np.random.Generator) -> None:
    """Append fits from random starts, until the lowest cost has been reached several times."""
    starts = _ranked_random_starts(weights, generator, _SAMPLE_SIZE)[:_MOST_STARTS]
    for number, start in enumerate(starts, 1):
        if number % 2:
            fits.append(_fit_growing_windows(weights, start))
        else:
            fits.append(fit_measurements(weights, start))

        costs = np.array([cost for _, cost in fits])
        repeats = np.sum(costs <= SAME_COST * costs.min() + 1e-8 * len(weights.sd))
        repeats_needed = 2 if _has_good_fit(fits, noise_cost) else 8
        if number >= _FEWEST_STARTS and repeats >= repeats_needed and np.isfinite(costs.min()):
            break


def _exchanged(weights: Likelihood, x: Array) -> Iterator[Array]:
    """x with two parameters of similar scale exchanged, as two rates in a chain can be without changing its output.

    The other unknowns are first fitted to the exchange, or else the fit would undo it.
    """
    problem = weights.problem
    places = dict(zip(problem.ode.groups, problem.layout.theta_index.T, strict=True))
    log_scales = {name: np.log(problem.scale[places[name][0]]) for name in places}
    pairs = [(abs(log_scales[first] - log_scales[second]), first, second) for first, second in combinations(places, 2)]
    for log_ratio, first, second in sorted(pairs)[:_MOST_EXCHANGES]:
        if log_ratio < np.log(_SIMILAR_SCALE_RATIO):
            start = x.copy()
            start[places[first]] = x[places[second]]
            start[places[second]] = x[places[first]]
            start = np.clip(start, problem.lower, problem.upper)

            fixed = [*places[first], *places[second]]
            if len(set(fixed)) < len(x):
                start, _ = fit_measurements(weights, start, fixed=fixed)
            yield start


def _fit_growing_windows(weights: Likelihood, start: Array) -> _Fit:
    """Fit ever longer windows of the record, so that an oscillation cannot slip by a cycle."""
    problem = weights.problem
    for share in _WINDOW_SHARES:
        if np.sum(problem.elapsed < share * problem.span) >= 2 * len(start):
            start, _ = fit_measurements(weights, start, share=share)
    return fit_measurements(weights, start)


def _default_start(problem: OdeProblem) -> tuple[Array, Array]:
    """Each unknown's guess, or else its first measurement, or else its scale; and whether it has one of the former."""
    parsed = problem.ode.parsed
    x = np.array([np.nan if unknown.expected is None else unknown.expected for unknown in problem.unknowns])
    for k, state, place in problem.layout.initials:
        rows = (problem.experiment == k) & (problem.column == parsed.column_of(parsed.states[state]))
        if np.isnan(x[place]) and rows.any():
            x[place] = problem.values[rows][0]

    is_informed = ~np.isnan(x)
    sign = np.where(problem.upper <= 0, -1, 1)
    x = np.where(is_informed, x, sign * problem.scale)
    return np.clip(x, problem.lower, problem.upper), is_informed


def _informed_starts(
    problem: OdeProblem, regression: Array | None, estimates: Sequence[GpEstimates], generator: np.random.Generator
) -> Iterator[Array]:
    """The starts that the guesses, gradient matching and the regression give, as far as each is available."""
    default, _ = _default_start(problem)
    if any(unknown.expected is not None for unknown in problem.unknowns):
        yield default
    if not estimates:
        return

    # The GPs give the initial states, except where they disagree in sign with the default.
    count = problem.layout.parameter_count
    smoothed_states = np.array([estimates[k].states[0, state] for k, state, _ in problem.layout.initials])
    initial_states = np.where(smoothed_states * default[count:] > 0, smoothed_states, default[count:])

    starts = _random_points(problem, generator, 12)[:, :count] if regression is None else regression[None]
    matches = [_match_derivatives(problem, estimates, start) for start in starts]
    matches.sort(key=lambda fit: fit[1])
    thetas = [matches[0][0]]
    if regression is not None:
        thetas.append(regression)
    for theta in thetas:
        yield np.clip(np.concatenate([theta, initial_states]), problem.lower, problem.upper)


def _match_derivatives(problem: OdeProblem, estimates: Sequence[GpEstimates], start: Array) -> _Fit:
    """Gradient matching: the parameters for which f at the GPs' states is nearest to the GPs' time derivatives.

    This is the paper's regression with diagonal weights, for parameters that may be bounded or enter nonlinearly.
    """
    count = len(start)

    def residuals(parameters: Array) -> tuple[Array, Array]:
        values = []
        jacobians = []
        for k, (estimate, experiment) in enumerate(zip(estimates, problem.experiments, strict=True)):
            theta = problem.layout.theta(k, parameters[None])[0]
            inputs = experiment.data.inputs(estimate.times)
            rates, _, by_theta = problem.ode.rates(estimate.times, estimate.states, inputs, theta)
            by_parameters = problem.layout.to_unknowns_jacobian(k, by_theta)[:, :, :count]

            # A GP may stray below zero, where f may not be defined.
            is_usable = np.isfinite(rates) & np.isfinite(by_parameters).all(axis=2)
            rates = np.where(is_usable, rates, 0)
            by_parameters = np.where(is_usable[:, :, None], by_parameters, 0)

            largest_derivatives = np.abs(estimate.derivatives).max(axis=0)
            sd = estimate.derivative_sd + 0.03 * largest_derivatives + 1e-6 * problem.state_size / problem.span
            values.append((rates / sd - estimate.derivatives / sd).ravel())
            jacobians.append((by_parameters / sd[:, :, None]).reshape(-1, count))
        return np.concatenate(values), np.vstack(jacobians)

    bounds = (problem.lower[:count], problem.upper[:count])
    return descend(residuals, np.clip(start, *bounds), problem.scale[:count], bounds, 1e-4, 40)


def _random_points(problem: OdeProblem, generator: np.random.Generator, count: int) -> Array:
    """(count, unknowns), log-normal about the default start. Some rows are much closer to it than others."""
    default, is_informed = _default_start(problem)
    is_measured = is_informed & (np.arange(len(default)) >= problem.layout.parameter_count)
    centre = np.where(is_measured | (default != 0), default, problem.scale)
    spread = _LOG_SPREAD * generator.uniform(0.3, 1.5, (count, 1)) * np.where(is_measured, 0.03, 1)
    x = centre * np.exp(spread * generator.standard_normal(spread.shape))
    is_negated = (generator.random(x.shape) < _NEGATIVE_SHARE) & ~is_informed
    x *= np.where(is_negated, -1, 1)

    # A value that is out of bounds changes its sign. If it is still out of bounds, it is drawn uniformly within them.
    x = np.where((x < problem.lower) | (x > problem.upper), -x, x)
    low = np.where(np.isfinite(problem.lower), problem.lower, np.minimum(problem.upper, 0) - 2 * np.abs(x))
    high = np.where(np.isfinite(problem.upper), problem.upper, np.maximum(low, 0) + 2 * np.abs(x))
    return np.where((x < problem.lower) | (x > problem.upper), generator.uniform(low, high), x)


def _ranked_random_starts(weights: Likelihood, generator: np.random.Generator, count: int) -> Array:
    """Up to `count` random points, the best first: alternately by the fit to the first third of the data and to all."""
    problem = weights.problem
    affordable_count = min(1e7 // len(weights.sd), _MOST_SOLUTIONS // len(problem.experiments))
    points = _random_points(problem, generator, int(np.clip(affordable_count, 64, count)))

    # The loss is Cauchy's, and is capped so that a point whose integration fails can still be ranked.
    losses = np.minimum(np.log1p(weights.at(points, fine=False) ** 2), 1e3)
    is_early = problem.with_priors(problem.elapsed <= np.quantile(problem.elapsed, 1 / 3))
    early_ranking = np.argsort(losses[:, is_early].sum(axis=1))
    overall_ranking = np.argsort(losses.sum(axis=1))
    interleaved = np.column_stack([early_ranking, overall_ranking]).ravel()
    without_repeats = list(dict.fromkeys(interleaved.tolist()))
    return points[without_repeats]
