"""The data and the priors of a fit to trajectories. `fit.py` gives the model, with its noises v and w."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array

# The least standard deviation of v, relative to the state's size. With none, the filter would restart from each exact
# snapshot and never meet the model's instabilities.
COARSE = 2e-3
FINE = 1e-5  # for a model that proves exact: what the integrator can resolve

_MOST_SAMPLES = 20_000  # snapshots, beyond which a record is abridged
_STRETCH_LENGTH = 1000  # snapshots in each stretch of an abridged record
_MANY_UNKNOWNS = 120  # from which a factored Jacobian is the cheaper
_MOST_INPUT_DEVIATION = 0.5  # from a straight line between two snapshots, relative to the input's size
_FILLED_WEIGHT = 1e-3  # of a value that was filled in: next to none, but enough to start the filter from


@dataclass(frozen=True)
class Units:
    """The natural units, by which time, states and inputs are divided before a prior is put on the operators."""

    time: float  # in which the state changes by its own size
    state: float  # one size for all the modes, as a Galerkin model's entries are alike across them
    inputs: Array  # (p,)

    def of_operators(self, dynamics: Polynomial) -> Array:
        """For each feature, (d,), the coefficient that would change the state at its natural rate."""
        factor_sizes = np.concatenate([[1.0], np.full(dynamics.rank, self.state), self.inputs])
        feature_sizes = factor_sizes[dynamics.factors].prod(axis=1)
        return self.state / self.time / feature_sizes


def units_of(trajectories: Sequence[Trajectory], rank: int, slopes: Array) -> Units:
    """The natural units of the first `rank` series. `slopes`, (times, rank), are GP estimates of their derivatives."""
    states = np.vstack([trajectory.values[:, :rank] for trajectory in trajectories])
    state_rms = np.sqrt(np.mean(states**2))
    derivative_rms = np.sqrt(np.mean(slopes**2))
    span = max(np.ptp(trajectory.times) for trajectory in trajectories)
    time = state_rms / derivative_rms if derivative_rms * span > state_rms else span

    # An input's size is its standard deviation. If it is constant, its magnitude serves, or else one.
    inputs = training_inputs(trajectories)
    input_sd = inputs.std(axis=0)
    magnitude = np.abs(inputs).max(axis=0)
    constant_sizes = np.where(magnitude > 0, magnitude, 1.0)
    input_sizes = np.where(input_sd > 1e-12 * magnitude, input_sd, constant_sizes)
    return Units(time=float(time), state=float(state_rms), inputs=input_sizes)


def training_inputs(trajectories: Sequence[Trajectory]) -> Array:
    """The inputs at equally spaced times over each trajectory, (times, p)."""
    inputs = []
    for trajectory in trajectories:
        times = np.linspace(trajectory.times[0], trajectory.times[-1], 10 * len(trajectory.times))
        inputs.append(trajectory.inputs(times))
    return np.vstack(inputs)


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
        """m, the number of snapshots in all the trajectories."""
        return sum(len(trajectory.times) for trajectory in self.trajectories)

    @cached_property
    def noise_scale(self) -> Array:
        """Each value's noise variance relative to that of one without gaps, (m, 1) or (m, r).

        With one α per entry the states are the data's own columns, so a value that was filled in counts as unobserved.
        """
        if self.prior != "entry" or self.trajectories[0].seen is None:
            return np.concatenate([trajectory.noise_scale for trajectory in self.trajectories])[:, None]
        observed_share = np.vstack([trajectory.seen for trajectory in self.trajectories])  # type: ignore[misc]
        return 1 / np.maximum(observed_share, _FILLED_WEIGHT)

    @cached_property
    def spacing(self) -> float:
        """The median time between snapshots."""
        intervals = [np.diff(np.unique(trajectory.times)) for trajectory in self.trajectories]
        return float(np.median(np.concatenate(intervals)))

    @property
    def step(self) -> float:
        """The longest time for which w is held constant."""
        return max(self.units.time, 1.1 * self.spacing)

    def abridged(self) -> "Problem":
        """The problem with a very long record cut down to stretches from all over it, its end included.

        They determine the operators about as well as the whole record does.
        """
        if self.samples <= _MOST_SAMPLES:
            return self
        stretches = []
        for trajectory in self.trajectories:
            length = len(trajectory.times)
            stretch_count = max(1, length * _MOST_SAMPLES // (self.samples * _STRETCH_LENGTH))
            stops = np.linspace(length, _STRETCH_LENGTH, stretch_count).astype(int)[::-1]
            for stop in stops:
                start = max(stop - _STRETCH_LENGTH, 0)
                stretches.append(trajectory.rows(slice(start, stop)))
        return replace(self, trajectories=stretches)

    def suits_quadrature(self, dynamics: Polynomial) -> bool:
        """Whether to use `jacobian.Factored`: the unknowns are many, and the snapshots resolve states and inputs."""
        if dynamics.unknowns < _MANY_UNKNOWNS or self.spacing > self.units.time / 2:
            return False
        return self._inputs_are_resolved

    @cached_property
    def _inputs_are_resolved(self) -> bool:
        """Whether every input stays close to its linear interpolant between the snapshots."""
        for trajectory in self.trajectories:
            inputs = trajectory.inputs
            inside = (inputs.times >= trajectory.times[0]) & (inputs.times <= trajectory.times[-1])
            interpolant = Signal(trajectory.times, inputs(trajectory.times))
            deviations = np.abs(interpolant(inputs.times[inside]) - inputs.values[inside])
            if (deviations > _MOST_INPUT_DEVIATION * self.units.inputs).any():
                return False
        return True

    def groups(self, dynamics: Polynomial) -> Array:
        """For each entry of O, (r·d,), the name of the group whose α it has.

        With one α per operator, the diagonal of A, which is each mode's own decay, is a separate group.
        """
        names = np.tile(np.array(dynamics.groups), (dynamics.rank, 1))
        if self.prior == "entry":
            return np.arange(names.size).astype(str)
        if self.prior != "operator":
            return np.full(names.size, "*")
        if "A" in dynamics.operators:
            first_linear_column = dynamics.groups.index("A")
            np.fill_diagonal(names[:, first_linear_column:], "a")
        return names.ravel()


def within_limits(model: StateSpaceModel, problem: Problem) -> StateSpaceModel:
    """`model`, with its noise variances clipped to what the filter can resolve and what the state's size allows."""
    mean_square = problem.units.state**2
    time = problem.units.time
    return replace(
        model,
        measurement_noise=np.clip(model.measurement_noise, problem.resolution**2 * mean_square, 100 * mean_square),
        process_noise=np.clip(model.process_noise, FINE**2 * mean_square / time, 1e4 * mean_square / time),
    )
