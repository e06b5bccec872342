"""How members are weighed: each by the error that its own draws, calibrated by its backtests, foresee at that time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.rom.member import Member
from gpopinf.runtime.arrays import Array

_SHARPNESS = 2.0  # weights go as this inverse power of the risk; 1 would suit independent errors, which these are not
_NEGLIGIBLE = 0.05  # of the largest weight; a smaller one would only widen the band
_FAVOUR = 3.0  # divides the risk of a structure that all the data support, and that a fold may be too short to find
_LEAST_DECODED = 0.3  # the variance of decoded modes may shrink: their signal tends to move on, out of the basis
_SURELY_NOISE = 0.7  # of the noise that the best member finds; sound members differ by less
_ONE_COORDINATE = 0.55  # (t / z)² − 1 at 95%, for Student's t with six degrees of freedom: two from each fold
_FACTORS = np.geomspace(0.1, 1e8, 181)


@dataclass(frozen=True)
class Record:
    """What a member's backtests and its evidence say of it."""

    inflation: Array  # (R,), by which each coordinate's variance must grow to explain the misses
    favoured: bool  # by decisive evidence within its family
    followed_noise: float = 0.0  # the variance of measurement noise that it takes for signal, and so follows

    def risk(self, variance: Array) -> Array:
        """The mean square error to expect, (T,), where its draws have this `variance`, (T, R).

        The backtests' own misses would alone be a worse guide: they know neither the latest data nor the scenario.
        """
        foreseen = variance @ np.maximum(self.inflation, 1) + self.followed_noise
        return foreseen / (_FAVOUR if self.favoured else 1) + 1e-300


def lead_bins(lead: Array) -> Array:
    """Each held-out snapshot's bin, counted from 0. The bins double in length, and each has at least three."""
    bins = np.searchsorted(lead.max() * np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4]), lead)
    for k in range(5):
        bins[bins == k] += np.sum(bins == k) < 3
    if np.sum(bins == 5) < 3:
        bins[bins == 5] = bins[bins < 5].max(initial=0)
    return np.unique(bins, return_inverse=True)[1]


def by_bin(bins: Array, values: Array) -> Array:
    """The mean of `values`, (h,), in each bin."""
    return np.bincount(bins, values) / np.bincount(bins)


def record_of(lead: Array, misses: Array, variance: Array, noise: Array, member: Member, favoured: bool) -> Record:
    """From a member's `misses` and `variance`, each (h, R), where the data have this `noise`, (R,)."""
    inflation, bins, rank = np.ones(len(noise)), lead_bins(lead), member.rank
    for group, least in ((slice(rank), 1.0), (slice(rank, None), _LEAST_DECODED)):
        if len(noise[group]):
            inflation[group] = max(least, inflation_of(bins, misses[:, group], variance[:, group], noise[group]))
    return Record(
        inflation * _allowance(np.mean(misses**2, axis=0)),
        favoured,
        float(np.maximum(_SURELY_NOISE * noise[:rank] - member.noise, 0).sum()),
    )


def _allowance(squares: Array) -> float:
    """For κ's own error. A fold's misses hang together in time, so few coordinates give it few degrees of freedom."""
    shares = (squares + 1e-300) / np.sum(squares + 1e-300)
    return 1 + _ONE_COORDINATE * float(shares @ shares)


def inflation_of(bins: Array, misses: Array, variance: Array, noise: Array) -> float:
    """The least κ at which the squared misses are κ · variance + noise, on average over the leads, within chance."""
    squares, spread = by_bin(bins, np.sum(misses**2, axis=1)), by_bin(bins, variance.sum(axis=1))
    chance = np.sqrt(2 * np.sum(noise**2) / len(bins))
    ratios = (squares / (_FACTORS[:, None] * spread + noise.sum() + chance + 1e-300)) @ np.bincount(bins) / len(bins)
    return float(_FACTORS[min(np.sum(ratios > 1), len(_FACTORS) - 1)])


def weights_of(risks: Sequence[Array] | Array, outlook: Array | None = None) -> Array:
    """(M, T), summing to one at each time.

    `outlook`, (M,), is each one's overall risk up to the horizon. It counts as much as the risk at the time itself: a
    member that will soon be lost is seldom as good in the meantime as it believes.
    """
    risks = np.array(risks) if outlook is None else np.sqrt(risks) * np.sqrt(outlook)[:, None]
    weights = np.maximum((risks.min(axis=0) / risks) ** _SHARPNESS - _NEGLIGIBLE, 0)
    return np.asarray(weights / weights.sum(axis=0))


def owners(weights: Array, draws: int) -> Array:
    """The member that gives each draw at each time, (draws, T). Opposite pairs of draws stay together."""
    positions = (np.arange(draws) // 2 + 0.5) / ((draws + 1) // 2)
    return np.asarray(np.sum(positions[:, None, None] > np.cumsum(weights, axis=0)[:-1], axis=1))
