"""The work on Datasets that every model shares between its GPs and its Gaussian posterior.

`paper/fit.py` calls these in the order of Algorithm 4. So do the first estimates of `series/` and `ode/`.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.base import Dynamics
from gpopinf.gp.kernel import Hyperparameters
from gpopinf.paper.long_records import estimate
from gpopinf.paper.messages import MESSAGES
from gpopinf.paper.posterior import Smoothed, solve_posterior, weighted_triangles
from gpopinf.reading.observations.trajectories import driven_trajectories
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError, InputError
from gpopinf.runtime.progress import report
from gpopinf.settings import RegressionSettings, TuneSettings
from gpopinf.storage.store import set_json
from gpopinf.storage.variables import with_posterior, with_variables


class Density(NamedTuple):
    """How m' is chosen when --points is not given."""

    per_length_scale: int  # estimation times in the shortest length scale
    least: int
    most: int  # unless that would leave fewer than `_SPARSEST` in a length scale


PAPER_DENSITY = Density(per_length_scale=24, least=80, most=400)
REFINED_DENSITY = Density(per_length_scale=4, least=40, most=200)  # its regression is only a first estimate

_SPARSEST = 3  # estimation times in a length scale; fewer could not resolve the GP's mean
_RELATIVE_JITTER = 1e-3
_STORED_ESTIMATES = {  # the variable in the Dataset: the attribute of a GpEstimate
    "state_estimate": "states",
    "slope_estimate": "derivatives",
    "state_sd": "state_sd",
    "slope_sd": "derivative_sd",
}


def begin_regression(gps: xr.Dataset, settings: RegressionSettings) -> xr.Dataset:
    """A copy of `gps` that states its method and any period, to which the functions below add."""
    report("Estimating derivatives")
    regression = gps.copy().assign_attrs(method=settings.method)
    if settings.period is not None:
        regression.attrs["period"] = settings.period
    return regression


def add_estimates(
    regression: xr.Dataset, dynamics: Dynamics, columns: list[int], points: int | None, density: Density
) -> list[Smoothed]:
    """Run lines 3-8 of Algorithm 2 for each state of each trajectory, and store ỹ and z̃ in `regression`.

    `columns` are those of the series that hold the r states. `points` is m', or None to choose it by `density`.
    The estimation times t' are equally spaced over each trajectory's own span, whereas Section 3.3 has one t' for
    all. Returns the estimates with their covariances.
    """
    trajectories = driven_trajectories(regression)
    if not points:
        points = _choose_points(regression, trajectories, columns, density)
    _check_size(points * len(trajectories), len(columns), len(dynamics.groups))

    smoothed = []
    for trajectory, hyperparameters in zip(trajectories, _hyperparameters(regression, columns), strict=True):
        smoothed.append(_smooth(trajectory, columns, hyperparameters, points))

    regression["estimate_time"] = ("estimate", np.concatenate([run.times for run in smoothed]))
    regression["estimate_trajectory"] = ("estimate", np.repeat(np.arange(len(smoothed)), points))
    for name, attribute in _STORED_ESTIMATES.items():
        blocks = []
        for run in smoothed:
            blocks.append(np.column_stack([getattr(state, attribute) for state in run.estimates]))
        regression[name] = (("estimate", "state"), np.vstack(blocks))
    regression.attrs["points"] = points
    set_json(regression, state_columns=columns)
    return smoothed


def _hyperparameters(gps: xr.Dataset, columns: list[int]) -> Array:
    """The fields of `Hyperparameters` for these columns, (trajectories, r, 4)."""
    return np.stack([gps[f"gp_{name}"].values[:, columns] for name in Hyperparameters._fields], axis=-1)


def _choose_points(regression: xr.Dataset, trajectories: list[Trajectory], columns: list[int], density: Density) -> int:
    """m', from the most length scales that any trajectory spans. The choice is recorded in `regression`."""
    spans = np.array([np.ptp(trajectory.times) for trajectory in trajectories])[:, None]
    counts = np.array([len(trajectory.times) for trajectory in trajectories])[:, None]
    length_scales = np.maximum(regression["gp_length_scale"].values[:, columns], spans / counts)
    scales_spanned = float((spans / length_scales).max())
    usual_points = np.clip(density.per_length_scale * scales_spanned, density.least, density.most)
    points = int(min(max(usual_points, _SPARSEST * scales_spanned), limits.POINTS))
    MESSAGES.record(regression, Finding("points", {"points": points, "scales": scales_spanned}))
    return points


