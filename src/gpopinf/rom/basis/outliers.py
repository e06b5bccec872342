"""Wild values at single points, found before the POD, which would spread each over a whole mode."""

import numpy as np

from gpopinf.rom.basis.imputation import fill_low_rank, leave_one_out
from gpopinf.rom.basis.rank import FEW_COLUMNS
from gpopinf.runtime.arrays import Array

_SPIKE = 1.5  # times the data's size, off both neighbours in time: without one such value, nothing more is sought
_STEPS = 5.0  # the same, times the median step, which noise alone hardly ever reaches
_WILD = 6.0  # robust standard deviations of the residual; Gaussian noise passes this twice in a billion values
_DECOYS = 0.05  # the share of sound values that are hidden too, to show how well a hidden value can be told
_ALONE = 0.3  # of a wild value's miss, which its neighbours' must stay under: a real front or spike is wider
_MOST = 0.15  # of the values; any more are the data's nature
_MAD = 1.4826
_ROUNDS = 3
_WINDOW = 5  # times


def find_outliers(values: Array, times: Array, owner: Array) -> Array:
    """Which of (m, n) `values` are wild. They may have gaps."""
    wild, usable = np.zeros(values.shape, dtype=bool), np.array(~np.isnan(values).all(axis=0))
    usable[usable] = np.nanmax(values[:, usable], axis=0) > np.nanmin(values[:, usable], axis=0)
    if not usable.any() or len(values) < 12:
        return wild
    centred = values[:, usable] - np.nanmedian(values[:, usable], axis=0)
    narrow, reach = usable.sum() <= FEW_COLUMNS, np.abs(centred)
    size = np.sqrt(np.nanmean(np.minimum(reach, np.nanquantile(reach, 0.95, axis=0 if narrow else None)) ** 2, axis=0))
    size = size if narrow else np.sqrt(np.mean(size**2))
    scaled = centred / np.where(size > 0, size, np.inf)
    steps = np.diff(np.nan_to_num(scaled), axis=0)
    up, down = np.vstack([-steps[:1], steps]), np.vstack([-steps, steps[-1:]])
    least = np.maximum(_SPIKE, _STEPS * np.median(np.abs(steps), axis=0 if narrow else None))
    spikes = (up * down > 0) & (np.minimum(np.abs(up), np.abs(down)) > least) & ~np.isnan(scaled)
    if spikes.any():
        found = _in_series(scaled, spikes, times, owner) if narrow else _in_field(scaled, spikes, times, owner)
        wild[:, usable] = found & (found.mean() <= _MOST)
    return wild


def has_spike(values: Array, ordinary: Array) -> Array:
    """Which points of (m, n) `values` leap away from the times on both sides, beside what `ordinary` points do."""
    centred = np.abs(ordinary - np.nanmedian(ordinary, axis=0))
    size = np.sqrt(np.nanmean(np.minimum(centred, np.nanquantile(centred, 0.95)) ** 2))
    least = max(_SPIKE * size, _STEPS * np.median(np.nan_to_num(np.abs(np.diff(ordinary, axis=0)))))
    steps = np.diff(values.astype(np.result_type(values, np.float32), copy=False), axis=0)
    large = np.abs(steps) > least
    either = large | np.isnan(steps)  # a gap or an end hides one side
    inside = (large[1:] & either[:-1]) | (large[:-1] & either[1:])
    return np.asarray(inside.any(axis=0) | large[0] | large[-1])


def _calm(miss: Array, axis: int) -> Array:
    """How many of the four nearest values along `axis` miss by far less."""
    padded = np.pad(np.abs(np.nan_to_num(np.moveaxis(miss, axis, 0))), [(2, 2), (0, 0)])
    calm = sum(padded[k : len(padded) - 4 + k] < _ALONE * padded[2:-2] for k in (0, 1, 3, 4))
    return np.moveaxis(np.asarray(calm), 0, axis)


