"""The refined fit of an ODE, from a Dataset and back."""

import xarray as xr

from gpopinf.io.models.ode import attach_estimates, ode_of, with_ode
from gpopinf.io.series import estimates_of, gp_gains, trajectories_of
from gpopinf.io.store import get_json, set_json
from gpopinf.ode.fit import fit_ode
from gpopinf.ode.problem import OdeProblem
from gpopinf.ode.search import GpEstimates
from gpopinf.progress import report
from gpopinf.settings import RefineSettings
from gpopinf.stages.messages import record


def refine_ode(start: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    """`start` has the GPs, and their estimates and regression if there could be any."""
    report("Fitting trajectories")
    problem = OdeProblem(ode_of(start), trajectories_of(start), start["start_time"].values, settings.integrator)
    regression = start["posterior_mean"].values[0] if "posterior_mean" in start else None
    estimates = [
        GpEstimates(*estimates_of(start, k), *(estimates_of(start, k, f"slope_{x}")[1] for x in ("estimate", "sd")))
        for k in range(len(problem.experiments) if "state_estimate" in start else 0)
    ]
    estimate = fit_ode(problem, regression, estimates, gp_gains(start), start["gp_noise"].values, settings.seed)
    model = with_ode(start, estimate.model)
    attach_estimates(model, problem.names, estimate.covariance, estimate.interval)
    set_json(model, noise_sd=dict(zip(get_json(start, "columns"), estimate.noise_sd, strict=True)))
    record(model, *estimate.findings)
    return model
