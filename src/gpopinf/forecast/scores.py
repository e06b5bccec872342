"""How a forecast is scored against the truth. Each variable counts equally, in units of its own variation."""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
import xarray as xr

_LEAST_SIGNAL = 0.1  # of the data's variance, where the noise seems to be all of it


def score(forecast: xr.Dataset, truth: xr.Dataset, noise: Mapping[str, float] | None = None) -> dict[str, float]:
    """The error, the coverage and the interval score, averaged over the variables of `truth`.

    `truth` has the forecast's times. A variable's size is the RMS of the truth about its time mean, so predicting
    that mean has the error 1. The interval score is the band's width, plus 2 / (1 − level) times the distance outside
    it. Where `truth` is measured, `noise` has its variance by variable, which is subtracted from the mean square
    error and added to the band.
    """
    rows = []
    for name in map(str, truth.data_vars):
        if name not in forecast:
            continue
        size = float(np.sqrt(truth[name].var("time").mean()))
        if size > 0:
            rows.append(_score_variable(forecast, truth[name], name, size, (noise or {}).get(name, 0.0)))
    means = np.mean(rows, axis=0) if rows else np.full(3, np.nan)
    return dict(zip(("error", "coverage", "interval"), means.tolist(), strict=True))


def _score_variable(forecast: xr.Dataset, truth: xr.DataArray, name: str, size: float, noise: float) -> list[float]:
    penalty = 2 / (1 - forecast.attrs["level"])
    true_values = truth.transpose(*forecast[name].dims).values
    known = np.isfinite(true_values) & np.isfinite(forecast[name].values)
    true_values = true_values[known]
    mean = forecast[name].values[known]
    lower = forecast[f"{name}_lower"].values[known]
    upper = forecast[f"{name}_upper"].values[known]

    signal_size = np.sqrt(max(size**2 - noise, _LEAST_SIGNAL * size**2))
    noise_half_width = NormalDist().inv_cdf(1 - 1 / penalty) * np.sqrt(noise)
    if noise_half_width:
        lower = mean - np.hypot(mean - lower, noise_half_width)
        upper = mean + np.hypot(upper - mean, noise_half_width)

    distance_outside = np.maximum(lower - true_values, 0) + np.maximum(true_values - upper, 0)
    error = np.sqrt(max(np.mean((mean - true_values) ** 2) - noise, 0)) / signal_size
    coverage = np.mean(distance_outside <= 1e-12 * signal_size)
    interval_score = np.mean(upper - lower + penalty * distance_outside) / signal_size
    return [error, coverage, interval_score]


def _contains(estimate: dict[str, float], value: float) -> bool:
    lower, upper = np.array([estimate["lower"], estimate["upper"]], dtype=float)  # an open end is None, and so NaN
    return not (value < lower or value > upper)


def parameter_scores(estimates: dict[str, dict[str, float]], truth: dict[str, float]) -> dict[str, float]:
    """The mean of |estimate / truth − 1|, and the share of the 95% intervals that contain the truth."""
    names = [name for name in truth if name in estimates]
    if not names:
        return {"parameter_error": np.nan, "parameter_coverage": np.nan}
    errors = [abs(estimates[name]["mean"] / truth[name] - 1) for name in names]
    covered = [_contains(estimates[name], truth[name]) for name in names]
    return {"parameter_error": float(np.mean(errors)), "parameter_coverage": float(np.mean(covered))}
