"""Parameters that vary between experiments: a nonlinear mixed model, fitted as Lindstrom and Bates (1990) do.

In z, which is log x for a positive parameter and else x, experiment e has z_e ~ N(typical z, diag(ω²)). The fit
alternates between a Gauss–Newton step in z and the spreads ω of the model linearised there. In that model z can be
integrated out exactly, one experiment at a time, so the cost is linear in the experiments. The intervals come from
draws of ω and of the noise's size, each followed by a Gaussian draw of z.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.posterior import Stream
from gpopinf.ode.estimate.diagnosis import POOR_FIT, overdispersion_findings, relative_error
from gpopinf.ode.estimate.evidence import Evidence, log_density, noise_unknowns
from gpopinf.ode.estimate.importance import mode_of, resampled, weighted_draws
from gpopinf.ode.estimate.laplace import SIGNIFICANT_CORRELATION, residual_autocorrelation
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.mirrors import precedence
from gpopinf.ode.estimate.noise import Noise, estimate_noise, provisional_likelihood
from gpopinf.ode.estimate.problem import Experiment, OdeProblem
from gpopinf.ode.estimate.sampled import KEPT_DRAWS, SampledEstimate
from gpopinf.ode.estimate.search import search
from gpopinf.ode.estimate.trajectory_fit import show_best
from gpopinf.ode.population.linearised import LinearMixed, logarithmic
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

_FEWEST_POOLED = 4  # experiments, the best measured, which are pooled to find where to start
_MOST_STARTS = 3
_START_COST_RATIO = 1.2  # a pooled optimum is a start if it costs at most this much, relative to the best
_START_DISTANCE = 0.5  # and if it is this far from the other starts, in log x
_FIRST_SPREAD = 0.4

_MOST_ROUNDS = 40
_WARM_UP_ROUNDS = 3  # in which the variances stay as they are
_STEP_LENGTH_COUNT = 6
_TOLERANCE = 0.01  # on what a round gains in χ² for each experiment; twice this for the logarithms of the sds
_UNCONVERGED_GAIN = 1.0  # in χ² for each experiment: a last round that gains more is warned of

# In the log likelihood. Mirror optima fit each experiment alike, and differ only by the assumed form of the spreads.
_TIE_TOLERANCE = 6.0
_IMPORTANCE_SAMPLES = 2500
_DRAWS = 2000


@dataclass(frozen=True)
class _Fit:
    """The fit from one start."""

    linear: LinearMixed
    noise: Noise
    log_sds: Array  # log ω, and then the logarithm of a factor on the noise
    log_likelihood: float
    has_converged: bool


def fit_population(problem: OdeProblem, seed: int, start: Array | None = None) -> SampledEstimate:
    """Fit the mixed model from `start`, the x of an earlier fit, or else from each good optimum of the pooled data."""
    starts = _pooled_starts(problem, seed) if start is None else [start]
    attempts = [_fit_from(problem, x) for x in starts]
    fits = [fit for fit in attempts if fit is not None]
    if not fits:
        raise FitError("the equations could not be integrated for every experiment. Give the parameters guesses.")

    highest = max(fit.log_likelihood for fit in fits)
    tied = [fit for fit in fits if fit.log_likelihood > highest - _TIE_TOLERANCE]
    best = min(tied, key=lambda fit: precedence(problem, fit.linear.x))
    linear = best.linear
    show_best(problem, linear.x)

    # Draw the variances by importance sampling, and then x given each draw of them.
    report("Drawing the population")
    generator = Stream.POPULATION.generator(seed)
    points, weights = weighted_draws(linear.log_posterior, best.log_sds, _IMPORTANCE_SAMPLES, generator)
    log_sds = points[resampled(weights, _DRAWS, generator)]
    draws = linear.draws(log_sds, generator)
    spreads = np.exp(log_sds[:, :-1])

    noise_count = noise_unknowns(best.noise.likelihood, best.noise.group)
    unknown_count = problem.layout.reported_count + spreads.shape[1] + noise_count
    return SampledEstimate(
        problem=problem,
        x=linear.x,
        draws=draws,
        sizes={"spreads": dict(zip(problem.ode.parsed.spec.varying, spreads.T, strict=True))},
        predictions=linear.predictions,
        noise=best.noise,
        evidence=Evidence(best.log_likelihood, unknown_count, len(problem.values)),
        findings=_findings(best, tied, draws),
        stored={"new_experiment": _draw_new_experiment(problem, draws, spreads, generator)[:KEPT_DRAWS]},
    )


def _pooled_starts(problem: OdeProblem, seed: int) -> list[Array]:
    """Starts from the distinct good optima of a fit in which no parameter varies between the experiments."""
    pooled = OdeProblem(problem.ode, _experiments_to_pool(problem), problem.integrator, pooled=True)
    weights = provisional_likelihood(pooled)
    optima = np.array(search(weights, regression=None, estimates=[], noise_cost=np.inf, seed=seed))
    costs = weights.cost(optima)

    knee = 1e-2 * problem.scale
    starts: list[Array] = []
    for optimum in optima[costs <= _START_COST_RATIO * costs.min() + 1e-9]:
        x = _start_from_pooled(problem, pooled, optimum)
        distances = [np.abs(np.arcsinh(x / knee) - np.arcsinh(other / knee)).max() for other in starts]
        if all(distance > _START_DISTANCE for distance in distances):
            starts.append(x)

    # A start with more negative values than the best is taken for its mirror image.
    return [x for x in starts if np.sum(x < 0) <= np.sum(starts[0] < 0)][:_MOST_STARTS]


def _experiments_to_pool(problem: OdeProblem) -> Sequence[Experiment]:
    """Enough of the best measured experiments to fit the parameters; or all, if they start in different ways."""
    parsed = problem.ode.parsed
    if len(parsed.initial_states) != 1 or len(parsed.resets) >= 2:
        return problem.experiments

    # Enough is four measurements for each parameter, beyond those that the local unknowns use up.
    counts = np.bincount(problem.experiment)
    order = np.argsort(-counts, kind="stable")
    spare_counts = counts[order] - problem.layout.individual_index.shape[1]
    needed = np.searchsorted(np.cumsum(spare_counts), 4 * len(parsed.parameters)) + 1
    chosen = set(order[: max(_FEWEST_POOLED, needed)].tolist())

    # Every column must be measured in one of them.
    for column in np.unique(problem.column):
        chosen.add(int(problem.experiment[problem.column == column][0]))
    return [problem.experiments[k] for k in sorted(chosen)]


def _start_from_pooled(problem: OdeProblem, pooled: OdeProblem, optimum: Array) -> Array:
    """An x with one value of each parameter for all, and each unknown initial state at its measurement, if any."""
    parsed = problem.ode.parsed
    pooled_sources = np.array(pooled.layout.sources)
    medians = {name: np.median(optimum[pooled_sources == name]) for name in set(pooled_sources)}
    x = np.array([medians[name] for name in problem.layout.sources])

    for k, state, place in problem.layout.initials:
        rows = (problem.experiment == k) & (problem.column == parsed.column_of(parsed.states[state]))
        initial_rows = rows & (problem.elapsed == 0)
        if initial_rows.any():
            x[place] = problem.values[initial_rows].mean()

    x = np.where(logarithmic(problem), np.maximum(x, 1e-4 * problem.scale), x)
    return x.clip(problem.lower, problem.upper)


def _fit_from(problem: OdeProblem, start: Array) -> _Fit | None:
    """Alternate between x, the noise and the spreads. Returns None if the `start` cannot be integrated."""
    report("Fitting the population")
    experiment_count = len(problem.experiments)
    likelihood = provisional_likelihood(problem)
    likelihood = replace(likelihood, sd=0.3 * likelihood.sd)
    linear = LinearMixed.about(likelihood, start)
    if linear is None:
        return None

    log_sds = np.append(np.log(_FIRST_SPREAD * linear.typical_size), 0.0)
    for iteration in range(_MOST_ROUNDS):
        x, gain = _line_search(linear, log_sds)
        linear = LinearMixed.about(likelihood, x) or linear
        if iteration < _WARM_UP_ROUNDS:
            continue

        # Estimate the noise. Without damping, the weights and the fit can oscillate.
        noise = estimate_noise(likelihood, linear.predictions, linear.leverage(log_sds), linear.informative)
        new_sd = noise.likelihood.sd
        noise_change = np.abs(np.log(new_sd / likelihood.sd)).mean()
        damping = 0.3 if iteration > _WARM_UP_ROUNDS else 0.0
        likelihood = Likelihood(problem, new_sd * (likelihood.sd / new_sd) ** damping, noise.likelihood.size)
        linear = replace(linear, likelihood=likelihood)

        # Estimate the spreads. The factor on the noise is put back to one, as the noise has its own estimate.
        previous_log_sds = log_sds
        log_sds = np.append(mode_of(linear.log_posterior, log_sds, 15)[:-1], 0.0)
        spread_change = np.abs(log_sds - previous_log_sds).max()
        if gain < _TOLERANCE * experiment_count and max(noise_change, spread_change) < 2 * _TOLERANCE:
            break

    # Models are compared by the maximum of the ordinary likelihood, with all its constants.
    highest = linear.log_likelihood(mode_of(linear.log_likelihood, log_sds)[None])[0]
    constant = log_density(likelihood, linear.predictions) + 0.5 * np.sum(linear.residuals**2)
    return _Fit(
        linear=linear,
        noise=replace(noise, likelihood=likelihood),
        log_sds=log_sds,
        log_likelihood=highest + constant,
        has_converged=gain < _UNCONVERGED_GAIN * experiment_count,
    )


def _line_search(linear: LinearMixed, log_sds: Array) -> tuple[Array, float]:
    """A better x along the Gauss–Newton step, by backtracking, and its gain in χ².

    For each length of the shared step, each experiment chooses the length of its local step.
    """
    local_places = linear.problem.layout.individual_index
    exists = local_places >= 0
    step = linear.step(log_sds)
    current_cost = linear.costs(linear.x[None], log_sds).sum()

    lengths = 0.4 ** np.arange(_STEP_LENGTH_COUNT)
    for shared_length in lengths:
        local_lengths = lengths[:2] if shared_length == 1 else lengths
        steps = step * local_lengths[:, None]
        steps[:, linear.shared] = shared_length * step[linear.shared]
        trials = linear.moved(steps)
        costs = linear.costs(trials, log_sds)

        gain = current_cost - costs.min(axis=0).sum()
        if gain > 0:
            best_trials = costs.argmin(axis=0)
            x = trials[0].copy()
            x[local_places[exists]] = trials[best_trials[:, None], local_places][exists]
            return x, float(gain)
    return linear.x, 0.0


def _draw_new_experiment(problem: OdeProblem, draws: Array, spreads: Array, generator: np.random.Generator) -> Array:
    """The local unknowns of an experiment that has not been measured, (draws, n), for each draw of x and of ω."""
    layout = problem.layout
    is_logarithmic = logarithmic(problem)
    columns = []
    for k, all_places in enumerate(layout.individual_index.T):
        places = all_places[all_places >= 0]
        if k < len(layout.typical_index):
            typical = draws[:, layout.typical_index[k]]
            deviation = spreads[:, k] * generator.standard_normal(len(draws))
            values = typical * np.exp(deviation.clip(-20, 20)) if is_logarithmic[places[0]] else typical + deviation
        else:
            values = _draw_another(draws[:, places], generator)
        columns.append(values.clip(problem.lower[places[0]], problem.upper[places[0]]))
    return np.column_stack(columns)


def _draw_another(known: Array, generator: np.random.Generator) -> Array:
    """For an unknown that has no law of its own: one more value like each row of `known`, (draws, experiments).

    It is from the predictive t distribution of a normal sample, in logarithms if all the values are positive.
    """
    draw_count, count = known.shape
    is_positive = (known > 0).all()
    if is_positive:
        known = np.log(known)
    degrees_of_freedom = max(count - 1, 1)
    scale = known.std(axis=1) * np.sqrt((count + 1) / degrees_of_freedom)
    values = known.mean(axis=1) + scale * generator.standard_t(degrees_of_freedom, draw_count)
    if is_positive:
        values = np.exp(values.clip(max=known.max() + 20))
    return np.asarray(values)


def _findings(best: _Fit, tied: Sequence[_Fit], draws: Array) -> list[Finding]:
    """The warnings about the best fit, and one for each of the `tied` fits that lies outside its intervals."""
    problem = best.linear.problem
    findings = overdispersion_findings(best.noise)
    error = relative_error(problem, best.linear.predictions)
    if error > POOR_FIT:
        findings.append(Finding("poor_fit", {"size": error}))
    if not best.has_converged:
        findings.append(Finding("unsettled", {}))

    residuals = best.linear.residuals
    correlation = residual_autocorrelation(problem, residuals)
    if correlation * np.sqrt(len(residuals)) > SIGNIFICANT_CORRELATION:
        findings.append(Finding("population_misfit", {"correlation": correlation}))

    count = problem.layout.parameter_count
    lower, upper = np.quantile(draws[:, :count], [0.025, 0.975], axis=0)
    for fit in tied:
        if fit is best:
            continue
        x = fit.linear.x
        differing_values = [
            f"{problem.names[k]} = {x[k]:.3g}" for k in range(count) if not lower[k] <= x[k] <= upper[k]
        ]
        if differing_values:
            findings.append(Finding("rival_population", {"values": differing_values}))
    return findings
