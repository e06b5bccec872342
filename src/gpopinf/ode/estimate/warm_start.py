"""A start for the fit to a longer record, from the fit to its beginning; and a check that the two fits agree."""

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.ode.estimate.descent import descend, fit_measurements
from gpopinf.ode.estimate.diagnosis import SUSPECT_FIT, relative_error_at
from gpopinf.ode.estimate.laplace import Optimum
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.noise import provisional_likelihood
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

_STAGES = 4  # in which the new measurements are added, so that a drifting phase is followed
_LARGEST_DEVIATION = 5.0  # in standard deviations, of an estimate or of a single error
_MOST_EXCESS_VARIANCE = 2.0  # that the errors may gain, or share from one time to the next, relative to the noise's


def refit_from_earlier(problem: OdeProblem, x: Array, new: Array) -> Array | None:
    """The optimum near the earlier x, or None if that fits poorly. `new`, (measurements,), marks the added ones."""
    weights = provisional_likelihood(problem)
    with np.errstate(all="ignore"):
        stage_ends = np.unique(np.quantile(problem.elapsed[new], np.arange(1, _STAGES) / _STAGES))
        for end in stage_ends:
            x = _fit_rows(weights, x, ~new | (problem.elapsed <= end))
        x, _ = fit_measurements(weights, x)
        return x if relative_error_at(problem, x) <= SUSPECT_FIT else None


def _fit_rows(weights: Likelihood, start: Array, rows: Array) -> Array:
    """A rough fit to the measurements in the mask `rows`."""
    problem = weights.problem
    reach = problem.elapsed[rows].max() * (1 + 1e-9)
    residual_rows = problem.with_priors(rows)

    def residuals(x: Array) -> tuple[Array, Array]:
        values, jacobian = weights.linearise(x, fine=False, reach=reach)
        return values[residual_rows], jacobian[residual_rows]

    return descend(residuals, start, problem.scale, (problem.lower, problem.upper), 1e-3, 15)[0]


def disagreement(
    optimum: Optimum,
    new: Array,
    noise_sd: Array,
    before: dict[str, dict[str, float]],
    after: dict[str, dict[str, float]],
) -> list[Finding]:
    """A warning if the `new` measurements contradict the earlier fit, and otherwise an empty list.

    `noise_sd`, (columns,), is the earlier fit's, and is NaN for a new column. `before` and `after` are the tables of
    parameters of the earlier fit and of the new `optimum`.
    """
    for column in np.flatnonzero(noise_sd > 0).tolist():
        if _has_no_joint_fit(optimum, new, column, noise_sd[column]):
            reason = Finding("no_joint_fit", {"name": optimum.problem.ode.parsed.columns[column]})
            return [Finding("contradicted", {"how": reason})]

    for name, earlier in before.items():
        shift = after[name]["mean"] - earlier["mean"]

        # The interval may be lopsided, so the limit on the side of the shift counts. It is None if it is open.
        limit = earlier["upper" if shift > 0 else "lower"]
        sd = np.inf if limit is None else max(abs(limit - earlier["mean"]) / 2, earlier["sd"] or 0)
        if sd > 0 and abs(shift) > _LARGEST_DEVIATION * sd:
            reason = Finding("moved_estimate", {"name": name, "ratio": abs(shift) / sd})
            return [Finding("contradicted", {"how": reason})]
    return []


def _has_no_joint_fit(optimum: Optimum, new: Array, column: int, earlier_sd: float) -> bool:
    """Whether the errors in one column show that no x fits both its old and its `new` measurements."""
    problem = optimum.problem
    is_old = (problem.column == column) & ~new
    is_new = (problem.column == column) & new

    # The errors, in units of the earlier fit's noise.
    variance = optimum.noise.likelihood.variance(optimum.predictions)
    errors = optimum.residuals * np.sqrt(variance[is_old].mean()) / earlier_sd
    old_fit_is_worse = np.mean(errors[is_old] ** 2) > 1 + _MOST_EXCESS_VARIANCE

    # Successive new errors share a systematic part. Its sum is reduced by a margin for chance.
    earlier, later = problem.neighbours
    is_new_pair = is_new[earlier]
    products = errors[earlier[is_new_pair]] * errors[later[is_new_pair]]
    shared_variation = np.sum(products) - 3 * np.linalg.norm(products) / 2
    new_errors_are_systematic = shared_variation > _MOST_EXCESS_VARIANCE * len(products)

    # A few new measurements can show that only by their size.
    has_outlier = 0 < is_new.sum() < 4 and np.abs(errors[is_new]).max() > _LARGEST_DEVIATION
    return bool(old_fit_is_worse or new_errors_are_systematic or has_outlier)
