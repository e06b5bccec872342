"""GPs → regression: choose the model's size, estimate states and derivatives, and weigh them."""

import numpy as np
import xarray as xr

from gpopinf.core.findings import Finding
from gpopinf.core.trajectory import Trajectory
from gpopinf.gp.estimates import estimate
from gpopinf.gp.kernel import Hyperparameters
from gpopinf.io.files.store import set_json, stamp
from gpopinf.io.stored.series import driven_trajectories
from gpopinf.regression.weighted import Smoothed, weighted_triangles
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError, InputError
from gpopinf.runtime.progress import report
from gpopinf.settings import RegressionSettings
from gpopinf.stages.messages import record
from gpopinf.stages.variant import Method, variant_of

_SPARSEST = 3  # estimation times in a length scale, below which they would miss the GP's turns
_ESTIMATES = {
    "state_estimate": "states",
    "slope_estimate": "derivatives",
    "state_sd": "state_sd",
    "slope_sd": "derivative_sd",
}


def regress(gps: xr.Dataset, settings: RegressionSettings) -> xr.Dataset:
    """The GPs' estimates at m' times, and [R | b] of `weighted_triangles`, as far as the model allows them."""
    report("Estimating derivatives")
    dataset = gps.copy().assign_attrs(method=settings.method)
    if settings.period is not None:
        dataset.attrs["period"] = settings.period
    variant = variant_of(dataset)
    if (setup := variant.set_up(dataset, settings)) is None:
        return stamp(dataset, "regression", settings)

    dynamics, columns, method = setup.dynamics, setup.columns, variant.method
    table = np.stack([dataset[f"gp_{name}"].values[:, columns] for name in Hyperparameters._fields], axis=-1)
    trajectories = driven_trajectories(dataset)
    points = settings.points or _choose_points(dataset, trajectories, columns, method)
    _check_size(points * len(trajectories), len(columns), len(dynamics.groups))
    smoothed = [_smooth(each, columns, rows, points) for each, rows in zip(trajectories, table, strict=True)]
    dataset["estimate_time"] = ("estimate", np.concatenate([each.times for each in smoothed]))
    dataset["estimate_trajectory"] = ("estimate", np.repeat(np.arange(len(smoothed)), points))
    for name, field in _ESTIMATES.items():
        values = [np.column_stack([getattr(one, field) for one in each.estimates]) for each in smoothed]
        dataset[name] = (("estimate", "state"), np.vstack(values))
    dataset.attrs["points"] = points
    set_json(dataset, state_columns=columns)
    if not setup.linear:
        return stamp(dataset, "regression", settings)

    jitters = np.full(len(columns), settings.jitter)
    if method.relative_jitter:
        jitters = method.relative_jitter * np.mean(table[:, :, 0] / table[:, :, 1] ** 2, axis=0)
    triangles = weighted_triangles(dynamics, smoothed, jitters)
    if np.isfinite(triangles).all():
        description = "[R | b]: the weighted regression, reduced to a triangle"
        dataset["triangle"] = (("block", "coefficient", "augmented"), triangles, {"long_name": description})
    elif variant.needs_regression:
        raise FitError("the model is not finite at the GPs' estimates. Try --method refined, or rescale the data.")
    return stamp(dataset, "regression", settings)


def _choose_points(dataset: xr.Dataset, trajectories: list[Trajectory], columns: list[int], method: Method) -> int:
    spans = np.array([np.ptp(each.times) for each in trajectories])[:, None]
    spacings = spans / np.array([len(each.times) for each in trajectories])[:, None]
    lengths = np.maximum(dataset["gp_length_scale"].values[:, columns], spacings)
    scales = float((spans / lengths).max())
    usual = np.clip(method.points_per_length * scales, *method.points)
    points = int(min(max(usual, _SPARSEST * scales), limits.POINTS))
    record(dataset, Finding("points", {"points": points, "scales": scales}))
    return points


def _check_size(points: int, states: int, width: int) -> None:
    if points * max(width, 200 * states) > limits.ARRAY_VALUES:
        raise InputError(f"{points:,} estimation times are too many for a model of this size; lower --points.")


def _smooth(trajectory: Trajectory, columns: list[int], table: Array, points: int) -> Smoothed:
    times = np.linspace(trajectory.times[0], trajectory.times[-1], points)
    estimates = []
    for values, row in zip(trajectory.values.T[columns], table, strict=True):
        seen = ~np.isnan(values)
        estimates.append(estimate(trajectory.times[seen], values[seen], Hyperparameters(*row), times))
    return Smoothed(times, estimates, trajectory.inputs)
