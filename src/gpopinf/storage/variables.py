"""The table of what a model's Dataset holds. It drives the writing, and the check for damage."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpopinf.core.posterior import Posterior
from gpopinf.runtime.arrays import Array


class Stored(NamedTuple):
    """The description of one stored variable."""

    dims: tuple[str, ...]
    meaning: str  # its `long_name`
    allows_nonfinite: bool = False  # whether it may have values that are not finite


VARIABLES = {
    "series": Stored(("sample", "column"), "POD coordinates, or observed columns", allows_nonfinite=True),
    "sample_time": Stored(("sample",), "time of each observation"),
    "sample_trajectory": Stored(("sample",), "trajectory of each observation"),
    "gp_variance": Stored(("trajectory", "column"), "variance of each GP", allows_nonfinite=True),
    "gp_length_scale": Stored(("trajectory", "column"), "length scale of each GP", allows_nonfinite=True),
    "gp_noise": Stored(("trajectory", "column"), "noise of each GP", allows_nonfinite=True),
    "gp_log_likelihood": Stored(("trajectory", "column"), "log likelihood of each GP", allows_nonfinite=True),
    "state_estimate": Stored(("estimate", "state"), "GP estimates of the states"),
    "gamma": Stored(("coefficient",), "square root of the prior precision"),
    "posterior_mean": Stored(("block", "coefficient"), "operators by rows, or parameters"),
    "posterior_factor": Stored(("block", "coefficient", "normal"), "F, where each block's covariance is F F^T"),
    "initial_state": Stored(("state",), "state at the start of the first trajectory"),
    # Reduced models
    "basis": Stored(("state", "point"), "POD modes of the scaled variables"),
    "mean": Stored(("point",), "time mean of the scaled variables", allows_nonfinite=True),
    "singular_values": Stored(("singular",), "singular values of the scaled, centred snapshots"),
    "root_weights": Stored(("point",), "square roots of the weights, by which the scaled variables are multiplied"),
    "further_basis": Stored(("further_mode", "point"), "the modes after those of `basis` that are forecast too"),
    "sample_seen": Stored(("sample", "part"), "share of each snapshot that was observed, where gaps were filled"),
    # ODEs
    "start_time": Stored(("trajectory",), "time at which each initial state holds"),
    "state_size": Stored(("state",), "typical size of each state"),
    "logarithmic": Stored(("coefficient",), "whether the posterior is that of the logarithm"),
    "lower_bound": Stored(("coefficient",), "lower bound of each unknown", allows_nonfinite=True),
    "upper_bound": Stored(("coefficient",), "upper bound of each unknown", allows_nonfinite=True),
    "posterior_sample": Stored(("posterior_draw", "coefficient"), "draws, where the posterior is not Gaussian"),
    "new_experiment": Stored(("posterior_draw", "own_unknown"), "draws of an unseen experiment's own unknowns"),
    "process_noise": Stored(("posterior_draw", "noise_part", "state"), "draws of its constant and relative sizes"),
    "smoothed_states": Stored(("posterior_draw", "ode_node", "state"), "draws at each start and each measurement"),
}


def with_variables(dataset: xr.Dataset, **arrays: Array) -> xr.Dataset:
    """`dataset`, with these variables of the table added or replaced."""
    described = {}
    for name, values in arrays.items():
        stored = VARIABLES[name]
        described[name] = (stored.dims, values, {"long_name": stored.meaning})
    return dataset.drop_vars(list(arrays), errors="ignore").assign(described)


def with_posterior(dataset: xr.Dataset, posterior: Posterior) -> xr.Dataset:
    """`dataset`, with the `posterior` stored for `posterior_of`."""
    return with_variables(dataset, posterior_mean=posterior.mean, posterior_factor=posterior.factor)


def posterior_of(dataset: xr.Dataset) -> Posterior:
    """The stored Gaussian posterior of the operators or the parameters."""
    mean, factor = arrays_of(dataset, "posterior_mean", "posterior_factor")
    return Posterior(mean, factor)


class Damage(Exception):
    """A stored model is damaged. The message says how, as the end of a sentence."""


def require(dataset: xr.Dataset, names: Iterable[str], table: Mapping[str, Stored] = VARIABLES) -> None:
    """Raise Damage unless each name in the `table` is a variable as described there, and each other is an attribute."""
    for name in names:
        is_variable = name in table
        present_names = dataset.variables if is_variable else dataset.attrs
        if name not in present_names:
            raise Damage(f"it has no '{name}'")
        if not is_variable:
            continue

        expected = table[name]
        if dataset[name].dims != expected.dims:
            raise Damage(f"its '{name}' should have the dimensions {', '.join(expected.dims)}")
        if not expected.allows_nonfinite and not np.isfinite(dataset[name].values).all():
            raise Damage(f"its '{name}' has values that are not finite")


def arrays_of(dataset: xr.Dataset, *names: str, table: Mapping[str, Stored] = VARIABLES) -> list[Array]:
    """The values of these variables, after `require` has checked them."""
    require(dataset, names, table)
    return [dataset[name].values for name in names]
