"""Wild values at single points, found before the POD, which would spread each over a whole mode."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from gpopinf.basis.imputation import fill_low_rank, leave_one_out
from gpopinf.basis.rank import FEW_COLUMNS
from gpopinf.runtime.arrays import Array

_SPIKE = 1.5  # times the data's size, off both neighbours in time: without one such value, nothing more is sought
_STEPS = 5.0  # the same, times the median step, which noise alone hardly ever reaches
_WILD = 6.0  # robust standard deviations of the residual; Gaussian noise passes this twice in a billion values
_ODDS = 10.0  # by which a value must be likelier wild than sound
_HARMLESS = 0.03  # an sd, beside the data's size: in cleaner data, a small miss is more likely the signal's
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


def _in_the_tail(miss: Array, sd: Array, wild: Array) -> Array:
    """Where the second part of (1 − ε) N(0, sd²) + ε N(0, w²) explains `miss` far better than the first.

    The share ε and the width w are those of the `wild` ones so far, so that dirtier data are judged more strictly.
    """
    width = np.sqrt(np.mean(miss[wild] ** 2))
    return np.asarray((miss / sd) ** 2 > 2 * np.log(_ODDS / wild.mean() * np.maximum(width / sd, 1)))


def _in_field(values: Array, wild: Array, times: Array, owner: Array) -> Array:
    """Suspects are hidden, and judged by how far they lie from what the other values' modes put there."""
    wild = wild & (_calm(wild * 1.0, 1) >= 3)  # a front that passes between two snapshots covers its neighbours too
    wild |= (np.abs(values) > 2 * _SPIKE) & (_calm(values, 1) >= 3)
    decoys = np.random.default_rng(0).random(values.shape) < _DECOYS
    size = np.maximum(1, np.nanquantile(np.abs(values), 0.75, axis=0)) if wild.any() else 1.0
    doubtful = wild
    for done in range(_ROUNDS if wild.any() else 0):
        hidden = np.where(wild | doubtful | decoys, np.nan, values)
        expected = fill_low_rank(np.where(np.isnan(hidden).all(axis=0), 0, hidden), times, owner)[1]
        miss = np.nan_to_num(values - expected) / size
        usual = np.quantile(np.append(np.abs(miss[decoys & ~wild & ~np.isnan(values)]), 0), 0.95) / 2
        spread = np.maximum(max(usual, _HARMLESS), _MAD * np.median(np.abs(miss), axis=1, keepdims=True))
        found = _in_the_tail(miss, spread, wild) & (_calm(miss, 0) + _calm(miss, 1) >= 5)
        found &= (np.abs(miss[found]) > np.maximum(_WILD * usual, 2 * _SPIKE)).any()
        doubtful = np.abs(miss) > _WILD / 2 * spread  # a value that is left in draws the modes towards itself
        if (done and (found == wild).all()) or not found.any():
            return np.asarray(found)
        wild = found
    return wild


def _in_series(values: Array, spikes: Array, times: Array, owner: Array) -> Array:
    """Each column against its own past and future. A spike in several columns at once is an event, and stays."""
    suspects = spikes
    for _ in range(_ROUNDS):
        expected, sd = leave_one_out(np.where(suspects, np.nan, values), times, owner)
        miss = np.nan_to_num(values - expected)
        sd = sd * np.maximum(np.nanquantile(np.abs(values - expected) / sd, 0.85, axis=0) / 1.44, 0.3)
        odd = _in_the_tail(miss, np.maximum(sd, _HARMLESS), suspects)
        ratio = np.abs(miss / sd)
        earlier, suspects = suspects, odd & (ratio == maximum_filter1d(ratio, 3, axis=0))  # it misleads its neighbours
        if (suspects == earlier).all() or not suspects.any():
            break
    wild = suspects & (_calm(miss, 0) >= 3)
    wild &= ~(odd.sum(axis=1, keepdims=True) > 1)
    gross = wild & (np.abs(miss) > _SPIKE) & (ratio > _WILD) & _is_abrupt(np.where(wild, expected, values), values)
    natural = np.max(np.abs(miss) * (odd & ~wild), axis=0)  # spikes may be its nature
    gross &= _ALONE * np.abs(miss) > natural
    return np.asarray(wild & (np.abs(miss) > natural) & gross.any())


def _is_abrupt(filled: Array, values: Array) -> Array:
    """Whether the steps beyond a value's neighbours are usual, and small beside its jump. A real peak has flanks."""
    padded = np.pad(filled, [(2, 2), (0, 0)], mode="edge")
    jump = values - filled
    flanks = np.fmax((padded[1:-3] - padded[:-4]) * np.sign(jump), (padded[3:-1] - padded[4:]) * np.sign(jump))
    usual = _STEPS * np.ma.median(np.ma.masked_invalid(np.abs(np.diff(filled, axis=0))), axis=0).filled(np.nan)
    return np.asarray(~(flanks >= np.fmin(_ALONE * np.abs(jump), np.fmax(usual, _HARMLESS))))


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
