"""GPs → regression: choose the model's size, estimate states and derivatives, and weigh them."""

import numpy as np
import xarray as xr

from gpopinf import limits
from gpopinf.arrays import Array
from gpopinf.dynamics.base import Dynamics
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.errors import FitError, InputError
from gpopinf.gp.estimates import estimate
from gpopinf.gp.kernel import Hyperparameters
from gpopinf.io.series import Trajectory
from gpopinf.io.store import note, set_json, stamp
from gpopinf.progress import report
from gpopinf.regression.weighted import Smoothed, weighted_triangles
from gpopinf.rom.basis.rank import choose_rank, has_signal
from gpopinf.settings import RegressionSettings
from gpopinf.stages.common import driven_trajectories, gp_gains, input_count, is_ode, ode_of

# Estimation times per shortest length scale, and their least and greatest usual number.
_DENSITY = {"paper": (24, 80, 400), "refined": (4, 40, 200)}
_SPARSEST = 3
# The refined start's τ, beside a derivative's prior variance: the model's own error, which the paper omits.
_START_JITTER = 1e-3
_ESTIMATES = {
    "state_estimate": "states",
    "slope_estimate": "slopes",
    "state_sd": "state_sd",
    "slope_sd": "slope_sd",
}


def regress(gps: xr.Dataset, settings: RegressionSettings) -> xr.Dataset:
    report("Estimating derivatives")
    dataset = gps.copy().assign_attrs(method=settings.method)
    if settings.period is not None:
        dataset.attrs["period"] = settings.period
    dynamics: Dynamics
    if is_ode(dataset):
        dynamics = ode = ode_of(dataset)
        columns = [column for state in ode.parsed.states if (column := ode.parsed.column_of(state)) is not None]
        obstacle = _obstacle(dataset, columns)
        if obstacle and settings.method == "paper":
            raise InputError(f"--method paper cannot estimate this model: {obstacle}. Use --method refined.")
        if len(columns) < len(ode.parsed.states) or np.isnan(dataset["gp_variance"].values[:, columns]).any():
            return stamp(dataset, "regression", settings)  # the refined method then searches for its start
    else:
        dynamics = structure = _choose_structure(dataset, settings)
        columns = list(range(structure.rank))
        dataset.attrs.update(rank=structure.rank, operators=structure.operators)

    table = np.stack([dataset[f"gp_{name}"].values[:, columns] for name in Hyperparameters._fields], axis=-1)
    trajectories = driven_trajectories(dataset)
    points = settings.points or _choose_points(dataset, trajectories, columns, settings.method)
    _check_size(points * len(trajectories), len(columns), len(dynamics.groups))
    smoothed = [_smooth(each, columns, rows, points) for each, rows in zip(trajectories, table, strict=True)]
    dataset["estimate_time"] = ("estimate", np.concatenate([each.times for each in smoothed]))
    dataset["estimate_trajectory"] = ("estimate", np.repeat(np.arange(len(smoothed)), points))
    for name, field in _ESTIMATES.items():
        values = [np.column_stack([getattr(one, field) for one in each.estimates]) for each in smoothed]
        dataset[name] = (("estimate", "state"), np.vstack(values))
    dataset.attrs["points"] = points
    set_json(dataset, state_columns=columns)
    if is_ode(dataset) and ode.nonlinear_parameters():
        return stamp(dataset, "regression", settings)

    jitters = np.full(len(columns), settings.jitter)
    if settings.method == "refined":
        jitters = _START_JITTER * np.mean(table[:, :, 0] / table[:, :, 1] ** 2, axis=0)
    triangles = weighted_triangles(dynamics, smoothed, jitters)
    if np.isfinite(triangles).all():
        description = "[R | b]: the weighted regression, reduced to a triangle"
        dataset["triangle"] = (("block", "coefficient", "augmented"), triangles, {"long_name": description})
    elif settings.method == "paper" or not is_ode(dataset):
        raise FitError("the model is not finite at the GPs' estimates. Try --method refined, or rescale the data.")
    return stamp(dataset, "regression", settings)


