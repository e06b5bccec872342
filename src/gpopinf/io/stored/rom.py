"""Reduced models in Datasets."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gpopinf.core.basis import Basis
from gpopinf.core.posterior import Posterior
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.io.files.store import get_json
from gpopinf.io.stored.layout import layout_of
from gpopinf.io.stored.packing import pack, unpack
from gpopinf.io.stored.series import driven_trajectories, polynomial_of
from gpopinf.io.stored.variables import Damage, arrays_of, posterior_of, require, with_posterior, with_variables
from gpopinf.rom.families.polynomial.export import best_polynomial, operator_posterior
from gpopinf.rom.format1 import Inflation, SingleRom
from gpopinf.rom.member import Member, Updated
from gpopinf.rom.mixture import Mixture, Update
from gpopinf.rom.paper_model import PaperRom
from gpopinf.rom.truncation import TruncationError
from gpopinf.runtime.arrays import Array


def _basis(dataset: xr.Dataset) -> Basis:
    require(dataset, ["layout"])
    modes, mean, singular_values = arrays_of(dataset, "basis", "mean", "singular_values")
    if (parts := layout_of(dataset))[-1].points.stop != len(mean):
        raise Damage("its 'layout' does not fit its 'basis'")
    return Basis(modes, mean, singular_values, parts)


def _operators(dataset: xr.Dataset) -> tuple[Polynomial, Posterior]:
    require(dataset, ["rank", "operators", "stability_margin", "initial_state"])
    dynamics, posterior = polynomial_of(dataset), posterior_of(dataset)
    if posterior.mean.size != dynamics.unknowns or dataset.sizes["state"] != dynamics.rank:
        raise Damage("its 'posterior_mean' does not fit its rank, operators, inputs and period")
    return dynamics, posterior


def paper_rom_of(dataset: xr.Dataset) -> PaperRom:
    """A model from --method paper."""
    require(dataset, ["gamma", "training_error"])
    series, start, gp_states = arrays_of(dataset, "series", "initial_state", "state_estimate")
    (dynamics, posterior), attrs = _operators(dataset), dataset.attrs
    noise = dataset["gp_noise"].values[:, : dynamics.rank].mean(axis=0)
    return PaperRom(
        _basis(dataset), series, dynamics, posterior, start, gp_states, attrs["stability_margin"], attrs["until"], noise
    )


def _read_format_1(dataset: xr.Dataset) -> SingleRom:
    require(dataset, ["widening", "drift_step"])
    (dynamics, posterior), inflation = _operators(dataset), get_json(dataset, "widening")
    growth = {name: inflation.pop(name) for name in ("reference_lead", "growth", "ceiling", "reference_spread")}
    residual, inside, ahead = arrays_of(dataset, "residual_variance", "inside_variance", "ahead_variance")
    return SingleRom(
        _basis(dataset),
        dataset["series"].values,
        StateSpaceModel(
            dynamics, posterior.mean.reshape(dynamics.rank, -1), *arrays_of(dataset, "state_noise", "drift")
        ),
        posterior,
        SmoothedStates(*arrays_of(dataset, "anchor_time", "anchor_mean", "anchor_sd", "end_factor")),
        dataset.attrs["drift_step"],
        Inflation(factor=inflation.pop("inflation"), **inflation),
        TruncationError(residual, inside, ahead, inflation["ramp"], **growth),
        dataset.attrs["stability_margin"],
    )


def refined_rom_of(dataset: xr.Dataset) -> Mixture | SingleRom:
    """A model from the default method, with any update."""
    require(dataset, ["verdict"])
    if dataset.attrs["gpopinf_format"] == 1:
        return _read_format_1(dataset)
    require(dataset, ["average", "members", "gaps_filled"])
    _operators(dataset)
    calibration, basis = unpack(dataset, "average"), _basis(dataset)
    if len(calibration.climate) > len(basis.modes):
        basis = replace(basis, modes=np.vstack([basis.modes, *arrays_of(dataset, "further_basis")]))
    require(dataset, ["sample_seen"] * dataset.attrs["gaps_filled"])
    update = _update(dataset, calibration.members) if "updated_until" in dataset.attrs else None
    return Mixture(basis, _runs(dataset, basis), calibration, update)


def _update(dataset: xr.Dataset, fitted: tuple[Member, ...]) -> Update:
    require(dataset, ["update", "updates"])
    update: Update = unpack(dataset, "update")
    if len(update.members) != len(fitted):
        raise Damage("its 'update' does not fit its members")
    pairs = zip(update.members, fitted, strict=True)
    return replace(
        update, members=tuple(replace(new, fitted=old) if isinstance(new, Updated) else new for new, old in pairs)
    )


def parametric_rom_of(dataset: xr.Dataset) -> Mixture:
    """A model from `fit --parameters`."""
    require(dataset, ["layout", "ensemble", "members", "run_parameters", "held_out"])
    calibration, basis = unpack(dataset, "ensemble"), _basis(dataset)
    if len(basis.modes) != len(calibration.climate):
        raise Damage("its 'basis' does not fit the rest of it")
    if np.shape(get_json(dataset, "run_parameters")["values"]) != calibration.space.points.shape:
        raise Damage("its 'run_parameters' do not fit its runs")
    return Mixture(basis, _runs(dataset, basis), calibration)


def _runs(dataset: xr.Dataset, basis: Basis) -> list[Trajectory]:
    return [replace(each, values=each.values[:, : len(basis.modes)]) for each in driven_trajectories(dataset)]


def with_rom(start: xr.Dataset, fitted: Mixture, weights: Array) -> xr.Dataset:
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
