"""A polynomial model fitted to trajectories, by the errors of its one-step predictions.

    dq/dt = O d(q, u) + w,    y = q + v,    O[i, j] ~ N(about 0, unit_j² / α[group of i, j])

The drift w stands for what the model leaves out. An extended Kalman filter follows the data, so a poor O
cannot lose the phase; as the drift's variance goes to zero this becomes a plain trajectory fit.
Levenberg–Marquardt moves O, and MacKay's updates move α and the variances of v and w up the evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, lapack

from gpopinf.arrays import Array
from gpopinf.compiled.kalman import Gains, run_filter, run_smoother
from gpopinf.dynamics.integrate import make_control
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.io.series import Trajectory
from gpopinf.rom.units import Units

_PRECISIONS = (1e-4, 1e10)
# The least sd of v, beside the state's size. With none, the filter would restart from each exact snapshot and
# never meet the model's instabilities. A model that proves exact goes on to what the integrator can resolve.
COARSE, FINE = 2e-3, 1e-5
_LARGEST_UPDATE = 30.0
_LONGEST_STRIDE = 8.0
_PROBES = 64
_SETTLED = 0.02  # gain in log evidence, per state, below which an iteration changes nothing that matters
_USUAL_SAMPLES = 200  # beyond which that gain grows in proportion
_MOST_ITERATIONS = 40
_MOST_WORK = 1.5e12  # multiply-adds; the iterations of a very large fit are cut to this


@dataclass(frozen=True)
class Guess:
    """Where a fit starts, or has got to."""

    structure: Polynomial
    operators: Array  # (r, d)
    precisions: dict[str, float]
    noise: Array  # (r,), the variance of v
    drift: Array  # (r,), the variance that w adds in unit time


@dataclass(frozen=True)
class Fit:
    guess: Guess
    evidence: float
    factor: Array  # (r·d, r·d): the covariance of O is factor @ factor.T
    improved: bool


@dataclass(frozen=True)
class Problem:
    trajectories: Sequence[Trajectory]
    units: Units
    integrator: str = "auto"
    prior: str | float = "operator"  # one α per operator, one for all ("scalar"), or a fixed √α
    resolution: float = COARSE

    @property
    def samples(self) -> int:
        return sum(len(trajectory.times) for trajectory in self.trajectories)

    @property
    def step(self) -> float:
        """The longest time for which w is held constant."""
        spacing = np.median(np.concatenate([np.diff(np.unique(each.times)) for each in self.trajectories]))
        return float(max(self.units.time, 1.1 * spacing))

    def groups(self, structure: Polynomial) -> Array:
        """(r·d,): the name of each entry's α. A's diagonal, each mode's own decay, has its own."""
        names = np.tile(np.array(structure.groups), (structure.rank, 1))
        if self.prior != "operator":
            return np.full(names.size, "*")
        if "A" in structure.operators:
            np.fill_diagonal(names[:, structure.groups.index("A") :], "a")
        return names.ravel()


class Filter:
    """The filter along every trajectory, linearised at one guess."""

    def __init__(self, problem: Problem, guess: Guess) -> None:
        rank = guess.structure.rank
        self.problem, self.guess = problem, guess
        self.nodes = [_nodes(trajectory, problem.step) for trajectory in problem.trajectories]
        self._fields = [guess.structure.field(trajectory.signal) for trajectory in problem.trajectories]
        size = np.full(rank, problem.units.state)
        rtol = float(np.clip(0.03 * np.sqrt(guess.noise.min()) / problem.units.state, 1e-7, 1e-4))
        self._control = make_control(size, rtol=rtol, radius=1e3 * size, max_steps=2000, method=problem.integrator)
        edges = np.cumsum([0] + [len(times) for times, _ in self.nodes])
        self.rows = [slice(first, last) for first, last in zip(edges[:-1], edges[1:], strict=True)]
        self._gains = np.zeros((4, edges[-1], rank, rank))
        self.observed = np.concatenate([~np.isnan(y[:, 0]) for _, y in self.nodes])
        self.columns = np.zeros((edges[-1], rank, 1 + guess.operators.size))
        self.ends = self._run(guess.operators, self.columns)
        diagonal = np.einsum("nii->ni", self._gains[0])
        self.log_determinant = float(np.log(diagonal[diagonal > 0]).sum())  # of the whitening

    def _run(self, operators: Array, columns: Array) -> list[tuple[Array, Array]]:
        theta, guess = np.array(operators, dtype=float).reshape(-1, 1), self.guess
        return [
            run_filter(field, self._control, theta, times, y, guess.noise, guess.drift, self.gains(k), columns[rows])
            for k, (field, (times, y), rows) in enumerate(zip(self._fields, self.nodes, self.rows, strict=True))
        ]

    def gains(self, trajectory: int) -> Gains:
        return Gains(*self._gains[:, self.rows[trajectory]])

    def misfit(self, operators: Array) -> float:
        """The sum of squared whitened innovations of other operators, at these gains."""
        innovations = np.zeros((*self.columns.shape[:2], 1))
        ends = self._run(operators, innovations)
        return float(np.sum(innovations**2)) if _finite(ends) else np.inf

    def smooth(self, step: Array, factor: Array) -> tuple[Array, Array]:
        """`run_smoother` over all the nodes, after O has moved by `step`, with covariance factor @ factor.T."""
        if len(factor) > _PROBES:  # a few random directions estimate the variance that O explains
            factor = factor @ np.random.default_rng(0).choice([-1.0, 1.0], (len(factor), _PROBES)) / np.sqrt(_PROBES)
        directions = np.zeros((1 + len(step), 1 + factor.shape[1]))
        directions[0, 0], directions[1:, 0], directions[1:, 1:] = 1.0, step, factor
        columns = (self.columns.reshape(-1, 1 + len(step)) @ directions).reshape(*self.columns.shape[:2], -1)
        parts = [run_smoother(self.gains(k), columns[rows]) for k, rows in enumerate(self.rows)]
        ratios, variances = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
        return ratios, variances


