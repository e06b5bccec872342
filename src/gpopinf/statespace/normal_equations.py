"""The Gauss–Newton normal equations of a fit to trajectories."""

import numpy as np
from scipy.linalg import cho_solve, lapack

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.filter import Filter
from gpopinf.statespace.problem import Problem

PRECISION_LIMITS = (1e-4, 1e10)  # on α
# Where each entry has its own α, this multiplies it. An entry then survives only if it lies about 2.5 standard
# deviations from zero, where MacKay's update asks for 1.
_SPARSITY = 2.0
_JITTERS = (1e-15, 1e-12, 1e-9, 1e-6, 1e-3)  # relative to the diagonal


def _prior_mean(problem: Problem, model: StateSpaceModel) -> Array:
    """The prior mean of O, (r, d): zero, but for the decay that keeps each mode's variance steady against its noise.

    That decay is the one of an Ornstein–Uhlenbeck process: the process noise over twice the variance.
    """
    mean = np.zeros_like(model.operators)
    if "A" in model.dynamics.operators:
        states = np.concatenate([trajectory.values for trajectory in problem.trajectories])
        variance = states.var(axis=0) + model.measurement_noise
        decay = np.minimum(model.process_noise / (2 * variance), 2 / problem.step)
        first_linear_column = model.dynamics.groups.index("A")
        np.fill_diagonal(mean[:, first_linear_column:], -decay)
    return mean


class NormalEquations:
    """The linearised problem: minimise ‖e + J δ‖² + Σ α (x + δ)² over the step δ, (r·d,).

    e holds the filter's whitened innovations. x holds the operators less their prior mean, in natural units, so that
    O = centre + x · unit.
    """

    def __init__(self, filtered: Filter) -> None:
        problem = filtered.problem
        dynamics = filtered.model.dynamics
        self.unit = np.tile(problem.units.of_operators(dynamics), dynamics.rank)
        self.centre = _prior_mean(problem, filtered.model).ravel()
        self.x = (filtered.model.operators.ravel() - self.centre) / self.unit

        # The names of the groups that share an α, and each entry's index among them.
        self.names, self.index = np.unique(problem.groups(dynamics), return_inverse=True)
        self.sparsity = _SPARSITY if problem.prior == "entry" else 1.0

        # JᵀJ, Jᵀe and ‖e‖².
        self.curvature = filtered.jacobian.gram()
        self.curvature *= self.unit
        self.curvature *= self.unit[:, None]
        self.gradient = filtered.jacobian.transpose_times(filtered.innovations) * self.unit
        self.misfit = float(np.sum(filtered.innovations**2))

    def precisions(self, by_group: dict[str, float]) -> Array:
        """Each entry's α, which is 1 if its group has none."""
        return np.array([by_group.get(name, 1.0) for name in self.names])[self.index]

    def root(self, alpha: Array) -> Array:
        """The upper Cholesky factor of JᵀJ + diag(α), with a jitter that rises until rounding allows one."""
        for jitter in _JITTERS:
            matrix = self.curvature.copy()
            matrix.flat[:: len(matrix) + 1] += alpha + jitter * matrix.diagonal()
            root, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
            if not failed:
                break
        return root

    def step(self, root: Array, alpha: Array) -> Array:
        """δ = −(RᵀR)⁻¹ (Jᵀe + α x), where R is `root`. It is the minimiser, unless R includes damping."""
        return -cho_solve((root, False), self.gradient + alpha * self.x, check_finite=False)

    def reweighted(self, alpha: Array, factor: Array, step: Array) -> Array:
        """MacKay's update of each entry's α: Σ (1 − α Σᵢᵢ) / ‖x + δ‖², over the entries i of its group.

        The posterior covariance is Σ = factor @ factor.T. The numerator counts the entries that the data determine.
        """
        posterior_variances = np.einsum("ij,ij->i", factor, factor)
        well_determined = np.bincount(self.index, 1 - alpha * posterior_variances)
        squared_norms = np.bincount(self.index, (self.x + step) ** 2)
        by_group = self.sparsity * np.maximum(well_determined, 1e-12) / np.maximum(squared_norms, 1e-30)
        return np.asarray(np.clip(by_group, *PRECISION_LIMITS)[self.index])
