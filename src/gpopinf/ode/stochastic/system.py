"""The stochastic differential equation dq = f dt + √(a² + b² q²) dW, as a `System` for the extended Kalman filter.

The equations are linearised about a reference path, which is the smoothed one. That is exact if they are linear, and
lets many values of the unknowns share each call of the integrator. An array of `sizes` holds a and b. The measurement
noise has a variance of the same form.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpopinf.compiled.tables import Control
from gpopinf.numerics import symmetric_root
from gpopinf.ode.equations.schema import COUNTS
from gpopinf.ode.equations.solver import ExperimentSolver
from gpopinf.ode.estimate.problem import Experiment
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.extended import Filtered, Nodes, run_filter
from gpopinf.statespace.measurements import Measurements

_SUBSTEPS = 3  # between two measurements; in each of them, ∂f/∂q is taken as constant
_LONGEST_SHORT_STEP = 0.5  # relative to the quickest time scale, before it is doubled up to its full length


def diffusion(sizes: Array, states: Array) -> Array:
    """The variance that a unit of time adds, a² + b² q², for `sizes`, (..., 2, r), and `states`, (..., r)."""
    return np.asarray(sizes[..., 0, :] ** 2 + (sizes[..., 1, :] * states) ** 2)


def discretised(jacobian: Array, variance: Array, step: Array) -> tuple[Array, Array]:
    """Φ(h) = exp(A h) and Q = ∫₀ʰ Φ(t) diag(variance) Φ(t)ᵀ dt, each (..., r, r), by scaling and squaring.

    A is the `jacobian`, (..., r, r), and h is the `step`.
    """
    exponent = np.nan_to_num(jacobian, posinf=0, neginf=0) * step[..., None, None]
    norm = np.abs(exponent).sum(axis=-1).max().clip(1, 1e9)
    doublings = int(np.log2(norm / _LONGEST_SHORT_STEP)) + 2

    # A cubic Taylor polynomial gives Φ over half of the short step, and the midpoint rule gives Q over all of it.
    half_exponent = exponent / 2 ** (doublings + 1)
    identity = np.eye(jacobian.shape[-1])
    half_transition = identity + half_exponent @ (identity + half_exponent @ (identity / 2 + half_exponent / 6))
    transition = half_transition @ half_transition
    short_variance = variance * step[..., None] / 2**doublings
    covariance = half_transition * short_variance[..., None, :] @ np.swapaxes(half_transition, -1, -2)

    for _ in range(doublings):
        covariance = transition @ covariance @ np.swapaxes(transition, -1, -2) + covariance
        transition = transition @ transition
    return transition, covariance


class Linearised(NamedTuple):
    """The linear state-space model about the reference path q̄, for each of n values of the unknowns.

    qₖ₊₁ = propagatedₖ + Φₖ (qₖ − q̄ₖ) + N(0, Qₖ), and at every node but the first, y = outputs + H (q − q̄) + noise.
    """

    start: Array  # (n, r)
    propagated: Array  # (n, N − 1, r): the solution at the next node, from the reference at each node
    transition: Array  # Φ, (n, N − 1, r, r)
    process_covariance: Array  # Q, (n, N − 1, r, r)
    outputs: Array  # (n, N − 1, columns)
    output_jacobian: Array  # H, (n, N − 1, columns, r)


@dataclass
class _System:
    """The filter's view of the linear model for one value of the unknowns. It records the filtered moments."""

    times: Array
    rough: Array
    reference: Array
    linear: Linearised  # without its first axis
    filtered: list[tuple[Array, Array]] = field(default_factory=list)  # at each node but the last

    def prior(self) -> tuple[Array, Array]:
        return self.linear.start.copy(), np.zeros(self.linear.process_covariance.shape[1:])

    def advance(self, node: int, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        self.filtered.append((mean.copy(), covariance.copy()))
        transition = self.linear.transition[node - 1]
        predicted_mean = self.linear.propagated[node - 1] + transition @ (mean - self.reference[node - 1])
        return predicted_mean, transition, self.linear.process_covariance[node - 1]

    def observe(self, node: int, mean: Array) -> tuple[Array, Array]:
        jacobian = self.linear.output_jacobian[node - 1]
        return self.linear.outputs[node - 1] + jacobian @ (mean - self.reference[node]), jacobian


class NoisyExperiment:
    """The filter and the smoother for one experiment. Its N nodes are its start, and then each row of its measurements.

    The first reference path is the solution without noise for the unknowns x. `kinds` is each column's kind of noise.
    """

    def __init__(
        self, experiment: Experiment, solver: ExperimentSolver, control: Control, kinds: Array, x: Array
    ) -> None:
        self.experiment = experiment
        self.solver = solver
        self.control = control
        self.kinds = kinds
        self.times = np.append(solver.design.start, experiment.data.times)
        self.reference = solver.solve(x[None], solver.initial_states(x[None]), self.times, control)[0]
        self.is_measured = ~np.isnan(experiment.data.values)

        # A log-normal column is filtered in its logarithm. Missing values get a placeholder that is never used.
        self._is_logged = kinds == "log-normal"
        self._values = np.nan_to_num(experiment.data.values, nan=1.0)
        self._values[:, self._is_logged] = np.log(self._values[:, self._is_logged])

    def linearised(self, x: Array, sizes: Array) -> Linearised:
        """The linear model for x, (n, unknowns), and the `sizes` of the process noise, (n, 2, r)."""
        solver = self.solver
        times = self.times
        n, _, r = sizes.shape
        start = solver.initial_states(x)
        theta = solver.layout.theta(solver.index, x)

        # From the reference at each node, solve to the middle of each substep and then to the next node.
        intervals = np.diff(times)[:, None]
        fractions = np.append((np.arange(_SUBSTEPS) + 0.5) / _SUBSTEPS, 1)
        solved_times = times[:-1, None] + intervals * fractions
        solved_times[:, -1] = times[1:]
        paths = np.empty((n, *solved_times.shape, r))
        for node, interval_times in enumerate(solved_times):
            interval_solver = replace(solver, design=replace(solver.design, start=times[node]))
            paths[:, node] = interval_solver.solve(
                x, np.tile(self.reference[node], (n, 1)), interval_times, self.control
            )

        # Discretise each substep, and compose them.
        midpoints = paths[:, :, :-1]
        _, jacobian, _ = solver.ode.rates(*self._flat_arguments(solved_times[:, :-1], midpoints, theta))
        jacobian = jacobian.reshape(*midpoints.shape, r)
        variance = diffusion(sizes[:, None, None], midpoints)
        substep_transitions, substep_covariances = discretised(jacobian, variance, intervals / _SUBSTEPS)
        transition = substep_transitions[:, :, 0]
        covariance = substep_covariances[:, :, 0]
        for k in range(1, _SUBSTEPS):
            substep = substep_transitions[:, :, k]
            transition = substep @ transition
            covariance = substep @ covariance @ np.swapaxes(substep, -1, -2) + substep_covariances[:, :, k]

        outputs, output_jacobian, _ = solver.ode.observe(*self._flat_arguments(times[1:], self.reference[1:], theta))
        return Linearised(
            start=start,
            propagated=paths[:, :, -1],
            transition=transition,
            process_covariance=covariance,
            outputs=outputs.reshape(n, len(intervals), -1),
            output_jacobian=output_jacobian.reshape(n, len(intervals), -1, r),
        )

    def _flat_arguments(self, times: Array, states: Array, theta: Array) -> tuple[Array, Array, Array, Array]:
        """(t, q, u, θ) for the equations, with one row for each row of `theta` at each of the `times`."""
        n = len(theta)
        r = states.shape[-1]
        flat_states = np.broadcast_to(states, (n, *times.shape, r)).reshape(-1, r)
        times = times.ravel()
        flat_inputs = np.tile(self.experiment.data.inputs(times), (n, 1))
        return np.tile(times, n), flat_states, flat_inputs, np.repeat(theta, len(times), axis=0)

    def noise_sd(self, outputs: Array, sizes: Array) -> Array:
        """The sd of each value or of its logarithm, (n, N − 1, columns), for the noise's `sizes`, (n, 2, columns)."""
        poisson_variance = np.isin(self.kinds, COUNTS) * np.maximum(outputs, 0.5)
        variance = diffusion(sizes[:, None], outputs) + poisson_variance
        known_variance = np.nan_to_num(self.experiment.errors, nan=1) ** 2
        return np.sqrt(np.where(self.kinds == "known", known_variance, variance) + 1e-300)

    def run_filters(self, linear: Linearised, sizes: Array) -> tuple[Array, list[tuple[_System, Filtered]]]:
        """Run the filter for each value of the unknowns, with the `sizes` of the measurement noise, (n, 2, columns).

        Returns the log likelihoods, (n,), and the system and the result of each pass.
        """
        sd = self.noise_sd(linear.outputs, sizes)
        linear = self._in_logarithms(linear)

        # The filter takes whitened rows, with the columns that were measured in front.
        order = np.argsort(~self.is_measured, axis=1, kind="stable")
        counts = self.is_measured.sum(axis=1)
        selectors = np.eye(len(self.kinds))[order]
        nodes = Nodes(self.times, np.arange(len(self.times)) - 1)
        passes = []
        for k, weights in enumerate(1 / sd):
            targets = np.take_along_axis(self._values * weights, order, axis=1)
            data = Measurements(self.times[1:], selectors * weights[:, None], targets, counts, np.ones(len(counts)))
            single = Linearised(*[array[k] for array in linear])
            system = _System(self.times, np.zeros(len(self.kinds)), self.reference, single)
            passes.append((system, run_filter(system, nodes, data, 1.0, keep=False)))

        # These constants give the density of the measurements in their own units.
        constants = np.log(np.sqrt(2 * np.pi) * sd) + self._values * self._is_logged
        log_likelihoods = np.array([filtered.likelihood for _, filtered in passes])
        return log_likelihoods - constants[:, self.is_measured].sum(axis=1), passes

    def _in_logarithms(self, linear: Linearised) -> Linearised:
        """The model for the logarithms of the log-normal columns, linearised about a level that is kept positive."""
        logged = self._is_logged
        outputs = linear.outputs.copy()
        jacobian = linear.output_jacobian.copy()
        level = np.maximum(outputs[..., logged], 1e-3 * np.exp(self._values[:, logged]))
        outputs[..., logged] = np.log(level) + outputs[..., logged] / level - 1
        jacobian[:, :, logged] /= level[..., None]
        return linear._replace(outputs=outputs, output_jacobian=jacobian)

    def smoothed(
        self, x: Array, process_sizes: Array, measurement_sizes: Array, generator: np.random.Generator | None = None
    ) -> Array:
        """The states at the nodes given all the measurements, (n, N, r).

        They are the Rauch–Tung–Striebel means; or, with a `generator`, one draw for each x by backward sampling.
        """
        linear = self.linearised(x, process_sizes)
        _, passes = self.run_filters(linear, measurement_sizes)
        histories = [[*system.filtered, (last.mean, last.covariance)] for system, last in passes]
        states = np.array([[mean for mean, _ in history] for history in histories])
        covariances = np.array([[covariance for _, covariance in history] for history in histories])
        covariances = np.nan_to_num(covariances, posinf=0, neginf=0)

        state_size = self.solver.sizes[0]
        scales = np.outer(state_size, state_size)
        for node in reversed(range(len(self.times))):
            covariance = covariances[:, node]

            # Condition the filtered state on the state at the next node.
            if node < len(self.times) - 1:
                transition = linear.transition[:, node]
                cross_covariance = covariance @ np.swapaxes(transition, -1, -2)
                predicted_covariance = transition @ cross_covariance + linear.process_covariance[:, node]
                predicted_covariance = np.nan_to_num(predicted_covariance, posinf=0, neginf=0)
                gain = cross_covariance @ (
                    np.linalg.pinv(predicted_covariance / scales, 1e-10, hermitian=True) / scales
                )

                deviation = states[:, node] - self.reference[node]
                predicted_mean = linear.propagated[:, node] + np.einsum("nij,nj->ni", transition, deviation)
                states[:, node] += np.einsum("nij,nj->ni", gain, states[:, node + 1] - predicted_mean)
                covariance = covariance - gain @ np.swapaxes(cross_covariance, -1, -2)

            if generator is not None:
                factor = state_size[:, None] * symmetric_root(np.nan_to_num(covariance) / scales)
                states[:, node] += np.einsum("nij,nj->ni", factor, generator.standard_normal(states[:, node].shape))
        return states
