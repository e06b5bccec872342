"""The parameters of a measured run, and its whole field, allowing for the model's own error.

    y = H q(μ) + τ H E w + σ s ∘ v,    w, v ~ N(0, I)

H takes the mean coordinates q to the sensors. The columns of E are the model's own errors near the estimate, as its
draws give them, so they are correlated over times and sensors. s is each variable's relative noise. The posterior of
μ, σ and τ is sampled by tempering a population of particles, and w is then Gaussian (Kennedy and O'Hagan, 2001).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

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

_ERRORS = 128  # draws of the model's error
_PARTICLES, _KEPT, _MOVES = 600, 500, 5
_MARGIN = 0.15  # of a range, by which the prior reaches past each end
_LEAST_NOISE = 1e-4  # beside the data's spread
_LOG_TAU_SD = 0.5
_UNDETERMINED = 0.75  # a posterior's sd, beside that of the trained range
_CONFOUNDED = 0.95, 0.3  # a correlation, between two whose sds are at least this share of it
_CONTRADICTS = 4.0  # τ; and the lasting part of the residual, in the model's standard deviations
_MATERIAL = 0.05  # the same, beside the data's spread
_MOSTLY_NOISE = 0.7


@dataclass(frozen=True)
class Inversion:
    """What measurements of one run say of it."""

    measurements: Array  # (m, 3): each one's time, its point among the n, and its scaled, centred value
    sample: Array  # (k, p), of the parameters
    weights: Array  # (k, _ERRORS): τ w

    def draw(self, model: Mixture[ByRun], scenario: Scenario, draws: int, seed: int) -> tuple[Draws, Array]:
        """Each draw is one of the sample, with the model's error that goes with it. Also gives their parameters."""
        own = Stream.CALIBRATING.generator(seed).permutation(len(self.sample))[np.arange(draws) % len(self.sample)]
        centre, errors = _errors(model, scenario, self.sample.mean(axis=0))
        paths = mean_field(model, scenario)(self.sample[own]) + np.tensordot(self.weights[own], errors, 1)
        return replace(centre, paths=paths, unstable=0), self.sample[own]


def _errors(model: Mixture[ByRun], scenario: Scenario, point: Array) -> tuple[Draws, Array]:
    """The model's draws at `point`, and E, (_ERRORS, T, R). They are the same functions of time in every call."""
    drawn = model.draw(replace(scenario, parameters=point), 2 * _ERRORS, 0, "auto")
    return drawn, (drawn.paths[::2] - drawn.paths.mean(axis=0)) / np.sqrt(_ERRORS)


@dataclass(frozen=True)
class _Likelihood:
    """In the eigenvectors U of H E Eᵀ Hᵀ / s², where the variances are τ² λ + σ², and σ² in all other directions."""

    foreseen: Callable[[Array], Array]  # points, (k, p) → H q / s, (k, m)
    values: Array  # y / s, (m,)
    errors: Array  # H E / s, (_ERRORS, m)

    @cached_property
    def _decomposed(self) -> tuple[Array, Array, Array]:
        return tuple(np.linalg.svd(self.errors, full_matrices=False))  # type: ignore[return-value]

    def __call__(self, particles: Array) -> Array:
        """Of rows (μ, log σ, log τ)."""
        _, sizes, directions = self._decomposed
        misses, (noise, scale) = self.values - self.foreseen(particles[:, :-2]), np.exp(2 * particles[:, -2:].T)
        along, variances = (misses @ directions.T) ** 2, scale[:, None] * sizes**2 + noise[:, None]
        rest = np.maximum(np.sum(misses**2, axis=1) - along.sum(axis=1), 0)
        others = rest / noise + (len(self.values) - len(sizes)) * np.log(noise)
        return np.asarray(-(np.sum(along / variances + np.log(variances), axis=1) + others) / 2)

    def weights(self, particles: Array, generator: np.random.Generator) -> Array:
        """A draw of τ w for each particle, (k, _ERRORS), by Matheron's rule."""
        left, sizes, directions = self._decomposed
        noise, scale = np.exp(particles[:, -2:].T)[:, :, None]
        prior = scale * generator.standard_normal((len(particles), len(left)))
        misses = (self.values - self.foreseen(particles[:, :-2])) @ directions.T
        misses -= prior @ left * sizes + noise * generator.standard_normal(misses.shape)
        return np.asarray(prior + misses * (scale**2 * sizes / (scale**2 * sizes**2 + noise**2)) @ left.T)


def _tempered(likelihood: _Likelihood, low: Array, high: Array, generator: np.random.Generator) -> Array:
    """Particles of the posterior. (μ, log σ) is uniform between the limits beforehand, and log τ is normal."""

    def prior(rows: Array) -> Array:
        inside = ((low <= rows[:, :-1]) & (rows[:, :-1] <= high)).all(axis=1)
        return np.where(inside, -((rows[:, -1] / _LOG_TAU_SD) ** 2) / 2, -np.inf)

    particles = np.column_stack(
        [generator.uniform(low, high, (_PARTICLES, len(low))), generator.normal(0, _LOG_TAU_SD, _PARTICLES)]
    )
    fits, power, stride = likelihood(particles), 0.0, 0.6
    while power < 1:
        rise = 1 - power
        while (weights := np.exp(rise * (fits - fits.max()))).sum() ** 2 < 0.5 * _PARTICLES * (weights @ weights):
            rise /= 1.5
        power += rise + 1e-12
        chosen = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(_PARTICLES) + 0.5) / _PARTICLES)
        particles, fits = particles[chosen], fits[chosen]
        for _ in range(_MOVES * (1 + 3 * (power >= 1))):  # differential evolution, which follows a ridge
            one, other = (particles[generator.permutation(_PARTICLES)] for _ in range(2))
            jitter = 0.01 * particles.std(axis=0) * generator.standard_normal(particles.shape)
            trial = particles + stride * generator.random((_PARTICLES, 1)) * (one - other) + jitter
            allowed = prior(trial)
            found = likelihood(np.where(np.isfinite(allowed)[:, None], trial, particles))
            taken = np.log(generator.random(_PARTICLES)) < power * (found - fits) + allowed - prior(particles)
            particles[taken], fits[taken] = trial[taken], found[taken]
            stride = float(np.clip(stride * np.exp(taken.mean() - 0.3), 0.05, 1.5))
    return particles


