"""A start for the fit to a longer record, from the fit to its beginning; and whether the two agree."""

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.ode.estimate.descent import descend, fit_measurements
from gpopinf.ode.estimate.diagnosis import POOR_FIT, relative_miss
from gpopinf.ode.estimate.laplace import Optimum
from gpopinf.ode.estimate.noise import first_weights
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.runtime.arrays import Array

_STAGES = 4  # in which the later measurements are added, so that a drifting phase is followed
_MOVED = 5.0  # standard deviations
_WORSE = 2.0  # the variance that the misses gain, or share from one time to the next, beside that of the noise


def carried_on(problem: OdeProblem, x: Array, new: Array) -> Array | None:
    """The optimum near x, or None if that fits poorly. `new`, (measurements,), marks the later ones."""
    weights, bounds = first_weights(problem), (problem.lower, problem.upper)
    with np.errstate(all="ignore"):
        for reach in np.unique(np.quantile(problem.elapsed[new], np.arange(1, _STAGES) / _STAGES)):
            rows = ~new | (problem.elapsed <= reach)

            def residuals(trial: Array, rows: Array = rows) -> tuple[Array, Array]:
                values, jacobian = weights.linearise(trial, fine=False, reach=problem.elapsed[rows].max() * (1 + 1e-9))
                return values[problem.with_priors(rows)], jacobian[problem.with_priors(rows)]

            x = descend(residuals, x, problem.scale, bounds, 1e-3, 15)[0]
        x = fit_measurements(weights, x)[0]
        return x if relative_miss(problem, problem.predict(x[None])[0]) <= POOR_FIT / 2 else None


def disagreement(
    optimum: Optimum,
    new: Array,
    noise_sd: Array,
    before: dict[str, dict[str, float]],
    after: dict[str, dict[str, float]],
) -> list[Finding]:
    """`noise_sd`, (columns,), and the table of parameters `before` are the earlier fit's. NaN marks a new column."""
    problem, variance = optimum.noise.likelihood.problem, optimum.noise.likelihood.variance(optimum.predictions)
    for column in np.flatnonzero(noise_sd > 0):
        old, later = ((problem.column == column) & each for each in (~new, new))
        misses = optimum.residuals * np.sqrt(variance[old].mean()) / noise_sd[column]
        first, second = (each[later[problem.neighbours[0]]] for each in problem.neighbours)
        shared = np.sum(misses[first] * misses[second]) - 3 * np.linalg.norm(misses[first] * misses[second]) / 2
        lone = 0 < later.sum() < 4 and np.abs(misses[later]).max() > _MOVED
        if np.mean(misses[old] ** 2) > 1 + _WORSE or shared > _WORSE * len(first) or lone:
            how = Finding("no_joint_fit", {"name": problem.ode.parsed.columns[column]})
            return [Finding("contradicted", {"how": how})]
    for name, row in before.items():
        shift = after[name]["mean"] - row["mean"]
        reach = row["upper" if shift > 0 else "lower"]
        sd = np.inf if reach is None else max(abs(reach - row["mean"]) / 2, row["sd"] or 0)
        if abs(shift) > _MOVED * sd > 0:
            return [
                Finding("contradicted", {"how": Finding("moved_estimate", {"name": name, "ratio": abs(shift) / sd})})
            ]
    return []
