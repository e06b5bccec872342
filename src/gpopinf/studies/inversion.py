"""Bayesian calibration: the parameters of a measured run, and its whole field, allowing for the model's own error.

    y = H q(μ) + τ H E w + σ s ∘ v,    w, v ~ N(0, I)

H takes the mean coordinates q to the sensors. The columns of E are the model's own errors near the estimate, as its
draws give them, so they are correlated over times and sensors. s is each variable's relative noise. The posterior of
μ, σ and τ is sampled by tempered sequential Monte Carlo, and w is then Gaussian (Kennedy and O'Hagan, 2001).
A particle is a row (μ, log σ, log τ).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.posterior import Stream
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.runtime.progress import report
from gpopinf.series.mixture import Mixture
from gpopinf.statespace.measurements import noise_in
from gpopinf.studies.calibration.by_run import ByRun
from gpopinf.studies.mean_field import mean_field

_ERROR_DRAWS = 128  # the columns of E
_PARTICLES = 600
_STORED_PARTICLES = 500
_MOVES = 5  # Metropolis steps after each resampling
_PRIOR_MARGIN = 0.15  # of a range, by which the prior reaches past each end
_LEAST_NOISE = 1e-4  # σ, relative to the data's standard deviation
_LOG_TAU_SD = 0.5
_UNDETERMINED_SD = 0.75  # a posterior's sd, relative to that of a uniform distribution over the trained range
_CONFOUNDED_CORRELATION = 0.95
_CONFOUNDED_SD = 0.3  # which one of two correlated parameters must exceed, on the scale of `_UNDETERMINED_SD`
_CONTRADICTING_SCALE = 4.0  # τ; and the persistent part of the residual, in the model's standard deviations
_MATERIAL_RESIDUAL = 0.05  # that part, relative to the data's standard deviation
_CONTRADICTING_NOISE = 0.7  # σ, relative to the data's standard deviation


@dataclass(frozen=True)
class Inversion:
    """The measurements of one run, and a sample of k draws from its posterior."""

    measurements: Array  # (m, 3): each one's time, its point among the n, and its scaled, centred value
    sample: Array  # (k, p), of the parameters
    weights: Array  # (k, _ERROR_DRAWS): τ w

    def draw(self, model: Mixture[ByRun], scenario: Scenario, draws: int, seed: int) -> tuple[Draws, Array]:
        """Draws of the run, q(μ) + τ E w for rows of the sample, and their parameters μ, (draws, p)."""
        shuffled = Stream.CALIBRATING.generator(seed).permutation(len(self.sample))
        rows = shuffled[np.arange(draws) % len(self.sample)]
        at_estimate, errors = _model_errors(model, scenario, self.sample.mean(axis=0))
        mean_at = mean_field(model, scenario)
        paths = mean_at(self.sample[rows]) + np.tensordot(self.weights[rows], errors, 1)
        return replace(at_estimate, paths=paths, unstable=0), self.sample[rows]


def _model_errors(model: Mixture[ByRun], scenario: Scenario, point: Array) -> tuple[Draws, Array]:
    """The model's draws at `point`, and E, (_ERROR_DRAWS, T, R). They are the same functions of time in every call."""
    drawn = model.draw(replace(scenario, parameters=point), 2 * _ERROR_DRAWS, 0, "auto")
    deviations = drawn.paths[::2] - drawn.paths.mean(axis=0)  # one of each antithetic pair
    return drawn, deviations / np.sqrt(_ERROR_DRAWS)


