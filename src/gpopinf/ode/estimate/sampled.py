"""An estimate whose intervals are quantiles of draws, because some variances had to be integrated out."""

from dataclasses import dataclass, field

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.posterior import Posterior
from gpopinf.ode.estimate.evidence import Evidence
from gpopinf.ode.estimate.fitted import FittedOde
from gpopinf.ode.estimate.laplace import covariance_root
from gpopinf.ode.estimate.noise import Noise
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

KEPT_DRAWS = 1000  # in a stored model


@dataclass(frozen=True)
class SampledEstimate:
    """The result of fitting a population, or an ODE with process noise."""

    problem: OdeProblem
    x: Array  # (unknowns,), the best fit
    draws: Array  # of x, (many, unknowns)
    sizes: dict[str, dict[str, Array]]  # tables that hold draws of standard deviations, by name
    predictions: Array  # (measurements,)
    noise: Noise
    evidence: Evidence
    findings: list[Finding]
    stored: dict[str, Array] = field(default_factory=dict)  # further variables, with a row for each kept draw

    @property
    def covariance(self) -> Array:
        """The sample covariance of the reported unknowns, with a jitter that keeps its diagonal positive."""
        count = self.problem.layout.reported_count
        jitter = np.diag((1e-9 * self.problem.scale[:count]) ** 2)
        return np.atleast_2d(np.cov(self.draws[:, :count].T)) + jitter

    @property
    def model(self) -> FittedOde:
        """The model that forecasts from the first `KEPT_DRAWS` of the draws."""
        problem = self.problem
        count = problem.layout.parameter_count
        factor = np.diag(self.draws.std(axis=0))
        factor[:count, :count] = covariance_root(self.covariance[:count, :count])
        return FittedOde(
            ode=problem.ode,
            layout=problem.layout,
            posterior=Posterior(self.x[None], factor[None]),
            state_size=problem.state_size,
            span=problem.span,
            degrees_of_freedom=float(len(self.predictions)),
            bounds=(problem.lower, problem.upper),
            logarithmic=np.zeros(len(self.x), dtype=bool),
            sample=self.draws[:KEPT_DRAWS],
        )
