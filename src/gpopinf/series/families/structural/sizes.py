"""Posterior samples of the structural model's hyperparameters, by Metropolis steps from a few local optima.

Maximum likelihood often sets the slope's variance to exactly zero, and the band then collapses. A sample keeps every
value that the data allow. The priors are uniform in the logarithms, from negligible to all of the data's variation.

The hyperparameters are the eight `sizes` of `Components.of`. The search and the sampler work on points of the unit
cube, whose coordinates are shares of the logarithms' ranges.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpopinf.core.posterior import Stream
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.threads import stop_if_abandoned
from gpopinf.series.families.structural.components import Components

SAMPLES = 8  # each is the end of one chain

# The points from which the searches start.
_STARTS = np.array(
    [
        [0.7, 0.0, 0.0, 0.5, 0.0, 0.85, 0.3, 0.4],  # smooth red noise
        [0.7, 0.0, 0.0, 0.5, 0.85, 0.0, 0.5, 0.4],  # rough red noise
        [0.7, 0.8, 0.7, 0.9, 0.0, 0.0, 0.3, 0.4],  # a random walk with drift
        [0.7, 0.2, 0.85, 0.3, 0.2, 0.0, 0.3, 0.4],  # a slope that wanders
    ]
)
_SWEEPS = 5  # of the compass search over the hyperparameters
_MOST_DEFICIT = 30.0  # in log likelihood. After two sweeps, a search that is this far below the best is abandoned.
_CHAIN_STEPS = 24
_LEAST_VARIANCE = 1e-10


class Series(NamedTuple):
    """One run of k series that share their hyperparameters."""

    times: Array  # (m,)
    loadings: Array  # (m, n)
    values: Array  # (m, k)
    noise_scale: Array  # (m,), factors on the white noise's variance


def sample_sizes(runs: Sequence[Series], power: Array, inputs: int, residual: Array, seed: int) -> Array:
    """Sample the hyperparameters that all the series of `runs` share, (SAMPLES, 8), the likeliest first.

    `power` and `inputs` are as in `Components.of`. `residual`, the first run without its seasons, sets the priors.
    """
    random = Stream.SIZES.generator(seed)
    low, high = _log_bounds(runs[0].times, residual)

    def log_likelihood(point: Array) -> float:
        stop_if_abandoned()
        sizes = np.exp(low + point * (high - low))
        total = float(log_likelihoods(sizes, power, inputs, runs).sum())
        return -1e100 if math.isnan(total) else total

    # The chains are shared out among the optima in proportion to their likelihoods, by systematic resampling.
    optima, optimum_scores = _compass_search(log_likelihood)
    cumulative = np.cumsum(np.exp(optimum_scores - optimum_scores.max()))
    start_of_chain = np.searchsorted(cumulative, cumulative[-1] * (np.arange(SAMPLES) + 0.5) / SAMPLES)
    points = optima[start_of_chain]
    scores = optimum_scores[start_of_chain]

    # Each step changes one hyperparameter, by a jump of a random scale that is reflected into [0, 1].
    for step, chain in np.ndindex(_CHAIN_STEPS, SAMPLES):
        axis = step % points.shape[1]
        jump = random.normal() * random.choice([0.04, 0.15, 0.4])
        proposal = points[chain].copy()
        proposal[axis] = 1 - abs(1 - abs(proposal[axis] + jump) % 2)
        score = log_likelihood(proposal)
        if score - scores[chain] > np.log(random.random()):
            points[chain] = proposal
            scores[chain] = score

    likeliest_first = points[np.argsort(-scores)]
    return np.asarray(np.exp(low + likeliest_first * (high - low)))


def log_likelihoods(sizes: Array, power: Array, inputs: int, runs: Sequence[Series]) -> Array:
    """The log likelihood of each series up to a constant, (k,), from the Kalman filter's innovations."""
    components = Components.of(sizes, power, inputs)
    total = np.zeros(1)
    for run in runs:
        prior = components.prior(run.times[0], run.values.shape[1])
        noise = components.white * run.noise_scale
        _, innovations, gains, log_determinant = components.filter(prior, run.times, run.loadings, run.values, noise)
        precisions = gains[:, -1]
        total = total - (precisions @ innovations**2 + log_determinant) / 2
    return total


def _log_bounds(times: Array, residual: Array) -> Array:
    """The lower and the upper bounds of the logarithms of the sizes, (2, 8), for series without seasons, (m, k)."""
    span = max(np.ptp(times), 4.0)

    # The first differences measure all the change in a step. The second differences measure its rough part alone.
    changes = np.diff(residual, axis=0)
    step_variance = np.mean(changes**2) + _LEAST_VARIANCE
    rough_variance = np.mean(np.diff(changes, axis=0) ** 2) / 3 + _LEAST_VARIANCE
    rough_variance = min(step_variance, rough_variance)
    largest_variance = 3 * residual.var() + step_variance

    ranges = [
        (rough_variance * 1e-3, step_variance),  # the white noise
        (rough_variance * 1e-3 / span, 2 * step_variance),  # the level's noise
        (rough_variance * 1e-3 / span**2, 4 * step_variance),  # the slope's variance
        (span / 4, 1e3 * span),  # the slope's time constant
        (rough_variance * 0.01, largest_variance),  # the rough red noise
        (rough_variance * 0.01, largest_variance),  # the smooth red noise
        (0.5, span / 4),  # the red noise's time constant
        (1e-4 / span, 10 / span),  # the amplitudes' drift
    ]
    return np.log(ranges).T


def _compass_search(log_likelihood: Callable[[Array], float]) -> tuple[Array, Array]:
    """The optimum near each of `_STARTS`, (starts, 8), and its log likelihood, (starts,).

    Along each axis in turn, a stride is tried in both directions. It is halved if neither gains.
    """
    points = _STARTS.copy()
    strides = np.full(_STARTS.shape, 0.15)
    scores = np.array([log_likelihood(point) for point in points])

    for sweep, k, axis in np.ndindex(_SWEEPS, *points.shape):
        if sweep > 1 and scores[k] < scores.max() - _MOST_DEFICIT:
            continue
        for stride in (strides[k, axis], -strides[k, axis]):
            trial = points[k].copy()
            trial[axis] = np.clip(trial[axis] + stride, 0, 1)
            if trial[axis] == points[k, axis]:
                continue  # It is at the bound already.
            score = log_likelihood(trial)
            if score > scores[k] + 0.02:
                points[k] = trial
                scores[k] = score
                strides[k, axis] = stride
                break
        else:
            strides[k, axis] /= 2
    return points, scores
