"""Seasons, found unaided: families of harmonics that stand out of the spectrum around them.

Time is in the data's usual steps, and a frequency in turns per step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from gpopinf.runtime.arrays import Array
from gpopinf.series.families.structural.components import waves

_MOST_SEASONS, _MOST_FREQUENCIES = 7, 24
_MOST_HARMONICS = 12, 48  # of any period, and of a calendar's
_LEADING = 4  # columns in which seasons are sought
_OVERSAMPLING = 16
_FEWEST_TURNS = 1.9
_USUAL_PERIODS = (*range(2, 15), 20, 24, 26, 28, 30, 36, 48, 365.25 / 7, 60, 72, 96, 120, 144, 168, 288, 336, 365.25)
_FEW_TURNS = 30
_APART = 1.0  # turns in the span, by which two lines must differ
_LOUD = 12.0  # the power to expect of a harmonic, beside the background's
_AUDIBLE = 2.0  # the surprise from which a season's harmonic is kept
_DECISIVE = 1.0  # log odds


@dataclass(frozen=True)
class Seasons:
    """The periods, and all of their harmonics that are kept."""

    periods: list[float]
    frequencies: Array  # (H,)
    power: Array  # (H, R): the variance to expect of each one's sine or cosine amplitude
    residual: Array  # (m, R), less the seasons and the inputs' effect


class _Spectrum:
    """At each frequency, −log of the chance that noise like that around it gives so much power in some column."""

    def __init__(self, times: Array, columns: Array) -> None:
        self.span, fine = times[-1] + 1, 1 if np.allclose(times, times.round(), atol=0.1) else 4  # bins in a step
        size = 1 << int(np.ceil(np.log2(_OVERSAMPLING * fine * self.span)))
        binned = np.zeros((size, columns.shape[1]))
        np.add.at(binned, np.round(fine * times).astype(int), columns)
        power = np.abs(np.fft.rfft(binned, axis=0)[: size // (2 * fine) + 1]) ** 2
        self.frequencies, power = np.arange(len(power)) * fine / size, np.log(power + 1e-12 * power.mean() + 1e-300)
        independent = np.arange(1, self.span / 2) / self.span
        rows, reach = np.round(independent * size / fine).astype(int), int(np.clip(self.span / 12, 10, 30))
        shapes = np.vander(np.log(self.frequencies + 1 / self.span), 3)  # a median would lag behind a steep spectrum
        shape = shapes @ np.linalg.lstsq(shapes[rows], power[rows])[0]
        slow = self.frequencies < _FEW_TURNS / self.span  # so few lines cannot show that it falls towards zero
        shape[slow] = np.maximum(shape[slow], shape[slow][-1])
        power -= shape
        medians = median_filter(power[rows], (2 * reach + 1, 1), mode="mirror")
        power -= np.column_stack([np.interp(self.frequencies, independent, each) for each in medians.T])
        freedom = min(reach, len(rows) / 3)  # with which the background is known
        self.surprise = freedom * np.log1p(np.log(2) * np.exp(power.max(axis=1)) / freedom) - np.log(columns.shape[1])

    def __call__(self, frequencies: Array) -> Array:
        return np.asarray(np.interp(frequencies, self.frequencies, self.surprise))

    def lines(self, fundamental: float, taken: Array) -> Array:
        """Its harmonics up to Nyquist's frequency, but for those that cannot be told from any of `taken`."""
        most = _MOST_HARMONICS[is_usual(1 / fundamental)]
        lines = fundamental * np.arange(1, min(int(0.5 / fundamental + 0.02), most) + 1)
        return np.asarray(lines[np.abs(lines[:, None] - taken).min(axis=1, initial=1) * self.span > _APART])

    def case(self, fundamental: float, taken: Array) -> float:
        """The log Bayes factor of a season, whose kth harmonic is there with the probability 1 / (1 + k)."""
        lines = self.lines(fundamental, taken)
        there, factor = 1 / (1 + lines / fundamental), self(lines) * _LOUD / (1 + _LOUD) - np.log1p(_LOUD)
        return float(np.logaddexp(np.log1p(-there), np.log(there) + factor).sum())


