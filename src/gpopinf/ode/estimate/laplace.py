"""The fit of an ODE to its measurements, and the Gaussian approximation about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from gpopinf.ode.estimate.descent import fit_measurements
from gpopinf.ode.estimate.differences import differing_parameters
from gpopinf.ode.estimate.draws import draw_unknowns
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.noise import Noise, estimate_noise
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError

_ROUNDS = 25
_SETTLED = 0.01  # relative change in the noise
_WIDEST = 2.0  # the standard deviation, beside its size, of an unknown that the data do not determine
_CORRELATED = 3.3  # standard errors: chance passes this once in two thousand fits
_ONE_EXPERIMENT = 0.8  # a quantity that has this share of its information from one experiment is that one's own
_TEST_DRAWS = 64
_FAITHFUL = 1.5  # the most by which Gaussian draws may raise χ², on average, beside what they should


@dataclass(frozen=True)
class Optimum:
    """A locally best x, (unknowns,), with its predictions and residuals, (measurements,), under `noise`."""

    x: Array
    predictions: Array
    residuals: Array
    jacobian: Array  # of the residuals, and then of the priors'
    informative: Array  # whether any unknown affects each measurement
    noise: Noise

    @classmethod
    def at(cls, x: Array, noise: Noise) -> "Optimum":
        """The fit at x, which is not improved."""
        predictions, jacobian = noise.likelihood.problem.linearise(x, fine=True)
        residuals, slopes = noise.likelihood.residuals(predictions)
        whole = np.vstack([slopes[:, None] * jacobian, noise.likelihood.problem.priors.jacobian(x)])
        return cls(x, predictions, residuals, whole, _informative(jacobian), noise)

    @property
    def cost(self) -> float:
        """χ², with the priors' part."""
        return float(self.residuals @ self.residuals + np.sum(self.noise.likelihood.problem.priors.at(self.x) ** 2))

    @cached_property
    def differing(self) -> list[str]:
        """The shared parameters in which the experiments plainly differ, the plainest first."""
        problem, count = self.noise.likelihood.problem, len(self.residuals)
        if _is_exact(self):
            return []
        return differing_parameters(problem, self.residuals, self.jacobian[:count], self.informative)


@dataclass(frozen=True)
class Uncertainty:
    """The covariance, (unknowns, unknowns), about an optimum; the other arrays are (unknowns,)."""

    covariance: Array
    degrees_of_freedom: Array  # of each unknown's t distribution
    logarithmic: Array  # whether each is Gaussian in its logarithm
    faithful: bool  # whether draws from this approximation fit the data as well as they should
    persistence: float  # the residuals' autocorrelation, if it is beyond chance; else 0
    curvature: Array  # (JᵀJ)⁻¹: the covariance before any allowance

    def interval(self, x: Array) -> Array:
        """The 95% limits, (2, unknowns), whatever the bounds."""
        reach = stdtrit(self.degrees_of_freedom, 0.975) * np.sqrt(self.covariance.diagonal()) * [[-1], [1]]
        relative = np.clip(reach / np.where(self.logarithmic, x, 1), -50, 50)
        return np.where(self.logarithmic, x * np.exp(relative), x + reach)


def fit_with_noise(weights: Likelihood, start: Array) -> Optimum:
    """Alternate between the fit and the noise that its residuals imply."""
    x, problem = start, weights.problem
    for turn in range(_ROUNDS):
        x = fit_measurements(weights, x, fine=True)[0]
        predictions, jacobian = problem.linearise(x, fine=True)
        if not (np.isfinite(predictions).all() and np.isfinite(jacobian).all()):
            raise FitError("the best fit found cannot be integrated accurately. Give the parameters guesses or bounds.")
        whole = np.vstack([weights.residuals(predictions)[1][:, None] * jacobian, problem.priors.jacobian(x)])
        leverage = _leverage(whole)[: len(predictions)]
        noise = estimate_noise(weights, predictions, leverage, _informative(jacobian))
        new = noise.likelihood
        change = np.log(new.variance(predictions).clip(1e-300) / weights.variance(predictions).clip(1e-300)) / 2
        # One factor on all the noise changes no fit, unless a value is censored or there is a prior.
        if (np.abs(change).max() if len(new.censored) or len(problem.priors) else np.ptp(change)) < _SETTLED:
            break
        damping = 0.3 if turn else 0.0  # weights and fit can chase each other
        weights = Likelihood(problem, new.sd * (weights.sd / new.sd) ** damping, new.size)
    return Optimum.at(x, noise)


def _informative(jacobian: Array) -> Array:
    """Whether any unknown affects each measurement."""
    return np.count_nonzero(jacobian, axis=1) > 0


def _normalised(jacobian: Array) -> Array:
    norms = np.linalg.norm(jacobian, axis=0)
    return jacobian / np.where(norms > 0, norms, 1)


def _leverage(jacobian: Array) -> Array:
    left, values, _ = np.linalg.svd(_normalised(jacobian), full_matrices=False)
    return np.sum(left[:, values > 1e-6] ** 2, axis=1)


def _covariance(jacobian: Array, prior_sd: Array) -> Array:
    stacked = np.vstack([jacobian, np.diag(1 / prior_sd)])
    norms = np.linalg.norm(stacked, axis=0)
    _, values, right = np.linalg.svd(stacked / norms, full_matrices=False)
    return (right.T / values**2) @ right / np.outer(norms, norms)


