"""Each kind of noise as residuals r, with ‖r‖² = −2 log likelihood + a constant, so that a fit is least squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from gpopinf.ode.equations.schema import COUNTS
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

POISSON_SIZE = 1e9  # a negative binomial of this size is Poisson for any count that a table holds
_LEAST_MEAN = 1e-6  # a predicted count tends to zero smoothly below this, so that a search can leave such a place
_LOG_KNEE = 1e-4  # relative to the least log-normal value: below it, the logarithm of a prediction becomes linear


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of a problem's measurements, for given sizes of their noise."""

    problem: OdeProblem
    sd: Array  # (measurements,): of the value or of its logarithm; for a count, a factor on its standard deviation
    size: Array  # (columns,): k in a count's variance, μ + μ²/k

    @cached_property
    def logged(self) -> Array:
        """The indices of the measurements with log-normal noise."""
        return np.flatnonzero((self.problem.kinds == "log-normal")[self.problem.column])

    @cached_property
    def counted(self) -> Array:
        """The indices of the counts."""
        return np.flatnonzero(np.isin(self.problem.kinds, COUNTS)[self.problem.column])

    @cached_property
    def censored(self) -> Array:
        """The indices of the measurements that are only known to lie beyond a limit."""
        return np.flatnonzero(self.problem.sides)

    def standardised_errors(self, predictions: Array) -> tuple[Array, Array]:
        """Each prediction's error in standard deviations, (..., measurements), and its derivative by the prediction.

        The error of a count is its deviance residual. The limit of a censored measurement is taken as its value here.
        """
        values = self.problem.values
        errors = predictions - values
        derivatives = np.ones(predictions.shape)

        logged = self.logged
        if len(logged):
            # This is a difference of logarithms that stays finite for a prediction of zero or less.
            knee = _LOG_KNEE * values[logged].min()
            medians = predictions[..., logged]
            errors[..., logged] = np.arcsinh(medians / knee) - np.arcsinh(values[logged] / knee)
            derivatives[..., logged] = 1 / np.hypot(medians, knee)

        counted = self.counted
        if len(counted):
            size = self.size[self.problem.column[counted]]
            deviances, deviance_derivatives = _deviance_residuals(values[counted], predictions[..., counted], size)
            errors[..., counted] = deviances
            derivatives[..., counted] = deviance_derivatives
        return errors / self.sd, derivatives / self.sd

    def residuals(self, predictions: Array) -> tuple[Array, Array]:
        """r and ∂r/∂prediction, each (..., measurements).

        A censored measurement has r² = −2 log Φ(z), where the prediction is z standard deviations beyond its limit.
        """
        residuals, derivatives = self.standardised_errors(predictions)
        censored = self.censored
        if len(censored):
            side = self.problem.sides[censored]
            z = np.minimum(side * residuals[..., censored], 30)  # Φ is 1 from here on, and r would underflow
            censored_residuals = np.sqrt(-2 * special.log_ndtr(z))
            residuals[..., censored] = censored_residuals
            derivatives[..., censored] *= -side * inverse_mills_ratio(z) / censored_residuals
        return residuals, derivatives

    def linearise(self, x: Array, *, fine: bool = True, reach: float = np.inf) -> tuple[Array, Array]:
        """r(x), (measurements + priors,), and ∂r/∂x, (measurements + priors, unknowns)."""
        priors = self.problem.priors
        predictions, jacobian = self.problem.linearise(x, fine=fine, reach=reach)
        residuals, derivatives = self.residuals(predictions)
        return np.append(residuals, priors.residuals(x)), np.vstack(
            [derivatives[:, None] * jacobian, priors.jacobian(x)]
        )

    def at(self, x: Array, *, fine: bool = True) -> Array:
        """r, (draws, measurements + priors), for x, (draws, unknowns). It is ∞ where the integration failed."""
        with np.errstate(all="ignore"):
            residuals = self.residuals(self.problem.predict(x, fine=fine))[0]
            residuals = np.hstack([residuals, self.problem.priors.residuals(x)])
        return np.where(np.abs(residuals) < 1e100, residuals, np.inf)

    def cost(self, x: Array, *, fine: bool = True) -> Array:
        """χ² = ‖r‖², (draws,), for x, (draws, unknowns)."""
        return np.sum(self.at(x, fine=fine) ** 2, axis=1)

    def variance(self, predictions: Array) -> Array:
        """The variance of each measurement in its own units, (measurements,); to first order if it is log-normal."""
        factors = np.ones(len(predictions))
        factors[self.logged] = predictions[self.logged] ** 2
        mean = positive_mean(predictions[self.counted])
        factors[self.counted] = mean + mean**2 / self.size[self.problem.column[self.counted]]
        return self.sd**2 * factors


def inverse_mills_ratio(z: Array) -> Array:
    """φ(z) / Φ(z), for the standard normal distribution."""
    return np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


def positive_mean(mean: Array) -> Array:
    """A predicted count μ, kept above zero: (μ + √(μ² + 4ε²)) / 2, with a small ε."""
    return _LEAST_MEAN * np.exp(np.arcsinh(mean / (2 * _LEAST_MEAN)))


def _deviance_residuals(counts: Array, predictions: Array, size: Array) -> tuple[Array, Array]:
    """r = ±√(2y log(y/μ) − 2(y + k) log((y + k)/(μ + k))), and ∂r/∂μ, for negative binomial counts y of size k.

    A negative prediction is added to r, or else it would fit a count of zero perfectly.
    """
    mean = positive_mean(predictions)
    error = mean - counts
    sd = np.sqrt(mean + mean**2 / size)
    half_deviance = special.xlogy(counts, counts / mean) - (counts + size) * np.log1p(-error / (mean + size))

    # The two terms cancel where the error is small, and there Pearson's residual is the same.
    is_close = np.abs(error) < 1e-4 * mean
    residuals = np.where(is_close, error / sd, np.sign(error) * np.sqrt(2 * np.abs(half_deviance)))
    by_mean = np.where(is_close, 1 / sd, error / sd**2 / np.where(residuals == 0, 1, residuals))
    by_prediction = by_mean * mean / np.hypot(predictions, 2 * _LEAST_MEAN)
    return residuals + np.minimum(predictions, 0), by_prediction + (predictions < 0)
