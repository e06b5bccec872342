"""How a forecast is scored against the truth. Each variable counts equally, in units of its own variation."""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
import xarray as xr

_LEAST_SIGNAL = 0.1  # of the data's variance, where the noise seems to be all of it


def score(forecast: xr.Dataset, truth: xr.Dataset, noise: Mapping[str, float] | None = None) -> dict[str, float]:
    """error, coverage and interval, over the variables of `truth`, which has the forecast's times.

    A variable's size is the RMS of the truth about its time mean, so predicting that mean has error 1.
    The interval score is the band's width plus 2 / (1 − level) times the distance outside it.
    Where `truth` is data, `noise` has its variance by variable, which is taken from the miss and added to the band.
    """
    rows, penalty = [], 2 / (1 - forecast.attrs["level"])
    for name in map(str, truth.data_vars):
        if name not in forecast or not (size := float(np.sqrt(truth[name].var("time").mean()))) > 0:
            continue
        true = truth[name].transpose(*forecast[name].dims).values
        known = np.isfinite(true) & np.isfinite(forecast[name].values)
        mean, lower, upper = (forecast[name + suffix].values[known] for suffix in ("", "_lower", "_upper"))
        true = true[known]
        variance = (noise or {}).get(name, 0.0)
        size = np.sqrt(max(size**2 - variance, _LEAST_SIGNAL * size**2))
        if scatter := NormalDist().inv_cdf(1 - 1 / penalty) * np.sqrt(variance):
            lower, upper = mean - np.hypot(mean - lower, scatter), mean + np.hypot(upper - mean, scatter)
        outside = np.maximum(lower - true, 0) + np.maximum(true - upper, 0)
        error = np.sqrt(max(np.mean((mean - true) ** 2) - variance, 0)) / size
        rows.append([error, np.mean(outside <= 1e-12 * size), np.mean(upper - lower + penalty * outside) / size])
    means = np.mean(rows, axis=0) if rows else np.full(3, np.nan)
    return dict(zip(("error", "coverage", "interval"), means.tolist(), strict=True))


def _holds(estimate: dict[str, float], value: float) -> bool:
    lower, upper = np.array([estimate["lower"], estimate["upper"]], dtype=float)  # an open end is None, and so NaN
    return not (value < lower or value > upper)


def parameter_scores(estimates: dict[str, dict[str, float]], truth: dict[str, float]) -> dict[str, float]:
    """The mean of |estimate / truth − 1|, and the share of the 95% intervals that hold the truth."""
    pairs = [(estimates[name], value) for name, value in truth.items() if name in estimates]
    return {
        "parameter_error": float(np.mean([abs(found["mean"] / value - 1) for found, value in pairs] or np.nan)),
        "parameter_coverage": float(np.mean([_holds(found, value) for found, value in pairs] or np.nan)),
    }
