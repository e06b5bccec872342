"""The fit of an ODE to its measurements, and Laplace's Gaussian approximation about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from gpopinf.ode.estimate.descent import fit_measurements
from gpopinf.ode.estimate.differences import differing_parameters, unit_columns
from gpopinf.ode.estimate.draws import draw_unknowns
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.noise import Noise, estimate_noise
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError

SIGNIFICANT_CORRELATION = 3.3  # in standard errors: chance exceeds this once in two thousand fits

_MOST_ROUNDS = 25
_NOISE_TOLERANCE = 0.01  # the relative change in the noise at which it has converged
_UNDETERMINED_SD = 2.0  # the standard deviation, relative to its size, of an unknown that the data do not determine
_DOMINANT_SHARE = 0.8  # a quantity that has this share of its information from one experiment belongs to that one
_TEST_DRAWS = 64
_MOST_COST_RATIO = 1.5  # the most by which Gaussian draws may raise χ² on average, relative to what they should


@dataclass(frozen=True)
class Optimum:
    """A locally best x, (unknowns,), with its predictions and residuals, (measurements,), under `noise`."""

    x: Array
    predictions: Array
    residuals: Array
    jacobian: Array  # (measurements + priors, unknowns): of the residuals, and then of the priors' residuals
    informative: Array  # whether any unknown affects each measurement
    noise: Noise

    @classmethod
    def at(cls, x: Array, noise: Noise) -> "Optimum":
        """Evaluate the fit at x, without improving it."""
        problem = noise.likelihood.problem
        predictions, jacobian = problem.linearise(x, fine=True)
        residuals, derivatives = noise.likelihood.residuals(predictions)
        return cls(
            x=x,
            predictions=predictions,
            residuals=residuals,
            jacobian=np.vstack([derivatives[:, None] * jacobian, problem.priors.jacobian(x)]),
            informative=_informative(jacobian),
            noise=noise,
        )

    @property
    def problem(self) -> OdeProblem:
        """The problem that was fitted."""
        return self.noise.likelihood.problem

    @property
    def cost(self) -> float:
        """χ², including the priors' part."""
        return float(self.residuals @ self.residuals + np.sum(self.problem.priors.residuals(self.x) ** 2))

    @cached_property
    def differing(self) -> list[str]:
        """The shared parameters in which the experiments differ significantly, the most significant first."""
        if _is_exact(self):
            return []
        jacobian = self.jacobian[: len(self.residuals)]
        return differing_parameters(self.problem, self.residuals, jacobian, self.informative)


@dataclass(frozen=True)
class Uncertainty:
    """Laplace's approximation about an optimum."""

    covariance: Array  # (unknowns, unknowns)
    degrees_of_freedom: Array  # (unknowns,), of each unknown's t distribution
    logarithmic: Array  # (unknowns,): whether each is Gaussian in its logarithm
    is_accurate: bool  # whether draws from this approximation fit the data as well as they should
    autocorrelation: float  # of the residuals at lag one, if it is significant, and otherwise 0
    unadjusted_covariance: Array  # (JᵀJ)⁻¹, before the corrections of `sd_corrections`

    def interval(self, x: Array) -> Array:
        """The 95% limits about x, (2, unknowns), regardless of the bounds."""
        offsets = stdtrit(self.degrees_of_freedom, 0.975) * np.sqrt(self.covariance.diagonal()) * [[-1], [1]]
        log_offsets = np.clip(offsets / np.where(self.logarithmic, x, 1), -50, 50)
        return np.where(self.logarithmic, x * np.exp(log_offsets), x + offsets)


def fit_with_noise(weights: Likelihood, start: Array) -> Optimum:
    """Estimate x and the noise together, by iteratively reweighted least squares from `start` and `weights`."""
    problem = weights.problem
    x = start
    for iteration in range(_MOST_ROUNDS):
        x, _ = fit_measurements(weights, x, fine=True)
        predictions, jacobian = problem.linearise(x, fine=True)
        if not (np.isfinite(predictions).all() and np.isfinite(jacobian).all()):
            raise FitError("the best fit found cannot be integrated accurately. Give the parameters guesses or bounds.")

        _, derivatives = weights.residuals(predictions)
        weighted_jacobian = np.vstack([derivatives[:, None] * jacobian, problem.priors.jacobian(x)])
        leverage = _leverage(weighted_jacobian)[: len(predictions)]
        noise = estimate_noise(weights, predictions, leverage, _informative(jacobian))
        if _change_in_weights(weights, noise.likelihood, predictions) < _NOISE_TOLERANCE:
            break

        # Without damping, the weights and the fit can oscillate.
        damping = 0.3 if iteration else 0.0
        new_sd = noise.likelihood.sd
        weights = Likelihood(problem, new_sd * (weights.sd / new_sd) ** damping, noise.likelihood.size)
    return Optimum.at(x, noise)