def allowances(optimum: Optimum, curvature: Array, persistence: float, gradients: Array) -> tuple[Array, Array]:
    """For quantities with these `gradients`, (n, unknowns): a factor on each one's sd, and its degrees of freedom.

    The first is Meier's, for weights that were themselves estimated, times that for correlated residuals.
    The second is Satterthwaite's. Where the experiments differ, they are the units of a sandwich estimate instead.
    """
    noise, directions = optimum.noise, curvature @ gradients.T
    influence, of_priors = np.split(optimum.jacobian @ directions, [len(optimum.residuals)])
    pulls = influence**2
    shares = np.array([pulls[noise.group == k].sum(axis=0) for k in range(len(noise.degrees_of_freedom))])
    totals = shares.sum(axis=0)
    # A quantity that the data do not touch has no shares, and takes those of the measurements.
    shares = np.where(
        totals > 0, shares / np.where(totals > 0, totals, 1), np.bincount(noise.group)[:, None] / len(pulls)
    )
    degrees_of_freedom = np.clip(1 / ((shares**2).T @ (1 / noise.degrees_of_freedom)), 1, 1e6)
    meier = 1 + 4 * (shares * (1 - shares)).T @ (1 / np.maximum(noise.degrees_of_freedom, 2))
    widening = meier * (1 + persistence) / (1 - persistence)
    if optimum.differing:
        experiment = noise.likelihood.problem.experiment
        scores, weights = np.zeros((2, count := experiment.max() + 1, len(gradients)))
        np.add.at(scores, experiment, influence * optimum.residuals[:, None])
        np.add.at(weights, experiment, pulls / np.where(totals > 0, totals, 1))
        shared = weights.max(axis=0) < _ONE_EXPERIMENT
        between = np.sum(scores**2 / np.maximum(1 - weights, 1 - _ONE_EXPERIMENT), axis=0) / np.maximum(totals, 1e-300)
        widening = np.where(shared, np.maximum(meier, between), widening)
        degrees_of_freedom = np.where(shared, np.minimum(degrees_of_freedom, count - 1), degrees_of_freedom)
    # The part of a variance that is a prior's is known exactly.
    known = np.sum(of_priors**2, axis=0) / np.maximum(totals + np.sum(of_priors**2, axis=0), 1e-300)
    return np.sqrt(known + (1 - known) * widening), degrees_of_freedom / np.maximum(1 - known, 1e-3) ** 2


def assess(optimum: Optimum, seed: int) -> Uncertainty:
    """Laplace's approximation, widened for small samples and for residuals that are not independent."""
    x, jacobian, likelihood = optimum.x, optimum.jacobian, optimum.noise.likelihood
    problem, persistence = likelihood.problem, _persistence(optimum)
    size = np.maximum(np.abs(x), problem.scale)
    curvature = _covariance(jacobian, 1e4 * size)
    _, values, right = np.linalg.svd(
        np.vstack([_normalised(jacobian), np.zeros((len(x), len(x)))]), full_matrices=False
    )
    flat = np.linalg.norm(right[values < 1e-6], axis=0) > 0.02
    if (loose := flat | (np.sqrt(curvature.diagonal()) > _WIDEST * size)).any():
        widest = _WIDEST * np.where(np.abs(x) > 1e-3 * problem.scale, np.abs(x), size)
        curvature = _covariance(jacobian, np.where(loose, np.where(flat, widest, _WIDEST * size), 1e4 * size))
    factors, degrees_of_freedom = allowances(optimum, curvature, persistence, np.eye(len(x)))
    covariance = curvature * np.outer(factors, factors)

    # Use logarithms if draws made that way fit the data better: then the posterior is nearer Gaussian in them.
    eligible = (x != 0) & (flat | (np.sqrt(covariance.diagonal()) < np.abs(x)))
    options, factor, rises = [np.zeros(len(x), dtype=bool), eligible], root(covariance), []
    for option in options:
        draws = draw_unknowns(x, factor, option, np.inf, (problem.lower, problem.upper), _TEST_DRAWS, seed)
        rises.append(np.mean(np.clip(likelihood.cost(draws) - optimum.cost, 0, 1e12)) / np.sum(factors**2))
    best = int(np.argmin(rises))
    return Uncertainty(covariance, degrees_of_freedom, options[best], rises[best] < _FAITHFUL, persistence, curvature)


def root(covariance: Array) -> Array:
    """F with F Fᵀ = covariance, which may be nearly singular and badly scaled."""
    sd = np.sqrt(covariance.diagonal())
    spectrum, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    return sd[:, None] * (vectors * np.sqrt(np.maximum(spectrum, 0))) @ vectors.T


def _is_exact(optimum: Optimum) -> bool:
    """Whether what the fit leaves is only rounding."""
    problem = optimum.noise.likelihood.problem
    misses = (problem.values - optimum.predictions) / problem.column_size[problem.column]
    return bool(np.sqrt(np.mean(misses**2)) < 1e-4)


def _persistence(optimum: Optimum) -> float:
    problem = optimum.noise.likelihood.problem
    if _is_exact(optimum):
        return 0.0
    used = optimum.informative & (problem.sides == 0)
    residuals, (before, after) = optimum.residuals * used, problem.neighbours
    correlation = residuals[before] @ residuals[after] / (residuals @ residuals or 1.0)
    return float(min(correlation, 0.98)) if correlation * np.sqrt(used.sum()) > _CORRELATED else 0.0