def invert(
    model: Mixture[ByRun], scenario: Scenario, measurements: Array, seed: int
) -> tuple[Inversion, list[Finding]]:
    """`scenario` has the distinct times of the `measurements`, which are as `Inversion` keeps them."""
    report("Estimating the parameters")
    row, values = np.searchsorted(scenario.times, measurements[:, 0]), measurements[:, 2]
    points, column = np.unique(measurements[:, 1].astype(int), return_inverse=True)
    modes, mean, runs = (
        model.basis.modes[:, points].astype(float),
        mean_field(model, scenario),
        model.calibration.space.points,
    )

    def measured(states: Array) -> Array:
        return np.asarray((states @ modes)[:, row, column])

    least, most = runs.min(axis=0), runs.max(axis=0)
    low, high = least - _MARGIN * (most - least), most + _MARGIN * (most - least)
    low, high = (
        np.where(least > 0, np.maximum(low, least / 2), low),
        np.where(most < 0, np.minimum(high, most / 2), high),
    )
    generator, spread = (
        Stream.CALIBRATING.generator(seed, 1),
        np.sqrt(np.mean(model.calibration.marginal_sd**2 @ modes**2)),
    )
    if not spread:
        raise InputError("the measurements are all at points that never varied in training, so they say nothing new.")
    tried = generator.uniform(low, high, (300, len(low)))
    best, relative = tried[np.argmin(np.sum((measured(mean(tried)) - values) ** 2, axis=1))], np.ones(len(values))
    noises = np.log([_LEAST_NOISE * spread, 2 * max(spread, np.abs(values).max())])
    table = np.full((len(scenario.times), len(points)), np.nan)
    for turn in range(2):  # the model's error and the relative noise depend on the estimate
        relative = _relative_noise(model, scenario.times, points, table)[column] if turn else relative
        errors = measured(_errors(model, scenario, best)[1]) / relative
        likelihood = _Likelihood(lambda at, s=relative: measured(mean(at)) / s, values / relative, errors)  # type: ignore[misc]
        particles = _tempered(likelihood, np.append(low, noises[0]), np.append(high, noises[1]), generator)
        best = particles[:, :-2].mean(axis=0)
        nearest = particles[np.argmax(likelihood(particles)), :-2]
        table[row, column] = values - measured(mean(nearest[None]))[0]

    kept = particles[generator.permutation(_PARTICLES)[:_KEPT]]
    errors = measured(_errors(model, scenario, kept[:, :-2].mean(axis=0))[1])
    final = replace(likelihood, errors=errors / relative)
    findings = _doubts(kept[:, :-2], least, most)
    lasting = (
        np.nanmean(table[1:] * table[:-1]) if len(table) > 2 and np.isfinite(table[1:] * table[:-1]).any() else 0.0
    )
    chance = 3 * np.nanmean(table**2) / np.sqrt(len(values))
    unforeseen = lasting - chance > max(_CONTRADICTS**2 * np.sum(errors**2) / len(values), (_MATERIAL * spread) ** 2)
    noise, scale = np.exp(np.median(kept[:, -2:], axis=0))
    if unforeseen or scale > _CONTRADICTS or noise > _MOSTLY_NOISE * spread:
        findings = [Finding("contradicted", {"how": Finding("no_parameters")})]
    return Inversion(measurements, kept[:, :-2], final.weights(kept, generator)), findings


def _relative_noise(model: Mixture[ByRun], times: Array, points: Array, misses: Array) -> Array:
    """Each sensor's noise beside the others', (s,): one level for each variable, where its misses can show it."""
    levels = np.full(len(points), np.nan)
    for part in model.basis.parts:
        if (own := (points >= part.points.start) & (points < part.points.stop)).any() and not own.all():
            levels[own] = noise_in(times, misses[:, own], model.basis.modes[:, points[own]].astype(float)) or np.nan
    if np.isnan(levels).any():
        return np.ones(len(points))
    return np.asarray(np.sqrt(np.maximum(levels / levels.max(), 1e-4)))


def _doubts(sample: Array, least: Array, most: Array) -> list[Finding]:
    """Parameters that the sensors cannot determine or tell apart, or that they put outside the trained range."""
    width, (lower, upper) = sample.std(axis=0) / (most - least) * np.sqrt(12), np.quantile(sample, [0.1, 0.9], axis=0)
    findings = []
    if len(vague := np.flatnonzero(width > _UNDETERMINED)):
        findings.append(Finding("undetermined_parameters", {"names": vague}))
    pairs = np.abs(np.atleast_2d(np.corrcoef(sample.T))) > _CONFOUNDED[0]
    for first, second in np.argwhere(np.triu(pairs & (np.maximum.outer(width, width) > _CONFOUNDED[1]), 1))[
        :3
    ].tolist():
        findings.append(Finding("confounded_parameters", {"first": first, "second": second}))
    if len(outside := np.flatnonzero((upper < least) | (lower > most))):
        findings.append(Finding("estimate_outside", {"names": outside}))
    return findings
