"""Algorithm 1, OpPost (Algorithm 3.1 as typeset): the moments of the operators' posterior.

For each row i of the operator matrix,

    μᵢ = argmin ‖D̃η − z̃ᵢ‖²_Wᵢ + ‖Γη‖²       line 4, equations (3.11) and (3.14)
    Σᵢ = (D̃ᵀ Wᵢ D̃ + ΓᵀΓ)⁻¹                  line 5, equation (3.12)

Both come from a QR factorisation of the stacked problem (3.15). Its data rows do not depend on γ, so
`weighted_triangles` reduces them once, and `solve_posterior` adds the prior's rows for each γ that is tried.

The unknowns form independent blocks. A reduced model has one block for each row of its operator matrix, and an
ODE has a single block, because its equations share their parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.base import Dynamics
from gpopinf.dynamics.signal import Signal
from gpopinf.paper.gp_fit import GpEstimate
from gpopinf.runtime.arrays import Array

_LAPACK_BLOCK_SIZE = 16


@dataclass(frozen=True)
class Smoothed:
    """One trajectory as the regression sees it: the results of Algorithm 2 for each of its r states."""

    times: Array  # t', (m',)
    estimates: Sequence[GpEstimate]
    inputs: Signal  # u(t)

    @property
    def states(self) -> Array:
        """Q̃ᵀ = [ỹ₁ … ỹᵣ], (m', r): line 8 of Algorithm 4."""
        return np.column_stack([estimate.states for estimate in self.estimates])


def weighted_triangles(dynamics: Dynamics, trajectories: Sequence[Smoothed], jitters: Array) -> Array:
    """Reduce the regression arguments α = {D̃, z̃ᵢ, Wᵢ^½} to [R | b], with RᵀR = D̃ᵀWᵢD̃ and Rᵀb = D̃ᵀWᵢz̃ᵢ.

    The rows of several trajectories are stacked, which makes Wᵢ block diagonal, as in Section 3.3.
    `jitters`, (r,), is τ for each state. Returns (blocks, d, d + 1), with R upper triangular.
    """
    width = len(dynamics.groups)
    block_count = dynamics.block_of(len(jitters) - 1) + 1
    triangles = np.zeros((block_count, width + 1, width + 1))
    for trajectory in trajectories:
        states = trajectory.states
        inputs = trajectory.inputs(trajectory.times)
        for state, estimate in enumerate(trajectory.estimates):
            # D̃, equation (4.3). An ODE may also have terms that are free of parameters.
            data_matrix, known_terms = dynamics.design(state, trajectory.times, states, inputs)
            unweighted_rows = np.column_stack([data_matrix, estimate.derivatives - known_terms])
            weighted_rows = estimate.whiten(unweighted_rows, jitters[state])
            block = dynamics.block_of(state)
            triangles[block] = np.linalg.qr(np.vstack([triangles[block], weighted_rows]), mode="r")
    return triangles[:, :width]


def solve_posterior(triangles: Array, gamma: Array) -> Posterior:
    """Lines 2-6: μ = Σ Rᵀb and Σ = (RᵀR + Γ²)⁻¹ for each block, under the prior N(0, Γ⁻²).

    `triangles`, (blocks, d, d + 1), is from `weighted_triangles`, and `gamma`, (d,), is shared by the blocks.
    Returns μ, (blocks, d), and F, (blocks, d, d), where Σ = F Fᵀ. Both are NaN in a block whose Σ does not exist.
    """
    block_count, width, _ = triangles.shape
    means = np.empty((block_count, width))
    factors = np.empty((block_count, width, width))

    # Line 3: Γ = diag(γ), as the rows [Γ | 0] of equation (3.15).
    prior_rows = np.asfortranarray(np.diag(np.append(gamma, 0.0)))

    for block, triangle in enumerate(triangles):
        # The QR factorisation of [R | b] above [Γ | 0] gives [S | c], with SᵀS = Σ⁻¹ and Sμ = c.
        data_rows = np.zeros((width + 1, width + 1), order="F")
        data_rows[:width] = triangle
        block_size = min(width + 1, _LAPACK_BLOCK_SIZE)
        reduced = lapack.dtpqrt(width + 1, block_size, data_rows, prior_rows, overwrite_a=True)[0]

        # With a positive diagonal the factorisation is unique, so the draws vary smoothly with γ.
        signs = np.copysign(1, reduced.diagonal()[:width])
        reduced = reduced[:width] * signs[:, None]

        # Line 5: F = S⁻¹. Line 4: μ = S⁻¹c.
        inverse, is_singular = lapack.dtrtri(reduced[:, :width])
        factors[block] = np.nan if is_singular else inverse
        means[block] = factors[block] @ reduced[:, width]
    return Posterior(means, factors)
