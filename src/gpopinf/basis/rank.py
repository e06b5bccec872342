"""How many modes a model should have."""

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.runtime.arrays import Array

HIGHEST_AUTOMATIC = 12  # the cost of a polynomial fit grows as the fifth power of the rank
FEW_COLUMNS = 8  # so few are separate quantities rather than a field, and none is dropped
_ENOUGH = 2e-3  # the share of the signal's RMS that may be left out
_NOTHING = 1e-4  # the same, for the modes that are forecast at all
_SAMPLES_PER_MODE = 3  # a row of a linear model has r + 1 unknowns, and needs data to spare


def has_signal(gains: Array, samples: int) -> Array:
    """Whether each mode's GPs beat white noise by more than their hyperparameters explain.

    `gains`, (trajectories, modes), is the difference in log likelihood. The threshold is the BIC's for two
    more hyperparameters, and each further trajectory adds what they gain on noise.
    """
    return gains.sum(axis=0) > np.log(samples) + 1.5 * (len(gains) - 1)


def choose_rank(singular_values: Array, signal: Array, samples: int) -> tuple[int, Finding]:
    """The number of leading modes worth modelling, and why. `signal`, (modes,), is from `has_signal`."""
    with_signal = int(np.argmin(np.append(signal, False)))
    if with_signal == 0:
        return min(2, len(signal)), Finding("no_smooth_mode")
    energy = singular_values[:with_signal] ** 2
    left_out = np.sqrt(np.append(np.cumsum(energy[::-1])[::-1], 0) / energy.sum())
    enough = int(np.argmax(left_out <= _ENOUGH))
    affordable = min(HIGHEST_AUTOMATIC, max(2, samples // _SAMPLES_PER_MODE))
    if enough > affordable:
        return gap_below(singular_values, affordable + 1), Finding("widest_gap", {"modes": affordable, "m": samples})
    if enough < with_signal:
        return enough, Finding("rest_negligible", {"share": _ENOUGH})
    if with_signal == len(signal):
        return with_signal, Finding("all_modes")
    return with_signal, Finding("next_mode_silent", {"mode": with_signal + 1})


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


def forecast_rank(energy: Array, signal: Array, noise_edge: float, samples: int) -> int:
    """R, the modes to forecast: those that vary smoothly or stand out of the noise, and are not negligible.

    `energy`, (K,), is each coordinate's mean square, and `noise_edge` the largest that noise could give one.
    """
    supported = int(np.argmin(np.append(signal | (energy > noise_edge), False)))
    enough = int(np.sum(np.cumsum(energy[::-1])[::-1] > _NOTHING**2 * energy.sum()))
    return min(supported, enough, samples // 2)
