"""A PEtab problem → its model."""

from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.ode import initial_fit
from gpopinf.ode.estimate.evidence import Evidence
from gpopinf.ode.estimate.laplace import Optimum
from gpopinf.ode.estimate.noise import Noise
from gpopinf.ode.estimate.optima import Solution
from gpopinf.ode.estimate.problem import OdeProblem
from gpopinf.ode.estimate.trajectory_fit import estimate_of, show_best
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

_KNOWN = 1e6  # the degrees of freedom of noise whose size is given
_SETTINGS = {"intervals", "seed", "integrator", "until"}  # the problem itself says the rest


def stated_likelihood(path: Any, integrator: str = "auto") -> tuple["PetabProblem", xr.Dataset, StatedLikelihood]:
    """The problem as it was read, its series, and its likelihood."""
    if not (find_spec("petab") and find_spec("libsbml")):
        raise InputError("a PEtab problem needs two more libraries: pip install 'gpopinf[petab]'.")
    from gpopinf.ode.petab.reading import read_petab

    source = read_petab(path)
    observations = read_experiments(list(source.tables.values()), source.equations, ReadSettings(time="time"))
    set_json(observations, experiments=[{"label": name, "value": name} for name in source.tables])
    series = tabulate(observations, source.equations, WindowSettings(), is_stated=True)
    ode = ode_of(series)
    # Rates that range over many decades are stiff nearly everywhere, so finding that out each time is a waste.
    problem = OdeProblem(ode, experiments_of(series, ode.parsed), "stiff" if integrator == "auto" else integrator)
    return source, series, StatedLikelihood(problem, source.noise, source.unknowns)


def estimate_petab(path: Any, settings: EstimateSettings) -> xr.Dataset:
    """The intervals take the noise at its estimate, with the usual allowance for that."""
    if others := sorted(
        name for name, value in settings if value != getattr(EstimateSettings(), name) and name not in _SETTINGS
    ):
        raise InputError(f"--{others[0].replace('_', '-')} does not go with a PEtab problem, which says that itself.")
    source, series, stated = stated_likelihood(path, settings.integrator)
    problem, quick = stated.problem, settings.intervals == "quick" or not source.estimated
    u, repeated = maximise(stated, settings.seed) if source.estimated else (stated.low, True)
    x, (likelihood, log_likelihood) = stated.values(u)[: stated.count], stated.likelihood_at(u)
    show_best(problem, x)
    count, freedom = len(likelihood.sd), _KNOWN
    if len(u) > stated.count:
        freedom = max(count - stated.count, 1)
        likelihood = replace(likelihood, sd=likelihood.sd * np.sqrt(count / freedom))
    noise = Noise(likelihood, np.zeros(count, dtype=int), np.array([freedom]), {}, {}, None)
    solution = Solution.about(Optimum.at(x, noise), settings.seed, quick)
    findings = [Finding("quick", {})] * quick + [Finding("found_once", {})] * (not repeated)
    estimate = estimate_of([solution], findings, settings.seed, Evidence(log_likelihood, source.estimated, count))
    gps = fit_gps(series, settings.section(GPSettings))
    regression = initial_fit.regress(gps, settings.section(RegressionSettings))
    tuning = initial_fit.tune(regression, settings.section(TuneSettings))
    start = initial_fit.solve(tuning, series, settings.section(PosteriorSettings))
    model = with_estimate(start, series, estimate).assign_attrs(petab=1)
    _attach_noise_parameters(model, stated, u, solution.uncertainty.covariance)
    return stamp(model, "model", settings.section(RefineSettings))


def _attach_noise_parameters(model: xr.Dataset, stated: StatedLikelihood, u: Array, covariance: Array) -> None:
    """After the others, with Gaussian intervals on their own scales."""
    table, own = get_json(model, "parameters"), np.arange(stated.count, len(u))
    sd = np.zeros(len(u))
    sd[own] = np.sqrt(
        np.linalg.inv(stated.scored(u, fine=True)[3][np.ix_(own, own)] + 1e-4 * np.eye(len(own))).diagonal()
    )
    mean, lower, upper = (stated.values(u + reach * sd) for reach in (0, -1.96, 1.96))
    for k in own:
        table[stated.names[k]] = {
            "mean": mean[k],
            "sd": (upper[k] - lower[k]) / 3.92,
            "lower": lower[k],
            "upper": upper[k],
        }
    whole = np.eye(len(u))
    whole[: stated.count, : stated.count] = covariance
    attach_estimates(model, table, whole)
