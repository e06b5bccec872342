"""A sum of exponentials plus red noise as a state-space model, for the extended Kalman filter of an update.

The state is the red noise x of the R coordinates, their scaled velocities x'/ω, and then the unknowns ξ, which do
not move. The fit's posterior is ξ ~ N(0, I), where ξ₀ moves the rates' parameters p and ξⱼ belongs to coordinate j:

    δp = rate_factor ξ₀,    δamplitudes[j] = coupling[j] ξ₀ + amplitude_factor[j] ξⱼ
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.series.families.exponentials.terms import Run, Terms, design
from gpopinf.statespace.extended import Nodes
from gpopinf.statespace.red_noise import RedNoise, transition_of

TIMES_PER_CHUNK = 1000  # at which the sum is evaluated at once
_NODES_PER_LINEARISATION = 8  # where the sum has free rates, and so is nonlinear in ξ
_ADDED_NOISE_MEMORY = 0.1  # in spans: that of the process noise that is added to a coordinate without red noise


class Linearisation(NamedTuple):
    """The sum at T times, and its derivatives in ξ."""

    values: Array  # (T, R)
    by_rates: Array  # (T, R, P), with respect to ξ₀
    by_amplitudes: Array  # (T, R, k'), of each coordinate j with respect to its own ξⱼ


@dataclass(frozen=True)
class FirstRunSum:
    """The exponentials of the first run, as a function of ξ. All fields but `start` are those of `Exponentials`."""

    start: float  # the time at which the run begins
    terms: Terms
    span: float
    input_sizes: Array
    runs: int
    amplitudes: Array
    amplitude_factor: Array
    rate_factor: Array
    coupling: Array

    @cached_property
    def _used_columns(self) -> Array:
        """The indices of the k' functions that the first run uses: all but the free responses of other runs."""
        zero_inputs = Signal(np.arange(2.0), np.zeros((2, len(self.input_sizes))))
        channel = design(self.terms, [Run(np.zeros(1), zero_inputs, 0)], self.runs).channel
        return np.flatnonzero((channel <= 0) | (channel >= self.runs))

    @cached_property
    def _used_factor(self) -> Array:
        """A square factor of the covariance of those functions' amplitudes, (R, k', k')."""
        wide_factor = self.amplitude_factor[:, self._used_columns]
        return np.linalg.qr(wide_factor.transpose(0, 2, 1)).R.transpose(0, 2, 1)

    @property
    def size(self) -> int:
        """The length of ξ."""
        return len(self.rate_factor) + len(self.amplitudes) * len(self._used_columns)

    def linearised(self, times: Array, inputs: Signal, unknowns: Array) -> Linearisation:
        """Evaluate the sum and its derivatives at ξ = `unknowns`."""
        parameter_count = len(self.rate_factor)
        rate_unknowns = unknowns[:parameter_count]
        amplitude_unknowns = unknowns[parameter_count:].reshape(len(self.amplitudes), -1)

        terms = replace(self.terms, parameters=self.terms.parameters + self.rate_factor @ rate_unknowns)
        amplitudes = self.amplitudes + self.coupling @ rate_unknowns
        amplitudes[:, self._used_columns] += np.einsum("jkl,jl->jk", self._used_factor, amplitude_unknowns)

        scaled_inputs = Signal((inputs.times - self.start) / self.span, inputs.values / self.input_sizes)
        functions = design(terms, [Run((times - self.start) / self.span, scaled_inputs, 0)], self.runs)
        by_rates = functions.by_parameters(terms, amplitudes.T).transpose(1, 2, 0) @ self.rate_factor
        by_rates += (functions.values @ self.coupling).transpose(1, 0, 2)
        by_amplitudes = (functions.values[:, self._used_columns] @ self._used_factor).transpose(1, 0, 2)
        return Linearisation(functions.values @ amplitudes.T, by_rates, by_amplitudes)


def _full_jacobian(by_rates: Array, by_amplitudes: Array) -> Array:
    """The derivative in all of ξ, (R, len(ξ)), from the parts of a `Linearisation` at one time."""
    rank = len(by_amplitudes)
    block_diagonal = (np.eye(rank)[:, :, None] * by_amplitudes).reshape(rank, -1)
    return np.hstack([by_rates, block_diagonal])


class _Block(NamedTuple):
    """A linearisation that consecutive nodes share."""

    first_node: int
    unknowns: Array  # the ξ about which it was made
    linearisation: Linearisation


