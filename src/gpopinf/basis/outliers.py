"""Outliers at single points. They are found before the POD, which would spread each of them over a whole mode.

A cheap test first looks for spikes in time, and without one nothing more is sought. The suspects are then hidden,
predicted from the other values, and judged by their residuals. A real front or peak is wider than one value, so an
outlier must also be isolated. The data's size is their RMS about the median, with the largest deviations clipped.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from gpopinf.basis.imputation import fill_low_rank, leave_one_out
from gpopinf.basis.rank import FEW_COLUMNS
from gpopinf.runtime.arrays import Array

_FEWEST_TIMES = 12
_SPIKE_IN_SIZES = 1.5  # the least distance of a spike from both its neighbours in time, relative to the data's size
_SPIKE_IN_STEPS = 5.0  # the same, relative to the median step; noise alone hardly ever reaches it
_OUTLIER_IN_SDS = 6.0  # robust standard deviations of the residual; Gaussian noise passes this twice in a billion
_LEAST_ODDS = 10.0  # by which a value must be likelier an outlier than not
_LEAST_SD = 0.03  # of the residual, relative to the data's size: in cleaner data a small residual is likelier signal
_CONTROL_SHARE = 0.05  # of the ordinary values, which are hidden too, to show how well a hidden value is predicted
_ISOLATION_RATIO = 0.3  # the share of an outlier's residual that its neighbours' residuals must stay under
_MOST_OUTLIER_SHARE = 0.15  # of the values; any more belong to the data's nature
_MAD_TO_SD = 1.4826  # for a normal distribution
_ROUNDS = 3
_MEDIAN_WINDOW = 5  # times


def find_outliers(values: Array, times: Array, owner: Array) -> Array:
    """A mask of the outliers in `values`, (m, n), which may have gaps."""
    is_outlier = np.zeros(values.shape, dtype=bool)
    is_varying = np.array(~np.isnan(values).all(axis=0))
    is_varying[is_varying] = np.nanmax(values[:, is_varying], axis=0) > np.nanmin(values[:, is_varying], axis=0)
    if not is_varying.any() or len(values) < _FEWEST_TIMES:
        return is_outlier

    # A few columns each have their own size and median step. The points of a field share theirs.
    has_few_columns = is_varying.sum() <= FEW_COLUMNS
    pooled_axis = 0 if has_few_columns else None
    centred = values[:, is_varying] - np.nanmedian(values[:, is_varying], axis=0)
    distances = np.abs(centred)
    largest_distance = np.nanquantile(distances, 0.95, axis=pooled_axis)
    size = np.sqrt(np.nanmean(np.minimum(distances, largest_distance) ** 2, axis=0))
    if not has_few_columns:
        size = np.sqrt(np.mean(size**2))
    scaled = centred / np.where(size > 0, size, np.inf)

    # A spike lies far to the same side of both its neighbours. At either end, the one neighbour counts as both.
    steps = np.diff(np.nan_to_num(scaled), axis=0)
    above_previous = np.vstack([-steps[:1], steps])
    above_next = np.vstack([-steps, steps[-1:]])
    least_height = np.maximum(_SPIKE_IN_SIZES, _SPIKE_IN_STEPS * np.median(np.abs(steps), axis=pooled_axis))
    is_extremum = above_previous * above_next > 0
    is_high = np.minimum(np.abs(above_previous), np.abs(above_next)) > least_height
    spikes = is_extremum & is_high & ~np.isnan(scaled)
    if not spikes.any():
        return is_outlier

    confirm = _outliers_in_series if has_few_columns else _outliers_in_field
    confirmed = confirm(scaled, spikes, times, owner)
    if confirmed.mean() <= _MOST_OUTLIER_SHARE:
        is_outlier[:, is_varying] = confirmed
    return is_outlier


def has_spike(values: Array, ordinary: Array) -> Array:
    """Which points, (n,), of `values`, (m, n), have a value that is far from those just before and after it.

    The distance is judged by the size and the median step of some `ordinary` points, (m, k).
    """
    distances = np.abs(ordinary - np.nanmedian(ordinary, axis=0))
    size = np.sqrt(np.nanmean(np.minimum(distances, np.nanquantile(distances, 0.95)) ** 2))
    median_step = np.median(np.nan_to_num(np.abs(np.diff(ordinary, axis=0))))
    least_height = max(_SPIKE_IN_SIZES * size, _SPIKE_IN_STEPS * median_step)

    # A gap or an end hides one side of a spike, so there one large step is enough.
    steps = np.diff(values.astype(np.result_type(values, np.float32), copy=False), axis=0)
    is_large = np.abs(steps) > least_height
    may_be_large = is_large | np.isnan(steps)
    interior_spikes = (is_large[1:] & may_be_large[:-1]) | (is_large[:-1] & may_be_large[1:])
    return np.asarray(interior_spikes.any(axis=0) | is_large[0] | is_large[-1])


def _quiet_neighbours(residuals: Array, axis: int) -> Array:
    """For each of the `residuals`, (m, n), how many of the four nearest along `axis` are far smaller."""
    magnitudes = np.abs(np.nan_to_num(np.moveaxis(residuals, axis, 0)))
    length = len(magnitudes)
    padded = np.pad(magnitudes, [(2, 2), (0, 0)])
    threshold = _ISOLATION_RATIO * padded[2:-2]
    counts = sum(padded[shift : shift + length] < threshold for shift in (0, 1, 3, 4))
    return np.moveaxis(np.asarray(counts), 0, axis)


def _in_the_tail(residuals: Array, sd: Array, suspects: Array) -> Array:
    """Where the second part of the mixture (1 − ε) N(0, sd²) + ε N(0, w²) explains `residuals` far better.

    The share ε and the width w are those of the `suspects` so far, so that dirtier data are judged more strictly.
    """
    width = np.sqrt(np.mean(residuals[suspects] ** 2))
    threshold = 2 * np.log(_LEAST_ODDS / suspects.mean() * np.maximum(width / sd, 1))
    return np.asarray((residuals / sd) ** 2 > threshold)


def _outliers_in_field(values: Array, spikes: Array, times: Array, owner: Array) -> Array:
    """The outliers of a scaled field, (m, n), by their distance from a low-rank fit to the other values."""
    # The suspects are isolated in space: a front that passes between two snapshots covers its neighbours too.
    suspects = spikes & (_quiet_neighbours(spikes.astype(float), axis=1) >= 3)
    suspects |= (np.abs(values) > 2 * _SPIKE_IN_SIZES) & (_quiet_neighbours(values, axis=1) >= 3)
    if not suspects.any():
        return suspects

    controls = np.random.default_rng(0).random(values.shape) < _CONTROL_SHARE
    point_sizes = np.maximum(1, np.nanquantile(np.abs(values), 0.75, axis=0))
    borderline = suspects
    for round_index in range(_ROUNDS):
        visible = np.where(suspects | borderline | controls, np.nan, values)
        expected = fill_low_rank(np.where(np.isnan(visible).all(axis=0), 0, visible), times, owner)[1]
        residuals = np.nan_to_num(values - expected) / point_sizes

        # The residuals' standard deviation is that of the controls, or of the snapshot if that is larger.
        control_errors = np.abs(residuals[controls & ~suspects & ~np.isnan(values)])
        control_sd = np.quantile(np.append(control_errors, 0), 0.95) / 2
        snapshot_sd = _MAD_TO_SD * np.median(np.abs(residuals), axis=1, keepdims=True)
        sd = np.maximum(max(control_sd, _LEAST_SD), snapshot_sd)

        is_isolated = _quiet_neighbours(residuals, axis=0) + _quiet_neighbours(residuals, axis=1) >= 5
        outliers = _in_the_tail(residuals, sd, suspects) & is_isolated

        # Unless at least one is gross, none counts.
        gross_residual = np.maximum(_OUTLIER_IN_SDS * control_sd, 2 * _SPIKE_IN_SIZES)
        outliers &= (np.abs(residuals[outliers]) > gross_residual).any()
        has_converged = round_index > 0 and (outliers == suspects).all()
        if has_converged or not outliers.any():
            return np.asarray(outliers)

        # Borderline values are hidden too, since a value that is left in draws the modes towards itself.
        borderline = np.abs(residuals) > _OUTLIER_IN_SDS / 2 * sd
        suspects = outliers
    return suspects


def _outliers_in_series(values: Array, spikes: Array, times: Array, owner: Array) -> Array:
    """The outliers of a few scaled columns, (m, n), by their distance from a GP of their own past and future."""
    suspects = spikes
    for _ in range(_ROUNDS):
        expected, sd = leave_one_out(np.where(suspects, np.nan, values), times, owner)
        residuals = np.nan_to_num(values - expected)

        # Calibrate the GP's standard deviation: 85% of normal values lie within 1.44 of them.
        calibration = np.nanquantile(np.abs(values - expected) / sd, 0.85, axis=0) / 1.44
        sd = sd * np.maximum(calibration, 0.3)
        is_unusual = _in_the_tail(residuals, np.maximum(sd, _LEAST_SD), suspects)

        # An outlier spoils the predictions of its neighbours, so only the worst of three successive values counts.
        z_scores = np.abs(residuals / sd)
        previous_suspects = suspects
        suspects = is_unusual & (z_scores == maximum_filter1d(z_scores, 3, axis=0))
        if (suspects == previous_suspects).all() or not suspects.any():
            break

    # A spike in several columns at once is a real event, and stays.
    is_event = is_unusual.sum(axis=1, keepdims=True) > 1
    isolated = suspects & (_quiet_neighbours(residuals, axis=0) >= 3)
    isolated &= ~is_event

    # Spikes may be a column's nature, so an outlier must exceed the unusual values that stay.
    errors = np.abs(residuals)
    largest_natural = np.max(errors * (is_unusual & ~isolated), axis=0)

    # Unless at least one is gross, none counts.
    gross = isolated & (errors > _SPIKE_IN_SIZES) & (z_scores > _OUTLIER_IN_SDS)
    gross &= _is_abrupt(np.where(isolated, expected, values), values)
    gross &= _ISOLATION_RATIO * errors > largest_natural
    return np.asarray(isolated & (errors > largest_natural) & gross.any())


def _is_abrupt(filled: Array, values: Array) -> Array:
    """Whether each of the `values` jumps from its replacement in `filled` without the flanks that a real peak has.

    The flanks are the steps towards its two neighbours. They must be of the usual size, and small relative to the jump.
    """
    jump = values - filled
    padded = np.pad(filled, [(2, 2), (0, 0)], mode="edge")
    flank_before = (padded[1:-3] - padded[:-4]) * np.sign(jump)
    flank_after = (padded[3:-1] - padded[4:]) * np.sign(jump)

    usual_limit = _SPIKE_IN_STEPS * _masked_median(np.abs(np.diff(filled, axis=0)), axis=0, default=np.nan)
    limit = np.fmin(_ISOLATION_RATIO * np.abs(jump), np.fmax(usual_limit, _LEAST_SD))
    return np.asarray(~(np.fmax(flank_before, flank_after) >= limit))  # Flanks that are missing count as small.


def _masked_median(values: Array, axis: int, default: float) -> Array:
    """The median of the finite `values` along `axis`, or `default` where there are none."""
    return np.ma.median(np.ma.masked_invalid(values), axis=axis).filled(default)


def lone_spikes(errors: Array, noise: Array) -> Array:
    """Which of a forecast's `errors`, (m, s), leave their running median for one time, at few of the points.

    `noise`, (s,), is each point's least standard deviation.
    """
    count, width = errors.shape
    if count < _MEDIAN_WINDOW:
        return np.zeros(errors.shape, dtype=bool)

    window_starts = np.clip(np.arange(count) - _MEDIAN_WINDOW // 2, 0, count - _MEDIAN_WINDOW)
    window_rows = window_starts[:, None] + np.arange(_MEDIAN_WINDOW)
    running_median = _masked_median(errors[window_rows], axis=1, default=0)
    deviations = np.nan_to_num(errors - running_median) / noise
    median_step = _masked_median(np.abs(np.diff(errors, axis=0)), axis=0, default=0) / noise

    is_large = np.abs(deviations) > _OUTLIER_IN_SDS * np.maximum(_MAD_TO_SD * median_step, 1)
    spikes = is_large & (_quiet_neighbours(deviations, axis=0) == 4)
    spikes &= spikes.sum(axis=1, keepdims=True) <= max(1, _MOST_OUTLIER_SHARE * width)
    if width <= 2:  # At either end, so few points cannot tell a spike from a step.
        spikes[[0, -1]] = False
    return np.asarray(spikes)
