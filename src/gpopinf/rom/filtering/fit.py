"""A polynomial model fitted to trajectories, by the errors of its one-step predictions.

    dq/dt = O d(q, u) + w,    y = q + v,    O[i, j] ~ N(about 0, unit_j² / α[group of i, j])

The process noise w stands for what the model leaves out. An extended Kalman filter follows the data, so a poor O
cannot lose the phase; as the process noise's variance goes to zero this becomes a plain trajectory fit.
Levenberg–Marquardt moves O, and MacKay's updates move α and the variances of v and w up the evidence.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack

from gpopinf.arrays import Array
from gpopinf.core.state_space import StateSpaceModel
from gpopinf.rom.filtering.filter import Filter
from gpopinf.rom.filtering.problem import Problem, within_limits

_PRECISIONS = (1e-4, 1e10)
_SPARSITY = 2.0  # multiplies an entry's own α: it then survives only about 2.5 sd from zero, not 1 as under MacKay's
_LARGEST_UPDATE = 30.0
_LONGEST_STRIDE = 8.0
_SETTLED = 0.02  # gain in log evidence, per state, below which an iteration changes nothing that matters
_USUAL_SAMPLES = 200  # beyond which that gain grows in proportion
_MOST_ITERATIONS = 40
_MOST_WORK = 1.5e12  # multiply-adds; the iterations of a very large fit are cut to this


@dataclass(frozen=True)
class Fit:
    """The most probable model, and Laplace's approximation about it."""

    model: StateSpaceModel
    precisions: dict[str, float]  # α, by group
    evidence: float
    factor: Array  # (r·d, r·d): the covariance of O is factor @ factor.T
    improved: bool


def _prior_mean(problem: Problem, model: StateSpaceModel) -> Array:
    """Zero, but for the decay that keeps each mode's variance steady against its process noise."""
    mean = np.zeros_like(model.operators)
    if "A" in model.dynamics.operators:
        variance = np.concatenate([each.values for each in problem.trajectories]).var(axis=0) + model.measurement_noise
        decay = np.minimum(model.process_noise / (2 * variance), 2 / problem.step)
        np.fill_diagonal(mean[:, model.dynamics.groups.index("A") :], -decay)
    return mean


class _NormalEquations:
    """The linearised problem in x, the operators less their prior mean, in natural units: ‖e + J δ‖² + Σ α (x + δ)²."""

    def __init__(self, filtered: Filter) -> None:
        problem, dynamics = filtered.problem, filtered.model.dynamics
        self.unit = np.tile(problem.units.of_operators(dynamics), dynamics.rank)
        self.centre = _prior_mean(problem, filtered.model).ravel()
        self.x = (filtered.model.operators.ravel() - self.centre) / self.unit
        self.names, self.index = np.unique(problem.groups(dynamics), return_inverse=True)
        self.sparsity = _SPARSITY if problem.prior == "entry" else 1.0
        flat = filtered.columns.reshape(-1, 1 + len(self.x))
        gram = flat.T @ flat
        self.misfit, self.gradient = gram[0, 0], gram[0, 1:] * self.unit
        self.curvature = gram[1:, 1:] * self.unit * self.unit[:, None]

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
        return -cho_solve((root, False), self.gradient + alpha * self.x, check_finite=False)

    def reweighted(self, alpha: Array, factor: Array, step: Array) -> Array:
        """MacKay: α = (well-determined entries) / ‖x‖², group by group."""
        determined = np.bincount(self.index, 1 - alpha * np.einsum("ij,ij->i", factor, factor))
        size = np.bincount(self.index, (self.x + step) ** 2)
        return np.clip(self.sparsity * np.maximum(determined, 1e-12) / np.maximum(size, 1e-30), *_PRECISIONS)[
            self.index
        ]


def fit_trajectories(
    problem: Problem, start: StateSpaceModel, precisions: dict[str, float], to_beat: float = -np.inf
) -> Fit | None:
    """The iterate with the best evidence, which is `start` if none is better. None if `start` cannot be filtered.

    `precisions` are the first α of each group, 1 if absent. The fit is abandoned
    once its progress shows that it will not reach the evidence `to_beat`.
    """
    model, best, damping, idle = start, None, 0.0, 0
    rank, unknowns = start.dynamics.rank, start.dynamics.unknowns
    stride, was_falling = np.ones((2, rank)), np.zeros((2, rank), dtype=bool)
    work = unknowns**2 * (problem.samples * rank / 2 + unknowns)
    for iteration in range(int(np.clip(_MOST_WORK / work, 4, _MOST_ITERATIONS))):
        filtered = Filter(problem, model)
        if not filtered.succeeded:
            break
        system = _NormalEquations(filtered)
        alpha = np.array([precisions.get(name, 1.0) for name in system.names])[system.index]
        if not isinstance(problem.prior, str):
            alpha = np.full(unknowns, max(problem.prior**2, _PRECISIONS[0]))
        root = system.root(alpha)
        factor = lapack.dtrtri(root)[0]
        merit = system.misfit + alpha @ system.x**2
        evidence = filtered.log_determinant - merit / 2 + np.log(alpha).sum() / 2 - np.log(root.diagonal()).sum()
        if not np.isfinite(evidence):
            break
        gain = evidence - best.evidence if best else np.inf
        if gain > 0:
            best = Fit(model, precisions, float(evidence), system.unit[:, None] * factor, iteration > 0)
        assert best is not None
        idle = idle + 1 if gain < _SETTLED * rank * max(1, problem.samples / _USUAL_SAMPLES) else 0
        if idle >= (2 if gain >= 0 else 3) or (iteration >= 3 and best.evidence + 10 * abs(gain) < to_beat):
            break

        step = system.step(root, alpha)
        for _ in range(8):
            trial = system.step(system.root(alpha + damping), alpha) if damping else step
            operators = (system.centre + (system.x + trial) * system.unit).reshape(rank, -1)
            if filtered.misfit(operators) + alpha @ (system.x + trial) ** 2 <= merit:
                damping = damping / 10 if damping > 1 else 0.0
                break
            damping = max(10 * damping, 1.0, 1e-5 * float(np.median(system.curvature.diagonal())))
        else:
            operators, trial, damping = model.operators, np.zeros(unknowns), 0.0
        ratios, variances = filtered.smooth(trial * system.unit, system.unit[:, None] * factor)
        weights = np.stack([filtered.doubt, np.ones_like(filtered.doubt)])
        seen, expected = np.sum(weights * ratios**2, axis=1), np.sum(weights * variances, axis=1)
        update = np.divide(seen, expected, out=np.ones_like(seen), where=expected > 1e-9 * seen)
        # A variance on its way to zero creeps, so an update that keeps its direction is raised to a growing power.
        stride = np.where((update < 1) & was_falling & (gain > 0), np.minimum(2 * stride, _LONGEST_STRIDE), 1.0)
        was_falling = update < 1
        update = np.clip(update**stride, 1 / _LARGEST_UPDATE, _LARGEST_UPDATE)
        alpha = system.reweighted(alpha, factor, step)
        precisions = dict(zip(system.names[system.index].tolist(), alpha.tolist(), strict=True))
        model = within_limits(
            StateSpaceModel(
                start.dynamics, operators, model.measurement_noise * update[0], model.process_noise * update[1]
            ),
            problem,
        )
        del filtered, system
    return best
