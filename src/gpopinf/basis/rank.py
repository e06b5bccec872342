"""How many modes a model should have."""

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.runtime.arrays import Array

HIGHEST_AUTOMATIC = 12  # the cost of a polynomial fit grows as the fifth power of the rank
FEW_COLUMNS = 8  # so few are separate quantities rather than a field, and none is dropped
_MODEL_TOLERANCE = 2e-3  # the share of the signal's RMS that a model's modes may leave out
_FORECAST_TOLERANCE = 1e-4  # the same, for the modes that are forecast at all
_SAMPLES_PER_MODE = 3  # a row of a linear model has r + 1 unknowns, and needs data to spare
_MOST_RANKS_TRIED = 3


def has_signal(gains: Array, samples: int) -> Array:
    """Whether each mode's GPs beat white noise by more than their hyperparameters explain.

    `gains`, (trajectories, modes), is the difference in log likelihood. The threshold is the BIC's for two
    more hyperparameters, and each further trajectory adds what they gain on noise.
    """
    return gains.sum(axis=0) > np.log(samples) + 1.5 * (len(gains) - 1)


def choose_rank(singular_values: Array, signal: Array, samples: int) -> tuple[int, Finding]:
    """The number of leading modes worth modelling, and why. `signal`, (modes,), is from `has_signal`."""
    signal_rank = _count_leading(signal)
    if signal_rank == 0:
        return min(2, len(signal)), Finding("no_smooth_mode")

    # Entry r is the share of the signal's RMS that the first r modes leave out.
    energy = singular_values[:signal_rank] ** 2
    left_out = np.sqrt(np.append(_tail_sums(energy), 0) / energy.sum())
    sufficient_rank = int(np.argmax(left_out <= _MODEL_TOLERANCE))
    affordable_rank = min(HIGHEST_AUTOMATIC, max(2, samples // _SAMPLES_PER_MODE))

    if sufficient_rank > affordable_rank:
        reason = Finding("widest_gap", {"modes": affordable_rank, "m": samples})
        return gap_below(singular_values, affordable_rank + 1), reason
    if sufficient_rank < signal_rank:
        return sufficient_rank, Finding("rest_negligible", {"share": _MODEL_TOLERANCE})
    if signal_rank == len(signal):
        return signal_rank, Finding("all_modes")
    return signal_rank, Finding("next_mode_silent", {"mode": signal_rank + 1})


def ranks_to_try(singular_values: Array, highest: int) -> list[int]:
    """`highest`, and then the ranks at the widest spectral gaps below it, down to about a third of it."""
    ranks = [highest]
    while ranks[-1] > max(2, highest // 2) and len(ranks) < _MOST_RANKS_TRIED:
        ranks.append(gap_below(singular_values, ranks[-1]))
    return ranks


def gap_below(singular_values: Array, rank: int) -> int:
    """The r with the widest spectral gap σᵣ / σᵣ₊₁, from half of `rank` to just below it.

    The two modes of an oscillation have similar singular values, so they stay together.
    """
    candidates = np.arange(max(1, rank // 2), rank)
    gaps = singular_values[candidates - 1] / singular_values[candidates]
    return int(candidates[np.argmax(gaps)])


def forecast_rank(energy: Array, signal: Array, noise_energy: float, samples: int) -> int:
    """R, the number of modes to forecast: those that vary smoothly or stand out of the noise, and are not negligible.

    `energy`, (K,), is each coordinate's mean square, and `noise_energy` the largest that noise could give one.
    """
    supported_rank = _count_leading(signal | (energy > noise_energy))
    sufficient_rank = int(np.sum(_tail_sums(energy) > _FORECAST_TOLERANCE**2 * energy.sum()))
    return min(supported_rank, sufficient_rank, samples // 2)


def _count_leading(flags: Array) -> int:
    """The number of true `flags` before the first false one."""
    return int(np.argmin(np.append(flags, False)))


def _tail_sums(values: Array) -> Array:
    """Entry k is the sum of values[k:]."""
    return np.cumsum(values[::-1])[::-1]
