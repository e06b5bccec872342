"""Estimate how noisy new measurements are, and how much process noise a member needs in order to follow them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpopinf.statespace.extended import Filtered
from gpopinf.statespace.measurements import Measurements

_ADDED_NOISES = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0)  # the values of λ to try
_FEWEST_TIMES = 10  # that can tell noisier sensors from wrong dynamics
_MEAN_SQUARE_TOLERANCE = 0.3  # on the departure of the innovations' mean square from one, beyond chance
_LEAST_GAIN = 2.0  # in log likelihood, for a change of ν to be accepted
_MOST_NOISE_INCREASE = 20.0  # the factor by which a first guess of the noise may plausibly be too low
_MOST_CORRELATION = 0.1  # of successive innovations, beyond chance, for them to count as white
_MOST_MEAN_SQUARE = 3.0  # of the innovations, for a known ν to be accepted without tuning
_RESCALING_EXPONENT = 1.2  # above one, because the innovations respond less than in proportion to ν
_MOST_RESCALINGS = 4


@dataclass(frozen=True)
class Tuning:
    """The filter's two free noise levels."""

    noise: float = 1.0  # ν, a factor on the measurements' variance
    added_noise: float = 0.0  # λ, the share of the data's variance that the dynamics' error adds in their natural time
    gain: float = 0.0  # in log likelihood, from that added process noise


def tune(run: Callable[[Tuning], Filtered], data: Measurements, known: float | None) -> tuple[Tuning, Filtered]:
    """Choose ν and λ by the likelihood of `data`, which `run` filters. Returns them with their pass of the filter.

    Added process noise is tried unless the innovations are white and of a plausible size without it. If ν is `known`
    from a better member, nothing is tuned unless the innovations are far too large.
    """
    noise = known or 1.0
    least_noise = float(data.least.mean())
    most_noise = np.inf if len(data.times) >= _FEWEST_TIMES else noise

    def rescale_noise(tuning: Tuning, filtered: Filtered) -> tuple[Tuning, Filtered]:
        """Adjust ν by fixed-point iteration, so that the whitened innovations have a mean square of one."""
        for _ in range(_MOST_RESCALINGS):
            proposed_noise = tuning.noise * _mean_square(filtered, data) ** _RESCALING_EXPONENT
            proposal = Tuning(float(np.clip(proposed_noise, least_noise, most_noise)), tuning.added_noise)
            if abs(np.log(proposal.noise / tuning.noise)) < 0.1:
                break
            trial = run(proposal)
            if trial.likelihood < filtered.likelihood + _LEAST_GAIN:
                break
            tuning = proposal
            filtered = trial
        return tuning, filtered

    best_tuning = Tuning(noise)
    best_pass = run(best_tuning)
    if known and _mean_square(best_pass, data) < _MOST_MEAN_SQUARE:
        return best_tuning, best_pass

    # First explain the innovations by measurement noise alone.
    plain_tuning, plain_pass = rescale_noise(best_tuning, best_pass)
    is_white = plain_pass.persistence < _MOST_CORRELATION + 2 / np.sqrt(len(data.times))
    if is_white and _mean_square(plain_pass, data) <= 1 and plain_tuning.noise < _MOST_NOISE_INCREASE * noise:
        return plain_tuning, plain_pass

    # Then add process noise, from the most to the least, until the likelihood has passed its peak.
    for added_noise in reversed(_ADDED_NOISES):
        trial = run(Tuning(noise, added_noise))
        if trial.likelihood > best_pass.likelihood:
            best_tuning = Tuning(noise, added_noise)
            best_pass = trial
        elif best_tuning.added_noise:
            break
    if not best_tuning.added_noise:
        return plain_tuning, plain_pass

    best_tuning, best_pass = rescale_noise(best_tuning, best_pass)
    gain = best_pass.likelihood - plain_pass.likelihood
    if gain > 0:
        return replace(best_tuning, gain=gain), best_pass
    return plain_tuning, plain_pass


def _mean_square(filtered: Filtered, data: Measurements) -> float:
    """The mean square of the whitened innovations, or exactly one if it is within tolerance of that."""
    count = max(int(data.counts.sum()), 1)
    mean_square = float(filtered.squares.sum() / count)
    if abs(mean_square - 1) < _MEAN_SQUARE_TOLERANCE + np.sqrt(2 / count):
        return 1.0
    return np.nan_to_num(mean_square, nan=1e6)
