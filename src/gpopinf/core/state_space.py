"""A model with noise in its dynamics and in its measurements, and what the data say of its states."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class StateSpaceModel:
    """dq/dt = O d(q, u) + w and y = q + v, where w and v are white, with diagonal covariances."""

    dynamics: Polynomial
    operators: Array  # O, (r, d)
    measurement_noise: Array  # (r,), the variance of v
    process_noise: Array  # (r,), the variance that w adds in unit time

    def with_dynamics(self, richer: Polynomial) -> Self:
        """The same model, with zeros for the operators that `richer` adds."""
        operators = np.zeros((richer.rank, richer.width))
        operators[:, np.isin(richer.groups, list(self.dynamics.operators))] = self.operators
        return replace(self, dynamics=richer, operators=operators)


@dataclass(frozen=True)
class SmoothedStates:
    """The state at a few times, given all the data. The last starts a forecast, so it is correlated with O."""

    times: Array  # (a,)
    mean: Array  # (a, r)
    sd: Array  # (a − 1, r)
    end_factor: Array  # (r, P + r), on the P operators' normal numbers and then r of its own

    @classmethod
    def start(cls, time: float, mean: Array, sd: Array, unknowns: int) -> Self:
        """One state, N(mean, diag(sd²)), that is independent of the `unknowns` operators."""
        factor = np.hstack([np.zeros((len(mean), unknowns)), np.diag(sd)])
        return cls(np.array([time]), mean[None], np.zeros((0, len(mean))), factor)
