"""How the refined method cleans snapshots before the POD: it removes outliers, fills gaps, and records both."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis import wide
from gpopinf.basis.imputation import fill_variance, impute
from gpopinf.basis.outliers import find_outliers
from gpopinf.basis.rank import FEW_COLUMNS
from gpopinf.reading.observations.observations import TRAJECTORY
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report
from gpopinf.runtime.threads import thread_count

_MOSTLY_MISSING = 0.6  # the share of missing values past which the backtests mostly score what was filled in
_MOST_VALUES = 1_000_000  # in a field that is cleaned as a whole
_COINCIDING_STEP = 1e-3  # relative to the longest neighbouring step on each side
_NEIGHBOURING_STEPS = 4  # on each side


@dataclasses.dataclass(frozen=True)
class Cleaned:
    """The variables without gaps, and a record of what was done to them."""

    fields: dict[str, xr.DataArray]
    outliers: dict[str, int] = dataclasses.field(default_factory=dict)  # the count in each variable that has any
    seen: Array | None = None  # see `Trajectory.seen`
    fill_variance: dict[str, Array] | None = None  # by variable, if much is missing; see `imputation.fill_variance`


def merge_coinciding_times(window: xr.Dataset) -> xr.Dataset:
    """Make successive times equal if they differ negligibly relative to the steps on both sides, as after rounding."""
    times = window["time"].values
    steps = np.diff(times)
    if len(steps) < 2:
        return window

    within_trajectory = np.diff(window[TRAJECTORY].values) == 0
    padded_steps = np.pad(np.where(within_trajectory, steps, 0), _NEIGHBOURING_STEPS, mode="reflect")
    longest = np.lib.stride_tricks.sliding_window_view(padded_steps, _NEIGHBOURING_STEPS).max(axis=1)
    longest_before = longest[: len(steps)]
    longest_after = longest[_NEIGHBOURING_STEPS + 1 :]
    is_negligible = (steps >= 0) & (steps < _COINCIDING_STEP * np.minimum(longest_before, longest_after))
    is_negligible &= within_trajectory
    if not steps[is_negligible].any():
        return window

    # Each time takes the value of the first in its group.
    repeats_previous = np.append(False, is_negligible)
    first_of_group = np.maximum.accumulate(np.where(repeats_previous, 0, np.arange(len(times))))
    return window.assign_coords(time=window["time"].variable.copy(data=times[first_of_group]))


def clean(fields: dict[str, xr.DataArray], times: Array, owner: Array, keep_outliers: bool) -> Cleaned:
    """Treat outliers as missing, unless `keep_outliers` is set, and fill every gap.

    Chunked data with too many snapshots to hold at once are left as they are.
    """
    is_chunked = any(field.chunks for field in fields.values())
    largest_size = max(field.size for field in fields.values())
    if is_chunked and len(times) > limits.EXACT_POD:
        return Cleaned(fields)
    is_wide = largest_size > _MOST_VALUES and largest_size // len(times) > 2 * wide.SAMPLE_POINTS
    if is_chunked or is_wide:
        return _clean_by_blocks(fields, times, owner, keep_outliers)
    return _clean_whole(fields, times, owner, keep_outliers)


def _clean_whole(fields: dict[str, xr.DataArray], times: Array, owner: Array, keep_outliers: bool) -> Cleaned:
    """Clean fields that are small enough to examine at every point."""
    blocks = {name: field.transpose("time", ...).values.reshape(len(times), -1) for name, field in fields.items()}
    widths = [block.shape[1] for block in blocks.values()]
    edges = np.cumsum(widths)[:-1]

    # A few columns are examined together. Otherwise each field is examined alone.
    has_few_columns = sum(widths) <= FEW_COLUMNS
    groups = [np.hstack(list(blocks.values()))] if has_few_columns else list(blocks.values())
    if keep_outliers:
        is_outlier = np.hstack([np.zeros(group.shape, bool) for group in groups])
    else:
        is_outlier = np.hstack([find_outliers(group, times, owner) for group in groups])

    # A point that was never observed is not a gap.
    is_gap = np.hstack([np.isnan(group) & ~np.isnan(group).all(axis=0) for group in groups]) | is_outlier
    if not is_gap.any():
        return Cleaned(fields)

    filled_fields = {}
    is_varying = []
    for (name, block), block_gaps in zip(blocks.items(), np.split(is_gap, edges, axis=1), strict=True):
        filled = impute(np.where(block_gaps, np.nan, block.astype(float)), times, owner)
        time_first = fields[name].transpose("time", ...)
        filled_fields[name] = time_first.copy(data=filled.reshape(time_first.shape)).transpose(*fields[name].dims)
        is_varying.append(np.ptp(filled, axis=0) > 0)

    outlier_counts = {}
    for name, block_outliers in zip(blocks, np.split(is_outlier, edges, axis=1), strict=True):
        if block_outliers.any():
            outlier_counts[name] = int(block_outliers.sum())

    variance_by_name = None
    missing_share = is_gap.mean(axis=0).max() if has_few_columns else is_gap.mean()
    if missing_share > _MOSTLY_MISSING:
        variances = np.concatenate([fill_variance(group.astype(float), times, owner) for group in groups])
        variance_by_name = dict(zip(blocks, np.split(variances, edges), strict=True))

    seen = 1.0 - is_gap[:, np.concatenate(is_varying)]
    if not has_few_columns:
        seen = seen.mean(axis=1, keepdims=True)
    return Cleaned(fields=filled_fields, outliers=outlier_counts, seen=seen, fill_variance=variance_by_name)


def _clean_by_blocks(fields: dict[str, xr.DataArray], times: Array, owner: Array, keep_outliers: bool) -> Cleaned:
    """Clean large fields as `wide` describes. One pass surveys each; a chunked one is filled as the POD reads it."""
    filled_fields = dict(fields)
    outlier_counts = {}
    gap_counts = np.zeros(len(times))
    observed_points = 0
    for name, field in fields.items():
        report("Looking for outliers and gaps")
        time_first = field.transpose("time", ...)
        if field.chunks:
            array = time_first.data.rechunk({0: -1})
            surveys = _survey_chunks(array, times, owner, keep_outliers)
        else:
            array = time_first.values
            surveys = [wide.survey(array, times, owner, keep_outliers, wide.SAMPLE_POINTS)]

        observed_points += sum(survey.observed_points for survey in surveys)
        field_gap_counts = sum(survey.gap_counts for survey in surveys)
        if not np.any(field_gap_counts):
            continue
        gap_counts = gap_counts + field_gap_counts
        outliers = [survey.outliers for survey in surveys]
        if outlier_count := sum(map(len, outliers)):
            outlier_counts[name] = outlier_count

        factor = wide.precision_factor(np.hstack([survey.sample for survey in surveys]), times, owner)
        filled = (
            _fill_chunks(array, outliers, factor) if field.chunks else wide.filled_block(array, outliers[0], factor)
        )
        filled_fields[name] = time_first.copy(data=filled).transpose(*field.dims)

    seen = 1 - gap_counts[:, None] / observed_points if gap_counts.any() else None
    return Cleaned(fields=filled_fields, outliers=outlier_counts, seen=seen)


def _survey_chunks(array: Any, times: Array, owner: Array, keep_outliers: bool) -> Sequence[wide.Survey]:
    """`wide.survey` of each chunk of a dask array, whose chunks each span all the times."""
    import dask

    survey = dask.delayed(wide.survey)
    sample_size = max(1, wide.SAMPLE_POINTS // array.npartitions)
    tasks = [survey(block, times, owner, keep_outliers, sample_size) for block in array.to_delayed().ravel()]
    return dask.compute(*tasks, num_workers=min(thread_count(), 4))


def _fill_chunks(array: Any, outliers: list[Array], factor: Array) -> Any:
    """A dask array that applies `wide.filled_block` to each chunk when it is read, with that chunk's `outliers`."""
    dtype = np.result_type(array.dtype, np.float32)
    outliers_by_block = dict(zip(np.ndindex(array.numblocks), outliers, strict=True))
    fill = partial(_fill_block, outliers_by_block=outliers_by_block, factor=factor)
    return array.map_blocks(fill, dtype=dtype, meta=np.zeros((0,) * array.ndim, dtype))


def _fill_block(block: Array, outliers_by_block: dict[Any, Array], factor: Array, block_id: Any = None) -> Array:
    """Fill one chunk. dask supplies `block_id`."""
    return wide.filled_block(block, outliers_by_block[block_id], factor)
