"""Whether data are positive by their nature, and whether their variation grows with their level."""

import numpy as np
import xarray as xr

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_RELATIVE_OFFSETS = (0.0, 0.03, 0.3)  # c in log(x + c), relative to the mean
_MOST_LAGS = 13
_MOST_VALUES = 3000  # the latest, to which the autoregressions are fitted
_LEAST_GAIN = 2.0  # in log likelihood, for a logarithm to be preferred
_NEAR_ZERO = 0.3  # relative to the mean
_FEWEST_VISITS = 3  # of a series to the neighbourhood of zero, which is then more than the place where it began
_LEAST_NEAR_ZERO_SHARE = 0.1  # of a field's values in that neighbourhood
_FLOOR_FACTOR = 1e-9  # times the least value


def _autoregression_log_likelihood(series: Array, lags: int) -> float:
    """The log likelihood of a least-squares autoregression of order `lags` with an intercept, up to a constant."""
    windows = np.lib.stride_tricks.sliding_window_view(series - series.mean(), lags + 1)
    design = np.column_stack([np.ones(len(windows)), windows[:, :-1]])
    targets = windows[:, -1]
    residuals = targets - design @ np.linalg.lstsq(design, targets)[0]
    variance = np.mean(residuals**2) + 1e-8 * series.var() + 1e-300
    return -len(windows) / 2 * float(np.log(variance))


def logarithm_offset(series: Array) -> float | None:
    """The c for which log(x + c) is the most like a linear process. None unless it is decisively more so than x.

    This is Box and Cox's comparison: the likelihood of the logarithms is multiplied by the transform's Jacobian.
    """
    lags = min(len(series) // 8, _MOST_LAGS)
    series = series[-_MOST_VALUES:]
    if not lags or series.min() < -1e-6 * series.max() or series.mean() <= 0:
        return None

    offsets = []
    scores = []
    avoids_zero = series.min() > 1e-3 * series.mean()
    for relative_offset in _RELATIVE_OFFSETS:
        if relative_offset == 0 and not avoids_zero:
            continue
        offset = relative_offset * series.mean()
        logarithms = np.log(series + offset)
        offsets.append(offset)
        scores.append(_autoregression_log_likelihood(logarithms, lags) - logarithms[lags:].sum())

    if max(scores) > _autoregression_log_likelihood(series, lags) + _LEAST_GAIN:
        return float(offsets[int(np.argmax(scores))])
    return None


def is_plainly_positive(values: Array) -> bool:
    """Whether `values`, (m, points), are never negative, and are multiplicative or keep coming close to zero."""
    known = values[~np.isnan(values)]
    if not known.size or known.min() < 0 or not known.max() > 0:
        return False
    is_near_zero = known < _NEAR_ZERO * known.mean()
    if values.shape[1] > 1:
        return bool(is_near_zero.mean() > _LEAST_NEAR_ZERO_SHARE)

    # A visit goes from above the mean to near zero, so noise at the edge of that neighbourhood makes none.
    is_above_mean = known > known.mean()
    is_high = is_above_mean[is_near_zero | is_above_mean]
    visits = np.sum(is_high[:-1] & ~is_high[1:])
    return visits >= _FEWEST_VISITS or logarithm_offset(known) is not None


def floor_of(field: xr.DataArray) -> float | None:
    """The least value to forecast, if the variable is plainly positive. It is zero only if the data reach zero."""
    if field.chunks is not None:
        return None
    values = field.transpose("time", ...).values.reshape(field.sizes["time"], -1)
    if not is_plainly_positive(values):
        return None
    return _FLOOR_FACTOR * float(np.nanmin(values))


def logarithm(field: xr.DataArray, label: str) -> xr.DataArray:
    """The logarithm of `field`, for --transform log. `label` names it in the error if it is not positive."""
    least = float(field.min())
    if least <= 0:
        raise InputError(f"{label} goes down to {least:g}, but --transform log needs positive values.")
    return field.copy(data=np.log(field.data))
