"""Estimate a PEtab problem by maximum likelihood, and store it as any other ODE model."""

from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.ode import initial_fit
from gpopinf.ode.estimate.evidence import Evidence
from gpopinf.ode.estimate.laplace import Optimum
from gpopinf.ode.estimate.likelihood import Likelihood
from gpopinf.ode.estimate.noise import Noise
from gpopinf.ode.estimate.optima import Solution
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.ode.estimate.trajectory_fit import assemble_estimate, show_best
from gpopinf.ode.petab.multistart import StatedLikelihood, maximise
from gpopinf.ode.reading.experiments import read_experiments
from gpopinf.ode.results.profiled import with_estimate
from gpopinf.ode.stored import attach_estimates, experiments_of, ode_of
from gpopinf.ode.tabulate import tabulate
from gpopinf.paper.gp_fit import fit_gps
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.settings import (
    EstimateSettings,
    GPSettings,
    PosteriorSettings,
    ReadSettings,
    RefineSettings,
    RegressionSettings,
    TuneSettings,
    WindowSettings,
)
from gpopinf.storage.store import get_json, set_json, stamp

if TYPE_CHECKING:
    from gpopinf.ode.petab.reading import PetabProblem

_KNOWN_NOISE_FREEDOM = 1e6  # the degrees of freedom of noise whose size is given
_ALLOWED_SETTINGS = {"intervals", "seed", "integrator", "until"}  # the problem itself states the rest


def stated_likelihood(path: Any, integrator: str = "auto") -> tuple["PetabProblem", xr.Dataset, StatedLikelihood]:
    """Read a PEtab problem, and return it with its series and its likelihood."""
    if not (find_spec("petab") and find_spec("libsbml")):
        raise InputError("a PEtab problem needs two more libraries: pip install 'gpopinf[petab]'.")
    from gpopinf.ode.petab.reading import read_petab

    source = read_petab(path)
    observations = read_experiments(list(source.tables.values()), source.equations, ReadSettings(time="time"))
    set_json(observations, experiments=[{"label": name, "value": name} for name in source.tables])
    series = tabulate(observations, source.equations, WindowSettings(), is_stated=True)

    # Rates that range over many decades are stiff nearly everywhere, so finding that out each time is a waste.
    if integrator == "auto":
        integrator = "stiff"
    ode = ode_of(series)
    problem = OdeProblem(ode, experiments_of(series, ode.parsed), integrator)
    return source, series, StatedLikelihood(problem, source.noise, source.unknowns)


def estimate_petab(path: Any, settings: EstimateSettings) -> xr.Dataset:
    """The fitted model of a PEtab problem. Its intervals take the noise at its estimate."""
    _refuse_other_settings(settings)
    source, series, stated = stated_likelihood(path, settings.integrator)

    if source.estimated:
        u, is_repeated = maximise(stated, settings.seed)
    else:
        u = stated.low
        is_repeated = True
    x = stated.values(u)[: stated.model_unknowns]
    likelihood, log_likelihood = stated.likelihood_at(u)
    show_best(stated.problem, x)

    quick = settings.intervals == "quick" or not source.estimated
    solution = Solution.about(Optimum.at(x, _fitted_noise(stated, likelihood)), settings.seed, quick)
    findings = []
    if quick:
        findings.append(Finding("quick", {}))
    if not is_repeated:
        findings.append(Finding("found_once", {}))
    evidence = Evidence(log_likelihood, unknowns=source.estimated, measurements=len(likelihood.sd))
    estimate = assemble_estimate([solution], findings, settings.seed, evidence)

    # The search did not need the GPs and the regression, but a stored model holds their results.
    gps = fit_gps(series, settings.section(GPSettings))
    regression = initial_fit.regress(gps, settings.section(RegressionSettings))
    tuning = initial_fit.tune(regression, settings.section(TuneSettings))
    start = initial_fit.solve(tuning, series, settings.section(PosteriorSettings))

    model = with_estimate(start, series, estimate).assign_attrs(petab=1)
    _attach_noise_parameters(model, stated, u, solution.uncertainty.covariance)
    return stamp(model, "model", settings.section(RefineSettings))


def _refuse_other_settings(settings: EstimateSettings) -> None:
    defaults = EstimateSettings()
    changed = [name for name, value in settings if value != getattr(defaults, name)]
    refused = sorted(name for name in changed if name not in _ALLOWED_SETTINGS)
    if refused:
        raise InputError(f"--{refused[0].replace('_', '-')} does not go with a PEtab problem, which says that itself.")


def _fitted_noise(stated: StatedLikelihood, likelihood: Likelihood) -> Noise:
    """The noise for the intervals, as one group.

    If it was estimated, its variance is multiplied by n / (n − p) and has n − p degrees of freedom, for n
    measurements and p unknowns of the model.
    """
    measurement_count = len(likelihood.sd)
    freedom = _KNOWN_NOISE_FREEDOM
    if len(stated.names) > stated.model_unknowns:
        freedom = max(measurement_count - stated.model_unknowns, 1)
        likelihood = replace(likelihood, sd=likelihood.sd * np.sqrt(measurement_count / freedom))
    return Noise(
        likelihood,
        group=np.zeros(measurement_count, dtype=int),
        degrees_of_freedom=np.array([freedom]),
        overdispersion={},
        size_limits={},
        simplest=None,
    )


def _attach_noise_parameters(model: xr.Dataset, stated: StatedLikelihood, u: Array, covariance: Array) -> None:
    """Append the noise's parameters to the table, with 95% Wald intervals in the coordinates u of the search."""
    positions = np.arange(stated.model_unknowns, len(u))
    information = stated.score(u, fine=True).information[np.ix_(positions, positions)]
    noise_covariance = np.linalg.inv(information + 1e-4 * np.eye(len(positions)))
    sd = np.zeros(len(u))
    sd[positions] = np.sqrt(noise_covariance.diagonal())
    mean = stated.values(u + 0 * sd)  # NaN where `sd` is not finite
    lower = stated.values(u - 1.96 * sd)
    upper = stated.values(u + 1.96 * sd)

    table = get_json(model, "parameters")
    for k in positions:
        table[stated.names[k]] = {
            "mean": mean[k],
            "sd": (upper[k] - lower[k]) / 3.92,
            "lower": lower[k],
            "upper": upper[k],
        }

    # Only correlations are stored, and the noise's parameters are taken to have none.
    full_covariance = np.eye(len(u))
    full_covariance[: stated.model_unknowns, : stated.model_unknowns] = covariance
    attach_estimates(model, table, full_covariance)
