"""The scores of an experiment. The truth of a simulation is used here, and never in a fit."""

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

_MOST_TIMES = 201  # at which a simulation is scored, or from which the noise is estimated
_MOST_NOISE_VALUES = 5_000_000  # of the training data, from which the noise is estimated


def scored_index(truth: xr.Dataset) -> int:
    """The index of the trajectory that is scored: the unseen one if the system has one, and otherwise the first."""
    return trajectory_count(truth) - 1 if truth.attrs.get("unseen") else 0


def unseen_inputs(truth: xr.Dataset) -> Signal | None:
    """The inputs of the unseen trajectory, if there is one."""
    return signal_of(truth, scored_index(truth)) if truth.attrs.get("unseen") else None


def scoring_times(model: xr.Dataset, truth: xr.Dataset) -> Array:
    """The times to score at: equally spaced up to the horizon for a simulation, or a user's held-out times."""
    times = trajectory(truth, scored_index(truth))["time"].values
    if "system" in truth.attrs:
        horizon = min(model.attrs["until"], times[-1])
        return np.linspace(times[0], horizon, _MOST_TIMES)

    training_end = first_times(model)[-1]
    held_out = np.unique(times[times > training_end])
    if len(held_out) < 2:
        raise InputError("fewer than two times are left after train_until to score on.")
    return held_out


def all_scores(model: xr.Dataset, forecast: xr.Dataset, truth: xr.Dataset) -> dict[str, float]:
    """The scores of `forecast.scores` that the truth allows, and the fraction of the draws that are unstable."""
    if "steady" in forecast.attrs:  # no time is held out; the model scores itself on runs
        return {}

    is_simulated = "system" in truth.attrs
    true_trajectory = trajectory(truth, scored_index(truth))
    forecast_times = Clock.of(forecast).numbers(forecast["time"].values, "the forecast")
    if is_simulated:
        rows, reference = _interpolated_truth(true_trajectory, forecast_times)
    else:
        rows, reference = _held_out_data(true_trajectory, forecast_times, training_end=first_times(model)[-1])
    matching_forecast = forecast.isel(time=rows)

    # A forecast of the user's own scenario, such as another initial state, cannot be compared with the truth.
    scores: dict[str, float] = {}
    if len(rows) > 1 and not forecast.attrs.get("own_scenario"):
        noise = None if is_simulated else _noise_variances(model, true_trajectory, matching_forecast, reference)
        scores = score(matching_forecast, reference, noise)

    scores["unstable"] = forecast.attrs["unstable_draws"] / get_json(forecast, "settings")["draws"]
    if "true_parameters" in truth.attrs and "parameters" in model.attrs:
        scores |= parameter_scores(get_json(model, "parameters"), get_json(truth, "true_parameters"))
    return scores


def _interpolated_truth(simulation: xr.Dataset, forecast_times: Array) -> tuple[Array, xr.Dataset]:
    """The indices of the forecast's times up to the end of the simulation, and the simulation at those times."""
    last_time = simulation["time"].values[-1]
    rows = np.flatnonzero(forecast_times <= last_time * (1 + 1e-9))
    return rows, resample(simulation, forecast_times[rows])


def _held_out_data(data: xr.Dataset, forecast_times: Array, training_end: float) -> tuple[Array, xr.Dataset]:
    """The indices of the forecast's times that match a measurement after `training_end`, and those measurements."""
    data_times = data["time"].values
    positions = np.interp(forecast_times, data_times, np.arange(len(data_times)))
    nearest = np.round(positions).astype(int)
    is_measured = np.abs(data_times[nearest] - forecast_times) <= 1e-7 * np.ptp(data_times)
    rows = np.flatnonzero(is_measured & (forecast_times > training_end))
    return rows, data.isel(time=nearest[rows])


def _noise_variances(
    model: xr.Dataset, data: xr.Dataset, forecast: xr.Dataset, held_out: xr.Dataset
) -> dict[str, float]:
    """Estimate each variable's noise variance as min(mean |rₖ|², mean |eₖ₊₁ − eₖ|² / 2).

    r is the residual on the training data, and e is the forecast's error on the held-out data. The second term is
    the part of that error which is white in time. It counts as noise only as far as the fit left it over too.
    """
    training_rows = np.flatnonzero(data["time"].values <= first_times(model)[-1])
    names = [str(name) for name in held_out.data_vars if name in forecast]
    if "parameter_ranges" in api.summary(model) or not names:
        return {}

    # Thin the training data, to limit the size of the prediction.
    value_count = sum(data[name].size for name in names)
    time_count = np.clip(_MOST_NOISE_VALUES * data.sizes["time"] // value_count, 2, _MOST_TIMES)
    stride = -(-len(training_rows) // time_count)  # rounded up
    training = data.isel(time=training_rows[::stride]).drop_duplicates("time")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        training_times = Clock.of(model).coordinate(training["time"].values).values
        fitted = api.predict(model, training_times, draws=100)

    variances = {}
    for name in names:
        residuals = _errors(fitted[name], training[name])
        forecast_errors = _errors(forecast[name], held_out[name])
        residual_variance = np.nanmean(np.abs(residuals) ** 2)
        white_variance = np.nanmean(np.abs(np.diff(forecast_errors, axis=0)) ** 2) / 2
        variances[name] = float(np.nan_to_num(np.min((residual_variance, white_variance))))
    return variances


def _errors(mean: xr.DataArray, values: xr.DataArray) -> Array:
    """`mean` − `values`, with time as the first axis. They are matched by position, and not by their coordinates."""
    difference = mean.variable - values.variable
    return np.asarray(difference.transpose("time", ...).values)
