"""How a mixture is written to a model's Dataset, and read from it."""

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
    """Read the mixture of a model from the default method, with any update."""
    require(dataset, ["verdict", "average", "members", "gaps_filled"])
    operators_of(dataset)  # raises an error if they are damaged
    calibration = unpack(dataset, "average")

    # The modes that are forecast but are not states of the polynomial are stored separately.
    basis = basis_of(dataset)
    if len(calibration.marginal_sd) > len(basis.modes):
        basis = replace(basis, modes=np.vstack([basis.modes, *arrays_of(dataset, "further_basis")]))

    if dataset.attrs["gaps_filled"]:
        require(dataset, ["sample_seen"])
    update = _update_of(dataset, calibration.members) if "updated_until" in dataset.attrs else None
    return Mixture(basis, runs_on(dataset, basis), calibration, update)


def _update_of(dataset: xr.Dataset, fitted_members: tuple[Member, ...]) -> Update:
    """Read the stored update, and link each of its members to the fitted one that it changes."""
    require(dataset, ["update", "updates"])
    update: Update = unpack(dataset, "update")
    if len(update.members) != len(fitted_members):
        raise Damage("its 'update' does not fit its members")

    members = []
    for member, fitted in zip(update.members, fitted_members, strict=True):
        members.append(replace(member, fitted=fitted) if isinstance(member, Updated) else member)
    return replace(update, members=tuple(members))


def runs_on(dataset: xr.Dataset, basis: Basis) -> list[Trajectory]:
    """The training runs, in the modes of `basis` alone."""
    return [replace(run, values=run.values[:, : len(basis.modes)]) for run in driven_trajectories(dataset)]


def with_mixture(start: xr.Dataset, mixture: Mixture[ByLead], weights: Array) -> xr.Dataset:
    """Add `mixture`, whose members have the `weights`, (M,), to the Dataset of the regression that it started from.

    The variables that describe a single polynomial model become those of the best polynomial member, if there is one.
    """
    calibration = mixture.calibration
    dataset = start.drop_vars("gamma").assign_attrs(polynomial_weight=0.0, gaps_filled=int("sample_seen" in start))

    best = best_polynomial(calibration.members, weights)
    if best is not None:
        posterior = operator_posterior(best, calibration.input_offset)
        dataset = with_posterior(dataset.isel(state=slice(best.rank)), posterior)
        index = next(k for k, member in enumerate(calibration.members) if member is best)
        dataset.attrs.update(rank=best.rank, operators=best.model.dynamics.operators, polynomial_weight=weights[index])

    further_modes = mixture.basis.modes[dataset.attrs["rank"] :]
    if len(further_modes):
        dataset = with_variables(dataset, further_basis=further_modes)
    return pack(dataset, "average", calibration)