@dataclass(frozen=True)
class _Likelihood:
    """The Gaussian likelihood of y / s, with w integrated out.

    Along the eigenvectors of H E Eᵀ Hᵀ / s², whose eigenvalues are λ, the variances are τ² λ + σ². In all other
    directions they are σ².
    """

    predict: Callable[[Array], Array]  # points, (k, p) → H q / s, (k, m)
    values: Array  # y / s, (m,)
    errors: Array  # H E / s, (_ERROR_DRAWS, m)

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        return np.linalg.svd(self.errors, full_matrices=False)

    def __call__(self, particles: Array) -> Array:
        """The log likelihood of each particle, (k,), up to a constant."""
        _, singular_values, directions = self._svd
        residuals = self.values - self.predict(particles[:, :-2])
        noise_variance, tau_squared = np.exp(2 * particles[:, -2:].T)

        squares_along = (residuals @ directions.T) ** 2
        variances_along = tau_squared[:, None] * singular_values**2 + noise_variance[:, None]
        deviance_along = np.sum(squares_along / variances_along + np.log(variances_along), axis=1)

        squares_across = np.maximum(np.sum(residuals**2, axis=1) - squares_along.sum(axis=1), 0)
        dimensions_across = len(self.values) - len(singular_values)
        deviance_across = squares_across / noise_variance + dimensions_across * np.log(noise_variance)
        return np.asarray(-(deviance_along + deviance_across) / 2)

    def draw_weights(self, particles: Array, generator: np.random.Generator) -> Array:
        """A posterior draw of τ w for each particle, (k, _ERROR_DRAWS), by Matheron's rule."""
        left_vectors, singular_values, directions = self._svd
        sigma, tau = np.exp(particles[:, -2:].T)[:, :, None]
        prior_draws = tau * generator.standard_normal((len(particles), len(left_vectors)))

        # The difference between the residuals and those that the prior draws would give, along the eigenvectors.
        residuals = (self.values - self.predict(particles[:, :-2])) @ directions.T
        residuals -= prior_draws @ left_vectors * singular_values + sigma * generator.standard_normal(residuals.shape)

        gain = tau**2 * singular_values / (tau**2 * singular_values**2 + sigma**2)
        return np.asarray(prior_draws + (residuals * gain) @ left_vectors.T)


def _sample_posterior(likelihood: _Likelihood, low: Array, high: Array, generator: np.random.Generator) -> Array:
    """Particles of the posterior, (_PARTICLES, p + 2), by raising the likelihood's exponent from 0 to 1 in stages.

    In the prior, (μ, log σ) is uniform between `low` and `high`, and log τ is normal. Each stage resamples the
    particles, and moves them by Metropolis steps of differential evolution, which can follow a ridge.
    """

    def log_prior(rows: Array) -> Array:
        inside = ((low <= rows[:, :-1]) & (rows[:, :-1] <= high)).all(axis=1)
        return np.where(inside, -((rows[:, -1] / _LOG_TAU_SD) ** 2) / 2, -np.inf)

    bounded = generator.uniform(low, high, (_PARTICLES, len(low)))
    log_tau = generator.normal(0, _LOG_TAU_SD, _PARTICLES)
    particles = np.column_stack([bounded, log_tau])
    log_likelihoods = likelihood(particles)

    exponent = 0.0
    step_size = 0.6
    while exponent < 1:
        increment, weights = _tempering_step(log_likelihoods, 1 - exponent)
        exponent += increment + 1e-12

        # Systematic resampling.
        positions = (np.arange(_PARTICLES) + 0.5) / _PARTICLES
        chosen = np.searchsorted(np.cumsum(weights) / weights.sum(), positions)
        particles = particles[chosen]
        log_likelihoods = log_likelihoods[chosen]

        moves = 4 * _MOVES if exponent >= 1 else _MOVES
        for _ in range(moves):
            proposals = _proposals(particles, step_size, generator)
            proposed_priors = log_prior(proposals)
            # The model is not evaluated outside the prior's limits, where a proposal is rejected anyway.
            proposed_likelihoods = likelihood(np.where(np.isfinite(proposed_priors)[:, None], proposals, particles))

            log_ratios = exponent * (proposed_likelihoods - log_likelihoods) + proposed_priors - log_prior(particles)
            accepted = np.log(generator.random(_PARTICLES)) < log_ratios
            particles[accepted] = proposals[accepted]
            log_likelihoods[accepted] = proposed_likelihoods[accepted]

            # The step size adapts towards an acceptance rate of 0.3.
            step_size = float(np.clip(step_size * np.exp(accepted.mean() - 0.3), 0.05, 1.5))
    return particles