def _change_in_weights(old: Likelihood, new: Likelihood, predictions: Array) -> float:
    """The largest change in the logarithms of the standard deviations, as far as it affects the fit."""
    changes = np.log(new.variance(predictions).clip(1e-300) / old.variance(predictions).clip(1e-300)) / 2
    # One factor on all the noise changes no fit, unless a value is censored or there is a prior.
    if len(new.censored) or len(new.problem.priors):
        return float(np.abs(changes).max())
    return float(np.ptp(changes))


def _informative(jacobian: Array) -> Array:
    """Whether any unknown affects each measurement."""
    return np.count_nonzero(jacobian, axis=1) > 0


def _leverage(jacobian: Array) -> Array:
    """The diagonal of the hat matrix J (JᵀJ)⁺ Jᵀ."""
    left, singular_values, _ = np.linalg.svd(unit_columns(jacobian), full_matrices=False)
    return np.sum(left[:, singular_values > 1e-6] ** 2, axis=1)


def laplace_approximation(optimum: Optimum, seed: int) -> Uncertainty:
    """Laplace's approximation, widened for small samples and for residuals that are not independent."""
    x = optimum.x
    autocorrelation = _significant_autocorrelation(optimum)
    unadjusted_covariance, is_unidentifiable = _regularised_covariance(optimum)
    factors, degrees_of_freedom = sd_corrections(optimum, unadjusted_covariance, autocorrelation, np.eye(len(x)))
    covariance = unadjusted_covariance * np.outer(factors, factors)

    # Use logarithms if draws made that way fit the data better: then the posterior is nearer to Gaussian in them.
    may_be_logarithmic = (x != 0) & (is_unidentifiable | (np.sqrt(covariance.diagonal()) < np.abs(x)))
    options = [np.zeros(len(x), dtype=bool), may_be_logarithmic]
    root = covariance_root(covariance)
    bounds = (optimum.problem.lower, optimum.problem.upper)
    cost_ratios = []
    for logarithmic in options:
        draws = draw_unknowns(x, root, logarithmic, np.inf, bounds, _TEST_DRAWS, seed)
        cost_increases = np.clip(optimum.noise.likelihood.cost(draws) - optimum.cost, 0, 1e12)
        cost_ratios.append(np.mean(cost_increases) / np.sum(factors**2))
    best = int(np.argmin(cost_ratios))

    return Uncertainty(
        covariance=covariance,
        degrees_of_freedom=degrees_of_freedom,
        logarithmic=options[best],
        is_accurate=cost_ratios[best] < _MOST_COST_RATIO,
        autocorrelation=autocorrelation,
        unadjusted_covariance=unadjusted_covariance,
    )


def _regularised_covariance(optimum: Optimum) -> tuple[Array, Array]:
    """(JᵀJ)⁻¹, and whether each unknown has a part in the null space of J, so that it is not identifiable.

    A weak prior keeps the variance of each undetermined unknown to the order of its size.
    """
    x = optimum.x
    scale = optimum.problem.scale
    size = np.maximum(np.abs(x), scale)
    negligible_prior_sd = 1e4 * size
    covariance = _covariance(optimum.jacobian, negligible_prior_sd)

    # The rows of zeros give a full set of singular vectors, even with fewer measurements than unknowns.
    padded_jacobian = np.vstack([unit_columns(optimum.jacobian), np.zeros((len(x), len(x)))])
    _, singular_values, right = np.linalg.svd(padded_jacobian, full_matrices=False)
    is_unidentifiable = np.linalg.norm(right[singular_values < 1e-6], axis=0) > 0.02

    is_undetermined = is_unidentifiable | (np.sqrt(covariance.diagonal()) > _UNDETERMINED_SD * size)
    if is_undetermined.any():
        magnitude = np.where(np.abs(x) > 1e-3 * scale, np.abs(x), size)
        weak_prior_sd = _UNDETERMINED_SD * np.where(is_unidentifiable, magnitude, size)
        covariance = _covariance(optimum.jacobian, np.where(is_undetermined, weak_prior_sd, negligible_prior_sd))
    return covariance, is_unidentifiable


def _covariance(jacobian: Array, prior_sd: Array) -> Array:
    """(JᵀJ + diag(prior_sd)⁻²)⁻¹, by an SVD with the columns scaled to unit length."""
    stacked = np.vstack([jacobian, np.diag(1 / prior_sd)])
    norms = np.linalg.norm(stacked, axis=0)
    _, singular_values, right = np.linalg.svd(stacked / norms, full_matrices=False)
    return (right.T / singular_values**2) @ right / np.outer(norms, norms)


