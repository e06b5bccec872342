"""The paper's weighted Bayesian regression, for any `Dynamics`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.base import Dynamics
from gpopinf.dynamics.signal import Signal
from gpopinf.gp.estimates import Estimate
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class Smoothed:
    """One trajectory's GP estimates, one per state, at the estimation times."""

    times: Array
    estimates: Sequence[Estimate]
    inputs: Signal

    @property
    def states(self) -> Array:
        """ỹ, (m', r)."""
        return np.column_stack([estimate.states for estimate in self.estimates])


def weighted_triangles(dynamics: Dynamics, trajectories: Sequence[Smoothed], jitters: Array) -> Array:
    """Reduce each block's problem, min ‖W^½ (D θ − z̃)‖², to [R | b] with the same normal equations.

    `jitters` is τ for each state. Returns (blocks, d, d + 1), with R upper triangular.
    """
    width = len(dynamics.groups)
    triangles = np.zeros((dynamics.block_of(len(jitters) - 1) + 1, width + 1, width + 1))
    for trajectory in trajectories:
        states, inputs = trajectory.states, trajectory.inputs(trajectory.times)
        for state, estimate in enumerate(trajectory.estimates):
            design, offset = dynamics.design(state, trajectory.times, states, inputs)
            rows = estimate.whiten(np.column_stack([design, estimate.derivatives - offset]), jitters[state])
            block = dynamics.block_of(state)
            triangles[block] = np.linalg.qr(np.vstack([triangles[block], rows]), mode="r")
    return triangles[:, :width]


def solve_posterior(triangles: Array, gamma: Array) -> Posterior:
    """Σ = (RᵀR + Γ²)⁻¹ and μ = Σ Rᵀ b, for the prior N(0, Γ⁻²) with Γ = diag(`gamma`). One small QR a block."""
    blocks, width, _ = triangles.shape
    mean, factor = np.empty((blocks, width)), np.empty((blocks, width, width))
    prior = np.asfortranarray(np.diag(np.append(gamma, 0.0)))
    for block, triangle in enumerate(triangles):
        stacked = np.zeros((width + 1, width + 1), order="F")
        stacked[:width] = triangle
        reduced = lapack.dtpqrt(width + 1, min(width + 1, 16), stacked, prior, overwrite_a=True)[0]
        root = reduced[:width] * np.copysign(1, reduced.diagonal()[:width])[:, None]  # draws then vary smoothly with γ
        inverse, singular = lapack.dtrtri(root[:, :width])
        factor[block] = np.nan if singular else inverse
        mean[block] = factor[block] @ root[:, width]
    return Posterior(mean, factor)
