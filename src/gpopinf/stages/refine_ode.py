"""The refinement of an ODE's parameters: a fit to the measured trajectories, and its verdict."""

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.core.posterior import Posterior
from gpopinf.io.series import trajectories_of
from gpopinf.io.store import get_json, note, set_json
from gpopinf.ode.laplace import Optimum, Uncertainty, assess, fit_with_noise, root
from gpopinf.ode.noise import first_weights
from gpopinf.ode.problem import OdeProblem
from gpopinf.ode.search import Slopes, search
from gpopinf.progress import report
from gpopinf.settings import RefineSettings
from gpopinf.stages.common import estimates_of, ode_of
from gpopinf.stages.posterior import parameter_table, with_posterior

_POOR_FIT = 0.7  # the residuals' size beside the data's spread
_RIVAL_COST = 4.0  # in χ²
_RIVAL_DISTANCE = 4.0  # standard deviations


def refine_ode(start: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    report("Fitting trajectories")
    problem = OdeProblem(ode_of(start), trajectories_of(start), start["start_time"].values, settings.integrator)
    sd = first_weights(problem)
    regression = start["posterior_mean"].values[0] if "posterior_mean" in start else None
    estimates = [
        Slopes(
            *estimates_of(start, k),
            *(estimates_of(start, k, name)[1] for name in ("slope_estimate", "slope_sd")),
        )
        for k in range(len(problem.experiments) if "state_estimate" in start else 0)
    ]
    smooth = np.nan_to_num(start["gp_log_likelihood"].values - start["gp_white_log_likelihood"].values) > 3
    gp_noise = np.minimum(start["gp_noise"].values, (0.3 * problem.column_spread) ** 2)
    noise = np.where(smooth, np.maximum(gp_noise, (1e-3 * problem.column_spread) ** 2), 0)
    noise_cost = float(np.sum(noise[problem.experiment, problem.column] / sd**2))
    optima = search(problem, sd, regression, estimates, noise_cost, settings.seed)
    optimum = fit_with_noise(problem, optima[0], sd)
    uncertainty = assess(problem, optimum, settings.seed)

    x, covariance, count = optimum.x, uncertainty.covariance, len(problem.ode.groups)
    model = with_posterior(start.drop_vars("gamma", errors="ignore"), Posterior(x[None], root(covariance)[None]))
    model = model.assign(
        logarithmic=("coefficient", uncertainty.logarithmic.astype(np.int8)),
        lower_bound=("coefficient", problem.lower),
        upper_bound=("coefficient", problem.upper),
        state_size=("state", problem.state_size),
    )
    model.attrs.update(initial_time=problem.starts[0], freedom=max(3.0, float(np.median(uncertainty.freedom))))
    spread = np.sqrt(covariance.diagonal())
    rows = list(parameter_table(problem.names, x, spread, *uncertainty.interval(problem, x)).items())
    correlations = (covariance / np.outer(spread, spread))[:count, :count]
    noise_sd = {
        name: float(np.sqrt(np.mean(optimum.noise.sd[problem.column == k] ** 2)))
        for k, name in enumerate(get_json(start, "columns"))
    }
    set_json(model, parameters=dict(rows[:count]), initial_states=dict(rows[count:]), correlations=correlations)
    set_json(model, noise_sd=noise_sd)
    note(
        model,
        "warnings",
        *_warnings(problem, optimum, uncertainty),
        *_rivals(problem, optimum, uncertainty, optima),
    )
    return model


def _warnings(problem: OdeProblem, optimum: Optimum, uncertainty: Uncertainty) -> list[str]:
    warnings, x, names = [], optimum.x, np.array(problem.names)
    idle = ~optimum.jacobian.any(axis=0)
    if idle.any():
        warnings.append(
            f"no measurement depends on {', '.join(names[idle])}, so the values reported are arbitrary. "
            "Give them under `initial` or `constants`."
        )
    if len(vague := names[uncertainty.undetermined & ~idle]):
        warnings.append(
            f"the data cannot {'separate' if len(vague) > 1 else 'determine'} {', '.join(vague)}: other values fit "
            "as well, even outside the intervals. Fix one under `constants`, or measure more."
        )
    near = 1e-3 * np.sqrt(uncertainty.covariance.diagonal())
    if len(pinned := names[((x - problem.lower < near) | (problem.upper - x < near)) & ~idle]):
        warnings.append(f"{', '.join(pinned)} ended on a bound. Check the bound, and the equations.")
    misses = (problem.values - optimum.predictions) / problem.column_spread[problem.column]
    if (size := np.sqrt(np.mean(misses**2))) > _POOR_FIT:
        warnings.append(
            f"the best fit found misses the data by {size:.0%} of their spread. Check the equations, the initial "
            "state and the unit of time, or give the parameters guesses."
        )
    if uncertainty.persistence:
        warnings.append(
            f"the residuals are not independent (autocorrelation {uncertainty.persistence:.2f}), so the equations "
            "or the initial state may not describe the data. The intervals are widened for it; see `gpopinf plot`."
        )
    return warnings


def _rivals(problem: OdeProblem, optimum: Optimum, uncertainty: Uncertainty, optima: list[Array]) -> list[str]:
    """A warning if a distinct optimum, with no more negative values, fits as well."""
    others = np.array(optima)
    distance = np.abs(others - optimum.x) / np.sqrt(uncertainty.covariance.diagonal()) * ~uncertainty.undetermined
    costs = optimum.cost(problem, problem.predict(others)) - optimum.cost(problem, problem.predict(others[:1]))[0]
    for other, apart, cost in zip(others, distance > _RIVAL_DISTANCE, costs, strict=True):
        apart &= np.abs(other - others[0]) > 0.05 * np.abs(others[0])
        if apart.any() and cost < _RIVAL_COST and np.sum(other < 0) <= np.sum(optimum.x < 0):
            values = ", ".join(f"{problem.names[k]} = {other[k]:.3g}" for k in np.flatnonzero(apart))
            return [f"the data cannot separate this solution from another, with {values}. Rule one out with bounds."]
    return []
