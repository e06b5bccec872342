"""Bounded nonlinear least squares, in coordinates that are logarithmic away from zero and linear near it.

The coordinates are z = asinh(x / knee). So an unknown can move by orders of magnitude, and can still change its sign.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.runtime.arrays import Array

_KNEE = 0.01  # relative to an unknown's scale
_LONGEST_MOVE = 25.0  # in z
_LARGEST_VALUE = 1e50  # of a residual, or of its derivative by z
_LARGEST_DERIVATIVE = 1e100  # by x. Its square must not overflow, even after the noise has been estimated anew.


def descend(
    residuals: Callable[[Array], tuple[Array, Array]],
    start: Array,
    scale: Array,
    bounds: tuple[Array, Array],
    tolerance: float,
    evaluations: int,
    step_tolerance: float = 1.0,
) -> tuple[Array, float]:
    """Minimise ‖r(x)‖² by SciPy's trust-region method, where `residuals` gives r and ∂r/∂x. Returns x and ‖r(x)‖².

    The sum is ∞ if r(start) is not finite. `scale` is the typical size of each unknown. The descent stops when the sum
    or the step changes by less than `tolerance`; a narrow valley needs a finer `step_tolerance`.
    """
    knee = _KNEE * np.where(start != 0, np.minimum(scale, 10 * np.abs(start)), scale)
    lowest_z = np.arcsinh(bounds[0] / knee)
    highest_z = np.arcsinh(bounds[1] / knee)

    # SciPy's first trust region is as large as its start. So it is given z − origin, which starts at one throughout.
    origin = np.clip(np.arcsinh(start / knee), lowest_z, highest_z)
    origin -= 1
    ones = np.ones(len(start))
    lowest_shift = np.minimum(lowest_z - origin, ones)
    highest_shift = np.maximum(highest_z - origin, ones)
    first_shift = np.clip(ones, lowest_shift + 1e-8, highest_shift - 1e-8)

    # SciPy asks for the residuals and the Jacobian separately, but one integration gives both.
    @lru_cache(maxsize=1)
    def evaluate(shift: tuple[float, ...]) -> tuple[Array, Array]:
        z = np.clip(origin + shift, origin - _LONGEST_MOVE, origin + _LONGEST_MOVE)
        with np.errstate(all="ignore"):
            values, jacobian = residuals(knee * np.sinh(z))
            is_in_range = (np.abs(jacobian) < _LARGEST_DERIVATIVE).all()
            jacobian = jacobian * (knee * np.cosh(z))
        if is_in_range and (np.abs(values) < _LARGEST_VALUE).all() and (np.abs(jacobian) < _LARGEST_VALUE).all():
            return values, jacobian
        return np.full(len(values), np.inf), jacobian

    first_values, first_jacobian = evaluate(tuple(first_shift))
    if not np.isfinite(first_values).all():
        return start, np.inf
    with np.errstate(all="ignore"):
        result = least_squares(
            lambda shift: evaluate(tuple(shift))[0].copy(),
            first_shift,
            lambda shift: evaluate(tuple(shift))[1].copy(),
            bounds=(lowest_shift, highest_shift),
            ftol=tolerance,
            xtol=min(tolerance, step_tolerance),
            gtol=1e-14,
            max_nfev=evaluations,
        )

    # SciPy lets an unknown that changes nothing wander, so such an unknown is put back at its start.
    has_no_effect = ~first_jacobian.any(axis=0) & ~result.jac.any(axis=0)
    z = np.clip(origin + result.x, origin - _LONGEST_MOVE, origin + _LONGEST_MOVE)
    x = np.where(has_no_effect, start, knee * np.sinh(z))
    return np.clip(x, *bounds), 2 * float(result.cost)


def fit_measurements(
    likelihood: Likelihood, start: Array, *, fine: bool = False, share: float = 1.0, fixed: Sequence[int] = ()
) -> tuple[Array, float]:
    """The best x near `start`, and its χ², for the measurements in the first `share` of the span.

    The unknowns whose indices are `fixed` stay as they are. A fit that is not `fine` is a rough one, for a search.
    """
    problem = likelihood.problem
    reach = np.inf if share == 1 else share * problem.span
    rows = problem.with_priors(problem.elapsed <= reach * (1 - 1e-12))
    is_fixed = np.isin(np.arange(len(start)), fixed)

    def residuals(x: Array) -> tuple[Array, Array]:
        values, jacobian = likelihood.linearise(np.where(is_fixed, start, x), fine=fine, reach=reach)
        jacobian[:, list(fixed)] = 0
        return values[rows], jacobian[rows]

    if fine:
        tolerance = 1e-9
        evaluations = 100
    else:
        tolerance = 1e-4
        evaluations = 60 if share == 1 else 15
    return descend(residuals, start, problem.scale, (problem.lower, problem.upper), tolerance, evaluations)
