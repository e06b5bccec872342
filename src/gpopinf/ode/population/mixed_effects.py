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
from gpopinf.ode.estimate.diagnosis import POOR_FIT, misfit_of_noise, relative_miss
from gpopinf.ode.estimate.evidence import Evidence, log_density, noise_unknowns
from gpopinf.ode.estimate.importance import mode_of, resampled, weighted_draws
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.mirrors import precedence
from gpopinf.ode.estimate.noise import Noise, estimate_noise, first_weights
from gpopinf.ode.estimate.problem import Experiment, OdeProblem
from gpopinf.ode.estimate.sampled import KEPT_DRAWS, SampledEstimate
from gpopinf.ode.estimate.search import search
from gpopinf.ode.estimate.trajectory_fit import show_best
from gpopinf.ode.population.linearised import LinearMixed, logarithmic
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

_SEARCHED = 4  # experiments, the best measured, which are pooled to find where to start
_MOST_STARTS, _NEARLY_AS_GOOD, _DISTINCT = 3, 1.2, 0.5  # pooled optima: their count, cost, and distance in log x
_FIRST_SPREAD = 0.4
_ROUNDS, _WARMING, _HALVINGS = 40, 3, 6
_SETTLED, _UNSETTLED = 0.01, 1.0  # what a round gains in χ², for each experiment
# In the log likelihood. Mirror optima fit each experiment alike, and only the assumed form of the spreads parts them.
_TIE = 6.0
_TRIALS, _DRAWS = 2500, 2000


@dataclass(frozen=True)
class _Fit:
    linear: LinearMixed
    noise: Noise
    sizes: Array  # log ω, and then the logarithm of a factor on the noise
    log_likelihood: float
    settled: bool


def fit_population(problem: OdeProblem, seed: int, start: Array | None = None) -> SampledEstimate:
    """From the x of an earlier fit, or else from each good optimum of the pooled data."""
    starts = _pooled_starts(problem, seed) if start is None else [start]
    fits = [fit for x in starts if (fit := _fitted(problem, x)) is not None]
    if not fits:
        raise FitError("the equations could not be integrated for every experiment. Give the parameters guesses.")
    highest = max(fit.log_likelihood for fit in fits)
    tied = [fit for fit in fits if fit.log_likelihood > highest - _TIE]
    best = min(tied, key=lambda fit: precedence(problem, fit.linear.x))
    show_best(problem, best.linear.x)

    report("Drawing the population")
    linear, generator, layout = best.linear, Stream.POPULATION.generator(seed), problem.layout
    points, weights = weighted_draws(linear.log_posterior, best.sizes, _TRIALS, generator)
    sizes = points[resampled(weights, _DRAWS, generator)]
    draws, spreads = linear.draws(sizes, generator), np.exp(sizes[:, :-1])
    count = layout.reported_count + spreads.shape[1] + noise_unknowns(best.noise.likelihood, best.noise.group)
    return SampledEstimate(
        problem,
        linear.x,
        draws,
        {"spreads": dict(zip(problem.ode.parsed.spec.varying, spreads.T, strict=True))},
        linear.predictions,
        best.noise,
        Evidence(best.log_likelihood, count, len(problem.values)),
        _findings(best, tied, draws),
        {"new_experiment": _unseen(problem, draws, spreads, generator)[:KEPT_DRAWS]},
    )


def _pooled_starts(problem: OdeProblem, seed: int) -> list[Array]:
    """Each has one value of a parameter for all, and each unknown initial state at its first measurement."""
    parsed, layout = problem.ode.parsed, problem.layout
    chosen: Sequence[Experiment] = problem.experiments
    if len(parsed.initial_states) == 1 and len(parsed.resets) < 2:
        order, counts = np.argsort(-np.bincount(problem.experiment), kind="stable"), np.bincount(problem.experiment)
        enough = np.searchsorted(np.cumsum(counts[order] - layout.own_index.shape[1]), 4 * len(parsed.parameters))
        taken = set(order[: max(_SEARCHED, enough + 1)].tolist())
        taken |= {int(problem.experiment[problem.column == column][0]) for column in np.unique(problem.column)}
        chosen = [problem.experiments[k] for k in sorted(taken)]
    pooled = OdeProblem(problem.ode, chosen, problem.integrator, pooled=True)
    weights = first_weights(pooled)
    optima = np.array(search(weights, None, [], np.inf, seed))
    costs, sources, starts = weights.cost(optima), np.array(pooled.layout.sources), list[Array]()
    for optimum in optima[costs <= _NEARLY_AS_GOOD * costs.min() + 1e-9]:
        usual = {name: np.median(optimum[sources == name]) for name in set(sources)}
        x = np.array([usual[name] for name in layout.sources])
        for k, state, place in layout.initials:
            rows = (problem.experiment == k) & (problem.column == parsed.column_of(parsed.states[state]))
            if (first := rows & (problem.elapsed == 0)).any():
                x[place] = problem.values[first].mean()
        x = np.where(logarithmic(problem), np.maximum(x, 1e-4 * problem.scale), x).clip(problem.lower, problem.upper)
        knee = 1e-2 * problem.scale
        if all(np.abs(np.arcsinh(x / knee) - np.arcsinh(other / knee)).max() > _DISTINCT for other in starts):
            starts.append(x)
    return [x for x in starts if np.sum(x < 0) <= np.sum(starts[0] < 0)][:_MOST_STARTS]


