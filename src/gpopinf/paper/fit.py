"""Algorithm 4, GPBayesOpInf (Algorithm 4.3 as typeset): `gpopinf fit --method paper`.

Each step maps Datasets and its own settings to a Dataset, and is one rule of the workflow.
"""

from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis.reduce import reduce
from gpopinf.core.findings import Finding
from gpopinf.paper.gamma_search import search_gamma
from gpopinf.paper.gp_fit import fit_gps
from gpopinf.paper.messages import MESSAGES
from gpopinf.paper.regression import (
    PAPER_DENSITY,
    add_estimates,
    add_triangles,
    begin_regression,
    begin_tuning,
    posterior_dataset,
    with_gamma,
)
from gpopinf.paper.stored import polynomial_of, with_basis
from gpopinf.paper.structure import choose_structure
from gpopinf.reading.observations.trajectories import input_count
from gpopinf.settings import (
    FitSettings,
    GPSettings,
    PosteriorSettings,
    ReduceSettings,
    RegressionSettings,
    TuneSettings,
)
from gpopinf.storage.store import stamp


def fit(observations: xr.Dataset, settings: FitSettings, weights: Any = None, modes: Any = None) -> xr.Dataset:
    """Learn the Gaussian posterior of Ô in dq̂/dt = Ô d(q̂, u), equation (2.5), from the snapshots Q.

    `weights` and `modes` are the arguments `weights` and `basis` of `gpopinf.fit`. Returns the stored model.
    """
    # Lines 3 and 4: the POD basis V, and the compressed data [y₁ … yᵣ]ᵀ = VᵀQ.
    # Q is first lifted, scaled and centred, as in the experiments of Section 5.
    basis = reduce(observations, settings.section(ReduceSettings), weights, modes)

    # Lines 5 and 6, first part: the hyperparameters of one GP for each mode (Algorithm 2, line 2).
    gps = fit_gps(basis, settings.section(GPSettings))

    # Lines 5 to 10: the GPs' estimates (Algorithm 2), the data matrix D̃, and the regression arguments α.
    regression = regress(gps, settings.section(RegressionSettings))

    # Line 11: γ* = argmin OpInfError(γ) (Algorithm 3).
    tuning = tune(regression, settings.section(TuneSettings))

    # Lines 12 and 13: the posterior N(μᵢ, Σᵢ) of each row of Ô at γ* (Algorithm 1).
    return solve(tuning, basis, settings.section(PosteriorSettings))


def regress(gps: xr.Dataset, settings: RegressionSettings) -> xr.Dataset:
    """Lines 5 to 10: the GPs → their estimates at the times t', and the weighted regression."""
    regression = begin_regression(gps, settings)

    # The paper takes r and the form of d(q̂, u) as given. Unless the settings give them, they are chosen here.
    quadratic_model = "cAHBN" if input_count(regression) else "cAH"
    dynamics = choose_structure(regression, settings, quadratic_model, "rank", dense=False)
    if settings.operators is None:
        MESSAGES.record(regression, Finding("paper_operators", {"letters": quadratic_model}))

    # Lines 5 to 8: ỹᵢ, z̃ᵢ and the covariance of z̃ᵢ for each mode, and so Q̃.
    modes = list(range(dynamics.rank))
    smoothed = add_estimates(regression, dynamics, modes, settings.points, PAPER_DENSITY)

    # Lines 9 and 10: D̃ and α, with the numerical regularisation τ in each weight matrix.
    jitters = np.full(dynamics.rank, settings.jitter)
    add_triangles(regression, dynamics, smoothed, jitters)
    return stamp(regression, "regression", settings)


def tune(regression: xr.Dataset, settings: TuneSettings) -> xr.Dataset:
    """Line 11: the regression → γ*, the square root of the prior's precision."""
    tuning = begin_tuning(regression, settings)
    gamma = search_gamma(tuning, polynomial_of(tuning), settings, "poor_reduced_fit")
    return stamp(with_gamma(tuning, gamma), "tuning", settings)


def solve(tuning: xr.Dataset, basis: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
    """Lines 12 and 13: γ* → the posterior, stored with the basis and the initial state that a forecast needs."""
    posterior = posterior_dataset(tuning)
    model = with_basis(posterior, basis, settings)
    return stamp(model, "model", settings)
