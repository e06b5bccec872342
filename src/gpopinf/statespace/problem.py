"""The data and the priors of a fit to trajectories."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array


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


# The least sd of v, beside the state's size. With none, the filter would restart from each exact snapshot and
# never meet the model's instabilities. A model that proves exact goes on to what the integrator can resolve.
COARSE, FINE = 2e-3, 1e-5
_MOST_SAMPLES, _STRETCH = 20_000, 1000  # snapshots
_MANY_UNKNOWNS = 120  # from which a factored Jacobian is the cheaper
_ROUGH_INPUT = 0.5  # of its size: the most that an input may stray from a straight line between two snapshots
_UNSEEN = 1e-3  # the weight of a filled value: next to none, but enough to start the filter from


@dataclass(frozen=True)
class Problem:
    """Trajectories in the model's r coordinates, and the units in which its priors are stated."""

    trajectories: Sequence[Trajectory]
    units: Units
    integrator: str = "auto"
    prior: str | float = "operator"  # one α per "operator", per "entry" or for all ("scalar"), or a fixed √α
    resolution: float = COARSE

    @property
    def samples(self) -> int:
        """m, over all the trajectories."""
        return sum(len(trajectory.times) for trajectory in self.trajectories)

    @cached_property
    def noise_scale(self) -> Array:
        """(m, 1) or (m, r): each value's noise variance, beside the usual. In own columns a gap is unseen."""
        if self.prior != "entry" or self.trajectories[0].seen is None:
            return np.concatenate([each.noise_scale for each in self.trajectories])[:, None]
        return 1 / np.maximum(np.vstack([each.seen for each in self.trajectories]), _UNSEEN)  # type: ignore[misc]

    @cached_property
    def spacing(self) -> float:
        """The usual time between snapshots."""
        return float(np.median(np.concatenate([np.diff(np.unique(each.times)) for each in self.trajectories])))

    @property
    def step(self) -> float:
        """The longest time for which w is held constant."""
        return max(self.units.time, 1.1 * self.spacing)

    def abridged(self) -> "Problem":
        """Of a very long record, stretches from all over it, the last one included. They fix the operators as well."""
        if self.samples <= _MOST_SAMPLES:
            return self
        stretches = []
        for each in self.trajectories:
            count = len(each.times)
            lasts = np.linspace(count, _STRETCH, max(1, count * _MOST_SAMPLES // (self.samples * _STRETCH)))
            stretches += [each.rows(slice(max(last - _STRETCH, 0), last)) for last in lasts.astype(int)[::-1]]
        return replace(self, trajectories=stretches)

    def suits_quadrature(self, dynamics: Polynomial) -> bool:
        """Whether the unknowns are many, and states and inputs both change smoothly from snapshot to snapshot."""
        if dynamics.unknowns < _MANY_UNKNOWNS or self.spacing > self.units.time / 2:
            return False
        return self._inputs_are_resolved

    @cached_property
    def _inputs_are_resolved(self) -> bool:
        for each in self.trajectories:
            inside = (each.inputs.times >= each.times[0]) & (each.inputs.times <= each.times[-1])
            bridged = Signal(each.times, each.inputs(each.times))(each.inputs.times[inside])
            if (np.abs(bridged - each.inputs.values[inside]) > _ROUGH_INPUT * self.units.inputs).any():
                return False
        return True

    def groups(self, dynamics: Polynomial) -> Array:
        """(r·d,): the name of each entry's α. A's diagonal, each mode's own decay, has its own."""
        names = np.tile(np.array(dynamics.groups), (dynamics.rank, 1))
        if self.prior == "entry":
            return np.arange(names.size).astype(str)
        if self.prior != "operator":
            return np.full(names.size, "*")
        if "A" in dynamics.operators:
            np.fill_diagonal(names[:, dynamics.groups.index("A") :], "a")
        return names.ravel()


def within_limits(model: StateSpaceModel, problem: Problem) -> StateSpaceModel:
    """`model`, with noises that the filter can resolve and that are not absurd beside the state's size."""
    size, time = problem.units.state**2, problem.units.time
    return replace(
        model,
        measurement_noise=np.clip(model.measurement_noise, problem.resolution**2 * size, 100 * size),
        process_noise=np.clip(model.process_noise, FINE**2 * size / time, 1e4 * size / time),
    )
