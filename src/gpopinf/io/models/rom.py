"""Reduced models in Datasets."""

from collections.abc import Callable
from dataclasses import asdict

import xarray as xr

from gpopinf.core.basis import Basis
from gpopinf.core.model import Model
from gpopinf.core.posterior import Posterior
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.io.layout import layout_of
from gpopinf.io.models.stored import Damage, arrays_of, posterior_of, require, with_posterior, with_variables
from gpopinf.io.series import polynomial_of
from gpopinf.io.store import get_json, set_json
from gpopinf.rom.inflation import Inflation, PointVariances
from gpopinf.rom.model import FittedRom
from gpopinf.rom.paper_model import PaperRom

_SMOOTHED = ("anchor_time", "anchor_mean", "anchor_sd", "end_factor")
_VARIANCES = ("residual_variance", "inside_variance", "ahead_variance")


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


def _read_refined(dataset: xr.Dataset) -> FittedRom:
    require(dataset, ["widening", "drift_step", "verdict"])
    (dynamics, posterior), inflation = _operators(dataset), get_json(dataset, "widening")
    operators = posterior.mean.reshape(dynamics.rank, -1)
    return FittedRom(
        _basis(dataset),
        dataset["series"].values,
        StateSpaceModel(dynamics, operators, *arrays_of(dataset, "state_noise", "drift")),
        posterior,
        SmoothedStates(*arrays_of(dataset, *_SMOOTHED)),
        dataset.attrs["drift_step"],
        Inflation(factor=inflation.pop("inflation"), **inflation),
        PointVariances(*arrays_of(dataset, *_VARIANCES)),
        dataset.attrs["stability_margin"],
    )


READERS: dict[str, Callable[[xr.Dataset], Model]] = {"paper": _read_paper, "refined": _read_refined}


def with_rom(start: xr.Dataset, fitted: FittedRom) -> xr.Dataset:
    """The Dataset of the regression that `fitted` started from, with `fitted` in its place."""
    model, inflation = fitted.model, asdict(fitted.inflation)
    dataset = with_posterior(start.drop_vars("gamma").isel(state=slice(fitted.states)), fitted.posterior)
    arrays = zip((*_SMOOTHED, *_VARIANCES), (*vars(fitted.smoothed).values(), *fitted.variances), strict=True)
    dataset = with_variables(dataset, drift=model.process_noise, state_noise=model.measurement_noise, **dict(arrays))
    dataset.attrs.update(rank=fitted.states, operators=model.dynamics.operators, drift_step=fitted.step)
    set_json(dataset, widening={"inflation": inflation.pop("factor"), **inflation})
    return dataset
