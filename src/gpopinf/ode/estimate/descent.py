"""Bounded least squares, in coordinates that are logarithmic away from zero and linear near it."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.runtime.arrays import Array

_KNEE = 0.01  # of an unknown's scale
_FURTHEST = 25.0  # from the knee, in natural logarithms
_HUGE = 1e50
_STEEPEST = 1e100  # the square of a derivative must not overflow, even after the noise has been estimated anew


def descend(
    residuals: Callable[[Array], tuple[Array, Array]],
    start: Array,
    scale: Array,
    bounds: tuple[Array, Array],
    tolerance: float,
    evaluations: int,
    step_tolerance: float = 1.0,
) -> tuple[Array, float]:
    """Minimise ‖r(x)‖², where `residuals` gives r and ∂r/∂x. The sum is ∞ if r(start) is not finite.

    It stops when the sum or the step changes by less than `tolerance`; a narrow valley needs a finer `step_tolerance`.
    """
    knee = _KNEE * np.where(start != 0, np.minimum(scale, 10 * np.abs(start)), scale)
    low, high = (np.arcsinh(bound / knee) for bound in bounds)
    origin = np.clip(np.arcsinh(start / knee), low, high)
    origin -= 1  # SciPy's first trust region is as large as its start, which is then one in each coordinate

    @lru_cache(maxsize=1)
    def evaluate(shift: tuple[float, ...]) -> tuple[Array, Array]:
        z = np.clip(origin + shift, origin - _FURTHEST, origin + _FURTHEST)
        with np.errstate(all="ignore"):
            values, jacobian = residuals(knee * np.sinh(z))
            in_range = (np.abs(jacobian) < _STEEPEST).all()
            jacobian = jacobian * (knee * np.cosh(z))
        usable = in_range and (np.abs(values) < _HUGE).all() and (np.abs(jacobian) < _HUGE).all()
        return (values if usable else np.full(len(values), np.inf)), jacobian

    first = np.ones(len(start))
    box = np.minimum(low - origin, first), np.maximum(high - origin, first)
    first = np.clip(first, box[0] + 1e-8, box[1] - 1e-8)
    if not np.isfinite(evaluate(tuple(first))[0]).all():
        return start, np.inf
    idle = ~evaluate(tuple(first))[1].any(axis=0)
    with np.errstate(all="ignore"):
        result = least_squares(
            lambda shift: evaluate(tuple(shift))[0].copy(),
            first,
            lambda shift: evaluate(tuple(shift))[1].copy(),
            bounds=box,
            ftol=tolerance,
            xtol=min(tolerance, step_tolerance),
            gtol=1e-14,
            max_nfev=evaluations,
        )
    z = np.clip(origin + result.x, origin - _FURTHEST, origin + _FURTHEST)
    idle &= ~result.jac.any(axis=0)  # SciPy lets an unknown that changes nothing wander
    return np.clip(np.where(idle, start, knee * np.sinh(z)), *bounds), 2 * float(result.cost)


def fit_measurements(
    likelihood: Likelihood, start: Array, *, fine: bool = False, share: float = 1.0, held: Sequence[int] = ()
) -> tuple[Array, float]:
    """The best x near `start`, and its χ², for the measurements in the first `share` of the span.

    The unknowns whose indices are `held` stay as they are.
    """
    problem = likelihood.problem
    reach = np.inf if share == 1 else share * problem.span
    used = problem.with_priors(problem.elapsed <= reach * (1 - 1e-12))
    is_held = np.isin(np.arange(len(start)), held)

    def residuals(x: Array) -> tuple[Array, Array]:
        values, jacobian = likelihood.linearise(np.where(is_held, start, x), fine=fine, reach=reach)
        jacobian[:, list(held)] = 0
        return values[used], jacobian[used]

    tolerance, evaluations = (1e-9, 100) if fine else (1e-4, 60 if share == 1 else 15)
    return descend(residuals, start, problem.scale, (problem.lower, problem.upper), tolerance, evaluations)
