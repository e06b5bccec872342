"""Reduced models in Datasets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from gpopinf.core.basis import Basis
from gpopinf.core.model import Model
from gpopinf.core.posterior import Posterior
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.io.files.store import get_json
from gpopinf.io.stored.layout import layout_of
from gpopinf.io.stored.packing import pack, unpack
from gpopinf.io.stored.series import driven_trajectories, polynomial_of
from gpopinf.io.stored.variables import Damage, arrays_of, posterior_of, require, with_posterior, with_variables
from gpopinf.rom.averaging import Record
from gpopinf.rom.families.exponentials.member import Exponentials
from gpopinf.rom.families.exponentials.spun_up import SpunUp
from gpopinf.rom.families.exponentials.terms import Terms
from gpopinf.rom.families.polynomial.decoder import Decoder
from gpopinf.rom.families.polynomial.export import best_polynomial, operator_posterior
from gpopinf.rom.families.polynomial.member import PolynomialMember
from gpopinf.rom.format1 import Inflation, SingleRom
from gpopinf.rom.model import Average, FittedRom
from gpopinf.rom.outside import Outside
from gpopinf.rom.paper_model import PaperRom
from gpopinf.rom.skill import Skill
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.red_noise import RedNoise

_PARTS = (Average, Record, Outside, Skill, Exponentials, Terms, RedNoise, PolynomialMember, Decoder, Polynomial)
_CLASSES: dict[str, type] = {each.__name__: each for each in (*_PARTS, SpunUp, StateSpaceModel, SmoothedStates)}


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


def _read_paper(dataset: xr.Dataset) -> PaperRom:
    require(dataset, ["gamma", "training_error"])
    series, start, gp_states = arrays_of(dataset, "series", "initial_state", "state_estimate")
    (dynamics, posterior), attrs = _operators(dataset), dataset.attrs
    return PaperRom(
        _basis(dataset), series, dynamics, posterior, start, gp_states, attrs["stability_margin"], attrs["until"]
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
        Outside(residual, inside, ahead, inflation["ramp"], **growth),
        dataset.attrs["stability_margin"],
    )


def _read_refined(dataset: xr.Dataset) -> Model:
    require(dataset, ["verdict"])
    if dataset.attrs["gpopinf_format"] == 1:
        return _read_format_1(dataset)
    require(dataset, ["average", "members", "gaps_filled"])
    _operators(dataset)
    average, basis = unpack(dataset, "average", _CLASSES), _basis(dataset)
    if len(average.climate) > len(basis.modes):
        basis = replace(basis, modes=np.vstack([basis.modes, *arrays_of(dataset, "further_basis")]))
    require(dataset, ["sample_seen"] * dataset.attrs["gaps_filled"])
    runs = [replace(each, values=each.values[:, : len(basis.modes)]) for each in driven_trajectories(dataset)]
    if "updated_until" in dataset.attrs:
        from gpopinf.io.models.updated import updated_of

        return updated_of(dataset, FittedRom(basis, runs, average))
    return FittedRom(basis, runs, average)


READERS: dict[str, Callable[[xr.Dataset], Model]] = {"paper": _read_paper, "refined": _read_refined}


def with_rom(start: xr.Dataset, fitted: FittedRom, weights: Array) -> xr.Dataset:
    """The Dataset of the regression that `fitted` started from, with `fitted` added.

    The variables that describe one polynomial become those of the best such member, if there is one.
    """
    dataset = start.drop_vars("gamma").assign_attrs(polynomial_weight=0.0, gaps_filled=int("sample_seen" in start))
    if member := best_polynomial(fitted.average, weights):
        dataset = with_posterior(
            dataset.isel(state=slice(member.rank)), operator_posterior(member, fitted.average.input_offset)
        )
        weight = next(weight for each, weight in zip(fitted.average.members, weights, strict=True) if each is member)
        dataset.attrs.update(rank=member.rank, operators=member.model.dynamics.operators, polynomial_weight=weight)
    if len(further := fitted.basis.modes[dataset.attrs["rank"] :]):
        dataset = with_variables(dataset, further_basis=further)
    return pack(dataset, "average", fitted.average)
