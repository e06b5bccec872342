"""`gpopinf estimate --method paper`: the paper's estimate of an ODE's parameters (Section 6 and Appendix B.2).

The equations must be linear in their parameters, dq/dt = D(q, u) o. The steps are those of Algorithm 4 in
`paper/fit.py`, without a basis, and with one regression for all the states together.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.ode.equations.schema import Equations, ParsedEquations
from gpopinf.ode.equations.system import Ode
from gpopinf.ode.initial_fit import state_columns
from gpopinf.ode.messages import MESSAGES
from gpopinf.ode.stored import attach_estimates, ode_of
from gpopinf.ode.tabulate import tabulate
from gpopinf.paper.gamma_search import search_gamma
from gpopinf.paper.gp_fit import fit_gps
from gpopinf.paper.regression import (
    PAPER_DENSITY,
    add_estimates,
    add_triangles,
    begin_regression,
    begin_tuning,
    posterior_dataset,
    with_gamma,
)
from gpopinf.paper.stored import estimates_of
from gpopinf.runtime.errors import InputError
from gpopinf.settings import (
    EstimateSettings,
    GPSettings,
    PosteriorSettings,
    RegressionSettings,
    TuneSettings,
    WindowSettings,
)
from gpopinf.storage.store import stamp
from gpopinf.storage.variables import posterior_of, with_variables

_Z95 = 1.959963984540054  # the standard normal distribution's 97.5% quantile


def fit(observations: xr.Dataset, equations: Equations, settings: EstimateSettings, doses: Sequence[Any]) -> xr.Dataset:
    """GPBayesODEs: the Gaussian posterior of the parameters o, as the model that is stored."""
    series = tabulate(observations, equations, settings.section(WindowSettings), doses)
    gps = fit_gps(series, settings.section(GPSettings))
    regression = regress(gps, settings.section(RegressionSettings))
    tuning = tune(regression, settings.section(TuneSettings))
    return solve(tuning, series, settings.section(PosteriorSettings))


def regress(gps: xr.Dataset, settings: RegressionSettings) -> xr.Dataset:
    """The GPs → their estimates (Algorithm 2), and the weighted regression."""
    regression = begin_regression(gps, settings)
    check_regressible(regression)
    ode = ode_of(regression)
    columns = state_columns(regression, ode)
    assert columns is not None  # the check has refused every case in which there are none
    smoothed = add_estimates(regression, ode, columns, settings.points, PAPER_DENSITY)
    add_triangles(regression, ode, smoothed, np.full(len(columns), settings.jitter))
    return stamp(regression, "regression", settings)


def tune(regression: xr.Dataset, settings: TuneSettings) -> xr.Dataset:
    """The regression → γ* = argmin OpInfError(γ) (Algorithm 3)."""
    tuning = begin_tuning(regression, settings)
    gamma = search_gamma(tuning, ode_of(tuning), settings, "poor_ode_regression")
    return stamp(with_gamma(tuning, gamma), "tuning", settings)


def solve(tuning: xr.Dataset, series: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
    """γ* → the posterior (Algorithm 1), with its table of estimates. An ODE has no basis to take from `series`."""
    model = complete_paper(posterior_dataset(tuning))
    return stamp(model, "model", settings)


def check_regressible(gps: xr.Dataset) -> None:
    """Refuse an ODE that the paper's regression cannot estimate as it is described, and say why."""
    if obstacle := _obstacle(gps):
        raise InputError(f"--method paper cannot estimate this model: {obstacle}. Use --method refined.")


