"""Scores of an experiment. The truth of a simulation enters here, and never a fit."""

import warnings

import numpy as np
import xarray as xr

from gpopinf import api
from gpopinf.dynamics.signal import Signal
from gpopinf.forecast.scores import parameter_scores, score
from gpopinf.reading.observations.inputs import signal_of
from gpopinf.reading.observations.observations import trajectory, trajectory_count
from gpopinf.reading.observations.trajectories import first_times
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError, ModelWarning
from gpopinf.storage.store import get_json
from gpopinf.workflow.sampling import resample

_TIMES = 201
_NOISE_VALUES = 5_000_000  # of the training data, from which the noise is estimated


def scored_index(truth: xr.Dataset) -> int:
    """The unseen trajectory if the system has one, and otherwise the first."""
    return trajectory_count(truth) - 1 if truth.attrs.get("unseen") else 0


def unseen_inputs(truth: xr.Dataset) -> Signal | None:
    """The inputs of the unseen trajectory, if there is one."""
    return signal_of(truth, scored_index(truth)) if truth.attrs.get("unseen") else None


def scoring_times(model: xr.Dataset, truth: xr.Dataset) -> Array:
    """Even times up to the horizon for a simulation; for a user's data, the times held out."""
    times = trajectory(truth, scored_index(truth))["time"].values
    if "system" in truth.attrs:
        return np.linspace(times[0], min(model.attrs["until"], times[-1]), _TIMES)
    held_out = np.unique(times[times > first_times(model)[-1]])
    if len(held_out) < 2:
        raise InputError("fewer than two times are left after train_until to score on.")
    return held_out


def all_scores(model: xr.Dataset, forecast: xr.Dataset, truth: xr.Dataset) -> dict[str, float]:
    """Those of `forecast.scores` that the truth allows, and the share of unstable draws."""
    if "steady" in forecast.attrs:  # no time is held out; the model scores itself on runs
        return {}
    whole = trajectory(truth, scored_index(truth))
    times, known = Clock.of(forecast).numbers(forecast["time"].values, "the forecast"), whole["time"].values
    if "system" in truth.attrs:
        rows = np.flatnonzero(times <= known[-1] * (1 + 1e-9))
        reference = resample(whole, times[rows])
    else:
        nearest = np.round(np.interp(times, known, np.arange(len(known)))).astype(int)
        rows = np.flatnonzero(
            (np.abs(known[nearest] - times) <= 1e-7 * np.ptp(known)) & (times > first_times(model)[-1])
        )
        reference = whole.isel(time=nearest[rows])
    comparable = len(rows) > 1 and not forecast.attrs.get("own_scenario")
    forecast_there = forecast.isel(time=rows)
    noise = _noise(model, whole, forecast_there, reference) if comparable and "system" not in truth.attrs else None
    scores = score(forecast_there, reference, noise) if comparable else {}
    scores["unstable"] = forecast.attrs["unstable_draws"] / get_json(forecast, "settings")["draws"]
    if "true_parameters" in truth.attrs and "parameters" in model.attrs:
        scores |= parameter_scores(get_json(model, "parameters"), get_json(truth, "true_parameters"))
    return scores


def _noise(model: xr.Dataset, data: xr.Dataset, forecast: xr.Dataset, held_out: xr.Dataset) -> dict[str, float]:
    """Each variable's noise variance: the part of the miss that is white in time, and that the fit left over too."""
    training = np.flatnonzero(data["time"].values <= first_times(model)[-1])
    names = [str(name) for name in held_out.data_vars if name in forecast]
    if "parameter_ranges" in api.summary(model) or not names:
        return {}
    count = np.clip(_NOISE_VALUES * data.sizes["time"] // sum(data[name].size for name in names), 2, _TIMES)
    seen = data.isel(time=training[:: -(-len(training) // count)]).drop_duplicates("time")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        fitted = api.predict(model, Clock.of(model).coordinate(seen["time"].values).values, draws=100)
    noise = {}
    for name in names:
        before, after = _misses(fitted[name], seen[name]), _misses(forecast[name], held_out[name])
        estimates = np.nanmean(np.abs(before) ** 2), np.nanmean(np.abs(np.diff(after, axis=0)) ** 2) / 2
        noise[name] = float(np.nan_to_num(np.min(estimates)))
    return noise


def _misses(mean: xr.DataArray, values: xr.DataArray) -> Array:
    return np.asarray((mean.variable - values.variable).transpose("time", ...).values)
