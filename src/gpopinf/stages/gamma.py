"""The paper's search for γ, in either wing."""

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.dynamics.base import Dynamics
from gpopinf.io.stored.series import driven_trajectories, estimates_of
from gpopinf.regression.tuning import Objective, Target, tune_groups, tune_scalar
from gpopinf.runtime.arrays import Array
from gpopinf.settings import TuneSettings
from gpopinf.stages.messages import record

_LARGE_ERROR = 0.5  # halfway to that of predicting the mean


def search_gamma(dataset: xr.Dataset, dynamics: Dynamics, settings: TuneSettings, poor_fit: str) -> Array:
    """γ, (d,). Its error and the grid's go into `dataset`, as does the finding `poor_fit` if that error is large."""
    until = dataset.attrs["until"]
    targets = [
        Target(*estimates_of(dataset, k), dynamics.field(each.inputs))
        for k, each in enumerate(driven_trajectories(dataset, until))
    ]
    objective = Objective(
        dataset["triangle"].values,
        targets,
        until=until,
        draws=settings.tuning_draws,
        margin=settings.stability_margin,
        integrator=settings.integrator,
        seed=settings.seed,
    )
    width = len(dynamics.groups)
    if isinstance(settings.regularization, float):
        gamma = np.full(width, settings.regularization)
    else:
        scalar, grid, errors = tune_scalar(objective, width, np.geomspace(*settings.gamma_grid))
        dataset["gamma_grid"], dataset["grid_error"] = ("grid", grid), ("grid", errors)
        per_operator = settings.regularization == "operator"
        gamma = tune_groups(objective, dynamics.groups, scalar) if per_operator else np.full(width, scalar)
    dataset.attrs["training_error"] = error = objective(gamma)
    if error > _LARGE_ERROR:
        record(dataset, Finding(poor_fit if np.isfinite(error) else "unbounded_gamma", {"error": error}))
    return gamma
