"""Scores of an experiment. The truth of a simulation enters here, and never a fit."""

import numpy as np
import xarray as xr

from gpopinf.arrays import Array
from gpopinf.dynamics.signal import Signal
from gpopinf.errors import InputError
from gpopinf.forecast.scores import parameter_scores, score
from gpopinf.io.clock import Clock
from gpopinf.io.inputs import signal_of
from gpopinf.io.observations import trajectory, trajectory_count
from gpopinf.io.series import first_times
from gpopinf.io.store import get_json
from gpopinf.study.sampling import resample

_TIMES = 201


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
    scores = score(forecast.isel(time=rows), reference) if comparable else {}
    scores["unstable"] = forecast.attrs["unstable_draws"] / get_json(forecast, "settings")["draws"]
    if "true_parameters" in truth.attrs and "parameters" in model.attrs:
        scores |= parameter_scores(get_json(model, "parameters"), get_json(truth, "true_parameters"))
    return scores