def _obstacle(gps: xr.Dataset) -> str | None:
    """The first reason why the paper's method cannot estimate this model, if there is one."""
    ode = ode_of(gps)
    if reason := _unsupported_feature(ode, is_censored="censored" in gps.attrs):
        return reason

    parsed = ode.parsed
    state_positions = [parsed.column_of(state) for state in parsed.states]
    if hidden := [state for state in parsed.states if parsed.column_of(state) is None]:
        return f"it needs a column for every state, and {', '.join(hidden)} has none"
    if extra := [name for column, name in enumerate(parsed.columns) if column not in state_positions]:
        return f"it cannot use '{extra[0]}', which is an expression or a second column of one state"
    if nonlinear := ode.nonlinear_parameters():
        return f"the equations are not linear in {', '.join(nonlinear)}"
    if bounded := [name for name, unknown in parsed.spec.parameters.items() if np.isfinite(unknown.bounds).any()]:
        return f"its Gaussian posterior cannot keep the bounds on {', '.join(bounded)}"
    for entry in parsed.initial_states:
        if any(isinstance(value, str | tuple) for value in entry.values()):
            return "it cannot use an expression as an initial state"
    for kind in map(parsed.spec.noise_of, parsed.columns):
        if kind not in ("auto", "constant"):
            return f"its GPs each have their own constant noise, not `noise: {kind}`"
    if np.isnan(gps["gp_variance"].values).any():
        return "it needs each state at three or more times in each file"
    return None


def _unsupported_feature(ode: Ode, is_censored: bool) -> str | None:
    """The reason against the first feature in use that only the refined method has, if there is one."""
    parsed = ode.parsed
    spec = parsed.spec
    has_separate_parameter = any(parameter.each for parameter in spec.parameters.values())
    has_prior = any(parameter.prior for parameter in spec.parameters.values())
    features = {
        "it has one value of each parameter, so it cannot do `each`": has_separate_parameter,
        "it has one value of each parameter, so it cannot do `varies`": spec.varying,
        "it has no `prior`": has_prior,
        "it has no `process_noise`": spec.process_noise,
        "it has no `steady_start`": spec.steady_start,
        "it cannot delay an input": ode.has_delays,
        "its GPs are smooth, so it cannot follow the jumps of `doses`": spec.doses,
        "it regresses on the states themselves, not on an increase": parsed.increases or spec.cumulated,
        "it cannot use a condition from a column; give it in --inputs": parsed.conditions,
        "its GPs cannot use a value that is only a limit": is_censored,
        "it has no profiles, from which `report` gets its intervals": parsed.derived,
    }
    for reason, is_used in features.items():
        if is_used:
            return reason
    return None


def complete_paper(model: xr.Dataset) -> xr.Dataset:
    """Add the forecasts' start, and the table of the parameters with their 95% intervals, to the posterior."""
    parsed = ode_of(model).parsed
    model, start_time = _with_initial_state(model, parsed)

    posterior = posterior_of(model)
    (mean,) = posterior.mean
    (factor,) = posterior.factor
    covariance = factor @ factor.T
    table = {}
    for name, value, sd in zip(parsed.parameters, mean, np.sqrt(covariance.diagonal()), strict=True):
        table[name] = {"mean": value, "sd": sd, "lower": value - _Z95 * sd, "upper": value + _Z95 * sd}
    attach_estimates(model, table, covariance)
    return model.assign_attrs(initial_time=start_time)


def _with_initial_state(model: xr.Dataset, parsed: ParsedEquations) -> tuple[xr.Dataset, float]:
    """The model with the state from which forecasts start, and the time of that state.

    It is the initial state of the equations as far as they give it, and otherwise the GPs' first estimate.
    """
    times, states = estimates_of(model, 0)
    stated = np.array([value if isinstance(value, float) else np.nan for value in parsed.initial_of(0).values()])
    start_time = float(model["start_time"][0])
    if start_time < times[0] and np.isnan(stated).any():
        # The GPs cannot complete a state before the data begin, so the forecast starts from theirs alone.
        start_time = times[0]
        stated = np.full(len(stated), np.nan)

    initial_state = np.where(np.isnan(stated), states[0], stated)
    state_size = np.abs(model["state_estimate"].values).max(axis=0) + np.finfo(float).tiny ** 0.25
    model = with_variables(model, initial_state=initial_state, state_size=state_size)

    if start_time == times[0]:
        _, state_sd = estimates_of(model, 0, "state_sd")
        tolerance = np.ptp(states, axis=0) / 4 + 3 * state_sd[0] + 1e-3 * np.abs(states[0])
        far_states = np.array(parsed.states)[np.abs(stated - states[0]) > tolerance]
        MESSAGES.record(model, *(Finding("initial_far", {"state": state}) for state in far_states))
    return model, start_time
