"""Line 11 of Algorithm 4: γ* = argmin OpInfError(γ), by a grid and then a derivative-free search (Section 4.3)."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.optimize import minimize, minimize_scalar

from gpopinf.core.findings import Finding
from gpopinf.dynamics.base import Dynamics
from gpopinf.paper.messages import MESSAGES
from gpopinf.paper.opinf_error import OpInfError, Target
from gpopinf.paper.stored import estimates_of
from gpopinf.reading.observations.trajectories import driven_trajectories
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.settings import TuneSettings

_LARGE_ERROR = 0.5  # halfway to the error of predicting the mean
_GRID_EXTENSION = np.logspace(0.25, 10, 40)  # times the grid's last value
_CEILING = 10  # times the best error so far. It replaces an infinite error, which would derail a search.


def search_gamma(regression: xr.Dataset, dynamics: Dynamics, settings: TuneSettings, poor_fit_code: str) -> Array:
    """γ*, (d,), or the γ that the settings fix.

    Its error and those of the grid are added to `regression`, with the warning `poor_fit_code` if the error is large.
    """
    until = regression.attrs["until"]
    targets = []
    for index, trajectory in enumerate(driven_trajectories(regression, until)):
        times, states = estimates_of(regression, index)
        targets.append(Target(times, states, dynamics.field(trajectory.inputs)))
    opinf_error = OpInfError(
        regression["triangle"].values,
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
        scalar, grid, grid_errors = tune_scalar(opinf_error, width, np.geomspace(*settings.gamma_grid))
        regression["gamma_grid"] = ("grid", grid)
        regression["grid_error"] = ("grid", grid_errors)
        if settings.regularization == "operator":
            gamma = tune_groups(opinf_error, dynamics.groups, scalar)
        else:
            gamma = np.full(width, scalar)

    error = opinf_error(gamma)
    regression.attrs["training_error"] = error
    if error > _LARGE_ERROR:
        code = poor_fit_code if np.isfinite(error) else "unbounded_gamma"
        MESSAGES.record(regression, Finding(code, {"error": error}))
    return gamma


def tune_scalar(opinf_error: OpInfError, width: int, grid: Array) -> tuple[float, Array, Array]:
    """One γ for all the d = `width` columns: the best of `grid`, refined by Brent's method between its neighbours.

    Returns γ, the grid that was searched, and the error at each of its values.
    """
    errors = np.array([opinf_error(np.full(width, gamma)) for gamma in grid])

    # γ has the units of the data, so a grid on which nothing is stable is continued upwards.
    if np.isinf(errors).all():
        extension = grid[-1] * _GRID_EXTENSION
        extension_errors = [opinf_error(np.full(width, gamma)) for gamma in extension]
        grid = np.append(grid, extension)
        errors = np.append(errors, extension_errors)

    best = int(np.argmin(errors))
    if not np.isfinite(errors[best]):
        raise FitError(
            f"no γ from {grid[0]:g} to {grid[-1]:g} gives draws that stay bounded. Try --method refined, "
            "a lower --rank, or an earlier --until."
        )

    tighter_error = opinf_error.with_clearance()
    neighbours = grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]]
    result = minimize_scalar(
        lambda exponent: min(tighter_error(np.full(width, 10**exponent)), _CEILING * errors[best]),
        bounds=np.log10(neighbours),
        method="bounded",
        options={"xatol": 1e-3},
    )
    gamma = 10**result.x if result.fun < errors[best] else grid[best]
    return float(gamma), grid, errors


def tune_groups(opinf_error: OpInfError, groups: Sequence[str], scalar: float) -> Array:
    """One γ for each operator, equation (4.5), by Nelder–Mead in log γ from the best `scalar`.

    `groups` names the operator of each of the d columns. Returns γ, (d,).
    """
    names, group_of_column = np.unique(groups, return_inverse=True)
    start = np.full(len(names), np.log10(scalar))
    start_error = opinf_error(10 ** start[group_of_column])
    ceiling = _CEILING * start_error
    tighter_error = opinf_error.with_clearance()
    result = minimize(
        lambda exponents: min(tighter_error(10 ** exponents[group_of_column]), ceiling),
        start,
        method="Nelder-Mead",
        options={
            "initial_simplex": np.vstack([start, start + np.eye(len(names))]),
            "xatol": 0.02,
            "fatol": 1e-4 * ceiling,
            "maxfev": 60 * len(names),
        },
    )
    best_exponents = result.x if result.fun < start_error else start
    return 10 ** best_exponents[group_of_column]
