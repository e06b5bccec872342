"""The first estimate of an ODE's parameters: the paper's regression, where the equations and the data allow it.

These steps correspond to those of `paper/fit.py`, and are run by the same rules of the workflow. Where there can be
no regression they pass the GPs on, and the fit searches for its start instead.
"""

import numpy as np
import xarray as xr

from gpopinf.ode.equations.system import Ode
from gpopinf.ode.stored import ode_of
from gpopinf.paper.regression import (
    REFINED_DENSITY,
    add_estimates,
    add_triangles,
    begin_regression,
    begin_tuning,
    posterior_dataset,
    relative_jitters,
    with_gamma,
)
from gpopinf.settings import PosteriorSettings, RegressionSettings, TuneSettings
from gpopinf.storage.store import stamp

_RELATIVE_GAMMA = 1e-6  # times the norm of each column of the regression: only enough to make it regular


def regress(gps: xr.Dataset, settings: RegressionSettings) -> xr.Dataset:
    """The GPs → their estimates, if they cover every state; and the regression, if the equations are linear too."""
    regression = begin_regression(gps, settings)
    ode = ode_of(regression)
    columns = state_columns(regression, ode)
    if columns is not None:
        smoothed = add_estimates(regression, ode, columns, settings.points, REFINED_DENSITY)
        if _is_one_linear_regression(ode):
            add_triangles(regression, ode, smoothed, relative_jitters(regression, columns), required=False)
    return stamp(regression, "regression", settings)


def state_columns(gps: xr.Dataset, ode: Ode) -> list[int] | None:
    """The column of the series that holds each state. None if the GPs' estimates cannot stand for the states."""
    columns = []
    for state in ode.parsed.states:
        column = ode.parsed.column_of(state)
        if column is None:
            return None
        columns.append(column)
    if np.isnan(gps["gp_variance"].values[:, columns]).any():
        return None
    spec = ode.parsed.spec
    if spec.doses:  # a GP cannot follow the jumps
        return None
    if ode.has_delays or ode.has_steady_start or spec.varying:
        return None
    return columns


def _is_one_linear_regression(ode: Ode) -> bool:
    """Whether all the experiments share their parameters, and the equations are linear in those."""
    if ode.parsed.conditions or any(parameter.each for parameter in ode.parsed.spec.parameters.values()):
        return False
    return not ode.nonlinear_parameters()


def tune(regression: xr.Dataset, settings: TuneSettings) -> xr.Dataset:
    """The regression → a very small γ, without a search."""
    tuning = begin_tuning(regression, settings)
    if "triangle" in tuning:
        column_norms = np.linalg.norm(tuning["triangle"].values[0, :, :-1], axis=0)
        gamma = np.where(column_norms > 0, _RELATIVE_GAMMA * column_norms, 1.0)
        tuning = with_gamma(tuning, gamma)
    return stamp(tuning, "tuning", settings)


def solve(tuning: xr.Dataset, series: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
    """γ → the Gaussian posterior of the parameters. An ODE has no basis to take from `series`."""
    posterior = posterior_dataset(tuning) if "triangle" in tuning else tuning.copy()
    return stamp(posterior, "posterior", settings)
