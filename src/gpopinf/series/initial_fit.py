"""The first estimate of the default fit: the paper's regression for a linear model, with a fixed γ.

These steps correspond to those of `paper/fit.py`, and are run by the same rules of the workflow. The polynomial
family starts from their result, and learns its priors together with its operators.
"""

import numpy as np
import xarray as xr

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
from gpopinf.paper.stored import polynomial_of, with_basis
from gpopinf.paper.structure import choose_structure
from gpopinf.reading.observations.trajectories import driven_trajectories, input_count
from gpopinf.settings import PosteriorSettings, RegressionSettings, TuneSettings
from gpopinf.statespace.problem import units_of
from gpopinf.storage.store import stamp

# γ in natural units: strong on the terms that can blow up, and weak on the rest.
_GAMMA = {"c": 0.1, "A": 0.1, "B": 0.1, "N": 30.0, "H": 30.0, "G": 100.0}


def regress(gps: xr.Dataset, settings: RegressionSettings) -> xr.Dataset:
    """The GPs → their estimates, and the weighted regression at the highest rank that a polynomial will have."""
    regression = begin_regression(gps, settings)
    linear_model = "cAB" if input_count(regression) else "cA"
    dynamics = choose_structure(regression, settings, linear_model, "highest_rank", dense=True)
    modes = list(range(dynamics.rank))
    smoothed = add_estimates(regression, dynamics, modes, settings.points, REFINED_DENSITY)
    add_triangles(regression, dynamics, smoothed, relative_jitters(regression, modes))
    return stamp(regression, "regression", settings)


def tune(regression: xr.Dataset, settings: TuneSettings) -> xr.Dataset:
    """The regression → γ, which is set from the sizes of the data, without a search."""
    tuning = begin_tuning(regression, settings)
    dynamics = polynomial_of(tuning)
    units = units_of(driven_trajectories(tuning), dynamics.rank, tuning["slope_estimate"].values)
    gamma = np.array([_GAMMA[operator] for operator in dynamics.groups]) / units.of_operators(dynamics)
    return stamp(with_gamma(tuning, gamma), "tuning", settings)


def solve(tuning: xr.Dataset, basis: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
    """γ → the Gaussian posterior of the operators, stored with the basis."""
    posterior = posterior_dataset(tuning)
    return stamp(with_basis(posterior, basis, settings), "posterior", settings)