def _finite(ends: Sequence[tuple[Array, Array]]) -> bool:
    return all(np.isfinite(state).all() for state, _ in ends)


def _nodes(trajectory: Trajectory, step: float) -> tuple[Array, Array]:
    """The observations, with unobserved nodes in any gap longer than `step`."""
    gaps = np.diff(trajectory.times)
    pieces = np.clip(np.ceil(gaps / step), 1, 200).astype(int)
    position = np.append(0, np.cumsum(pieces))
    y = np.full((position[-1] + 1, trajectory.values.shape[1]), np.nan)
    y[position] = trajectory.values
    return np.interp(np.arange(len(y)), position, trajectory.times), y


def _prior_mean(problem: Problem, guess: Guess) -> Array:
    """Zero, but for the decay that keeps each mode's variance steady against its drift."""
    mean = np.zeros_like(guess.operators)
    if "A" in guess.structure.operators:
        variance = np.concatenate([each.values for each in problem.trajectories]).var(axis=0) + guess.noise
        decay = np.minimum(guess.drift / (2 * variance), 2 / problem.step)
        np.fill_diagonal(mean[:, guess.structure.groups.index("A") :], -decay)
    return mean


class _NormalEquations:
    """The linearised problem in x, the operators less their prior mean, in natural units: ‖e + J δ‖² + Σ α (x + δ)²."""

    def __init__(self, filtered: Filter) -> None:
        problem, structure = filtered.problem, filtered.guess.structure
        self.unit = np.tile(problem.units.of_operators(structure), structure.rank)
        self.centre = _prior_mean(problem, filtered.guess).ravel()
        self.x = (filtered.guess.operators.ravel() - self.centre) / self.unit
        self.names, self.index = np.unique(problem.groups(structure), return_inverse=True)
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
        return np.clip(np.maximum(determined, 1e-12) / np.maximum(size, 1e-30), *_PRECISIONS)[self.index]


def fit_trajectories(problem: Problem, start: Guess, to_beat: float = -np.inf) -> Fit | None:
    """The iterate with the best evidence, which is `start` if none is better. None if `start` cannot be filtered.

    The fit is abandoned once its progress shows that it will not reach the evidence `to_beat`.
    """
    guess, best, damping, idle = start, None, 0.0, 0
    rank, unknowns = start.structure.rank, start.structure.unknowns
    stride, was_falling = np.ones((2, rank)), np.zeros((2, rank), dtype=bool)
    work = unknowns**2 * (problem.samples * rank / 2 + unknowns)
    for iteration in range(int(np.clip(_MOST_WORK / work, 4, _MOST_ITERATIONS))):
        filtered = Filter(problem, guess)
        if not _finite(filtered.ends):
            break
        system = _NormalEquations(filtered)
        alpha = np.array([guess.precisions.get(name, 1.0) for name in system.names])[system.index]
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
            best = Fit(guess, float(evidence), system.unit[:, None] * factor, iteration > 0)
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
            operators, trial, damping = guess.operators, np.zeros(unknowns), 0.0
        ratios, variances = filtered.smooth(trial * system.unit, system.unit[:, None] * factor)
        seen, expected = np.sum(ratios**2, axis=1), np.sum(variances, axis=1)
        update = np.divide(seen, expected, out=np.ones_like(seen), where=expected > 1e-9 * seen)
        # A variance on its way to zero creeps, so an update that keeps its direction is raised to a growing power.
        stride = np.where((update < 1) & was_falling & (gain > 0), np.minimum(2 * stride, _LONGEST_STRIDE), 1.0)
        was_falling = update < 1
        update = np.clip(update**stride, 1 / _LARGEST_UPDATE, _LARGEST_UPDATE)
        alpha = system.reweighted(alpha, factor, step)
        precisions = dict(zip(system.names[system.index].tolist(), alpha.tolist(), strict=True))
        guess = within_limits(
            Guess(start.structure, operators, precisions, guess.noise * update[0], guess.drift * update[1]),
            problem,
        )
        del filtered, system
    return best


def within_limits(guess: Guess, problem: Problem) -> Guess:
    size, time = problem.units.state**2, problem.units.time
    return replace(
        guess,
        noise=np.clip(guess.noise, problem.resolution**2 * size, 100 * size),
        drift=np.clip(guess.drift, FINE**2 * size / time, 1e4 * size / time),
    )
