"""The estimate of an ODE with process noise: its unknowns, and the sizes of both process and measurement noise.

A few measurements cannot show how much of their scatter is of which kind, so the intervals integrate over that.
"""

from dataclasses import replace

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.posterior import Stream
from gpopinf.ode.equations.solver import ode_control
from gpopinf.ode.estimate.diagnosis import POOR_FIT, relative_error
from gpopinf.ode.estimate.evidence import Evidence
from gpopinf.ode.estimate.importance import mode_of, resampled, weighted_draws
from gpopinf.ode.estimate.laplace import Optimum
from gpopinf.ode.estimate.likelihood import POISSON_SIZE
from gpopinf.ode.estimate.noise import Noise
from gpopinf.ode.estimate.sampled import KEPT_DRAWS, SampledEstimate
from gpopinf.ode.estimate.trajectory_fit import show_best
from gpopinf.ode.stochastic.system import NoisyExperiment, diffusion
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

# The places of the sizes a and b in a variance a² + b² y², and which of them each kind of measurement has.
_ADDITIVE = 0
_PROPORTIONAL = 1
_TERMS_OF_KIND = {
    "auto": (_ADDITIVE, _PROPORTIONAL),
    "constant": (_ADDITIVE,),
    "equal": (_ADDITIVE,),
    "log-normal": (_ADDITIVE,),
    "proportional": (_PROPORTIONAL,),
    "negative-binomial": (_PROPORTIONAL,),
}

_ROUNDS = 3  # of smoothing the reference path, and finding the best unknowns about it
_WEAK_PRIOR_SD = 3.0  # in u, of a prior that only keeps the posterior proper
_FILTER_STEP_BUDGET = 60_000  # for all the importance samples together
_FEWEST_SAMPLES = 600
_MOST_SAMPLES = 2500
_BATCH_SIZE = 250
_FEWEST_EFFECTIVE_SAMPLES = 25
_INTERVALS_OF_MEMORY = 1.5  # the process noise is first taken to build up the residuals in this many sampling intervals


