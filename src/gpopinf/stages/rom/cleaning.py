"""The refined method's look at the snapshots before the POD: wild values out, and gaps filled but remembered."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpopinf.rom.basis.imputation import impute
from gpopinf.rom.basis.outliers import find_outliers
from gpopinf.rom.basis.rank import FEW_COLUMNS
from gpopinf.runtime.arrays import Array


@dataclass(frozen=True)
class Cleaned:
    """The observed variables without gaps, and what had to be done to them."""

    fields: dict[str, xr.DataArray]
    outliers: dict[str, int]  # by variable, where there are any
    seen: Array | None  # `Trajectory.seen`


def clean(fields: dict[str, xr.DataArray], times: Array, owner: Array, keep_outliers: bool) -> Cleaned:
    """`owner` is each time's trajectory. Data that are read in chunks are left as they are."""
    if any(field.chunks is not None for field in fields.values()):
        return Cleaned(fields, {}, None)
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
    return Cleaned(fields, counts, seen if few else seen.mean(axis=1, keepdims=True))