def _fitted(problem: OdeProblem, x: Array) -> _Fit | None:
    report("Fitting the population")
    likelihood, count = first_weights(problem), len(problem.experiments)
    likelihood, gain = replace(likelihood, sd=0.3 * likelihood.sd), np.inf
    if (linear := LinearMixed.about(likelihood, x)) is None:
        return None
    sizes = np.append(np.log(_FIRST_SPREAD * linear.typical_size), 0.0)
    for turn in range(_ROUNDS):
        moved, gain = _stepped(linear, sizes)
        linear = LinearMixed.about(likelihood, moved) or linear
        if turn < _WARMING:
            continue
        noise = estimate_noise(likelihood, linear.predictions, linear.leverage(sizes), linear.informative)
        change = np.abs(np.log(noise.likelihood.sd / likelihood.sd)).mean()
        damping = 0.3 if turn > _WARMING else 0.0  # weights and fit can chase each other
        likelihood = Likelihood(
            problem, noise.likelihood.sd * (likelihood.sd / noise.likelihood.sd) ** damping, noise.likelihood.size
        )
        linear = replace(linear, likelihood=likelihood)
        earlier, sizes = sizes, np.append(mode_of(linear.log_posterior, sizes, 15)[:-1], 0.0)
        if gain < _SETTLED * count and max(change, np.abs(sizes - earlier).max()) < 2 * _SETTLED:
            break
    highest = linear.log_likelihood(mode_of(linear.log_likelihood, sizes)[None])[0]
    constant = log_density(likelihood, linear.predictions) + 0.5 * np.sum(linear.residuals**2)
    return _Fit(linear, replace(noise, likelihood=likelihood), sizes, highest + constant, gain < _UNSETTLED * count)


def _stepped(linear: LinearMixed, sizes: Array) -> tuple[Array, float]:
    """The best x along the Gauss–Newton step, and its gain in χ². Each experiment may shorten its own part."""
    problem, step = linear.likelihood.problem, linear.step(sizes)
    own, shared = problem.layout.own_index, linear.shared
    before, shares = linear.costs(linear.x[None], sizes).sum(), 0.4 ** np.arange(_HALVINGS)
    for share in shares:
        trials = np.tile(step, (2 if share == 1 else _HALVINGS, 1)) * shares[: 2 if share == 1 else None, None]
        trials[:, shared] = share * step[shared]
        trials = linear.moved(trials)
        costs = linear.costs(trials, sizes)
        x, best = trials[0].copy(), costs.argmin(axis=0)
        x[own[own >= 0]] = trials[best[:, None], own][own >= 0]
        if (gain := before - costs.min(axis=0).sum()) > 0:
            return x, float(gain)
    return linear.x, 0.0


def _unseen(problem: OdeProblem, draws: Array, spreads: Array, generator: np.random.Generator) -> Array:
    """A new experiment's own unknowns, (draws, n). Those that do not vary by a law scatter as the known ones do."""
    layout, logged, columns = problem.layout, logarithmic(problem), []
    for k, places in enumerate(layout.own_index.T):
        places = places[places >= 0]
        if k < len(layout.typical_index):
            typical, is_log = draws[:, layout.typical_index[k]], logged[places[0]]
            deviation = spreads[:, k] * generator.standard_normal(len(draws))
            values = typical * np.exp(deviation.clip(-20, 20)) if is_log else typical + deviation
        else:
            is_log, count = (draws[:, places] > 0).all(), len(places)
            known = np.log(draws[:, places]) if is_log else draws[:, places]
            sd = known.std(axis=1) * np.sqrt((count + 1) / max(count - 1, 1))
            values = known.mean(axis=1) + sd * generator.standard_t(max(count - 1, 1), len(draws))
            values = np.exp(values.clip(max=known.max() + 20)) if is_log else values
        columns.append(values.clip(problem.lower[places[0]], problem.upper[places[0]]))
    return np.column_stack(columns)


def _findings(best: _Fit, as_good: Sequence[_Fit], draws: Array) -> list[Finding]:
    problem = best.noise.likelihood.problem
    findings, count = misfit_of_noise(best.noise), problem.layout.parameter_count
    if (size := relative_miss(problem, best.linear.predictions)) > POOR_FIT:
        findings.append(Finding("poor_fit", {"size": size}))
    if not best.settled:
        findings.append(Finding("unsettled", {}))
    (before, after), residuals = problem.neighbours, best.linear.residuals
    correlation = residuals[before] @ residuals[after] / (residuals @ residuals or 1.0)
    if correlation * np.sqrt(len(residuals)) > 3.3:
        findings.append(Finding("population_misfit", {"correlation": correlation}))
    lower, upper = np.quantile(draws[:, :count], [0.025, 0.975], axis=0)
    for x in (fit.linear.x for fit in as_good if fit is not best):
        if apart := [f"{problem.names[k]} = {x[k]:.3g}" for k in range(count) if not lower[k] <= x[k] <= upper[k]]:
            findings.append(Finding("rival_population", {"values": apart}))
    return findings
