"""The default `gpopinf estimate`, which is `--method refined`: an ODE's parameters, by maximum likelihood.

Each step of `fit` maps Datasets and its own settings to a Dataset, and is one rule of the workflow.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.ode import initial_fit
from gpopinf.ode.equations.schema import Equations
from gpopinf.ode.estimate.laplace import fit_with_noise
from gpopinf.ode.estimate.noise import first_weights
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.ode.estimate.sampled import SampledEstimate
from gpopinf.ode.estimate.search import GpEstimates, search
from gpopinf.ode.estimate.trajectory_fit import fit_ode
from gpopinf.ode.population.mixed_effects import fit_population
from gpopinf.ode.results.profiled import with_estimate
from gpopinf.ode.results.sampled import with_sample
from gpopinf.ode.stochastic.inference import fit_with_process_noise
from gpopinf.ode.stored import experiments_of, ode_of
from gpopinf.ode.tabulate import tabulate
from gpopinf.paper.gp_fit import fit_gps
from gpopinf.paper.stored import estimates_of, gp_gains
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report
from gpopinf.settings import (
    EstimateSettings,
    GPSettings,
    PosteriorSettings,
    RefineSettings,
    RegressionSettings,
    TuneSettings,
    WindowSettings,
)
from gpopinf.storage.store import stamp


def fit(observations: xr.Dataset, equations: Equations, settings: EstimateSettings, doses: Sequence[Any]) -> xr.Dataset:
    """Estimate the unknowns of the `equations` from the measurements, and return the model as it is stored."""
    # Gather the measured columns, and each experiment's conditions and doses.
    series = tabulate(observations, equations, settings.section(WindowSettings), doses)

    # One GP in time for each column gives a first estimate of its noise.
    gps = fit_gps(series, settings.section(GPSettings))

    # Where the paper's regression is possible, it gives a first estimate of the parameters.
    regression = initial_fit.regress(gps, settings.section(RegressionSettings))
    tuning = initial_fit.tune(regression, settings.section(TuneSettings))
    start = initial_fit.solve(tuning, series, settings.section(PosteriorSettings))

    return refine(start, series, settings.section(RefineSettings))


def refine(start: xr.Dataset, series: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    """`start` has the GPs, and their estimates and regression if there could be any."""
    report("Fitting trajectories")
    ode = ode_of(start)
    problem = OdeProblem(ode, experiments_of(series, ode.parsed), settings.integrator)
    if ode.parsed.spec.varying or ode.parsed.spec.process_noise:
        model = with_sample(start, series, fit_sampled(problem, settings.seed))
        return stamp(model, "model", settings)
    regression = start["posterior_mean"].values[0] if "posterior_mean" in start else None
    estimates = [
        GpEstimates(*estimates_of(start, k), *(estimates_of(start, k, f"slope_{x}")[1] for x in ("estimate", "sd")))
        for k in range(len(problem.experiments) if "state_estimate" in start else 0)
    ]
    quick = settings.intervals == "quick"
    estimate = fit_ode(problem, regression, estimates, gp_gains(start), start["gp_noise"].values, settings.seed, quick)
    return stamp(with_estimate(start, series, estimate), "model", settings)


def fit_sampled(problem: OdeProblem, seed: int, earlier: Array | None = None) -> SampledEstimate:
    """A population, or an ODE with process noise. `earlier` is the x of a fit to part of the data."""
    if problem.ode.parsed.spec.varying:
        return fit_population(problem, seed, earlier)
    weights = first_weights(problem)
    start = search(weights, None, [], np.inf, seed)[0] if earlier is None else earlier
    return fit_with_process_noise(fit_with_noise(weights, start), seed)
