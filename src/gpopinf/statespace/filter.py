"""The extended Kalman filter of `compiled.kalman`, over all the trajectories of a problem."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from gpopinf.compiled.kalman import Gains, run_filter, run_smoother
from gpopinf.core.state_space import StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.integrate import integrator_address, make_control
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.jacobian import Factored, Integrated, Jacobian
from gpopinf.statespace.problem import Problem

_PROBES = 64  # random directions, which estimate a trace to about a tenth
_MOST_NODES = 200  # in one gap


class Filter:
    """The filter along every trajectory, linearised at one model."""

    def __init__(self, problem: Problem, model: StateSpaceModel) -> None:
        rank = model.dynamics.rank
        self.problem, self.model = problem, model
        self.nodes = [_nodes(trajectory, problem.step) for trajectory in problem.trajectories]
        self._fields = [model.dynamics.field(trajectory.inputs) for trajectory in problem.trajectories]
        size = np.full(rank, problem.units.state)
        rtol = float(np.clip(0.03 * np.sqrt(model.measurement_noise.min()) / problem.units.state, 1e-7, 1e-4))
        self._control = make_control(size, rtol=rtol, radius=1e3 * size, max_steps=2000, method=problem.integrator)
        edges = np.cumsum([0] + [len(times) for times, _ in self.nodes])
        self.rows = [slice(first, last) for first, last in zip(edges[:-1], edges[1:], strict=True)]
        self._gains = np.zeros((4, edges[-1], rank, rank))
        self.noise_scale = np.ones((edges[-1], rank))  # each value's noise variance, beside that of one without gaps
        self.noise_scale[np.concatenate([~np.isnan(y[:, 0]) for _, y in self.nodes])] = problem.noise_scale
        self.noise = self.noise_scale * model.measurement_noise
        integrated = not problem.suits_quadrature(model.dynamics)
        columns = np.zeros((edges[-1], rank, 1 + integrated * model.operators.size))
        path = np.zeros((edges[-1], 3, rank))
        self.ends, self.innovations = self._run(model.operators, columns, path), columns[:, :, 0]
        diagonal = np.einsum("nii->ni", self._gains[0])
        self.log_determinant = float(np.log(diagonal[diagonal > 0]).sum())  # of the whitening
        self.jacobian: Jacobian = (
            Integrated(columns[:, :, 1:], [end[:, 1:] for end, _ in self.ends]) if integrated else self._factored(path)
        )

    def _run(self, operators: Array, columns: Array, path: Array) -> list[tuple[Array, Array]]:
        theta, drift = np.array(operators, dtype=float).reshape(-1, 1), self.model.process_noise
        run = partial(run_filter, integrator_address())
        return [
            run(field, self._control, theta, *nodes, self.noise[rows], drift, self.gains(k), columns[rows], path[rows])
            for k, (field, nodes, rows) in enumerate(zip(self._fields, self.nodes, self.rows, strict=True))
        ]

    def _factored(self, path: Array) -> Factored:
        spans = [np.diff(times, prepend=times[0]) for times, _ in self.nodes]
        inputs = [
            each.inputs((times[:, None] - span[:, None] * [1, 0.5, 0]).ravel())
            for each, (times, _), span in zip(self.problem.trajectories, self.nodes, spans, strict=True)
        ]
        features = self.model.dynamics.features(path.reshape(-1, path.shape[2]), np.vstack(inputs))
        return Factored(Gains(*self._gains), np.concatenate(spans), features.reshape(len(path), 3, -1), self.rows)

    @property
    def succeeded(self) -> bool:
        """Whether every trajectory could be integrated to its end."""
        return _finite(self.ends)

    @property
    def persistence(self) -> float:
        """The correlation of successive innovations, beyond chance. It is high where the model lacks a state.

        Innovations far below the noise that is assumed, as an exact model's are, count for little.
        """
        errors = self.innovations[np.concatenate([~np.isnan(y[:, 0]) for _, y in self.nodes])]
        correlation = np.sum(errors[1:] * errors[:-1]) / max(np.sum(errors**2), errors.size / 2)
        return max(float(correlation - 2 / np.sqrt(errors.size)), 0.0)

    def gains(self, trajectory: int) -> Gains:
        """Views of what the filter keeps at one trajectory's nodes."""
        return Gains(*self._gains[:, self.rows[trajectory]])

    def misfit(self, operators: Array) -> float:
        """The sum of squared whitened innovations of other operators, at these gains."""
        innovations = np.zeros((*self.innovations.shape, 1))
        ends = self._run(operators, innovations, np.zeros((0, 3, 1)))
        return float(np.sum(innovations**2)) if _finite(ends) else np.inf

    def smooth(self, step: Array, factor: Array) -> tuple[Array, Array]:
        """`run_smoother` over all the nodes, after O has moved by `step`, with covariance factor @ factor.T."""
        if factor.shape[1] > _PROBES:  # a few random directions estimate the variance that O explains
            factor = factor @ _probes(factor.shape[1]).astype(factor.dtype)
        columns = self.jacobian.times(np.column_stack([step, factor]))
        columns[:, :, 0] += self.innovations
        parts = [run_smoother(self.gains(k), columns[rows]) for k, rows in enumerate(self.rows)]
        ratios, variances = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
        return ratios, variances


@lru_cache(8)
def _probes(unknowns: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (unknowns, _PROBES)) / np.sqrt(_PROBES)


def _finite(ends: Sequence[tuple[Array, Array]]) -> bool:
    return all(np.isfinite(state).all() for state, _ in ends)


def _nodes(trajectory: Trajectory, step: float) -> tuple[Array, Array]:
    """The observations, with unobserved nodes in any gap longer than `step`."""
    gaps = np.diff(trajectory.times)
    pieces = np.clip(np.ceil(gaps / step), 1, _MOST_NODES).astype(int)
    position = np.append(0, np.cumsum(pieces))
    y = np.full((position[-1] + 1, trajectory.values.shape[1]), np.nan)
    y[position] = trajectory.values
    return np.interp(np.arange(len(y)), position, trajectory.times), y
