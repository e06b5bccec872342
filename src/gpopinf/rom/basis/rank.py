"""How many modes a model should have."""

import numpy as np

from gpopinf.arrays import Array

HIGHEST_AUTOMATIC = 12
_ENOUGH = 2e-3  # the share of the signal's RMS that may be left out
_SAMPLES_PER_MODE = 3


def has_signal(gains: Array, samples: int) -> Array:
    """Whether each mode's GPs beat white noise by more than their hyperparameters explain.

    `gains`, (trajectories, modes), is the difference in log likelihood. The threshold is the BIC's for two
    more hyperparameters, and each further trajectory adds what they gain on noise.
    """
    return gains.sum(axis=0) > np.log(samples) + 1.5 * (len(gains) - 1)


def choose_rank(singular_values: Array, signal: Array, samples: int) -> tuple[int, str]:
    """The number of leading modes worth modelling, and why."""
    with_signal = int(np.argmin(np.append(signal, False)))
    if with_signal == 0:
        return min(2, len(signal)), "no leading mode varies smoothly in time"
    energy = singular_values[:with_signal] ** 2
    left_out = np.sqrt(np.append(np.cumsum(energy[::-1])[::-1], 0) / energy.sum())
    enough = int(np.argmax(left_out <= _ENOUGH))
    affordable = min(HIGHEST_AUTOMATIC, max(2, samples // _SAMPLES_PER_MODE))
    if enough > affordable:
        rank = gap_below(singular_values, affordable + 1)
        return (
            rank,
            f"the widest spectral gap among the {affordable} modes that {samples} snapshots can support",
        )
    if enough < with_signal:
        return enough, f"further modes hold under {_ENOUGH:.1%} of the signal"
    if with_signal == len(signal):
        return with_signal, "every mode of the data has signal"
    return with_signal, f"a GP finds no signal in mode {with_signal + 1}"


def ranks_to_try(singular_values: Array, highest: int) -> list[int]:
    """`highest`, then the ranks at the widest gaps below it, down to about a third of it."""
    ranks = [highest]
    while ranks[-1] > max(2, highest // 2) and len(ranks) < 3:
        ranks.append(gap_below(singular_values, ranks[-1]))
    return ranks


def gap_below(singular_values: Array, rank: int) -> int:
    """The rank at the widest gap in the upper half of those below `rank`. Oscillating pairs stay together."""
    candidates = np.arange(max(1, rank // 2), rank)
    return int(candidates[np.argmax(singular_values[candidates - 1] / singular_values[candidates])])