def sd_corrections(
    optimum: Optimum, covariance: Array, autocorrelation: float, gradients: Array
) -> tuple[Array, Array]:
    """For quantities with these `gradients`, (n, unknowns): a factor on each one's sd, and its degrees of freedom.

    `covariance` is (JᵀJ)⁻¹. If group g of the measurements, whose variance has ν_g degrees of freedom, contributes the
    share w_g of a quantity's variance, and the residuals have the `autocorrelation` ρ, then

        factor² = (1 + 4 Σ w_g (1 − w_g) / ν_g) (1 + ρ) / (1 − ρ)    Meier's, for weights that were estimated
        degrees of freedom = 1 / Σ (w_g² / ν_g)                      Satterthwaite's

    Where the experiments differ, they are the clusters of a sandwich estimate instead.
    """
    noise = optimum.noise

    # The influence of each residual on each quantity, and its contribution to the variance: (measurements, n).
    directions = covariance @ gradients.T
    influence, prior_influence = np.split(optimum.jacobian @ directions, [len(optimum.residuals)])
    contributions = influence**2
    group_count = len(noise.degrees_of_freedom)
    group_variances = np.array([contributions[noise.group == k].sum(axis=0) for k in range(group_count)])
    data_variance = group_variances.sum(axis=0)
    divisor = np.where(data_variance > 0, data_variance, 1)

    # A quantity that the data do not affect takes each group's share of the measurements.
    measurement_shares = np.bincount(noise.group)[:, None] / len(contributions)
    shares = np.where(data_variance > 0, group_variances / divisor, measurement_shares)
    degrees_of_freedom = np.clip(1 / ((shares**2).T @ (1 / noise.degrees_of_freedom)), 1, 1e6)
    meier_inflation = 1 + 4 * (shares * (1 - shares)).T @ (1 / np.maximum(noise.degrees_of_freedom, 2))
    inflation = meier_inflation * (1 + autocorrelation) / (1 - autocorrelation)

    if optimum.differing:
        experiment = optimum.problem.experiment
        experiment_count = experiment.max() + 1
        scores, experiment_shares = np.zeros((2, experiment_count, len(gradients)))
        np.add.at(scores, experiment, influence * optimum.residuals[:, None])
        np.add.at(experiment_shares, experiment, contributions / divisor)
        sandwich_variance = np.sum(scores**2 / np.maximum(1 - experiment_shares, 1 - _DOMINANT_SHARE), axis=0)
        sandwich_inflation = sandwich_variance / np.maximum(data_variance, 1e-300)

        is_shared = experiment_shares.max(axis=0) < _DOMINANT_SHARE
        inflation = np.where(is_shared, np.maximum(meier_inflation, sandwich_inflation), inflation)
        clustered_freedom = np.minimum(degrees_of_freedom, experiment_count - 1)
        degrees_of_freedom = np.where(is_shared, clustered_freedom, degrees_of_freedom)

    # The part of a variance that comes from a prior is known exactly, and needs no correction.
    prior_variance = np.sum(prior_influence**2, axis=0)
    prior_share = prior_variance / np.maximum(data_variance + prior_variance, 1e-300)
    factors = np.sqrt(prior_share + (1 - prior_share) * inflation)
    return factors, degrees_of_freedom / np.maximum(1 - prior_share, 1e-3) ** 2


def covariance_root(covariance: Array) -> Array:
    """F with F Fᵀ = covariance, which may be nearly singular and badly scaled."""
    sd = np.sqrt(covariance.diagonal())
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    return sd[:, None] * (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T


def residual_autocorrelation(problem: OdeProblem, residuals: Array) -> float:
    """The correlation between the `residuals` of successive measurements, pooled over all the series."""
    earlier, later = problem.neighbours
    sum_of_squares = residuals @ residuals or 1.0
    correlation: float = residuals[earlier] @ residuals[later] / sum_of_squares
    return correlation


def _significant_autocorrelation(optimum: Optimum) -> float:
    """The residuals' autocorrelation if it is significantly positive, and otherwise 0."""
    if _is_exact(optimum):
        return 0.0
    is_used = optimum.informative & (optimum.problem.sides == 0)
    correlation = residual_autocorrelation(optimum.problem, optimum.residuals * is_used)
    if correlation * np.sqrt(is_used.sum()) > SIGNIFICANT_CORRELATION:
        return float(min(correlation, 0.98))
    return 0.0


def _is_exact(optimum: Optimum) -> bool:
    """Whether the errors of the fit are only rounding."""
    problem = optimum.problem
    relative_errors = (problem.values - optimum.predictions) / problem.column_size[problem.column]
    return bool(np.sqrt(np.mean(relative_errors**2)) < 1e-4)
