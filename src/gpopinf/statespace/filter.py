"""The extended Kalman filter of `compiled.kalman`, over all the trajectories of a problem.

A node is a time at which the filter stops: an observation, or a time added within a long gap. The nodes of all the
trajectories are stacked along the first axis of each array.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from gpopinf.compiled.kalman import Gains, run_filter, run_smoother
from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.integrate import integrator_address, make_control
from gpopinf.numerics import lag_one_correlation
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.jacobian import Factored, Integrated, Jacobian
from gpopinf.statespace.problem import Problem

_PROBES = 64  # random directions, which estimate a trace to about a tenth
_MOST_NODES = 200  # in one gap between observations


class Filter:
    """One pass of the filter along every trajectory, linearised at one model."""

    def __init__(self, problem: Problem, model: StateSpaceModel) -> None:
        rank = model.dynamics.rank
        self.problem = problem
        self.model = model
        self.nodes = [_nodes(trajectory, problem.step) for trajectory in problem.trajectories]
        self._fields = [model.dynamics.field(trajectory.inputs) for trajectory in problem.trajectories]

        # The integrator's error must be small relative to the measurement noise.
        state_size = np.full(rank, problem.units.state)
        rtol = float(np.clip(0.03 * np.sqrt(model.measurement_noise.min()) / problem.units.state, 1e-7, 1e-4))
        self._control = make_control(
            state_size, rtol=rtol, radius=1e3 * state_size, max_steps=2000, method=problem.integrator
        )

        edges = np.cumsum([0] + [len(times) for times, _ in self.nodes])
        node_count = edges[-1]
        self.rows = [slice(first, last) for first, last in pairwise(edges)]  # each trajectory's nodes
        self._is_observed = np.concatenate([~np.isnan(values[:, 0]) for _, values in self.nodes])
        self._gains = np.zeros((4, node_count, rank, rank))

        # Each value's noise variance, first relative to that of a value without gaps, and then in absolute terms.
        self.noise_scale = np.ones((node_count, rank))
        self.noise_scale[self._is_observed] = problem.noise_scale
        self.noise = self.noise_scale * model.measurement_noise

        # The first column receives the whitened innovations, and any others their derivatives with respect to O.
        uses_quadrature = problem.suits_quadrature(model.dynamics)
        sensitivity_count = 0 if uses_quadrature else model.operators.size
        columns = np.zeros((node_count, rank, 1 + sensitivity_count))
        path = np.zeros((node_count, 3, rank))
        self.ends = self._run(model.operators, columns, path)
        self.innovations = columns[:, :, 0]

        whitener_diagonals = np.einsum("nii->ni", self._gains[0])
        self.log_determinant = float(np.log(whitener_diagonals[whitener_diagonals > 0]).sum())  # of the whitening

        self.jacobian: Jacobian
        if uses_quadrature:
            self.jacobian = self._factored_jacobian(path)
        else:
            self.jacobian = Integrated(columns[:, :, 1:], [end[:, 1:] for end, _ in self.ends])

    def _run(self, operators: Array, columns: Array, path: Array) -> list[tuple[Array, Array]]:
        """Call `run_filter`, which fills `columns` and `path`. Returns each trajectory's last state and covariance."""
        parameters = np.array(operators, dtype=float).reshape(-1, 1)
        integrator = integrator_address()
        ends = []
        for k, (field, (times, values), rows) in enumerate(zip(self._fields, self.nodes, self.rows, strict=True)):
            end = run_filter(
                integrator,
                field,
                self._control,
                parameters,
                times,
                values,
                self.noise[rows],
                self.model.process_noise,
                self.gains(k),
                columns[rows],
                path[rows],
            )
            ends.append(end)
        return ends

    def _factored_jacobian(self, path: Array) -> Factored:
        """The Jacobian by quadrature, from the states at the start, middle and end of each interval, (nodes, 3, r)."""
        spans = []
        inputs = []
        for trajectory, (times, _) in zip(self.problem.trajectories, self.nodes, strict=True):
            span = np.diff(times, prepend=times[0])
            quadrature_times = times[:, None] - span[:, None] * [1, 0.5, 0]
            spans.append(span)
            inputs.append(trajectory.inputs(quadrature_times.ravel()))
        features = self.model.dynamics.features(path.reshape(-1, path.shape[2]), np.vstack(inputs))
        return Factored(Gains(*self._gains), np.concatenate(spans), features.reshape(len(path), 3, -1), self.rows)

    @property
    def succeeded(self) -> bool:
        """Whether every trajectory could be integrated to its end."""
        return _all_finite(self.ends)

    @property
    def persistence(self) -> float:
        """The lag-one correlation of the innovations, less two standard errors. It is high if the model lacks a state.

        Innovations far below the noise that is assumed, as an exact model's are, count for little.
        """
        innovations = self.innovations[self._is_observed]
        correlation = lag_one_correlation(innovations, innovations.size / 2)
        return max(float(correlation - 2 / np.sqrt(innovations.size)), 0.0)

    def gains(self, trajectory: int) -> Gains:
        """Views of what the filter keeps at one trajectory's nodes."""
        return Gains(*self._gains[:, self.rows[trajectory]])

    def misfit(self, operators: Array) -> float:
        """The sum of squared whitened innovations under other `operators`, with the gains held fixed."""
        innovations = np.zeros((*self.innovations.shape, 1))
        no_path = np.zeros((0, 3, 1))  # This tells the filter to read the gains and not to write them.
        ends = self._run(operators, innovations, no_path)
        return float(np.sum(innovations**2)) if _all_finite(ends) else np.inf

    def smooth(self, step: Array, factor: Array) -> tuple[Array, Array]:
        """Run the disturbance smoother, to first order after O has moved by `step` and has the covariance F Fᵀ.

        F is `factor`. Returns, for the measurement noise v and the process noise w, each smoothed disturbance divided
        by its prior variance, and the variance of that ratio. Both are (2, nodes, r).
        """
        if factor.shape[1] > _PROBES:  # A few random directions estimate the variance that O explains.
            factor = factor @ _probes(factor.shape[1]).astype(factor.dtype)
        columns = self.jacobian.times(np.column_stack([step, factor]))
        columns[:, :, 0] += self.innovations

        ratios = []
        variances = []
        for k, rows in enumerate(self.rows):
            ratio, variance = run_smoother(self.gains(k), columns[rows])
            ratios.append(ratio)
            variances.append(variance)
        return np.concatenate(ratios, axis=1), np.concatenate(variances, axis=1)


@lru_cache(8)
def _probes(unknowns: int) -> Array:
    """Random signs Z, (unknowns, probes), scaled so that E[Z Zᵀ] = I, for Hutchinson's estimate of a trace."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (unknowns, _PROBES)) / np.sqrt(_PROBES)


def _all_finite(ends: Sequence[tuple[Array, Array]]) -> bool:
    return all(np.isfinite(state).all() for state, _ in ends)


def _nodes(trajectory: Trajectory, step: float) -> tuple[Array, Array]:
    """The times and values of the observations, with nodes of NaN values added in any gap longer than `step`."""
    steps_per_gap = np.clip(np.ceil(np.diff(trajectory.times) / step), 1, _MOST_NODES).astype(int)
    positions = np.append(0, np.cumsum(steps_per_gap))

    values = np.full((positions[-1] + 1, trajectory.values.shape[1]), np.nan)
    values[positions] = trajectory.values
    times = np.interp(np.arange(len(values)), positions, trajectory.times)
    return times, values
