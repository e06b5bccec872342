"""The forecast of a reduced model."""

from collections.abc import Callable
from math import prod

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.core.posterior import paired_normal
from gpopinf.dynamics.integrate import make_control, solve_ensemble
from gpopinf.errors import InputError
from gpopinf.forecast.bands import EXACT_VALUES, IN_MEMORY_VALUES, SUFFIXES, Reconstruction, stable_only
from gpopinf.io.layout import grid_of, layout_of
from gpopinf.io.projection import compress
from gpopinf.io.store import get_json, note
from gpopinf.regression.tuning import CLEARANCE, stability_bound
from gpopinf.rom.inflation import Inflation
from gpopinf.rom.paths import SmoothedStates, draw_paths
from gpopinf.settings import PredictSettings
from gpopinf.stages.common import is_refined, polynomial_of, posterior_of
from gpopinf.stages.scenario import Scenario

_RTOL = 1e-5
_FOREIGN = 0.5  # a start's distance from the basis, beside the training data's size, at which the user is warned
Extra = Callable[[slice, slice], Array]


def predict_reduced(model: xr.Dataset, scenario: Scenario, settings: PredictSettings) -> tuple[xr.Dataset, Array, int]:
    """The forecast's variables, the reduced draws, and how many were unstable."""
    forecast = xr.Dataset(coords=grid_of(model))
    start, outside = model["initial_state"].values, np.zeros(1)
    if scenario.snapshot is not None:
        start, outside = compress(model, scenario.snapshot)
        size = np.sum(model["singular_values"].values ** 2) / model.sizes["sample"]
        noise = size - np.sum(model["series"].values[:, : len(start)] ** 2) / model.sizes["sample"]
        if np.sum(outside**2) - noise > _FOREIGN**2 * size:
            note(
                forecast,
                "warnings",
                "--start is unlike the training data: much of it lies outside the model's basis.",
            )
        elif np.linalg.norm(start) > 2 * np.linalg.norm(model["series"].values, axis=1).max():
            note(forecast, "warnings", "--start lies far outside the range of the training data.")
    paths, unstable, lead = reduced_draws(model, scenario, settings, start)
    usable = paths[stable_only(paths)]
    extra = _outside_variance(model, paths, lead, outside) if is_refined(model) else None
    parts = [part for part in layout_of(model) if not part.lifted]
    for name in {part.name + suffix for part in parts for suffix in SUFFIXES[1:]} & {part.name for part in parts}:
        raise InputError(f"'{name}' is both a variable and the name of another's band. Fit again with --variables.")
    values = len(scenario.times) * sum(prod(part.shape) for part in parts)
    exact = values * settings.draws <= EXACT_VALUES
    fields = Reconstruction(usable, model["basis"].values, model["mean"].values, settings.level, exact, extra)
    for part in parts:
        forecast.update(fields.variables(part, lazy=values > IN_MEMORY_VALUES))
    forecast.attrs["bands"] = "quantiles of the draws" if exact else "Gaussian, from the reduced covariance"
    return forecast, paths, unstable


def reduced_draws(
    model: xr.Dataset, scenario: Scenario, settings: PredictSettings, start: Array
) -> tuple[Array, int, Array]:
    """(draws, times, r); the number that were unstable; and each time's lead over the last data used."""
    if is_refined(model):
        return _refined_draws(model, scenario, settings, start)
    paths = _paper_draws(model, scenario, settings, start)
    return paths, int(np.isnan(paths).any(axis=(1, 2)).sum()), scenario.times - scenario.start_time


def _paper_draws(model: xr.Dataset, scenario: Scenario, settings: PredictSettings, start: Array) -> Array:
    """(draws, times, r), NaN from where a draw leaves the stability bound."""
    gaussian, margin = posterior_of(model), model.attrs["stability_margin"]
    theta = gaussian.transform(
        np.random.default_rng([settings.seed, 3]).standard_normal((settings.draws, gaussian.mean.size))
    )
    centre, radius = stability_bound(np.vstack([model["state_estimate"].values, start]), CLEARANCE * margin)
    control = make_control(radius / margin, rtol=_RTOL, centre=centre, radius=radius, method=settings.integrator)
    field, times = (
        polynomial_of(model).field(scenario.signal),
        np.maximum(scenario.times, scenario.start_time),
    )
    return solve_ensemble(field, control, theta, start, scenario.start_time, times)


def _refined_draws(
    model: xr.Dataset, scenario: Scenario, settings: PredictSettings, start: Array
) -> tuple[Array, int, Array]:
    gaussian, widening, rank = posterior_of(model), Inflation(**get_json(model, "widening")), len(start)
    anchors = SmoothedStates(
        *(model[name].values for name in ("anchor_time", "anchor_mean", "anchor_sd", "end_factor"))
    )
    if scenario.snapshot is not None:
        anchors = SmoothedStates.start(
            scenario.start_time, start, np.sqrt(model["state_noise"].values), gaussian.mean.size
        )
    elif not scenario.continues:
        anchors = SmoothedStates.start(scenario.start_time, anchors.mean[0], anchors.sd[0], gaussian.mean.size)
    series = model["series"].values[:, :rank]
    radius = np.full(rank, model.attrs["stability_margin"] * max(np.abs(series).max(), np.abs(start).max()))
    size = np.full(rank, np.sqrt(np.mean(series**2)))
    control = make_control(size, rtol=_RTOL, radius=radius, max_steps=20_000, method=settings.integrator)
    field, times = (
        polynomial_of(model).field(scenario.signal),
        np.maximum(scenario.times, scenario.start_time),
    )
    drift, step = model["drift"].values, model.attrs["drift_step"]
    paths = draw_paths(field, control, gaussian, anchors, drift, step, times, settings.draws, settings.seed)
    unstable, lead = int(np.isnan(paths).any(axis=(1, 2)).sum()), np.maximum(times - anchors.times[-1], 0)
    normal = paired_normal(np.random.default_rng([settings.seed, 7]), settings.draws, rank)
    return widening.apply(paths, lead, anchors.mean[-1], normal), unstable, lead


def _outside_variance(model: xr.Dataset, paths: Array, lead: Array, outside: Array) -> Extra:
    """The variance that the basis leaves out. `outside` is the part of a new start that it misses."""
    series, widening = model["series"].values[:, : paths.shape[2]], Inflation(**get_json(model, "widening"))
    leverage = 1 / len(series) + np.sum(paths.mean(axis=0) ** 2 / np.sum(series**2, axis=0), axis=1)
    factor = widening.outside_factor(lead, paths)
    residual, inside, ahead = (model[f"{name}_variance"].values for name in ("residual", "inside", "ahead"))
    if outside.any():  # as far as it exceeds the usual noise
        inside = np.maximum(inside, outside**2 * max(0, 1 - residual.sum() / max(np.sum(outside**2), 1e-300)))

    def extra(rows: slice, points: slice) -> Array:
        unmodelled = np.maximum(inside[points], factor[rows, None] * ahead[points])
        return leverage[rows, None] * residual[points] + unmodelled

    return extra