class SumSystem:
    """The `statespace.extended.System` of a sum and its red noise, which continues the training run `data`.

    The variance of each red noise is raised by `added_noise` times the variance of its coordinate.
    """

    def __init__(
        self, run_sum: FirstRunSum, processes: tuple[RedNoise, ...], data: Trajectory, nodes: Nodes, added_noise: float
    ) -> None:
        self._sum = run_sum
        self._fitted_processes = processes
        self._data = data
        self._rank = len(processes)
        self.times = nodes.times
        self.rough = np.zeros(self._rank)

        widened = []
        for process, data_variance in zip(processes, data.values.var(axis=0).tolist(), strict=True):
            rate = 1 / _ADDED_NOISE_MEMORY if process.is_white else process.rate
            widened.append(replace(process, variance=process.variance + added_noise * data_variance, rate=rate))
        self.processes = tuple(widened)

        self._transitions = transition_of(self.processes, np.diff(nodes.times) / run_sum.span)
        self._stationary_covariance = np.diag([process.variance for process in self.processes] * 2)
        self._block: _Block | None = None

    def prior(self) -> tuple[Array, Array]:
        """The mean and the covariance of the state at the end of the training data.

        Given those data, the red noise there is the smoothed residual of the sum, and so is linear in ξ.
        """
        data = self._data
        unknown_count = self._sum.size
        parameter_count = len(self._sum.rate_factor)
        values, by_rates, by_amplitudes = self._sum.linearised(data.times, data.inputs, np.zeros(unknown_count))
        times = (data.times - data.times[0]) / self._sum.span

        # x and x'/ω at the last time, with the residual and then each derivative of the sum as the smoother's data.
        ends = np.zeros((2, self._rank, 1 + parameter_count + by_amplitudes.shape[2]))
        variances = np.array([[process.variance for process in self._fitted_processes]] * 2)
        for j, process in enumerate(self._fitted_processes):
            columns = np.column_stack([data.values[:, j] - values[:, j], by_rates[:, j], by_amplitudes[:, j]])
            level, velocity, level_variance = process.smooth(times, data.noise_scale, columns, times[-1:])
            ends[0, j] = level[0]
            ends[1, j] = velocity[0] / process.rate
            variances[0, j] = level_variance[0]

        jacobians = []
        for end in ends:
            end_by_rates, end_by_amplitudes = np.split(end[:, 1:], [parameter_count], axis=1)
            jacobians.append(_full_jacobian(end_by_rates, end_by_amplitudes))
        factor = np.vstack([-np.vstack(jacobians), np.eye(unknown_count)])
        covariance = factor @ factor.T + np.diag(np.append(variances, np.zeros(unknown_count)))
        return np.append(ends[:, :, 0], np.zeros(unknown_count)), covariance

    def advance(self, node: int, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The red noise's mean at this node, the transition from the node before, and the process noise."""
        a, b, d = self._transitions  # each (x, x'/ω) has the transition matrix [[a, b], [−b, d]]
        step = node - 1
        levels = np.arange(self._rank)
        velocities = levels + self._rank
        transition = np.zeros((2 * self._rank, 2 * self._rank + self._sum.size))
        transition[levels, levels] = a[step]
        transition[levels, velocities] = b[step]
        transition[velocities, levels] = -b[step]
        transition[velocities, velocities] = d[step]

        # The process noise is what keeps the covariance stationary.
        red_transition = transition[:, : 2 * self._rank]
        stationary = self._stationary_covariance
        process_noise = stationary - red_transition @ stationary @ red_transition.T
        return transition @ mean, transition, process_noise

    def observe(self, node: int, mean: Array) -> tuple[Array, Array]:
        """The coordinates at this node, (R,), which are the sum plus x, and their derivative in the state."""
        rank = self._rank
        unknowns = mean[2 * rank :]
        block_length = _NODES_PER_LINEARISATION if len(self._sum.rate_factor) else TIMES_PER_CHUNK
        if self._block is None or node >= self._block.first_node + block_length:
            linearisation = self._sum.linearised(self.times[node : node + block_length], self._data.inputs, unknowns)
            self._block = _Block(node, unknowns.copy(), linearisation)

        row = node - self._block.first_node
        values, by_rates, by_amplitudes = self._block.linearisation
        jacobian = _full_jacobian(by_rates[row], by_amplitudes[row])
        coordinates = values[row] + jacobian @ (unknowns - self._block.unknowns) + mean[:rank]
        return coordinates, np.hstack([np.eye(rank, 2 * rank), jacobian])
