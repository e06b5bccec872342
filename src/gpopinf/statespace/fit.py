"""A polynomial model fitted to trajectories, by the errors of its one-step predictions.

    dq/dt = O d(q, u) + w,    y = q + v,    O[i, j] ~ N(about 0, unit_j² / α[group of i, j])

The process noise w stands for what the model leaves out. An extended Kalman filter follows the data, so a poor O
cannot lose the phase; as the process noise's variance goes to zero this becomes a plain trajectory fit.
Levenberg–Marquardt moves O, and MacKay's updates move α and the variances of v and w up the evidence.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.threads import stop_if_abandoned
from gpopinf.statespace.filter import Filter
from gpopinf.statespace.normal_equations import PRECISIONS, NormalEquations
from gpopinf.statespace.problem import Problem, within_limits

_LARGEST_UPDATE = 30.0
_LONGEST_STRIDE = 8.0
_SETTLED = 0.02  # gain in log evidence, per state, below which an iteration changes nothing that matters
_USUAL_SAMPLES = 200  # beyond which that gain grows in proportion
_MOST_ITERATIONS = 40
_LARGE = 2000  # unknowns, past which the posterior's factor is kept in single precision
_MOST_WORK = 1.5e12  # multiply-adds; the iterations of a very large fit are cut to this


@dataclass(frozen=True)
class Fit:
    """The most probable model, and Laplace's approximation about it."""

    model: StateSpaceModel
    precisions: dict[str, float]  # α, by group
    evidence: float
    factor: Array  # (r·d, r·d): the covariance of O is factor @ factor.T
    converged: bool = False  # rather than stopped
    persistence: float = 0.0  # as the filter's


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
    rows = problem.samples * (2 if problem.suits_quadrature(start.dynamics) else rank / 2)
    work = unknowns**2 * (rows + unknowns / 3)
    for iteration in range(int(np.clip(_MOST_WORK / work, 4, _MOST_ITERATIONS))):
        stop_if_abandoned()
        filtered = Filter(problem, model)
        if not filtered.succeeded:
            break
        system = NormalEquations(filtered)
        alpha = system.precisions(precisions)
        if not isinstance(problem.prior, str):
            alpha = np.full(unknowns, max(problem.prior**2, PRECISIONS[0]))
        root = system.root(alpha)
        merit = system.misfit + alpha @ system.x**2
        evidence = filtered.log_determinant - merit / 2 + np.log(alpha).sum() / 2 - np.log(root.diagonal()).sum()
        if not np.isfinite(evidence):
            break
        step, factor = system.step(root, alpha), lapack.dtrtri(root, overwrite_c=True)[0]
        next_alpha = system.reweighted(alpha, factor, step)
        factor *= system.unit[:, None]
        factor = factor.astype(np.float32) if unknowns > _LARGE else factor
        del root
        gain = evidence - best.evidence if best else np.inf
        if gain > 0:
            best = Fit(model, precisions, float(evidence), factor, persistence=filtered.persistence)
        assert best is not None
        idle = idle + 1 if gain < _SETTLED * rank * max(1, problem.samples / _USUAL_SAMPLES) else 0
        if idle >= (2 if gain >= 0 else 3):
            return replace(best, converged=True)
        if iteration >= 3 and best.evidence + 10 * abs(gain) < to_beat:
            break

        for _ in range(8):
            trial = system.step(system.root(alpha + damping), alpha) if damping else step
            operators = (system.centre + (system.x + trial) * system.unit).reshape(rank, -1)
            if filtered.misfit(operators) + alpha @ (system.x + trial) ** 2 <= merit:
                damping = damping / 10 if damping > 1 else 0.0
                break
            damping = max(10 * damping, 1.0, 1e-5 * float(np.median(system.curvature.diagonal())))
        else:
            operators, trial, damping = model.operators, np.zeros(unknowns), 0.0
        ratios, variances = filtered.smooth(trial * system.unit, factor)
        weights = np.stack([filtered.noise_scale, np.ones_like(filtered.noise_scale)])
        seen, expected = np.sum(weights * ratios**2, axis=1), np.sum(weights * variances, axis=1)
        update = np.divide(seen, expected, out=np.ones_like(seen), where=expected > 1e-9 * seen)
        # A variance on its way to zero creeps, so an update that keeps its direction is raised to a growing power.
        stride = np.where((update < 1) & was_falling & (gain > 0), np.minimum(2 * stride, _LONGEST_STRIDE), 1.0)
        was_falling = update < 1
        update = np.clip(update**stride, 1 / _LARGEST_UPDATE, _LARGEST_UPDATE)
        precisions = dict(zip(system.names[system.index].tolist(), next_alpha.tolist(), strict=True))
        model = within_limits(
            StateSpaceModel(
                start.dynamics, operators, model.measurement_noise * update[0], model.process_noise * update[1]
            ),
            problem,
        )
        del filtered, system, factor
    return best


def smoothed_states(problem: Problem, fit: Fit) -> list[SmoothedStates]:
    """The smoothed states of each trajectory, at observations about half a natural time apart."""
    filtered = Filter(problem, fit.model)
    ratios, variances = filtered.smooth(np.zeros(len(fit.factor)), fit.factor)
    smoothed = []
    for k, ((times, y), rows) in enumerate(zip(filtered.nodes, filtered.rows, strict=True)):
        end, covariance = filtered.ends[k]
        observed = np.flatnonzero(~np.isnan(y[:, 0]))
        slots = np.floor((times[observed] - times[0]) / (problem.units.time / 2))
        kept = observed[np.unique(slots, return_index=True)[1]]
        kept = kept[times[kept] < times[-1]]
        noise = filtered.noise[rows][kept]
        mean = y[kept] - noise * ratios[0, rows][kept]
        sd = np.sqrt(np.maximum(noise - noise**2 * variances[0, rows][kept], 0))
        spectrum, vectors = np.linalg.eigh(covariance)
        end_factor = np.hstack(
            [filtered.jacobian.end(k).astype(fit.factor.dtype) @ fit.factor, vectors * np.sqrt(np.maximum(spectrum, 0))]
        )
        smoothed.append(SmoothedStates(np.append(times[kept], times[-1]), np.vstack([mean, end[:, 0]]), sd, end_factor))
    return smoothed