def _tempering_step(log_likelihoods: Array, increment: float) -> tuple[float, Array]:
    """Shrink the exponent's `increment` until the effective sample size is at least half the particles.

    Returns it, and the particles' unnormalised importance weights.
    """
    shifted = log_likelihoods - log_likelihoods.max()
    weights = np.exp(increment * shifted)
    while weights.sum() ** 2 < 0.5 * _PARTICLES * (weights @ weights):
        increment /= 1.5
        weights = np.exp(increment * shifted)
    return increment, weights


def _proposals(particles: Array, step_size: float, generator: np.random.Generator) -> Array:
    """Move each particle by a random share of the difference between two others, and by a little noise."""
    heads = particles[generator.permutation(_PARTICLES)]
    tails = particles[generator.permutation(_PARTICLES)]
    jitter = 0.01 * particles.std(axis=0) * generator.standard_normal(particles.shape)
    shares = step_size * generator.random((_PARTICLES, 1))
    return np.asarray(particles + shares * (heads - tails) + jitter)


def invert(
    model: Mixture[ByRun], scenario: Scenario, measurements: Array, seed: int
) -> tuple[Inversion, list[Finding]]:
    """Sample the posterior of the measured run, and list what to warn of.

    `measurements`, (m, 3), are as `Inversion` stores them, and `scenario` has their distinct times.
    """
    report("Estimating the parameters")
    values = measurements[:, 2]
    time_index = np.searchsorted(scenario.times, measurements[:, 0])
    sensors, sensor_index = np.unique(measurements[:, 1].astype(int), return_inverse=True)
    sensor_modes = model.basis.modes[:, sensors].astype(float)
    mean_at = mean_field(model, scenario)

    def observe(coordinates: Array) -> Array:
        """H: from coordinates, (k, T, R), to the measured values, (k, m)."""
        return np.asarray((coordinates @ sensor_modes)[:, time_index, sensor_index])

    def observed_errors(point: Array) -> Array:
        """H E at one point, (_ERROR_DRAWS, m)."""
        return observe(_model_errors(model, scenario, point)[1])

    def scaled_prediction(scale: Array, points: Array) -> Array:
        return np.asarray(observe(mean_at(points)) / scale)

    data_sd = np.sqrt(np.mean(model.calibration.marginal_sd**2 @ sensor_modes**2))
    if not data_sd:
        raise InputError("the measurements are all at points that never varied in training, so they say nothing new.")

    trained_low = model.calibration.space.points.min(axis=0)
    trained_high = model.calibration.space.points.max(axis=0)
    low, high = _prior_limits(trained_low, trained_high)
    low_log_sigma, high_log_sigma = np.log([_LEAST_NOISE * data_sd, 2 * max(data_sd, np.abs(values).max())])

    # The first estimate is the best of some random points, by least squares.
    generator = Stream.CALIBRATING.generator(seed, 1)
    guesses = generator.uniform(low, high, (300, len(low)))
    estimate = guesses[np.argmin(np.sum((observe(mean_at(guesses)) - values) ** 2, axis=1))]

    # The model's error and the relative noise depend on the estimate, so the posterior is sampled twice.
    relative_noise = np.ones(len(values))
    residuals = np.full((len(scenario.times), len(sensors)), np.nan)
    for iteration in range(2):
        if iteration > 0:
            relative_noise = _relative_noise(model, scenario.times, sensors, residuals)[sensor_index]
        likelihood = _Likelihood(
            predict=partial(scaled_prediction, relative_noise),
            values=values / relative_noise,
            errors=observed_errors(estimate) / relative_noise,
        )
        particles = _sample_posterior(
            likelihood, np.append(low, low_log_sigma), np.append(high, high_log_sigma), generator
        )
        estimate = particles[:, :-2].mean(axis=0)
        likeliest = particles[np.argmax(likelihood(particles)), :-2]
        residuals[time_index, sensor_index] = values - observe(mean_at(likeliest[None]))[0]

    # The weights refer to E at the mean of the stored sample, which is where `Inversion.draw` evaluates it.
    stored = particles[generator.permutation(_PARTICLES)[:_STORED_PARTICLES]]
    sample = stored[:, :-2]
    errors = observed_errors(sample.mean(axis=0))
    weights = replace(likelihood, errors=errors / relative_noise).draw_weights(stored, generator)

    findings = _sample_findings(sample, trained_low, trained_high)
    if _contradicts_model(stored, residuals, errors, data_sd):
        findings = [Finding("contradicted", {"how": Finding("no_parameters")})]
    return Inversion(measurements, sample, weights), findings


