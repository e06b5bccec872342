"""Regression → tuning: choose γ, the square root of the prior's precision."""

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.errors import InputError
from gpopinf.io.clock import Clock
from gpopinf.io.store import note, stamp
from gpopinf.progress import report
from gpopinf.regression.tuning import Objective, Target, tune_groups, tune_scalar
from gpopinf.rom.units import units_of
from gpopinf.settings import TuneSettings
from gpopinf.stages.common import (
    driven_trajectories,
    dynamics_of,
    estimates_of,
    is_ode,
    is_refined,
    polynomial_of,
)

_LARGE_ERROR = 0.5
_FURTHEST = 1e4  # training spans
# The refined start's γ, in natural units: strong on the terms that can blow up, and weak on the rest.
_START_GAMMA = {"c": 0.1, "A": 0.1, "B": 0.1, "N": 30.0, "H": 30.0, "G": 100.0}


def tune(regression: xr.Dataset, settings: TuneSettings) -> xr.Dataset:
    """The refined method searches for nothing here: it sets a start, and learns its priors with the operators."""
    report("Tuning γ")
    dataset = regression.copy()
    dataset.attrs.update(until=_horizon(dataset, settings), stability_margin=settings.stability_margin)
    if "triangle" in dataset:
        gamma = _start_gamma(dataset) if is_refined(dataset) else _search(dataset, settings)
        dataset["gamma"] = ("coefficient", gamma, {"long_name": "square root of the prior precision"})
    return stamp(dataset, "tuning", settings)


def _horizon(dataset: xr.Dataset, settings: TuneSettings) -> float:
    """`until`, or the end of the data that was held back, or else half a training span past the end."""
    clock, times = Clock.of(dataset), dataset["sample_time"].values
    if settings.until is None:
        held_back = dataset.attrs["data_end"] > times.max()
        return float(dataset.attrs["data_end"] if held_back else times.max() + np.ptp(times) / 2)
    until = clock.number(settings.until, "--until")
    if not times.min() < until <= times.max() + _FURTHEST * np.ptp(times):
        raise InputError(
            f"--until {settings.until} must lie after the first observation, and within {_FURTHEST:g} spans of the "
            f"last. The observations run from {clock.label(times.min())} to {clock.label(times.max())}."
        )
    return until


def _start_gamma(dataset: xr.Dataset) -> Array:
    if is_ode(dataset):
        columns = np.linalg.norm(dataset["triangle"].values[0, :, :-1], axis=0)
        return np.where(columns > 0, 1e-6 * columns, 1.0)
    structure = polynomial_of(dataset)
    units = units_of(driven_trajectories(dataset), structure.rank, dataset["slope_estimate"].values)
    return np.array([_START_GAMMA[group] for group in structure.groups]) / units.of_operators(structure)


def _search(dataset: xr.Dataset, settings: TuneSettings) -> Array:
    dynamics, until = dynamics_of(dataset), dataset.attrs["until"]
    targets = [
        Target(*estimates_of(dataset, k), dynamics.field(each.signal))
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
    if not np.isfinite(error):
        note(
            dataset,
            "warnings",
            "at this γ some draws do not stay bounded. Raise --regularization, or leave it out.",
        )
    elif error > _LARGE_ERROR:
        remedy = "Try --method refined" + (
            ", or more data." if is_ode(dataset) else ", a lower --rank, or other --scale values."
        )
        note(
            dataset,
            "warnings",
            f"the model misses its own training data by {error:.0%} of their variation. {remedy}",
        )
    return gamma