def _check_size(points: int, states: int, width: int) -> None:
    if points * max(width, 200 * states) > limits.ARRAY_VALUES:
        raise InputError(f"{points:,} estimation times are too many for a model of this size; lower --points.")


def _smooth(trajectory: Trajectory, columns: list[int], hyperparameters: Array, points: int) -> Smoothed:
    estimation_times = np.linspace(trajectory.times[0], trajectory.times[-1], points)
    estimates = []
    for values, row in zip(trajectory.values.T[columns], hyperparameters, strict=True):
        observed = ~np.isnan(values)
        gp = Hyperparameters(*row)
        estimates.append(estimate(trajectory.times[observed], values[observed], gp, estimation_times))
    return Smoothed(estimation_times, estimates, trajectory.inputs)


def relative_jitters(gps: xr.Dataset, columns: list[int]) -> Array:
    """The refined method's τ for each state, (r,): a thousandth of its derivative's prior variance, σ²/ℓ².

    It stands for the model's own error, which the paper omits.
    """
    hyperparameters = _hyperparameters(gps, columns)
    variances = hyperparameters[:, :, 0]
    length_scales = hyperparameters[:, :, 1]
    return _RELATIVE_JITTER * np.mean(variances / length_scales**2, axis=0)


def add_triangles(
    regression: xr.Dataset, dynamics: Dynamics, smoothed: list[Smoothed], jitters: Array, required: bool = True
) -> None:
    """Store the regression arguments α as the variable `triangle`. `jitters`, (r,), is τ for each state.

    If they are not finite, nothing is stored, and that is an error if they are `required`.
    """
    triangles = weighted_triangles(dynamics, smoothed, jitters)
    if np.isfinite(triangles).all():
        description = "[R | b]: the weighted regression, reduced to a triangle"
        regression["triangle"] = (("block", "coefficient", "augmented"), triangles, {"long_name": description})
    elif required:
        raise FitError("the model is not finite at the GPs' estimates. Try --method refined, or rescale the data.")


def begin_tuning(regression: xr.Dataset, settings: TuneSettings) -> xr.Dataset:
    """A copy of `regression` that states t_f, as `until`, and φ."""
    report("Tuning γ")
    tuning = regression.copy()
    tuning.attrs.update(until=_horizon(regression, settings), stability_margin=settings.stability_margin)
    return tuning


def _horizon(regression: xr.Dataset, settings: TuneSettings) -> float:
    """t_f: --until, or the end of any data that were held back, or else half a training span past the end."""
    times = regression["sample_time"].values
    if settings.until is None:
        if regression.attrs["data_end"] > times.max():
            return float(regression.attrs["data_end"])
        return float(times.max() + np.ptp(times) / 2)
    clock = Clock.of(regression)
    until = clock.number(settings.until, "--until")
    if not times.min() < until <= times.max() + limits.FURTHEST * np.ptp(times):
        raise InputError(
            f"--until {settings.until} must lie after the first observation, and within {limits.FURTHEST:g} spans "
            f"of the last. The observations run from {clock.label(times.min())} to {clock.label(times.max())}."
        )
    return until


def with_gamma(tuning: xr.Dataset, gamma: Array) -> xr.Dataset:
    """`tuning`, with the variable `gamma`, (d,)."""
    smallest = f"{gamma.min():.4g}"
    largest = f"{gamma.max():.4g}"
    report(f"γ = {smallest}" if smallest == largest else f"γ = {smallest} to {largest}")
    return with_variables(tuning, gamma=gamma)


def posterior_dataset(tuning: xr.Dataset) -> xr.Dataset:
    """`tuning`, with the result of Algorithm 1 at its γ in place of the regression arguments."""
    posterior = solve_posterior(tuning["triangle"].values, tuning["gamma"].values)
    if not np.isfinite(posterior.factor).all():
        raise FitError("the data do not determine every coefficient. Give a --regularization above zero.")
    return with_posterior(tuning.drop_vars("triangle").assign_attrs(tuning.attrs), posterior)