def _prior_limits(trained_low: Array, trained_high: Array) -> tuple[Array, Array]:
    """Widen the trained ranges by the margin. A parameter of one sign goes at most halfway to zero."""
    margin = _PRIOR_MARGIN * (trained_high - trained_low)
    low = trained_low - margin
    high = trained_high + margin
    low = np.where(trained_low > 0, np.maximum(low, trained_low / 2), low)
    high = np.where(trained_high < 0, np.minimum(high, trained_high / 2), high)
    return low, high


def _relative_noise(model: Mixture[ByRun], times: Array, sensors: Array, residuals: Array) -> Array:
    """s for each sensor: one level for each variable, from its `residuals`, (T, sensors), relative to the largest.

    It is 1 throughout if there is only one variable, or if the residuals cannot show the noise of some variable.
    """
    variances = np.full(len(sensors), np.nan)
    for part in model.basis.parts:
        in_part = (sensors >= part.points.start) & (sensors < part.points.stop)
        if in_part.any() and not in_part.all():
            modes = model.basis.modes[:, sensors[in_part]].astype(float)
            variances[in_part] = noise_in(times, residuals[:, in_part], modes) or np.nan
    if np.isnan(variances).any():
        return np.ones(len(sensors))
    return np.asarray(np.sqrt(np.maximum(variances / variances.max(), 1e-4)))


def _contradicts_model(particles: Array, residuals: Array, errors: Array, data_sd: float) -> bool:
    """Whether no parameters explain the measurements: the residual persists in time, or τ or σ is too large.

    `residuals`, (T, sensors), is NaN where nothing was measured, and `errors` is H E, (_ERROR_DRAWS, m).
    """
    count = errors.shape[1]

    # White noise adds nothing to the lag-one autocovariance, apart from its sampling error.
    lagged_products = residuals[1:] * residuals[:-1]
    autocovariance = 0.0
    if len(residuals) > 2 and np.isfinite(lagged_products).any():
        autocovariance = np.nanmean(lagged_products)
    sampling_allowance = 3 * np.nanmean(residuals**2) / np.sqrt(count)
    tolerated = max(_CONTRADICTING_SCALE**2 * np.sum(errors**2) / count, (_MATERIAL_RESIDUAL * data_sd) ** 2)
    persists = autocovariance - sampling_allowance > tolerated

    sigma, tau = np.exp(np.median(particles[:, -2:], axis=0))
    return bool(persists or tau > _CONTRADICTING_SCALE or sigma > _CONTRADICTING_NOISE * data_sd)


def _sample_findings(sample: Array, trained_low: Array, trained_high: Array) -> list[Finding]:
    """Warn of parameters that the sensors cannot determine or tell apart, or put outside the trained range."""
    findings = []
    relative_sd = sample.std(axis=0) / (trained_high - trained_low) * np.sqrt(12)
    undetermined = np.flatnonzero(relative_sd > _UNDETERMINED_SD)
    if len(undetermined):
        findings.append(Finding("undetermined_parameters", {"names": undetermined}))

    is_correlated = np.abs(np.atleast_2d(np.corrcoef(sample.T))) > _CONFOUNDED_CORRELATION
    is_uncertain = np.maximum.outer(relative_sd, relative_sd) > _CONFOUNDED_SD
    confounded_pairs = np.argwhere(np.triu(is_correlated & is_uncertain, 1))
    for first, second in confounded_pairs[:3].tolist():
        findings.append(Finding("confounded_parameters", {"first": first, "second": second}))

    lower, upper = np.quantile(sample, [0.1, 0.9], axis=0)
    outside = np.flatnonzero((upper < trained_low) | (lower > trained_high))
    if len(outside):
        findings.append(Finding("estimate_outside", {"names": outside}))
    return findings