def _strongest(spectrum: _Spectrum, allowed: Array, periods: list[float], taken: Array) -> float | None:
    """The frequency of the season with the best odds, if they are decisive.

    The candidates are the strongest line, of which the season may be a half or a third; and a few of a season that
    is already found, as a week is of days. The periods of calendars are the likelier for being few.
    """
    span, peak = spectrum.span, float(spectrum.frequencies[np.argmax(spectrum.surprise * allowed)])
    log_priors = {1 / (count * period): -np.log(20.0) for period in periods[:2] for count in range(2, 8)}
    for divisor in (1, 2, 3):
        nearby = np.minimum(peak + np.linspace(-0.25, 0.25, 11) / span, 0.5) / divisor
        log_priors |= dict.fromkeys(nearby.tolist(), -np.log(span * divisor**4))
        usual = min(_USUAL_PERIODS, key=lambda each: abs(divisor / each - peak))
        if abs(divisor / usual - peak) < 0.3 / span:
            log_priors[1 / usual] = -np.log(min(2 * usual, 30) * divisor**4)
    odds = {
        each: prior + spectrum.case(each, taken) for each, prior in log_priors.items() if each * span >= _FEWEST_TURNS
    }
    best = max(odds, key=odds.__getitem__, default=None)
    return best if best and allowed.any() and odds[best] > _DECISIVE else None


def find_seasons(times: Array, values: Array, inputs: Array, known: Sequence[float] = ()) -> Seasons:
    """Of one run of `values`, (m, R), at `times` that begin at 0. The `known` periods are taken on trust.

    A line of the `inputs`, (m, p), is no season: it would end if they changed.
    """
    span, steps = times[-1] + 1, np.diff(times)
    trend = np.vander(2 * times / span - 1, 4 if len(times) > 30 else 2)
    periods, frequencies, leading = list[float](), np.zeros(0), slice(_LEADING)
    residual = values - trend @ np.linalg.lstsq(trend, values)[0]
    for _ in range(_MOST_SEASONS + 1):
        # Red noise is taken out first, as its leakage would hide the lines.
        first = residual[:, 0]
        kept = np.clip(first[1:] @ first[:-1] / (first @ first + 1e-300), 0, 0.98) ** np.maximum(steps, 0.1)[:, None]
        table = np.hstack([waves(times, frequencies), inputs, trend])
        whitened, target = table[1:] - kept * table[:-1], values[1:] - kept * values[:-1]
        inverse = np.linalg.pinv(whitened, rcond=1e-6)
        amplitudes = inverse @ target
        residual, innovations = values - table @ amplitudes, target - whitened @ amplitudes
        if len(periods) == _MOST_SEASONS or len(frequencies) >= min(_MOST_FREQUENCIES, len(times) / 5):
            break
        spectrum = _Spectrum(times[1:], innovations[:, leading])
        distance = np.abs(spectrum.frequencies[:, None] - frequencies).min(axis=1, initial=1) * span
        allowed = (spectrum.frequencies * span >= _FEWEST_TURNS) & (distance > _APART)
        if len(periods) < len(known):
            fundamental: float | None = 1 / known[len(periods)]
        else:
            fundamental, peak = (
                _strongest(spectrum, allowed, periods, frequencies),
                np.argmax(spectrum.surprise * allowed),
            )
            if inputs.size and _Spectrum(times[1:], np.diff(inputs, axis=0)).surprise[peak] > np.log(span):
                break
        if fundamental is None:
            break
        lines = spectrum.lines(fundamental, frequencies)
        strength = spectrum(lines)
        wanted = (strength > _AUDIBLE + np.log(lines / fundamental) / 2) | (lines == fundamental)
        wanted |= fundamental >= 1 / 12 and abs(1 / fundamental - round(1 / fundamental)) < 1e-6  # few, and exact
        room = int(min(_MOST_FREQUENCIES, len(times) / 4)) - len(frequencies)
        frequencies = np.append(frequencies, lines[wanted][np.argsort(-strength[wanted])[:room]])
        periods.append(1 / fundamental)
    count, seasonal = len(frequencies), table.shape[1] - trend.shape[1]
    doubt = np.outer(np.sum(inverse**2, axis=1), np.mean(innovations**2, axis=0))[: 2 * count]
    power = np.maximum(amplitudes[: 2 * count] ** 2, doubt / 4).reshape(2, count, values.shape[1]).mean(axis=0)
    return Seasons(periods, frequencies, power, values - table[:, :seasonal] @ amplitudes[:seasonal])


def is_usual(period: float) -> bool:
    """Whether it is one that calendars have."""
    return any(abs(period / each - 1) < 1e-9 for each in _USUAL_PERIODS)
