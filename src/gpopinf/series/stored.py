"""A mixture in a Dataset."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gpopinf.basis.layout import basis_of
from gpopinf.core.basis import Basis
from gpopinf.core.trajectory import Trajectory
from gpopinf.paper.stored import operators_of
from gpopinf.reading.observations.trajectories import driven_trajectories
from gpopinf.runtime.arrays import Array
from gpopinf.series.calibration.by_lead import ByLead
from gpopinf.series.families.polynomial.export import best_polynomial, operator_posterior
from gpopinf.series.member import Member, Updated
from gpopinf.series.mixture import Mixture, Update
from gpopinf.storage.packing import pack, unpack
from gpopinf.storage.variables import Damage, arrays_of, require, with_posterior, with_variables


def mixture_of(dataset: xr.Dataset) -> Mixture[ByLead]:
    """A model from the default method, with any update."""
    require(dataset, ["verdict", "average", "members", "gaps_filled"])
    operators_of(dataset)
    calibration, basis = unpack(dataset, "average"), basis_of(dataset)
    if len(calibration.marginal_sd) > len(basis.modes):
        basis = replace(basis, modes=np.vstack([basis.modes, *arrays_of(dataset, "further_basis")]))
    require(dataset, ["sample_seen"] * dataset.attrs["gaps_filled"])
    update = _update(dataset, calibration.members) if "updated_until" in dataset.attrs else None
    return Mixture(basis, runs_on(dataset, basis), calibration, update)


def _update(dataset: xr.Dataset, fitted: tuple[Member, ...]) -> Update:
    require(dataset, ["update", "updates"])
    update: Update = unpack(dataset, "update")
    if len(update.members) != len(fitted):
        raise Damage("its 'update' does not fit its members")
    pairs = zip(update.members, fitted, strict=True)
    return replace(
        update, members=tuple(replace(new, fitted=old) if isinstance(new, Updated) else new for new, old in pairs)
    )


def runs_on(dataset: xr.Dataset, basis: Basis) -> list[Trajectory]:
    """The training runs, in the modes of `basis` alone."""
    return [replace(each, values=each.values[:, : len(basis.modes)]) for each in driven_trajectories(dataset)]


def with_mixture(start: xr.Dataset, fitted: Mixture[ByLead], weights: Array) -> xr.Dataset:
    """The Dataset of the regression that `fitted` started from, with `fitted` added.

    The variables that describe one polynomial become those of the best such member, if there is one.
    """
    dataset = start.drop_vars("gamma").assign_attrs(polynomial_weight=0.0, gaps_filled=int("sample_seen" in start))
    if member := best_polynomial(fitted.calibration.members, weights):
        dataset = with_posterior(
            dataset.isel(state=slice(member.rank)), operator_posterior(member, fitted.calibration.input_offset)
        )
        weight = next(
            weight for each, weight in zip(fitted.calibration.members, weights, strict=True) if each is member
        )
        dataset.attrs.update(rank=member.rank, operators=member.model.dynamics.operators, polynomial_weight=weight)
    if len(further := fitted.basis.modes[dataset.attrs["rank"] :]):
        dataset = with_variables(dataset, further_basis=further)
    return pack(dataset, "average", fitted.calibration)
