"""Automatic detection of seasons: sets of harmonics that stand out from the spectrum around them.

Time is measured in the data's usual steps, and frequency in cycles per step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from gpopinf.runtime.arrays import Array
from gpopinf.series.families.structural.components import waves

_MOST_SEASONS = 7
_MOST_FREQUENCIES = 24  # of all the seasons together
_MOST_HARMONICS = 12  # that are examined for a period
_MOST_CALENDAR_HARMONICS = 48  # that are examined for a period of the calendar
_MOST_COLUMNS = 4  # the leading ones, in which seasons are sought
_OVERSAMPLING = 16  # of the periodogram
_FEWEST_CYCLES = 1.9  # of a season, in the span of the data
_LOW_FREQUENCY_CYCLES = 30  # in the span. Below this frequency, the background is not allowed to fall.
_LEAST_SEPARATION = 1.0  # between two frequencies, in cycles over the span
_EXPECTED_POWER = 12.0  # of a harmonic that is present, relative to the background
_LEAST_SIGNIFICANCE = 2.0  # for a season's harmonic to be kept
_LEAST_LOG_ODDS = 1.0  # for a season to be accepted

# Periods, in steps, that calendars and clocks commonly give.
_CALENDAR_PERIODS = (
    *range(2, 15),
    *(20, 24, 26, 28, 30, 36, 48, 365.25 / 7, 60, 72, 96, 120, 144, 168, 288, 336, 365.25),
)


@dataclass(frozen=True)
class Seasons:
    """The periods that were found, and the H harmonics of them that are kept."""

    periods: list[float]
    frequencies: Array  # (H,)
    power: Array  # (H, R), the prior variance of each frequency's sine or cosine amplitude
    residual: Array  # (m, R), the data less the seasons and the inputs' effect


def is_calendar_period(period: float) -> bool:
    """Whether `period` is one that calendars have, to within rounding."""
    return any(abs(period / calendar_period - 1) < 1e-9 for calendar_period in _CALENDAR_PERIODS)


class _Periodogram:
    """The significance of the power at each frequency in `columns`, (m, k).

    The significance is −log p, where p is the probability that noise like that at the neighbouring frequencies gives
    so much power in at least one column.
    """

    def __init__(self, times: Array, columns: Array) -> None:
        self.span = times[-1] + 1

        # The values are put in bins for a zero-padded FFT. Unequally spaced times need finer bins.
        bins_per_step = 1 if np.allclose(times, times.round(), atol=0.1) else 4
        bin_count = 1 << int(np.ceil(np.log2(_OVERSAMPLING * bins_per_step * self.span)))
        binned = np.zeros((bin_count, columns.shape[1]))
        np.add.at(binned, np.round(bins_per_step * times).astype(int), columns)

        up_to_nyquist = slice(bin_count // (2 * bins_per_step) + 1)
        power = np.abs(np.fft.rfft(binned, axis=0)[up_to_nyquist]) ** 2
        self.frequencies = np.arange(len(power)) * bins_per_step / bin_count
        log_power = np.log(power + 1e-12 * power.mean() + 1e-300)

        # The background is estimated at the Fourier frequencies, where the powers are independent.
        fourier_frequencies = np.arange(1, self.span / 2) / self.span
        fourier_rows = np.round(fourier_frequencies * bin_count / bins_per_step).astype(int)

        # A running median would lag behind a steep spectrum, so its overall shape is removed first.
        log_power -= self._overall_shape(log_power, fourier_rows)
        half_window = int(np.clip(self.span / 12, 10, 30))
        medians = median_filter(log_power[fourier_rows], (2 * half_window + 1, 1), mode="mirror")
        log_power -= np.column_stack([np.interp(self.frequencies, fourier_frequencies, median) for median in medians.T])

        # Noise has exponentially distributed power, whose median is log 2 times its mean. The tail is heavier because
        # the background is estimated, with these degrees of freedom. The last term is Bonferroni's correction.
        freedom = min(half_window, len(fourier_rows) / 3)
        relative_power = np.log(2) * np.exp(log_power.max(axis=1))
        self.significance = freedom * np.log1p(relative_power / freedom) - np.log(columns.shape[1])

    def _overall_shape(self, log_power: Array, fourier_rows: Array) -> Array:
        """A quadratic in the log frequency, fitted to each column of `log_power`."""
        design = np.vander(np.log(self.frequencies + 1 / self.span), 3)
        shape = design @ np.linalg.lstsq(design[fourier_rows], log_power[fourier_rows])[0]

        # The lowest frequencies are too few to show that the spectrum falls towards zero.
        is_low = self.frequencies < _LOW_FREQUENCY_CYCLES / self.span
        shape[is_low] = np.maximum(shape[is_low], shape[is_low][-1])
        return shape

    def significance_at(self, frequencies: Array) -> Array:
        """The significance at any `frequencies`, by interpolation."""
        return np.asarray(np.interp(frequencies, self.frequencies, self.significance))

    def peak(self, allowed: Array) -> int:
        """The index of the most significant of the `allowed` frequencies."""
        return int(np.argmax(self.significance * allowed))

    def is_resolved(self, frequencies: Array, taken: Array) -> Array:
        """Whether each of `frequencies` can be told apart from all of those that are `taken`."""
        distances = np.abs(frequencies[:, None] - taken).min(axis=1, initial=1)
        return distances * self.span > _LEAST_SEPARATION

    def harmonics(self, fundamental: float, taken: Array) -> Array:
        """The multiples of `fundamental` up to the Nyquist frequency, except any too close to one that is `taken`."""
        most = _MOST_CALENDAR_HARMONICS if is_calendar_period(1 / fundamental) else _MOST_HARMONICS
        count = min(int(0.5 / fundamental + 0.02), most)
        harmonics = fundamental * np.arange(1, count + 1)
        return np.asarray(harmonics[self.is_resolved(harmonics, taken)])

    def log_bayes_factor(self, fundamental: float, taken: Array) -> float:
        """The log Bayes factor of a season against noise, if its kth harmonic is present with probability 1 / (1 + k).

        A harmonic with significance s and expected power ρ has the likelihood ratio exp(sρ / (1 + ρ)) / (1 + ρ).
        """
        harmonics = self.harmonics(fundamental, taken)
        probability = 1 / (1 + harmonics / fundamental)
        significance = self.significance_at(harmonics)
        log_ratio = significance * _EXPECTED_POWER / (1 + _EXPECTED_POWER) - np.log1p(_EXPECTED_POWER)
        return float(np.logaddexp(np.log1p(-probability), np.log(probability) + log_ratio).sum())


def find_seasons(times: Array, values: Array, inputs: Array, known: Sequence[float] = ()) -> Seasons:
    """Find the seasons of one run of `values`, (m, R), at `times` that begin at 0. The `known` periods are trusted.

    Seasons are added one at a time. Each is sought in the residual of a regression on the earlier ones, the `inputs`,
    (m, p), and a polynomial trend.
    """
    span = times[-1] + 1
    steps = np.diff(times)
    trend = np.vander(2 * times / span - 1, 4 if len(times) > 30 else 2)
    residual = values - trend @ np.linalg.lstsq(trend, values)[0]

    periods: list[float] = []
    frequencies = np.zeros(0)
    while True:
        # Prewhiten the regression (Cochrane–Orcutt), since the leakage of red noise would hide the peaks.
        decay = _decay_over(steps, residual[:, 0])
        design = np.hstack([waves(times, frequencies), inputs, trend])
        whitened_design = design[1:] - decay * design[:-1]
        whitened_values = values[1:] - decay * values[:-1]
        pseudoinverse = np.linalg.pinv(whitened_design, rcond=1e-6)
        amplitudes = pseudoinverse @ whitened_values
        residual = values - design @ amplitudes
        innovations = whitened_values - whitened_design @ amplitudes
        if len(periods) == _MOST_SEASONS or len(frequencies) >= min(_MOST_FREQUENCIES, len(times) / 5):
            break

        periodogram = _Periodogram(times[1:], innovations[:, :_MOST_COLUMNS])
        if len(periods) < len(known):
            fundamental: float | None = 1 / known[len(periods)]
        else:
            fundamental = _next_fundamental(periodogram, times, inputs, periods, frequencies)
        if fundamental is None:
            break

        room = int(min(_MOST_FREQUENCIES, len(times) / 4)) - len(frequencies)
        frequencies = np.append(frequencies, _kept_harmonics(periodogram, fundamental, frequencies)[:room])
        periods.append(1 / fundamental)

    # A frequency's power is the mean square of its two amplitudes, each at least half of its standard error.
    wave_count = 2 * len(frequencies)
    sampling_variance = np.outer(np.sum(pseudoinverse**2, axis=1), np.mean(innovations**2, axis=0))
    squared_amplitudes = np.maximum(amplitudes[:wave_count] ** 2, sampling_variance[:wave_count] / 4)
    power = squared_amplitudes.reshape(2, len(frequencies), values.shape[1]).mean(axis=0)

    without_trend = slice(design.shape[1] - trend.shape[1])
    adjusted = values - design[:, without_trend] @ amplitudes[without_trend]
    return Seasons(periods, frequencies, power, residual=adjusted)


def _decay_over(steps: Array, residual: Array) -> Array:
    """The correlation over each of `steps`, (m − 1, 1), of an AR(1) process that is fitted to `residual`, (m,)."""
    correlation = residual[1:] @ residual[:-1] / (residual @ residual + 1e-300)
    return np.clip(correlation, 0, 0.98) ** np.maximum(steps, 0.1)[:, None]


def _next_fundamental(
    periodogram: _Periodogram, times: Array, inputs: Array, periods: list[float], taken: Array
) -> float | None:
    """The frequency of the season with the best posterior odds, or None if those are not good enough.

    `periods` are the seasons so far, and `taken` their harmonics.
    """
    span = periodogram.span
    allowed = periodogram.is_resolved(periodogram.frequencies, taken)
    allowed &= periodogram.frequencies * span >= _FEWEST_CYCLES
    peak = periodogram.peak(allowed)

    # A peak that the inputs have too is no season, since it would end if they changed.
    if inputs.size and _Periodogram(times[1:], np.diff(inputs, axis=0)).significance[peak] > np.log(span):
        return None

    log_odds = {}
    for frequency, log_prior in _candidates(float(periodogram.frequencies[peak]), span, periods).items():
        if frequency * span >= _FEWEST_CYCLES:
            log_odds[frequency] = log_prior + periodogram.log_bayes_factor(frequency, taken)
    if not log_odds or not allowed.any():
        return None
    best = max(log_odds, key=lambda frequency: log_odds[frequency])
    return best if log_odds[best] > _LEAST_LOG_ODDS else None


def _candidates(peak: float, span: float, periods: list[float]) -> dict[float, float]:
    """The frequencies that the next season may have, with their log priors, given the strongest frequency, `peak`."""
    log_priors = {}

    # Its period may be a small multiple of an earlier season's, as a week is of a day.
    for period in periods[:2]:
        for multiple in range(2, 8):
            log_priors[1 / (multiple * period)] = -np.log(20.0)

    # The peak may be its first, second or third harmonic.
    for order in (1, 2, 3):
        nearby = np.minimum(peak + np.linspace(-0.25, 0.25, 11) / span, 0.5) / order
        for frequency in nearby.tolist():
            log_priors[frequency] = -np.log(span * order**4)

        # The periods of calendars are few, so each is more probable.
        calendar_period = min(_CALENDAR_PERIODS, key=lambda period: abs(order / period - peak))
        if abs(order / calendar_period - peak) < 0.3 / span:
            log_priors[1 / calendar_period] = -np.log(min(2 * calendar_period, 30) * order**4)
    return log_priors


def _kept_harmonics(periodogram: _Periodogram, fundamental: float, taken: Array) -> Array:
    """The fundamental and its significant harmonics, the most significant first. Higher ones need more significance."""
    harmonics = periodogram.harmonics(fundamental, taken)
    significance = periodogram.significance_at(harmonics)
    kept = (significance > _LEAST_SIGNIFICANCE + np.log(harmonics / fundamental) / 2) | (harmonics == fundamental)

    # A short period of whole steps has few harmonics, and all of them together represent any shape exactly.
    period = 1 / fundamental
    if fundamental >= 1 / 12 and abs(period - round(period)) < 1e-6:
        kept[:] = True
    return harmonics[kept][np.argsort(-significance[kept])]
