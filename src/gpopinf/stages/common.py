"""What several stages read from the Datasets that pass between them."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.base import Dynamics
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import HARMONICS, Signal
from gpopinf.io.inputs import input_names, signal_of
from gpopinf.io.series import Trajectory, trajectories_of
from gpopinf.io.store import get_json

UNSTABLE_SHARE = 0.05  # of the draws, above which the user is warned

if TYPE_CHECKING:
    from gpopinf.ode.system import Ode


def is_ode(dataset: xr.Dataset) -> bool:
    return bool(dataset.attrs["dynamics"] == "ode")


def is_refined(dataset: xr.Dataset) -> bool:
    return bool(dataset.attrs["method"] == "refined")


def input_count(dataset: xr.Dataset) -> int:
    return len(input_names(dataset)) + (2 * HARMONICS if "period" in dataset.attrs else 0)


def polynomial_of(dataset: xr.Dataset) -> Polynomial:
    return Polynomial(int(dataset.attrs["rank"]), dataset.attrs["operators"], input_count(dataset))


def ode_of(dataset: xr.Dataset) -> "Ode":
    from gpopinf.ode.equations import Equations, ParsedEquations
    from gpopinf.ode.system import Ode

    spec = Equations.parse(get_json(dataset, "equations"), "the model's equations")
    return Ode(ParsedEquations(spec, input_names(dataset), get_json(dataset, "columns")))


def dynamics_of(dataset: xr.Dataset) -> Dynamics:
    return ode_of(dataset) if is_ode(dataset) else polynomial_of(dataset)


def with_seasons(dataset: xr.Dataset, signal: Signal, first: float, last: float) -> Signal:
    """The model's inputs from `first` to `last`: the user's, then the seasonal ones if it has a period."""
    return signal.with_seasons(dataset.attrs.get("period"), float(dataset["sample_time"][0]), first, last)


def driven_trajectories(dataset: xr.Dataset, until: float = -np.inf) -> list[Trajectory]:
    """The trajectories, with all of the model's inputs up to their ends or `until`."""
    return [
        replace(
            each,
            signal=with_seasons(dataset, signal_of(dataset, k), each.times[0], max(until, each.times[-1])),
        )
        for k, each in enumerate(trajectories_of(dataset))
    ]


def estimates_of(dataset: xr.Dataset, trajectory: int, name: str = "state_estimate") -> tuple[Array, Array]:
    """One trajectory's estimation times, (m',), and one of its GP estimates, (m', r)."""
    rows = dataset["estimate_trajectory"].values == trajectory
    return dataset["estimate_time"].values[rows], dataset[name].values[rows]


def gp_gains(dataset: xr.Dataset) -> Array:
    """(trajectories, series): each GP's log likelihood above that of white noise."""
    return np.nan_to_num(dataset["gp_log_likelihood"].values - dataset["gp_white_log_likelihood"].values)


def posterior_of(model: xr.Dataset) -> Posterior:
    return Posterior(model["posterior_mean"].values, model["posterior_factor"].values)