def _obstacle(dataset: xr.Dataset, columns: list[int]) -> str | None:
    """Why the paper's regression cannot estimate this ODE as it is described, if it cannot."""
    ode = ode_of(dataset)
    parsed = ode.parsed
    if hidden := [state for state in parsed.states if parsed.column_of(state) is None]:
        return f"it needs a column for every state, and {', '.join(hidden)} has none"
    if extra := [name for k, name in enumerate(parsed.columns) if k not in columns]:
        return f"it cannot use '{extra[0]}', which is an expression or a second column of one state"
    if nonlinear := ode.nonlinear_parameters():
        return f"the equations are not linear in {', '.join(nonlinear)}"
    if bounded := [name for name, unknown in parsed.spec.parameters.items() if np.isfinite(unknown.bounds).any()]:
        return f"its Gaussian posterior cannot keep the bounds on {', '.join(bounded)}"
    if any(isinstance(value, str | tuple) for entry in parsed.initial_states for value in entry.values()):
        return "it cannot use an expression as an initial state"
    if parsed.spec.noise not in ("auto", "constant"):
        return f"its GPs each have their own constant noise, not `noise: {parsed.spec.noise}`"
    if np.isnan(dataset["gp_variance"].values).any():
        return "it needs each state at three or more times in each file"
    return None


def _choose_structure(dataset: xr.Dataset, settings: RegressionSettings) -> Polynomial:
    available, samples, inputs = dataset.sizes["column"], dataset.sizes["sample"], input_count(dataset)
    if settings.rank == "auto":
        sizes = np.linalg.norm(dataset["series"].values, axis=0)
        rank, reason = choose_rank(sizes, has_signal(gp_gains(dataset), samples), samples)
        note(dataset, "choices", f"rank {rank}: {reason}")
    elif (rank := settings.rank) > available:
        raise InputError(f"--rank {rank} is above the rank of the centred data, which is {available}.")
    operators = settings.operators
    if operators is None and settings.method == "refined":
        operators = "cAB" if inputs else "cA"  # the refinement adds to these
    elif operators is None:
        operators = "cAHBN" if inputs else "cAH"
        note(dataset, "choices", f"operators {operators}: the paper's quadratic model")
    elif bool(inputs) != bool(set(operators) & set("BN")):
        raise InputError(
            f"--operators {operators} has no B or N, so it would ignore the inputs."
            if inputs
            else f"--operators {operators} has B or N, which need --inputs or --period."
        )
    structure = Polynomial(rank, operators, inputs)
    too_many = settings.method == "refined" and structure.unknowns > limits.REFINED_UNKNOWNS
    if structure.width > limits.FEATURES or too_many or structure.unknowns * structure.width > limits.ARRAY_VALUES:
        raise InputError(
            f"rank {rank} with {operators} has {structure.unknowns:,} unknowns, {structure.width:,} per mode. The "
            f"limits are {limits.FEATURES:,} per mode and, when refined, {limits.REFINED_UNKNOWNS:,}. Lower --rank."
        )
    return structure


def _choose_points(dataset: xr.Dataset, trajectories: list[Trajectory], columns: list[int], method: str) -> int:
    spans = np.array([np.ptp(each.times) for each in trajectories])[:, None]
    spacings = spans / np.array([len(each.times) for each in trajectories])[:, None]
    lengths = np.maximum(dataset["gp_length_scale"].values[:, columns], spacings)
    scales = float((spans / lengths).max())
    density, least, usual = _DENSITY[method]
    points = int(min(max(np.clip(density * scales, least, usual), _SPARSEST * scales), limits.POINTS))
    note(
        dataset,
        "choices",
        f"points {points}: a trajectory spans up to {scales:.3g} of its shortest length scale",
    )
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
    return Smoothed(times, estimates, trajectory.signal)
