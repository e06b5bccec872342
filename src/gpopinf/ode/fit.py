"""The default `gpopinf estimate`, which is `--method refined`: an ODE's parameters, by maximum likelihood.

The paper's method regresses estimated time derivatives on estimated states. Here that only gives a starting point.
The equations are then integrated, and their solution is fitted to the measurements themselves, so that states may be
hidden and parameters may enter nonlinearly. The equations decide which of three fits is made:

    estimate/trajectory_fit.py   the usual case: nonlinear least squares, with profile likelihood intervals
    population/mixed_effects.py  some parameters vary between experiments: a nonlinear mixed-effects model
    stochastic/inference.py      noise drives the states too: the likelihood of an extended Kalman filter

The first falls back on multiple shooting for a chaotic record, and on continuation if its search fails. The other two
do not start from the regression.

Each step of `fit` maps Datasets and its own settings to a Dataset, and is one rule of the workflow.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.ode import initial_fit
from gpopinf.ode.equations.schema import Equations
from gpopinf.ode.estimate.laplace import fit_with_noise
from gpopinf.ode.estimate.noise import provisional_likelihood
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
    """Fit the solution of the equations to the measurements in `series`, and return the model as it is stored.

    `start` holds the GPs. Where they were possible, it also holds the GPs' estimates of the states, and the regression.
    """
    report("Fitting trajectories")

    # The problem predicts every measurement from one vector x of unknown parameters and initial states.
    ode = ode_of(start)
    experiments = experiments_of(series, ode.parsed)
    problem = OdeProblem(ode, experiments, settings.integrator)

    # Random effects and process noise add variances to the unknowns, and those are integrated out by sampling.
    if ode.parsed.spec.varying or ode.parsed.spec.process_noise:
        sampled_estimate = fit_sampled(problem, settings.seed)
        model = with_sample(start, series, sampled_estimate)
        return stamp(model, "model", settings)

    # Otherwise, maximise the likelihood. The regression and the GPs suggest where to start, and what fit to expect.
    estimate = fit_ode(
        problem,
        regression=start["posterior_mean"].values[0] if "posterior_mean" in start else None,
        estimates=_gp_estimates(start, len(experiments)),
        gp_gains=gp_gains(start),
        gp_noise=start["gp_noise"].values,
        seed=settings.seed,
        quick=settings.intervals == "quick",
    )
    model = with_estimate(start, series, estimate)
    return stamp(model, "model", settings)


def fit_sampled(problem: OdeProblem, seed: int, earlier: Array | None = None) -> SampledEstimate:
    """Fit a population, or an ODE with process noise. `earlier` is the x of a fit to part of the data, if any."""
    if problem.ode.parsed.spec.varying:
        return fit_population(problem, seed, earlier)

    # The filter starts from the best fit without process noise.
    weights = provisional_likelihood(problem)
    start = earlier
    if start is None:
        start = search(weights, regression=None, estimates=[], noise_cost=np.inf, seed=seed)[0]
    deterministic_fit = fit_with_noise(weights, start)
    return fit_with_process_noise(deterministic_fit, seed)


def _gp_estimates(start: xr.Dataset, experiment_count: int) -> list[GpEstimates]:
    """The GPs' estimates of each experiment's states and time derivatives, or an empty list if `start` has none."""
    if "state_estimate" not in start:
        return []
    estimates = []
    for experiment in range(experiment_count):
        times, states = estimates_of(start, experiment)
        _, derivatives = estimates_of(start, experiment, "slope_estimate")
        _, derivative_sd = estimates_of(start, experiment, "slope_sd")
        estimates.append(GpEstimates(times, states, derivatives, derivative_sd))
    return estimates
