"""What the paper's method needs of an ODE, and what it reports."""

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.errors import InputError
from gpopinf.io.models.ode import attach_estimates, ode_of
from gpopinf.io.models.stored import posterior_of, with_variables
from gpopinf.io.series import estimates_of
from gpopinf.stages.messages import record

_Z95 = 1.959963984540054


def check_regressible(gps: xr.Dataset) -> None:
    """Refuse an ODE that the paper's regression cannot estimate as it is described, and say why."""
    if obstacle := _obstacle(gps):
        raise InputError(f"--method paper cannot estimate this model: {obstacle}. Use --method refined.")


def _obstacle(gps: xr.Dataset) -> str | None:
    ode = ode_of(gps)
    parsed = ode.parsed
    if hidden := [state for state in parsed.states if parsed.column_of(state) is None]:
        return f"it needs a column for every state, and {', '.join(hidden)} has none"
    if extra := [name for k, name in enumerate(parsed.columns) if k not in map(parsed.column_of, parsed.states)]:
        return f"it cannot use '{extra[0]}', which is an expression or a second column of one state"
    if nonlinear := ode.nonlinear_parameters():
        return f"the equations are not linear in {', '.join(nonlinear)}"
    if bounded := [name for name, unknown in parsed.spec.parameters.items() if np.isfinite(unknown.bounds).any()]:
        return f"its Gaussian posterior cannot keep the bounds on {', '.join(bounded)}"
    if any(isinstance(value, str | tuple) for entry in parsed.initial_states for value in entry.values()):
        return "it cannot use an expression as an initial state"
    if parsed.spec.noise not in ("auto", "constant"):
        return f"its GPs each have their own constant noise, not `noise: {parsed.spec.noise}`"
    if np.isnan(gps["gp_variance"].values).any():
        return "it needs each state at three or more times in each file"
    return None


def complete_paper(model: xr.Dataset) -> xr.Dataset:
    """Forecasts start from the initial state as far as it is given, and otherwise from the GPs'."""
    parsed, (times, states) = ode_of(model).parsed, estimates_of(model, 0)
    given = np.array([value if isinstance(value, float) else np.nan for value in parsed.initial_of(0).values()])
    start = float(model["start_time"][0])
    if start < times[0] and np.isnan(given).any():
        start, given = times[0], np.full(len(given), np.nan)
    size = np.abs(model["state_estimate"].values).max(axis=0) + np.finfo(float).tiny ** 0.25
    model = with_variables(model, initial_state=np.where(np.isnan(given), states[0], given), state_size=size)
    if start == times[0]:
        spread = np.ptp(states, axis=0) / 4 + 3 * estimates_of(model, 0, "state_sd")[1][0] + 1e-3 * np.abs(states[0])
        far = np.array(parsed.states)[np.abs(given - states[0]) > spread]
        record(model, *(Finding("initial_far", {"state": state}) for state in far))
    (mean,), (factor,) = vars(posterior_of(model)).values()
    reach = _Z95 * np.sqrt((factor @ factor.T).diagonal())
    attach_estimates(model, parsed.parameters, factor @ factor.T, (mean - reach, mean + reach))
    return model.assign_attrs(initial_time=start)
