"""The fit's problem, linearised in the operators."""

import numpy as np
from scipy.linalg import cho_solve, lapack

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.filter import Filter
from gpopinf.statespace.problem import Problem

PRECISIONS = (1e-4, 1e10)
_SPARSITY = 2.0  # multiplies an entry's own α: it then survives only about 2.5 sd from zero, not 1 as under MacKay's


def _prior_mean(problem: Problem, model: StateSpaceModel) -> Array:
    """Zero, but for the decay that keeps each mode's variance steady against its process noise."""
    mean = np.zeros_like(model.operators)
    if "A" in model.dynamics.operators:
        variance = np.concatenate([each.values for each in problem.trajectories]).var(axis=0) + model.measurement_noise
        decay = np.minimum(model.process_noise / (2 * variance), 2 / problem.step)
        np.fill_diagonal(mean[:, model.dynamics.groups.index("A") :], -decay)
    return mean


class NormalEquations:
    """The linearised problem in x, the operators less their prior mean, in natural units: ‖e + J δ‖² + Σ α (x + δ)²."""

    def __init__(self, filtered: Filter) -> None:
        problem, dynamics = filtered.problem, filtered.model.dynamics
        self.unit = np.tile(problem.units.of_operators(dynamics), dynamics.rank)
        self.centre = _prior_mean(problem, filtered.model).ravel()
        self.x = (filtered.model.operators.ravel() - self.centre) / self.unit
        self.names, self.index = np.unique(problem.groups(dynamics), return_inverse=True)
        self.sparsity = _SPARSITY if problem.prior == "entry" else 1.0
        self.curvature, gradient = filtered.jacobian.gram(), filtered.jacobian.pulled_back(filtered.innovations)
        self.misfit, self.gradient = float(np.sum(filtered.innovations**2)), gradient * self.unit
        self.curvature *= self.unit
        self.curvature *= self.unit[:, None]

    def precisions(self, by_group: dict[str, float]) -> Array:
        """Each entry's α, which is 1 if its group has none."""
        return np.array([by_group.get(name, 1.0) for name in self.names])[self.index]

    def root(self, alpha: Array) -> Array:
        """The upper Cholesky factor of JᵀJ + diag(α), nudged if rounding spoils it."""
        for nudge in (1e-15, 1e-12, 1e-9, 1e-6, 1e-3):
            matrix = self.curvature.copy()
            matrix.flat[:: len(matrix) + 1] += alpha + nudge * matrix.diagonal()
            root, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
            if not failed:
                break
        return root

    def step(self, root: Array, alpha: Array) -> Array:
        """The δ that minimises it."""
        return -cho_solve((root, False), self.gradient + alpha * self.x, check_finite=False)

    def reweighted(self, alpha: Array, factor: Array, step: Array) -> Array:
        """MacKay: α = (well-determined entries) / ‖x‖², group by group."""
        determined = np.bincount(self.index, 1 - alpha * np.einsum("ij,ij->i", factor, factor))
        size = np.bincount(self.index, (self.x + step) ** 2)
        alphas = self.sparsity * np.maximum(determined, 1e-12) / np.maximum(size, 1e-30)
        return np.asarray(np.clip(alphas, *PRECISIONS)[self.index])
