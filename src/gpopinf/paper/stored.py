"""The GPs, their estimates and a polynomial's operators, as a Dataset holds them."""

import numpy as np
import xarray as xr

from gpopinf.basis.layout import layout_variable_names
from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.gp.blocks import composite_weight
from gpopinf.reading.observations.trajectories import input_count, trajectories_of
from gpopinf.runtime.arrays import Array
from gpopinf.settings import PosteriorSettings
from gpopinf.storage.variables import Damage, posterior_of, require, with_variables


def gp_gains(dataset: xr.Dataset) -> Array:
    """Each GP's log likelihood above that of white noise, (trajectories, series).

    It refers to the data that the GP was fitted to. Scaled up to a long record, a chance gain would pass for signal.
    """
    counts = np.bincount(dataset["sample_trajectory"].values)
    scale_factors = [[max(composite_weight(count or 1), 1)] for count in counts]
    gains = dataset["gp_log_likelihood"].values - dataset["gp_white_log_likelihood"].values
    return np.nan_to_num(gains) / scale_factors


def estimates_of(dataset: xr.Dataset, trajectory: int, name: str = "state_estimate") -> tuple[Array, Array]:
    """One trajectory's estimation times, (m',), and one of its GP estimates, (m', r)."""
    rows = dataset["estimate_trajectory"].values == trajectory
    return dataset["estimate_time"].values[rows], dataset[name].values[rows]


def polynomial_of(dataset: xr.Dataset) -> Polynomial:
    """The structure of a reduced model, from its regression on."""
    return Polynomial(int(dataset.attrs["rank"]), dataset.attrs["operators"], input_count(dataset))


def operators_of(model: xr.Dataset) -> tuple[Polynomial, Posterior]:
    """A stored polynomial's structure and the posterior of its operators. Raises Damage if they disagree."""
    require(model, ["rank", "operators", "stability_margin", "initial_state"])
    dynamics = polynomial_of(model)
    posterior = posterior_of(model)
    if posterior.mean.size != dynamics.unknowns or model.sizes["state"] != dynamics.rank:
        raise Damage("its 'posterior_mean' does not fit its rank, operators, inputs and period")
    return dynamics, posterior


def with_basis(posterior: xr.Dataset, basis: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
    """`posterior`, with the leading r modes of `basis` and the first trajectory's initial state."""
    rank = posterior.attrs["rank"]
    first_run = trajectories_of(posterior)[0]
    if settings.initial_state == "gp":
        _, gp_states = estimates_of(posterior, 0)
        initial_state = gp_states[0]
    else:
        initial_state = first_run.values[0, :rank]
    model = with_variables(posterior, basis=basis["basis"][:rank].values, initial_state=initial_state)
    copied_names = ["mean", "singular_values", *layout_variable_names(basis)]
    model = model.assign({name: basis[name].variable for name in copied_names})
    return model.assign_attrs(initial_time=first_run.times[0])
