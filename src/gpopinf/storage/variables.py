"""The table of what a model's Dataset holds. It drives the writing, and the check for damage."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpopinf.core.posterior import Posterior
from gpopinf.runtime.arrays import Array


class Stored(NamedTuple):
    """One variable. Unless it is `gappy`, each of its values is finite."""

    dims: tuple[str, ...]
    meaning: str
    gappy: bool = False


VARIABLES = {
    "series": Stored(("sample", "column"), "POD coordinates, or observed columns", gappy=True),
    "sample_time": Stored(("sample",), "time of each observation"),
    "sample_trajectory": Stored(("sample",), "trajectory of each observation"),
    **{
        f"gp_{name}": Stored(("trajectory", "column"), f"{name.replace('_', ' ')} of each GP", gappy=True)
        for name in ("variance", "length_scale", "noise", "log_likelihood")
    },
    "state_estimate": Stored(("estimate", "state"), "GP estimates of the states"),
    "gamma": Stored(("coefficient",), "square root of the prior precision"),
    "posterior_mean": Stored(("block", "coefficient"), "operators by rows, or parameters"),
    "posterior_factor": Stored(("block", "coefficient", "normal"), "F, where each block's covariance is F F^T"),
    "initial_state": Stored(("state",), "state at the start of the first trajectory"),
    # Reduced models
    "basis": Stored(("state", "point"), "POD modes of the scaled variables"),
    "mean": Stored(("point",), "time mean of the scaled variables", gappy=True),
    "singular_values": Stored(("singular",), "singular values of the scaled, centred snapshots"),
    "root_weights": Stored(("point",), "square roots of the weights, by which the scaled variables are multiplied"),
    "further_basis": Stored(("further_mode", "point"), "the modes after those of `basis` that are forecast too"),
    "sample_seen": Stored(("sample", "part"), "share of each snapshot that was observed, where gaps were filled"),
    # ODEs
    "start_time": Stored(("trajectory",), "time at which each initial state holds"),
    "state_size": Stored(("state",), "typical size of each state"),
    "logarithmic": Stored(("coefficient",), "whether the posterior is that of the logarithm"),
    "lower_bound": Stored(("coefficient",), "lower bound of each unknown", gappy=True),
    "upper_bound": Stored(("coefficient",), "upper bound of each unknown", gappy=True),
    "posterior_sample": Stored(("posterior_draw", "coefficient"), "draws, where the posterior is not Gaussian"),
    "new_experiment": Stored(("posterior_draw", "own_unknown"), "draws of an unseen experiment's own unknowns"),
    "process_noise": Stored(("posterior_draw", "noise_part", "state"), "draws of its constant and relative sizes"),
    "smoothed_states": Stored(("posterior_draw", "ode_node", "state"), "draws at each start and each measurement"),
}


def with_variables(dataset: xr.Dataset, **arrays: Array) -> xr.Dataset:
    """`dataset`, with these variables of the table added or replaced."""
    described = {name: (VARIABLES[name].dims, a, {"long_name": VARIABLES[name].meaning}) for name, a in arrays.items()}
    return dataset.drop_vars(list(arrays), errors="ignore").assign(described)


def with_posterior(dataset: xr.Dataset, posterior: Posterior) -> xr.Dataset:
    """The inverse of `posterior_of`."""
    return with_variables(dataset, posterior_mean=posterior.mean, posterior_factor=posterior.factor)


def posterior_of(dataset: xr.Dataset) -> Posterior:
    """The Gaussian over the operators or the parameters."""
    return Posterior(*arrays_of(dataset, "posterior_mean", "posterior_factor"))


class Damage(Exception):
    """What is wrong with a stored model, as the end of a sentence."""


def require(dataset: xr.Dataset, names: Iterable[str], table: Mapping[str, Stored] = VARIABLES) -> None:
    """Raise Damage unless each name is an attribute, or a sound variable of the `table`."""
    for name in names:
        if name not in (dataset.variables if name in table else dataset.attrs):
            raise Damage(f"it has no '{name}'")
        if name not in table:
            continue
        if dataset[name].dims != table[name].dims:
            raise Damage(f"its '{name}' should have the dimensions {', '.join(table[name].dims)}")
        if not table[name].gappy and not np.isfinite(dataset[name].values).all():
            raise Damage(f"its '{name}' has values that are not finite")


def arrays_of(dataset: xr.Dataset, *names: str, table: Mapping[str, Stored] = VARIABLES) -> list[Array]:
    """The values of these variables, once they are found sound."""
    require(dataset, names, table)
    return [dataset[name].values for name in names]
