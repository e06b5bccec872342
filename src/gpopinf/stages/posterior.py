"""Tuning → posterior: the paper's Gaussian over the operators, and all else that a forecast needs."""

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.core.posterior import Posterior
from gpopinf.errors import FitError
from gpopinf.io.layout import grid_names
from gpopinf.io.series import trajectories_of
from gpopinf.io.store import note, set_json, stamp
from gpopinf.regression.weighted import solve_posterior
from gpopinf.settings import PosteriorSettings
from gpopinf.stages.common import estimates_of, is_ode, is_refined, ode_of

_Z95 = 1.959963984540054


def posterior(tuning: xr.Dataset, series: xr.Dataset, settings: PosteriorSettings) -> xr.Dataset:
    """`series` is the basis, for a reduced model. The result is the paper's model, or the refined one's start."""
    model = tuning.drop_vars("triangle", errors="ignore").assign_attrs(tuning.attrs)
    if "triangle" in tuning:
        gaussian = solve_posterior(tuning["triangle"].values, tuning["gamma"].values)
        if not np.isfinite(gaussian.factor).all():
            raise FitError("the data do not determine every coefficient. Give a --regularization above zero.")
        model = with_posterior(model, gaussian)
    if not is_ode(model):
        rank = model.attrs["rank"]
        model["basis"] = (("state", "point"), series["basis"][:rank].values, series["basis"].attrs)
        model = model.assign({name: series[name].variable for name in ["mean", "singular_values", *grid_names(series)]})
        first = trajectories_of(model)[0]
        start = estimates_of(model, 0)[1][0] if settings.initial_state == "gp" else first.values[0, :rank]
        model["initial_state"], model.attrs["initial_time"] = ("state", start), first.times[0]
    elif not is_refined(model):
        _describe_ode(model, gaussian)
    return stamp(model, "posterior" if is_refined(model) else "model", settings)


def with_posterior(model: xr.Dataset, gaussian: Posterior) -> xr.Dataset:
    return model.drop_vars(["posterior_mean", "posterior_factor"], errors="ignore").assign(
        posterior_mean=(
            ("block", "coefficient"),
            gaussian.mean,
            {"long_name": "operators by rows, or parameters"},
        ),
        posterior_factor=(
            ("block", "coefficient", "normal"),
            gaussian.factor,
            {"long_name": "F, where each block's covariance is F F^T"},
        ),
    )


def parameter_table(
    names: list[str], mean: Array, sd: Array, lower: Array, upper: Array
) -> dict[str, dict[str, float]]:
    return {name: {"mean": mean[k], "sd": sd[k], "lower": lower[k], "upper": upper[k]} for k, name in enumerate(names)}


def _describe_ode(model: xr.Dataset, gaussian: Posterior) -> None:
    """Forecasts start from the initial state as far as it is given, and otherwise from the GPs'."""
    parsed = ode_of(model).parsed
    times, states = estimates_of(model, 0)
    given = [value if isinstance(value, float) else np.nan for value in parsed.initial_of(0).values()]
    start = float(model["start_time"][0])
    if start < times[0] and np.isnan(given).any():
        start, given = times[0], [np.nan] * len(given)
    model["initial_state"], model.attrs["initial_time"] = (
        ("state", np.where(np.isnan(given), states[0], given)),
        start,
    )
    if start == times[0]:
        spread = np.ptp(states, axis=0) / 4 + 3 * estimates_of(model, 0, "state_sd")[1][0] + 1e-3 * np.abs(states[0])
        for state in np.array(parsed.states)[np.abs(np.array(given) - states[0]) > spread]:
            note(model, "warnings", f"forecasts start from `initial`, whose {state} is far from the data's. Check it.")
    model["state_size"] = (
        "state",
        np.abs(model["state_estimate"].values).max(axis=0) + np.finfo(float).tiny ** 0.25,
    )
    mean, covariance = gaussian.mean[0], gaussian.factor[0] @ gaussian.factor[0].T
    sd = np.sqrt(covariance.diagonal())
    table = parameter_table(parsed.parameters, mean, sd, mean - _Z95 * sd, mean + _Z95 * sd)
    set_json(model, parameters=table, correlations=covariance / np.outer(sd, sd))
