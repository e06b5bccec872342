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
_LOG_KNEE = 1e-4  # of a column's least value: below it, the logarithm of a prediction turns into a line


@dataclass(frozen=True)
class Likelihood:
    """The noise of a problem's measurements, at given sizes."""

    problem: OdeProblem
    sd: Array  # (measurements,): of the value or of its logarithm; for a count, a factor on its own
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

    def misses(self, predictions: Array) -> tuple[Array, Array]:
        """Each prediction's miss in standard deviations, (..., measurements), and its derivative.

        That of a count is its signed root deviance. A limit counts as a value here.
        """
        values = self.problem.values
        misses, slopes = predictions - values, np.ones(predictions.shape)
        if len(rows := self.logged):
            knee, mean = _LOG_KNEE * values[rows].min(), predictions[..., rows]
            misses[..., rows] = np.arcsinh(mean / knee) - np.arcsinh(values[rows] / knee)
            slopes[..., rows] = 1 / np.hypot(mean, knee)
        if len(rows := self.counted):
            size = self.size[self.problem.column[rows]]
            misses[..., rows], slopes[..., rows] = _deviance(values[rows], predictions[..., rows], size)
        return misses / self.sd, slopes / self.sd

    def residuals(self, predictions: Array) -> tuple[Array, Array]:
        """r and ∂r/∂prediction. Beyond a limit, r² = −2 log Φ(z), with z the margin in standard deviations."""
        misses, slopes = self.misses(predictions)
        if len(rows := self.censored):
            side = self.problem.sides[rows]
            margin = np.minimum(side * misses[..., rows], 30)  # Φ is 1 from here on, and r would underflow
            misses[..., rows] = root = np.sqrt(-2 * special.log_ndtr(margin))
            slopes[..., rows] *= -side * hazard(margin) / root
        return misses, slopes

    def linearise(self, x: Array, *, fine: bool = True, reach: float = np.inf) -> tuple[Array, Array]:
        """r(x), (measurements + priors,), and ∂r/∂x, (measurements + priors, unknowns)."""
        predictions, jacobian = self.problem.linearise(x, fine=fine, reach=reach)
        residuals, slopes = self.residuals(predictions)
        priors = self.problem.priors
        return np.append(residuals, priors.at(x)), np.vstack([slopes[:, None] * jacobian, priors.jacobian(x)])

    def at(self, x: Array, *, fine: bool = True) -> Array:
        """r, (draws, measurements + priors), for x, (draws, unknowns). It is ∞ where the integration failed."""
        with np.errstate(all="ignore"):
            residuals = np.hstack([self.residuals(self.problem.predict(x, fine=fine))[0], self.problem.priors.at(x)])
        return np.where(np.abs(residuals) < 1e100, residuals, np.inf)

    def cost(self, x: Array, *, fine: bool = True) -> Array:
        """χ² = ‖r‖², (draws,)."""
        return np.sum(self.at(x, fine=fine) ** 2, axis=1)

    def variance(self, predictions: Array) -> Array:
        """That of each measurement in its own units, (measurements,); to first order if it is log-normal."""
        shape, mean = np.ones(len(predictions)), positive(predictions[self.counted])
        shape[self.logged] = predictions[self.logged] ** 2
        shape[self.counted] = mean + mean**2 / self.size[self.problem.column[self.counted]]
        return self.sd**2 * shape


def hazard(z: Array) -> Array:
    """φ(z) / Φ(z), of the standard normal distribution."""
    return np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


def positive(mean: Array) -> Array:
    """A predicted count, kept above zero: (μ + √(μ² + 4ε²)) / 2."""
    return _LEAST_MEAN * np.exp(np.arcsinh(mean / (2 * _LEAST_MEAN)))


def _deviance(counts: Array, predictions: Array, size: Array) -> tuple[Array, Array]:
    """r = ±√(2y log(y/μ) − 2(y + k) log((y + k)/(μ + k))), and ∂r/∂μ.

    A negative prediction adds itself to r, or it would fit a count of zero perfectly.
    """
    mean = positive(predictions)
    gap, sd = mean - counts, np.sqrt(mean + mean**2 / size)
    half = special.xlogy(counts, counts / mean) - (counts + size) * np.log1p(-gap / (mean + size))
    close = np.abs(gap) < 1e-4 * mean  # the two terms cancel there, and Pearson's residual is the same
    root = np.where(close, gap / sd, np.sign(gap) * np.sqrt(2 * np.abs(half)))
    slope = np.where(close, 1 / sd, gap / sd**2 / np.where(root == 0, 1, root))
    return root + np.minimum(predictions, 0), slope * mean / np.hypot(predictions, 2 * _LEAST_MEAN) + (predictions < 0)
