"""The natural sizes of time, state and input, in which the refined method states its priors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial


@dataclass(frozen=True)
class Units:
    """The sizes by which time, states and inputs are divided before a prior is put on the operators."""

    time: float  # in which the state changes by its own size
    state: float  # one size for all the modes, as a Galerkin model's entries are alike across them
    inputs: Array  # (p,)

    def of_operators(self, dynamics: Polynomial) -> Array:
        """For each feature, (d,), the coefficient that would change the state at its natural rate."""
        sizes = np.concatenate([[1.0], np.full(dynamics.rank, self.state), self.inputs])
        return self.state / self.time / sizes[dynamics.factors].prod(axis=1)


def units_of(trajectories: Sequence[Trajectory], rank: int, slopes: Array) -> Units:
    """From the first `rank` series, and GP estimates of their derivatives, (times, rank)."""
    states = np.vstack([each.values[:, :rank] for each in trajectories])
    size, rate = np.sqrt(np.mean(states**2)), np.sqrt(np.mean(slopes**2))
    span = max(np.ptp(each.times) for each in trajectories)
    inputs = training_inputs(trajectories)
    spread, level = inputs.std(axis=0), np.abs(inputs).max(axis=0)
    sizes = np.where(spread > 1e-12 * level, spread, np.where(level > 0, level, 1.0))
    return Units(float(size / rate if rate * span > size else span), float(size), sizes)


def training_inputs(trajectories: Sequence[Trajectory]) -> Array:
    """The inputs at even times over each trajectory, (times, p)."""
    return np.vstack(
        [each.inputs(np.linspace(each.times[0], each.times[-1], 10 * len(each.times))) for each in trajectories]
    )
