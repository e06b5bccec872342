"""Whether data are positive by their nature, and whether their variation grows with their level."""

import numpy as np
import xarray as xr

from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError

_OFFSETS = (0.0, 0.03, 0.3)  # c, beside the mean, in log(x + c)
_MOST_LAGS, _MOST_ROWS = 13, 3000
_DECISIVE = 2.0  # log likelihood
_NEAR_ZERO = 0.3  # of the mean
_VISITS = 3  # to the neighbourhood of zero, which is then more than a place where the record began
_NEGLIGIBLE = 1e-9  # of the least value
_CROWDED = 0.1  # the share of a field's values in that neighbourhood


def _log_likelihood(series: Array, lags: int) -> float:
    """Of an autoregression, less a constant."""
    rows = np.lib.stride_tricks.sliding_window_view(series - series.mean(), lags + 1)
    table = np.column_stack([np.ones(len(rows)), rows[:, :-1]])
    residual = rows[:, -1] - table @ np.linalg.lstsq(table, rows[:, -1])[0]
    return -len(rows) / 2 * float(np.log(np.mean(residual**2) + 1e-8 * series.var() + 1e-300))


def logarithm_offset(series: Array) -> float | None:
    """The c for which log(x + c) is the most like a linear process, if decisively more so than x itself is.

    This is Box and Cox's comparison: the likelihood of the logarithms is multiplied by the change's Jacobian.
    """
    series, lags = series[-_MOST_ROWS:], min(len(series) // 8, _MOST_LAGS)
    if not lags or series.min() < -1e-6 * series.max() or series.mean() <= 0:
        return None
    offsets = [each * series.mean() for each in _OFFSETS if each or series.min() > 1e-3 * series.mean()]
    scores = [_log_likelihood(logs := np.log(series + each), lags) - logs[lags:].sum() for each in offsets]
    return float(offsets[int(np.argmax(scores))]) if max(scores) > _log_likelihood(series, lags) + _DECISIVE else None


def is_plainly_positive(values: Array) -> bool:
    """Whether `values`, (m, points), are never negative, and are multiplicative or keep coming close to zero."""
    known = values[~np.isnan(values)]
    if not known.size or known.min() < 0 or not known.max() > 0:
        return False
    near = known < _NEAR_ZERO * known.mean()
    if values.shape[1] > 1:
        return bool(near.mean() > _CROWDED)
    away = known[near | (known > known.mean())] > known.mean()  # so that noise at the edge makes no visits
    return np.sum(away[:-1] & ~away[1:]) >= _VISITS or logarithm_offset(known) is not None


def floor_of(field: xr.DataArray) -> float | None:
    """The least value to forecast, if the variable is plainly positive. It is zero only if the data reach that."""
    if field.chunks is not None:
        return None
    values = field.transpose("time", ...).values.reshape(field.sizes["time"], -1)
    return _NEGLIGIBLE * float(np.nanmin(values)) if is_plainly_positive(values) else None


def logarithm(field: xr.DataArray, label: str) -> xr.DataArray:
    """For --transform log."""
    if (least := float(field.min())) <= 0:
        raise InputError(f"{label} goes down to {least:g}, but --transform log needs positive values.")
    return field.copy(data=np.log(field.data))
