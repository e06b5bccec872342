"""The refined method's look at the snapshots before the POD: outliers out, and gaps filled but remembered."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpopinf.basis import wide
from gpopinf.basis.imputation import fill_variance, impute
from gpopinf.basis.outliers import find_outliers
from gpopinf.basis.rank import FEW_COLUMNS
from gpopinf.runtime import limits
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report
from gpopinf.runtime.threads import thread_count

_THIN = 0.6  # a share that is missing, past which the backtests mostly score what was filled in
_MOST_VALUES = 1_000_000  # in a field that is looked at whole


@dataclass(frozen=True)
class Cleaned:
    """The observed variables without gaps, and what had to be done to them."""

    fields: dict[str, xr.DataArray]
    outliers: dict[str, int]  # by variable, where there are any
    seen: Array | None  # `Trajectory.seen`
    unknown: dict[str, Array] | None = None  # where much is missing, each variable's `fill_variance`


def clean(fields: dict[str, xr.DataArray], times: Array, owner: Array, keep_outliers: bool) -> Cleaned:
    """`owner` is each time's trajectory. Chunked data with too many snapshots to hold at once are left as they are."""
    chunked, largest = any(field.chunks for field in fields.values()), max(field.size for field in fields.values())
    if chunked and len(times) > limits.EXACT_POD:
        return Cleaned(fields, {}, None)
    if chunked or (largest > _MOST_VALUES and largest // len(times) > 2 * wide.SAMPLE):
        return _by_blocks(fields, times, owner, keep_outliers)
    blocks = {name: field.transpose("time", ...).values.reshape(len(times), -1) for name, field in fields.items()}
    few = sum(block.shape[1] for block in blocks.values()) <= FEW_COLUMNS
    edges = np.cumsum([block.shape[1] for block in blocks.values()])[:-1]
    groups = [np.hstack(list(blocks.values()))] if few else list(blocks.values())  # few columns are judged together
    wild = np.hstack(
        [np.zeros(each.shape, bool) if keep_outliers else find_outliers(each, times, owner) for each in groups]
    )
    gaps = np.hstack([np.isnan(each) & ~np.isnan(each).all(axis=0) for each in groups]) | wild
    if not gaps.any():
        return Cleaned(fields, {}, None)
    fields, varying = dict(fields), []
    for (name, block), mask in zip(blocks.items(), np.split(gaps, edges, axis=1), strict=True):
        filled, ordered = (
            impute(np.where(mask, np.nan, block.astype(float)), times, owner),
            fields[name].transpose("time", ...),
        )
        fields[name] = ordered.copy(data=filled.reshape(ordered.shape)).transpose(*fields[name].dims)
        varying.append(np.ptp(filled, axis=0) > 0)
    seen = 1.0 - gaps[:, np.concatenate(varying)]
    counts = {
        name: int(mask.sum()) for name, mask in zip(blocks, np.split(wild, edges, axis=1), strict=True) if mask.any()
    }
    unknown = None
    if (gaps.mean(axis=0).max() if few else gaps.mean()) > _THIN:
        apart = [fill_variance(each.astype(float), times, owner) for each in groups]
        unknown = dict(zip(blocks, np.split(np.concatenate(apart), edges), strict=True))
    return Cleaned(fields, counts, seen if few else seen.mean(axis=1, keepdims=True), unknown)


def _by_blocks(fields: dict[str, xr.DataArray], times: Array, owner: Array, keep_outliers: bool) -> Cleaned:
    """One pass surveys each field. A chunked one is then mended as the POD reads it."""
    fields, counts, gaps, points = dict(fields), dict[str, int](), np.zeros(len(times)), 0
    for name, field in fields.items():
        report("Looking for outliers and gaps")
        ordered = field.transpose("time", ...)
        if field.chunks:
            array = ordered.data.rechunk({0: -1})
            import dask

            look, wanted = dask.delayed(wide.survey), max(1, wide.SAMPLE // array.npartitions)
            tasks = [look(block, times, owner, keep_outliers, wanted) for block in array.to_delayed().ravel()]
            surveys = dask.compute(*tasks, num_workers=min(thread_count(), 4))
        else:
            surveys = [wide.survey(array := ordered.values, times, owner, keep_outliers, wide.SAMPLE)]
        lacking, points = sum(each.gaps for each in surveys), points + sum(each.points for each in surveys)
        if not np.any(lacking):
            continue
        gaps, wild = gaps + lacking, [each.wild for each in surveys]
        counts |= {name: total} if (total := sum(map(len, wild))) else {}
        shapes = wide.shared_shapes(np.hstack([each.sample for each in surveys]), times, owner)
        if field.chunks:
            kind = np.result_type(array.dtype, np.float32)
            mend = partial(_mended_block, wild=dict(zip(np.ndindex(array.numblocks), wild, strict=True)), shapes=shapes)
            array = array.map_blocks(mend, dtype=kind, meta=np.zeros((0,) * array.ndim, kind))
        else:
            array = wide.mended(array, wild[0], shapes)
        fields[name] = ordered.copy(data=array).transpose(*field.dims)
    return Cleaned(fields, counts, 1 - gaps[:, None] / points if gaps.any() else None)


def _mended_block(block: Array, wild: dict[Any, Array], shapes: Array, block_id: Any = None) -> Array:
    return wide.mended(block, wild[block_id], shapes)
