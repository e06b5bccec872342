"""The fit of an ODE to its measurements, and the uncertainty about it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gpopinf.arrays import Array
from gpopinf.errors import FitError
from gpopinf.ode.descent import fit_measurements
from gpopinf.ode.draws import draw_unknowns
from gpopinf.ode.noise import Noise, estimate_noise
from gpopinf.ode.problem import OdeProblem

_ROUNDS = 25
_SETTLED = 0.01  # relative change in the noise
_WIDEST = 2.0  # the standard deviation, beside its size, of an unknown that the data do not determine
_CORRELATED = 3.3  # standard errors: chance passes this once in two thousand fits
_TEST_DRAWS = 64


@dataclass(frozen=True)
class Optimum:
    """The best x, (unknowns,), with its predictions, (measurements,), and their Jacobian."""

    x: Array
    predictions: Array
    jacobian: Array  # divided by the noise's sd; zero for measurements that no unknown affects
    noise: Noise

    def cost(self, problem: OdeProblem, predictions: Array) -> Array:
        """χ² of other predictions, (..., measurements)."""
        return np.sum(((predictions - problem.values) / self.noise.sd)[..., _informative(self.jacobian)] ** 2, axis=-1)


@dataclass(frozen=True)
class Uncertainty:
    """The covariance, (unknowns, unknowns), about an optimum; the other arrays are (unknowns,)."""

    covariance: Array
    degrees_of_freedom: Array  # of each unknown's t distribution
    logarithmic: Array  # whether each is Gaussian in its logarithm
    undetermined: Array
    persistence: float  # the residuals' autocorrelation, if it is beyond chance; else 0

    def interval(self, problem: OdeProblem, x: Array) -> tuple[Array, Array]:
        """The 95% limits."""
        reach = stdtrit(self.degrees_of_freedom, 0.975) * np.sqrt(self.covariance.diagonal()) * [[-1], [1]]
        relative = np.clip(reach / np.where(self.logarithmic, x, 1), -50, 50)
        lower, upper = np.clip(
            np.where(self.logarithmic, x * np.exp(relative), x + reach), problem.lower, problem.upper
        )
        return lower, upper


def fit_with_noise(problem: OdeProblem, start: Array, sd: Array) -> Optimum:
    """Alternate between weighted least squares and the noise that its residuals imply."""
    x = start
    for _ in range(_ROUNDS):
        x = fit_measurements(problem, x, sd, fine=True)[0]
        predictions, jacobian = problem.linearise(x, fine=True)
        if not (np.isfinite(predictions).all() and np.isfinite(jacobian).all()):
            raise FitError("the best fit found cannot be integrated accurately. Give the parameters guesses or bounds.")
        noise = estimate_noise(problem, predictions, _leverage(jacobian / sd[:, None]), _informative(jacobian))
        change = np.log(noise.sd / sd)
        if np.ptp(change) < _SETTLED:
            break
        sd = sd * np.exp(0.7 * change)  # damped, as weights and fit can chase each other
    return Optimum(x, predictions, jacobian / noise.sd[:, None], noise)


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


def assess(problem: OdeProblem, optimum: Optimum, seed: int) -> Uncertainty:
    """Laplace's approximation, widened for small samples and for residuals that are not independent."""
    x, noise = optimum.x, optimum.noise
    persistence = _persistence(problem, optimum)
    jacobian = optimum.jacobian * np.sqrt((1 - persistence) / (1 + persistence))
    size = np.maximum(np.abs(x), problem.scale)
    covariance = _covariance(jacobian, 1e4 * size)
    sd = np.sqrt(covariance.diagonal())
    partners = np.abs(covariance / np.outer(sd, sd) - np.eye(len(x))).max(axis=1)
    _, values, right = np.linalg.svd(
        np.vstack([_normalised(jacobian), np.zeros((len(x), len(x)))]), full_matrices=False
    )
    flat = np.linalg.norm(right[values < 1e-6], axis=0) > 0.02
    loose = flat | (sd > _WIDEST * size)
    undetermined = loose | ((sd > 0.5 * np.abs(x)) & (partners > 0.98))
    widest = _WIDEST * np.where(np.abs(x) > 1e-3 * problem.scale, np.abs(x), size)
    covariance = _covariance(jacobian, np.where(loose, np.where(flat, widest, _WIDEST * size), 1e4 * size))

    # Satterthwaite's degrees of freedom, and Meier's allowance for weights that were themselves estimated.
    shares = np.array(
        [np.sum((jacobian[noise.group == k] @ covariance) ** 2, axis=0) for k in range(len(noise.degrees_of_freedom))]
    )
    shares /= covariance.diagonal()
    degrees_of_freedom = np.clip(1 / np.maximum((shares**2).T @ (1 / noise.degrees_of_freedom), 1e-6), 1, None)
    allowance = np.sqrt(1 + 4 * (shares * (1 - shares)).T @ (1 / np.maximum(noise.degrees_of_freedom, 2)))
    covariance *= np.outer(allowance, allowance)

    # Use logarithms if draws made that way fit the data better: then the posterior is nearer Gaussian in them.
    eligible = (x != 0) & (flat | (np.sqrt(covariance.diagonal()) < np.abs(x)))
    options = [np.zeros(len(x), dtype=bool), eligible]
    costs = []
    for option in options:
        draws = draw_unknowns(x, root(covariance), option, np.inf, (problem.lower, problem.upper), _TEST_DRAWS, seed)
        with np.errstate(all="ignore"):
            costs.append(np.mean(np.log1p(np.nan_to_num(optimum.cost(problem, problem.predict(draws)), nan=1e12))))
    return Uncertainty(covariance, degrees_of_freedom, options[int(np.argmin(costs))], undetermined, persistence)


def root(covariance: Array) -> Array:
    """F with F Fᵀ = covariance, which may be nearly singular and badly scaled."""
    sd = np.sqrt(covariance.diagonal())
    spectrum, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    return sd[:, None] * (vectors * np.sqrt(np.maximum(spectrum, 0))) @ vectors.T


def _persistence(problem: OdeProblem, optimum: Optimum) -> float:
    misses = problem.values - optimum.predictions
    if np.sqrt(np.mean((misses / problem.column_size[problem.column]) ** 2)) < 1e-4:
        return 0.0  # exact data: what is left is rounding
    order = np.lexsort((problem.elapsed, problem.column, problem.experiment))
    order = order[_informative(optimum.jacobian)[order]]
    residuals = (misses / optimum.noise.sd)[order]
    pairs = (np.diff(problem.column[order]) == 0) & (np.diff(problem.experiment[order]) == 0)
    correlation = np.sum((residuals[1:] * residuals[:-1])[pairs]) / np.sum(residuals**2)
    return float(min(correlation, 0.98)) if correlation * np.sqrt(len(residuals)) > _CORRELATED else 0.0
