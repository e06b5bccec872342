"""An estimate whose intervals are quantiles of draws, because some variances had to be integrated out."""

from dataclasses import dataclass, field

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.posterior import Posterior
from gpopinf.ode.estimate.evidence import Evidence
from gpopinf.ode.estimate.fitted import FittedOde
from gpopinf.ode.estimate.laplace import root
from gpopinf.ode.estimate.noise import Noise
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

KEPT_DRAWS = 1000  # in a stored model


@dataclass(frozen=True)
class SampledEstimate:
    """`draws` are of x, (many, unknowns). Each table of `sizes` has draws of standard deviations, by name."""

    problem: OdeProblem
    x: Array
    draws: Array
    sizes: dict[str, dict[str, Array]]
    predictions: Array  # (measurements,)
    noise: Noise
    evidence: Evidence
    findings: list[Finding]
    stored: dict[str, Array] = field(default_factory=dict)  # further variables, with a row for each kept draw

    @property
    def covariance(self) -> Array:
        """Of the reported unknowns."""
        count = self.problem.layout.reported_count
        return np.atleast_2d(np.cov(self.draws[:, :count].T)) + np.diag((1e-9 * self.problem.scale[:count]) ** 2)

    @property
    def model(self) -> FittedOde:
        """It forecasts from the first of the draws."""
        problem, count = self.problem, self.problem.layout.parameter_count
        factor = np.diag(self.draws.std(axis=0))
        factor[:count, :count] = root(self.covariance[:count, :count])
        return FittedOde(
            problem.ode,
            problem.layout,
            Posterior(self.x[None], factor[None]),
            problem.state_size,
            problem.span,
            float(len(self.predictions)),
            (problem.lower, problem.upper),
            np.zeros(len(self.x), dtype=bool),
            self.draws[:KEPT_DRAWS],
        )
