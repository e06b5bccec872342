"""Fit a polynomial model to trajectories, by the errors of its one-step predictions (the prediction-error method).

    dq/dt = O d(q, u) + w,    y = q + v,    O[i, j] ~ N(about 0, unit_j² / α[group of i, j])

The process noise w stands for what the model leaves out. An extended Kalman filter follows the data, so a poor O
cannot lose the phase; as the process noise's variance goes to zero this becomes a plain trajectory fit.
Each iteration takes a Levenberg–Marquardt step in O. MacKay's fixed-point updates then change α and the variances of
v and w so as to raise the evidence.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.numerics import eigen_root
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.threads import stop_if_abandoned
from gpopinf.statespace.filter import Filter
from gpopinf.statespace.normal_equations import PRECISION_LIMITS, NormalEquations
from gpopinf.statespace.problem import Problem, within_limits

_LARGEST_NOISE_FACTOR = 30.0  # by which a noise variance may change in one iteration
_LARGEST_EXPONENT = 8.0  # of an accelerated update of a noise variance
_GAIN_TOLERANCE = 0.02  # in log evidence per state: a smaller gain changes nothing that matters
_USUAL_SAMPLES = 200  # beyond which that tolerance grows in proportion
_FEWEST_ITERATIONS = 4
_MOST_ITERATIONS = 40
_MOST_DAMPING_TRIALS = 8
_MOST_DOUBLE_PRECISION_UNKNOWNS = 2000  # with more, the posterior's factor is kept in single precision
_MOST_WORK = 1.5e12  # multiply-adds; the iterations of a very large fit are cut to this


@dataclass(frozen=True)
class Fit:
    """The most probable model, and the Laplace approximation about it."""

    model: StateSpaceModel
    precisions: dict[str, float]  # α, by group
    evidence: float  # in logarithm
    factor: Array  # (r·d, r·d): the covariance of O is factor @ factor.T
    converged: bool = False  # rather than stopped early
    persistence: float = 0.0  # see `Filter.persistence`


def fit_trajectories(
    problem: Problem, start: StateSpaceModel, precisions: dict[str, float], to_beat: float = -np.inf
) -> Fit | None:
    """The iterate with the best evidence, which is `start` if none is better. None if `start` cannot be filtered.

    `precisions` holds the initial α of each group, which is 1 if absent. The fit is abandoned once its progress shows
    that it will not reach the log evidence `to_beat`.
    """
    rank = start.dynamics.rank
    gain_tolerance = _GAIN_TOLERANCE * rank * max(1, problem.samples / _USUAL_SAMPLES)
    model = start
    best: Fit | None = None
    damping = 0.0
    stalled_iterations = 0
    acceleration = _NoiseAcceleration(rank)

    for iteration in range(_iteration_limit(problem, start)):
        # Linearise at the current model, and find its evidence.
        stop_if_abandoned()
        filtered = Filter(problem, model)
        if not filtered.succeeded:
            break
        system = NormalEquations(filtered)
        alpha = _entry_precisions(problem, system, precisions)
        root = system.root(alpha)
        cost = system.misfit + alpha @ system.x**2
        evidence = filtered.log_determinant - cost / 2 + np.log(alpha).sum() / 2 - np.log(root.diagonal()).sum()
        if not np.isfinite(evidence):
            break

        full_step = system.step(root, alpha)
        factor = lapack.dtrtri(root, overwrite_c=True)[0]
        next_alpha = system.reweighted(alpha, factor, full_step)
        factor *= system.unit[:, None]
        if len(factor) > _MOST_DOUBLE_PRECISION_UNKNOWNS:
            factor = factor.astype(np.float32)
        del root

        # Keep the best iterate, and decide whether to stop.
        gain = evidence - best.evidence if best else np.inf
        if gain > 0:
            best = Fit(model, precisions, float(evidence), factor, persistence=filtered.persistence)
        assert best is not None
        stalled_iterations = stalled_iterations + 1 if gain < gain_tolerance else 0
        patience = 2 if gain >= 0 else 3
        if stalled_iterations >= patience:
            return replace(best, converged=True)
        if iteration >= 3 and best.evidence + 10 * abs(gain) < to_beat:
            break

        # Update the operators, the noise variances and α.
        operators, step, damping = _levenberg_marquardt_step(filtered, system, alpha, full_step, cost, damping)
        noise_factors = _noise_factors(filtered, step * system.unit, factor)
        noise_factors = acceleration.apply(noise_factors, improved=gain > 0)
        precisions = dict(zip(system.names[system.index].tolist(), next_alpha.tolist(), strict=True))
        updated = StateSpaceModel(
            dynamics=start.dynamics,
            operators=operators,
            measurement_noise=model.measurement_noise * noise_factors[0],
            process_noise=model.process_noise * noise_factors[1],
        )
        model = within_limits(updated, problem)
        del filtered, system, factor  # They are large, so they are freed before the next ones are made.
    return best


def _iteration_limit(problem: Problem, model: StateSpaceModel) -> int:
    """The number of iterations that `_MOST_WORK` allows. Each forms JᵀJ and factorises it."""
    unknowns = model.dynamics.unknowns
    rows_per_sample = 2 if problem.suits_quadrature(model.dynamics) else model.dynamics.rank / 2
    work = unknowns**2 * (problem.samples * rows_per_sample + unknowns / 3)
    return int(np.clip(_MOST_WORK / work, _FEWEST_ITERATIONS, _MOST_ITERATIONS))


def _entry_precisions(problem: Problem, system: NormalEquations, by_group: dict[str, float]) -> Array:
    """α for each entry of O, (r·d,): that of its group, unless the problem fixes it."""
    if isinstance(problem.prior, str):
        return system.precisions(by_group)
    return np.full(len(system.x), max(problem.prior**2, PRECISION_LIMITS[0]))


def _levenberg_marquardt_step(
    filtered: Filter, system: NormalEquations, alpha: Array, full_step: Array, cost: float, damping: float
) -> tuple[Array, Array, float]:
    """Raise the `damping` until a step does not increase the `cost`. `full_step` is the step without damping.

    Returns the new operators, (r, d), the step in natural units, (r·d,), and the damping for the next iteration.
    If every trial fails, the step is zero.
    """
    model = filtered.model
    for _ in range(_MOST_DAMPING_TRIALS):
        step = system.step(system.root(alpha + damping), alpha) if damping else full_step
        trial_x = system.x + step
        operators = (system.centre + trial_x * system.unit).reshape(model.dynamics.rank, -1)
        if filtered.misfit(operators) + alpha @ trial_x**2 <= cost:
            next_damping = damping / 10 if damping > 1 else 0.0
            return operators, step, next_damping
        damping = max(10 * damping, 1.0, 1e-5 * float(np.median(system.curvature.diagonal())))
    return model.operators, np.zeros(len(full_step)), 0.0


def _noise_factors(filtered: Filter, step: Array, factor: Array) -> Array:
    """MacKay's factors on the variances of v and w, (2, r). The arguments are those of `Filter.smooth`.

    Each is the sum of squares of the smoothed disturbances, divided by its expected value.
    """
    ratios, variances = filtered.smooth(step, factor)
    weights = np.stack([filtered.noise_scale, np.ones_like(filtered.noise_scale)])
    actual = np.sum(weights * ratios**2, axis=1)
    expected = np.sum(weights * variances, axis=1)
    return np.divide(actual, expected, out=np.ones_like(actual), where=expected > 1e-9 * actual)


class _NoiseAcceleration:
    """A variance on its way to zero converges slowly, so a factor that stays below one is raised to a growing power."""

    def __init__(self, rank: int) -> None:
        self._exponents = np.ones((2, rank))
        self._was_falling = np.zeros((2, rank), dtype=bool)

    def apply(self, factors: Array, improved: bool) -> Array:
        """The accelerated `factors`, (2, r). Every exponent returns to one unless the evidence has `improved`."""
        is_falling = factors < 1
        keeps_falling = is_falling & self._was_falling & improved
        self._exponents = np.where(keeps_falling, np.minimum(2 * self._exponents, _LARGEST_EXPONENT), 1.0)
        self._was_falling = is_falling
        return np.clip(factors**self._exponents, 1 / _LARGEST_NOISE_FACTOR, _LARGEST_NOISE_FACTOR)


def smoothed_states(problem: Problem, fit: Fit) -> list[SmoothedStates]:
    """The smoothed states of each trajectory, at observations about half of `Units.time` apart, and at its end."""
    filtered = Filter(problem, fit.model)
    ratios, variances = filtered.smooth(np.zeros(len(fit.factor)), fit.factor)
    smoothed = []
    for k, ((times, values), rows) in enumerate(zip(filtered.nodes, filtered.rows, strict=True)):
        # Keep the first observation in each interval, except at the end.
        observed = np.flatnonzero(~np.isnan(values[:, 0]))
        intervals = np.floor((times[observed] - times[0]) / (problem.units.time / 2))
        kept = observed[np.unique(intervals, return_index=True)[1]]
        kept = kept[times[kept] < times[-1]]

        # q = y − v, and the smoother gives the moments of v.
        noise = filtered.noise[rows][kept]
        mean = values[kept] - noise * ratios[0, rows][kept]
        sd = np.sqrt(np.maximum(noise - noise**2 * variances[0, rows][kept], 0))

        # The last state is uncertain through the operators, and also for fixed operators.
        end, end_covariance = filtered.ends[k]
        operator_factor = filtered.jacobian.end(k).astype(fit.factor.dtype) @ fit.factor
        states = SmoothedStates(
            times=np.append(times[kept], times[-1]),
            mean=np.vstack([mean, end[:, 0]]),
            sd=sd,
            end_factor=np.hstack([operator_factor, eigen_root(end_covariance)]),
        )
        smoothed.append(states)
    return smoothed
