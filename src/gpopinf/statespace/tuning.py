"""How noisy the new measurements are, and how much noise a member's dynamics need in order to follow them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpopinf.statespace.extended import Filtered
from gpopinf.statespace.measurements import Measurements

_ADDED_NOISES = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0)
_FEWEST_TIMES = 10  # which can tell noisier sensors from wrong dynamics
_TOLERATED = 0.3  # a departure of the innovations' mean square from one, beyond chance
_WORTH_IT = 2.0  # log likelihood that a change must gain
_PLAUSIBLE = 20.0  # the factor by which a first guess of the noise may be too low
_PERSISTENT = 0.1  # the correlation of successive innovations, beyond chance
_FAR_TOO_LARGE = 3.0  # their mean square
_EAGER = 1.2  # the innovations grow more slowly than the noise does
_ROUNDS = 4


@dataclass(frozen=True)
class Tuning:
    """The filter's two free levels."""

    noise: float = 1.0  # ν, a factor on the measurements' variance
    added_noise: float = 0.0  # λ, the share of the data's variance that the dynamics' error adds in their natural time
    gain: float = 0.0  # in log likelihood, from that added process noise


def tune(run: Callable[[Tuning], Filtered], data: Measurements, known: float | None) -> tuple[Tuning, Filtered]:
    """By the likelihood. Added process noise is tried unless the innovations are white and plausible.

    With the noise `known` from a better member, it is tried only if they are far too large.
    """
    noise = known or 1.0
    count, least = max(int(data.counts.sum()), 1), float(data.least.mean())
    most = np.inf if len(data.times) >= _FEWEST_TIMES else noise

    def excess(found: Filtered) -> float:
        """The innovations' mean square, or one where chance explains it."""
        ratio = float(found.squares.sum() / count)
        return 1.0 if abs(ratio - 1) < _TOLERATED + np.sqrt(2 / count) else np.nan_to_num(ratio, nan=1e6)

    def rescaled(tuning: Tuning, found: Filtered) -> tuple[Tuning, Filtered]:
        for _ in range(_ROUNDS):
            changed = Tuning(float(np.clip(tuning.noise * excess(found) ** _EAGER, least, most)), tuning.added_noise)
            if abs(np.log(changed.noise / tuning.noise)) < 0.1:
                break
            if (trial := run(changed)).likelihood < found.likelihood + _WORTH_IT:
                break
            tuning, found = changed, trial
        return tuning, found

    best = Tuning(noise), run(Tuning(noise))
    if known and excess(best[1]) < _FAR_TOO_LARGE:
        return best
    rigid = rescaled(*best)
    white = rigid[1].persistence < _PERSISTENT + 2 / np.sqrt(len(data.times))
    if white and excess(rigid[1]) <= 1 and rigid[0].noise < _PLAUSIBLE * noise:
        return rigid
    for added_noise in reversed(_ADDED_NOISES):
        if (trial := run(Tuning(noise, added_noise))).likelihood > best[1].likelihood:
            best = Tuning(noise, added_noise), trial
        elif best[0].added_noise:
            break
    tuning, found = rescaled(*best) if best[0].added_noise else rigid
    gain = found.likelihood - rigid[1].likelihood
    return (Tuning(tuning.noise, tuning.added_noise, gain), found) if gain > 0 else rigid