def _in_field(values: Array, wild: Array, times: Array, owner: Array) -> Array:
    """Suspects are hidden, and judged by how far they lie from what the other values' modes put there."""
    wild = wild & (_calm(wild * 1.0, 1) >= 3)  # a front that passes between two snapshots covers its neighbours too
    wild |= (np.abs(values) > 2 * _SPIKE) & (_calm(values, 1) >= 3)
    decoys = np.random.default_rng(0).random(values.shape) < _DECOYS
    size = np.maximum(1, np.nanquantile(np.abs(values), 0.75, axis=0)) if wild.any() else 1.0
    for _ in range(_ROUNDS if wild.any() else 0):
        hidden = np.where(wild | decoys, np.nan, values)
        miss = (
            np.nan_to_num(values - fill_low_rank(np.where(np.isnan(hidden).all(axis=0), 0, hidden), times, owner)[1])
            / size
        )
        usual = np.quantile(np.append(np.abs(miss[decoys & ~wild & ~np.isnan(values)]), 0), 0.95) / 2
        spread = np.maximum(usual, _MAD * np.median(np.abs(miss), axis=1, keepdims=True))
        found = (np.abs(miss) > np.maximum(_WILD * spread, 2 * _SPIKE)) & (_calm(miss, 0) + _calm(miss, 1) >= 5)
        if (found == wild).all():
            break
        wild = found
    return wild


def _in_series(values: Array, spikes: Array, times: Array, owner: Array) -> Array:
    """Each column against its own past and future. A spike in several columns at once is an event, and stays."""
    wild = spikes & (np.abs(values) > _SPIKE)
    for _ in range(_ROUNDS):
        hidden = np.where(wild, np.nan, values)
        expected, sd = leave_one_out(hidden, times, owner)
        ratio = np.nan_to_num((values - expected) / sd)
        usual = np.maximum(np.quantile(np.abs(ratio), 0.85, axis=0) / 1.44, 0.3)
        found = (np.abs(ratio) > _WILD * usual) & (np.abs(values - expected) > 2 * _SPIKE) & (_calm(ratio, 0) >= 3)
        found &= _is_abrupt(np.where(np.isnan(hidden), expected, hidden), values) & (
            np.sum(np.abs(ratio) > _WILD * usual, axis=1, keepdims=True) == 1
        )
        others = np.where(found, 0, np.nan_to_num(np.abs(values - expected)))
        found &= _ALONE * np.abs(values - expected) > np.max(
            others * ~_beside(found), axis=0
        )  # or spikes are its nature
        if (found == wild).all():
            break
        wild = found
    return wild


def _beside(mask: Array) -> Array:
    return np.asarray(np.roll(mask, 1, axis=0) | np.roll(mask, -1, axis=0))


def _is_abrupt(filled: Array, values: Array) -> Array:
    """Whether the steps beyond a value's neighbours are small beside its jump. A real peak has flanks."""
    padded = np.pad(filled, [(2, 2), (0, 0)], mode="edge")
    jump = values - filled
    flanks = np.maximum((padded[1:-3] - padded[:-4]) * np.sign(jump), (padded[3:-1] - padded[4:]) * np.sign(jump))
    return np.asarray(flanks < _ALONE * np.abs(jump))


def lone_spikes(misses: Array, noise: Array) -> Array:
    """Which of a forecast's `misses`, (m, s), leap from their own course for one time, and at few of the points.

    `noise`, (s,), is each point's least sd. At either end, one point alone cannot tell a spike from a step.
    """
    count, width = misses.shape
    if count < _WINDOW:
        return np.zeros(misses.shape, dtype=bool)
    first = np.clip(np.arange(count) - _WINDOW // 2, 0, count - _WINDOW)
    course = np.ma.median(np.ma.masked_invalid(misses[first[:, None] + np.arange(_WINDOW)]), axis=1).filled(0)
    leaps = np.nan_to_num(misses - course) / noise
    steps = np.ma.median(np.ma.masked_invalid(np.abs(np.diff(misses, axis=0))), axis=0).filled(0) / noise
    wild = (np.abs(leaps) > _WILD * np.maximum(_MAD * steps, 1)) & (_calm(leaps, 0) == 4)
    wild &= wild.sum(axis=1, keepdims=True) <= max(1, _MOST * width)
    wild[[0, -1]] &= width > 2
    return np.asarray(wild)