class _Posterior:
    """The posterior of a vector u whose entries are of order one.

    u begins with the unknowns relative to their sizes, in logarithms if they are positive. The logarithm of each size
    of the noise, relative to its typical value, comes after them: first the states' and then the measurements'.
    """

    def __init__(self, optimum: Optimum) -> None:
        problem = optimum.problem
        x = optimum.x
        self.problem = problem
        control = ode_control(problem.state_size, problem.span, problem.integrator)
        self.experiments = [
            NoisyExperiment(experiment, solver, control, problem.kinds, x)
            for experiment, solver in zip(problem.experiments, problem.solvers, strict=True)
        ]
        self._is_logarithmic = problem.lower >= 0
        self._unit = np.maximum(np.abs(x), 0.05 * problem.scale)
        self._typical_sizes = _typical_sizes(optimum)

        # Each size starts at about half of its typical value.
        unknowns_start = np.where(self._is_logarithmic, 0.0, x / self._unit)
        self.start = np.append(unknowns_start, np.full(len(self._typical_sizes), -0.7))

    def split(self, u: Array) -> tuple[Array, Array, Array]:
        """x, (n, unknowns); the sizes of the process noise, (n, 2, r); and the measurement noise's, (n, 2, columns)."""
        scaled_x, log_sizes = np.split(u, [len(self._unit)], axis=1)
        x = self._unit * np.where(self._is_logarithmic, np.exp(scaled_x.clip(-30, 30)), scaled_x)
        sizes = np.tensordot(np.exp(log_sizes.clip(-15, 10)), self._typical_sizes, 1)
        process_sizes, measurement_sizes = np.split(sizes, [len(self.problem.state_size)], axis=2)
        return x.clip(self.problem.lower, self.problem.upper), process_sizes, measurement_sizes

    def log_likelihood(self, u: Array) -> Array:
        """The filter's log likelihood of all the experiments, (n,), for n rows of u."""
        totals = []
        for batch in np.array_split(u, 1 + len(u) // _BATCH_SIZE):
            x, process_sizes, measurement_sizes = self.split(batch)
            total = np.zeros(len(batch))
            for experiment in self.experiments:
                linear = experiment.linearised(x, process_sizes)
                total += experiment.run_filters(linear, measurement_sizes)[0]
            totals.append(total)
        return np.concatenate(totals)

    def log_density(self, u: Array) -> Array:
        """The log posterior up to a constant, (n,), for n rows of u."""
        x, _, _ = self.split(u)
        count = len(self._unit)

        # Each size has a half-Cauchy prior, whose scale is its typical value.
        log_sizes = u[:, count:]
        log_prior = np.sum(log_sizes - np.logaddexp(0, 2 * log_sizes), axis=1)

        # A state's process noise was declared, so the prior fades where both its sizes are near zero.
        noisy_state_count = len(self.problem.ode.parsed.spec.process_noise)
        log_process_sizes = log_sizes[:, : 2 * noisy_state_count].reshape(len(u), -1, 2)
        log_process_variances = np.logaddexp.reduce(2 * log_process_sizes, axis=2)
        log_prior -= 0.5 * np.logaddexp(0, -log_process_variances).sum(axis=1)

        # The unknowns have a weak prior, a steep penalty outside their bounds, and the user's priors.
        within_bounds = np.where(self._is_logarithmic, np.log(np.abs(x / self._unit) + 1e-300), x / self._unit)
        weak_penalties = ((u - self.start)[:, :count] / _WEAK_PRIOR_SD) ** 2
        bound_penalties = (1e2 * (u[:, :count] - within_bounds)) ** 2
        user_penalty = np.sum(self.problem.priors.residuals(x) ** 2, axis=1)
        log_prior -= 0.5 * ((weak_penalties + bound_penalties).sum(axis=1) + user_penalty)
        return np.asarray(self.log_likelihood(u) + log_prior)

    def update_references(self, u: Array) -> None:
        """Move each experiment's reference path to its smoothed path under one u."""
        for experiment in self.experiments:
            path = experiment.smoothed(*self.split(u[None]))[0]
            if np.isfinite(path).all():
                experiment.reference = path


def _typical_sizes(optimum: Optimum) -> Array:
    """The typical value of each size of the noise, from the errors of the fit without process noise.

    Returns (sizes, 2, r + columns). Each size has a table of a and b for the states and then the columns, which is
    zero wherever that size does not apply.
    """
    problem = optimum.problem
    parsed = problem.ode.parsed
    errors = problem.values - optimum.predictions
    rms_errors = np.sqrt(np.bincount(problem.column, errors**2) / np.bincount(problem.column))
    relative_errors = (rms_errors / problem.column_size).clip(1e-6, 1)
    sampling_rate = len(np.unique(problem.elapsed)) / problem.span
    relative_intensity = np.sqrt(sampling_rate / _INTERVALS_OF_MEMORY) * relative_errors.mean()

    state_count = len(problem.state_size)
    shape = (2, state_count + len(relative_errors))
    tables: dict[object, Array] = {}
    for name in parsed.spec.process_noise:
        state = parsed.states.index(name)
        for term in (_ADDITIVE, _PROPORTIONAL):
            table = tables.setdefault((state, term), np.zeros(shape))
            unit = 1 if term == _PROPORTIONAL else problem.state_size[state]
            table[term, state] = relative_intensity * unit
    for column, kind in enumerate(problem.kinds):
        for term in _TERMS_OF_KIND.get(kind, ()):
            key = "equal" if kind == "equal" else (state_count + column, term)
            table = tables.setdefault(key, np.zeros(shape))
            unit = 1 if term == _PROPORTIONAL or kind == "log-normal" else problem.column_size[column]
            table[term, state_count + column] = relative_errors[column] * unit

    # The columns of the kind "equal" share one size.
    if "equal" in tables:
        tables["equal"] = (tables["equal"] > 0) * tables["equal"].max()
    return np.array(list(tables.values()))


def fit_with_process_noise(optimum: Optimum, seed: int) -> SampledEstimate:
    """Sample the posterior of the unknowns and of the noise, starting from the `optimum` without process noise."""
    report("Filtering")
    posterior = _Posterior(optimum)
    problem = posterior.problem
    experiments = posterior.experiments
    generator = Stream.ODE_FLUCTUATIONS.generator(seed)

    with np.errstate(all="ignore"):
        # Find the posterior mode, with the equations linearised about the path that it implies.
        mode = posterior.start
        for _ in range(_ROUNDS):
            posterior.update_references(mode)
            mode = mode_of(posterior.log_density, mode, 25)
        best_x, _, best_measurement_sizes = posterior.split(mode[None])
        show_best(problem, best_x[0])

        # Models are compared by the maximum of the likelihood alone.
        likeliest = mode_of(posterior.log_likelihood, mode, 25)
        log_likelihood = float(posterior.log_likelihood(likeliest[None])[0])
        if not log_likelihood > -1e50:
            raise FitError("the filter diverged. Give the parameters guesses, or leave out `process_noise`.")

        # Draw u by importance sampling, and then a path of the states given each draw.
        report("Drawing from the likelihood")
        node_count = sum(len(experiment.times) for experiment in experiments)
        sample_count = int(np.clip(_FILTER_STEP_BUDGET / node_count, _FEWEST_SAMPLES, _MOST_SAMPLES))
        points, weights = weighted_draws(posterior.log_density, mode, sample_count, generator)
        draws = points[resampled(weights, min(sample_count, KEPT_DRAWS), generator)]
        x, process_sizes, measurement_sizes = posterior.split(draws)
        paths = [experiment.smoothed(x, process_sizes, measurement_sizes, generator) for experiment in experiments]
        outputs = [experiment.linearised(best_x, process_sizes[:1]).outputs for experiment in experiments]

    predictions = _at_measurements(experiments, outputs)
    noise = _measurement_noise(optimum.noise, experiments, outputs, measurement_sizes, best_measurement_sizes)

    # The process noise is reported at each state's RMS level.
    parsed = problem.ode.parsed
    levels = np.sqrt(np.mean(np.vstack([experiment.reference for experiment in experiments]) ** 2, axis=0))
    intensities = np.sqrt(diffusion(process_sizes, levels))
    named_intensities = {name: intensities[:, parsed.states.index(name)] for name in parsed.spec.process_noise}

    findings = []
    effective_sample_size = 1 / (weights @ weights)
    if effective_sample_size < _FEWEST_EFFECTIVE_SAMPLES:
        findings.append(Finding("unsettled", {}))
    error = relative_error(problem, predictions)
    if error > POOR_FIT:
        findings.append(Finding("poor_fit", {"size": error}))

    return SampledEstimate(
        problem=problem,
        x=best_x[0],
        draws=x,
        sizes={"process_noise": named_intensities},
        predictions=predictions,
        noise=noise,
        evidence=Evidence(log_likelihood, len(mode), len(predictions)),
        findings=findings,
        stored={"process_noise": process_sizes, "smoothed_states": np.hstack(paths)},
    )


def _at_measurements(experiments: list[NoisyExperiment], tables: list[Array]) -> Array:
    """Flatten a table for each experiment, (1, rows, columns), to the entries that were measured, (measurements,)."""
    is_measured = np.vstack([experiment.is_measured for experiment in experiments])
    return np.asarray(np.hstack(tables)[0][is_measured])


def _measurement_noise(
    first_noise: Noise, experiments: list[NoisyExperiment], outputs: list[Array], sizes: Array, best_sizes: Array
) -> Noise:
    """`first_noise`, updated from draws of the measurement noise's `sizes`, (draws, 2, columns), and their mode."""
    rms_sizes = np.sqrt(np.mean(sizes**2, axis=0, keepdims=True))
    sd_tables = [experiment.noise_sd(table, rms_sizes) for experiment, table in zip(experiments, outputs, strict=True)]
    sd = _at_measurements(experiments, sd_tables)
    sd[first_noise.likelihood.counted] = 1.0

    # The size of a negative binomial is 1 / b².
    is_negative_binomial = first_noise.likelihood.problem.kinds == "negative-binomial"
    count_size = np.where(is_negative_binomial, np.maximum(best_sizes[0, _PROPORTIONAL], 1e-9) ** -2, POISSON_SIZE)
    size_limits = {}
    for column in first_noise.size_limits:
        size_limits[column] = tuple(np.quantile(sizes[:, _PROPORTIONAL, column] ** -2, [0.025, 0.975]))

    likelihood = replace(first_noise.likelihood, sd=sd, size=count_size)
    return replace(first_noise, likelihood=likelihood, overdispersion={}, size_limits=size_limits)
